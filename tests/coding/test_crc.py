"""The CRC, by itself and in sweeps and files."""

import binascii

import numpy as np
import pytest
import torch
from support import seeded

import twrc_torch as twrc
from twrc_torch.coding.crc import passes_crc, with_crc

SHORT = {"k": 64, "n": 108}


@pytest.mark.parametrize(("size", "check"), [(8, 0xEA), (16, 0x31C3), (24, 0x23EF52)])
def test_the_check_is_that_of_the_catalogue(size, check):
    """CRC-8/LTE, CRC-16/XMODEM and CRC-24/LTE-B of the usual nine digits."""
    message = torch.tensor(np.unpackbits(np.frombuffer(b"123456789", np.uint8)))
    assert int.from_bytes(np.packbits(with_crc(message, size)[-size:]).tobytes()) == check


@pytest.mark.parametrize("size", [8, 16, 24])
def test_an_xor_passes_and_a_wrong_bit_does_not(size):
    first, second = with_crc(torch.randint(2, (2, 50, 77), generator=seeded()), size)
    assert passes_crc(first ^ second, size).all()
    assert not passes_crc(first[0] ^ torch.eye(77 + size, dtype=torch.int64), size).any()


@pytest.mark.parametrize("more", [{}, {"decoder": "separate"}, {"terminals": 1}], ids=str)
def test_a_sweep_counts_what_a_file_of_its_frames_shows(decode, more):
    link, frames = SHORT | {"crc": 8, "ebn0": 6 if "terminals" in more else 10, **more}, 2048
    results = twrc.ber_sweep(**link, max_frames=frames, min_frame_errors=frames)
    missed, total = (results.curve(name)[0][1] for name in ("missed by the CRC", "total"))
    out = decode(file := twrc.generate_file(**link, frames=frames, out="a.npz"))
    truth = np.load(file)
    assert truth["n0"] == pytest.approx(54 / 56 / 10 ** (link["ebn0"] / 10))
    wrong = (out.bits != truth["xor_bits"]).any(-1)
    assert out.bits.shape == (frames, 56) and total.ber.value == total.bit_errors / (56 * frames)
    assert wrong.sum() == pytest.approx(total.frame_errors, rel=0.1)  # it estimates the energies
    assert 0 < missed.frame_errors < total.frame_errors / 100
    assert (wrong & out.converged).sum() < total.frame_errors / 100


def test_a_file_passes_only_if_its_check_is_pythons(decode):
    messages = [b"abcdef" + binascii.crc_hqx(x, 0).to_bytes(2) for x in (b"abcdef", b"abcdeg")]
    bits = torch.tensor(np.unpackbits(np.frombuffer(b"".join(messages), np.uint8))).view(2, 64)
    y, _ = twrc.TwoSourceChannel(4)(twrc.Transmitter(4, **SHORT)(bits), None, 1e-3, 0)
    np.savez("a.npz", y=y, **SHORT)
    out = decode("a.npz", crc=16, terminals=1)
    assert out.crc_ok.tolist() == out.converged.tolist() == [True, False]
    assert np.array_equal(out.bits, bits[:, :48])


def test_a_sweep_resumes_and_says_what_was_missed(twrc):
    words = "ber --k 64 --crc 16 --ebn0 12 --out run --min-frame-errors 1000 --max-frames"
    twrc(words, "64")
    assert "the CRC missed 0 of the" in twrc(words, "128")[1]
    assert twrc("plot run --out a.png")[0] == 0
    assert "crc" in twrc(words.replace("16", "8"), "128")[2]
