"""HARQ with Chase combining: the terminals repeat a frame until its XOR passes the CRC."""

import binascii

import numpy as np
import torch

import twrc_torch as twrc

FRAMES, ROUNDS, EBN0_DB = 256, 3, 13
transmitter, channel = twrc.Transmitter(order=4, k=144, n=240), twrc.TwoSourceChannel(4)


def with_crc(message):
    checked = message + binascii.crc_hqx(message, 0).to_bytes(2)
    return np.unpackbits(np.frombuffer(checked, np.uint8))


def passes(bits):
    """The CRC is linear, so the XOR of two checked messages passes it too."""
    return torch.tensor([binascii.crc_hqx(np.packbits(x).tobytes(), 0) == 0 for x in bits.numpy()])


def combine(y, n0, gains):
    """y is [frames, rounds, symbols, M]. The rounds fade independently, so their logs add."""
    return sum(twrc.functional.log_likelihood(one, n0) for one in y.unbind(1))


random, receiver = np.random.default_rng(0), twrc.RelayReceiver(transmitter, combine)
bits = torch.tensor(np.array([with_crc(random.bytes(16)) for _ in range(2 * FRAMES)]))
u1, u2 = bits.chunk(2)
n0 = transmitter.noise_density(EBN0_DB)  # of one round, with the CRC counted as message
heard = [channel(transmitter(u1), transmitter(u2), n0, seed)[0] for seed in range(ROUNDS)]

for name, kept in (("last copy alone", 1), ("Chase combining", ROUNDS)):
    waiting, sent, wrong = torch.arange(FRAMES), 0, 0
    for count in range(1, ROUNDS + 1):
        if len(waiting):
            decoded = receiver(torch.stack(heard[:count][-kept:], dim=1)[waiting], n0).bits
            is_accepted, sent = passes(decoded), sent + len(waiting)
            wrong += int((decoded != (u1 ^ u2)[waiting]).any(-1)[is_accepted].sum())
            waiting = waiting[~is_accepted]
    print(f"{name}: {sent / FRAMES:.2f} rounds a frame, {len(waiting)} lost, {wrong} wrong")
