"""The CRC, by itself and in sweeps and files."""

import binascii

import numpy as np
import pytest
import torch
from support import seeded

import twrc_torch as twrc
from twrc_torch.coding.crc import passes_crc, with_crc
from twrc_torch.link.description import describe
from twrc_torch.training.findings import figures
from twrc_torch.training.validation import Validation, measure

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


def deaf_to_the_check(transmitter, crc):
    """A receiver that gets every check bit wrong, and decodes the others as usual."""
    receiver = twrc.RelayReceiver(transmitter, iterations=4)
    signs = torch.where(torch.arange(transmitter.k) < transmitter.k - crc, 1, -1)
    return lambda y, n0, gains: receiver(y, n0, gains).llr * signs


class Scaled(torch.nn.Module):
    def __init__(self, receiver):
        super().__init__()
        self.receiver, self.scale = receiver, torch.nn.Parameter(torch.ones(()))

    def forward(self, y, n0, gains):
        return self.scale * self.receiver(y, n0, gains)


def test_a_validation_counts_no_check_bit(tmp_path):
    transmitter = twrc.Transmitter(4, **SHORT)
    parts = {"transmitter": transmitter, "receiver": Scaled(deaf_to_the_check(transmitter, 16))}
    twrc.train(**parts, crc=16, steps=1, validate_ebn0=40, ebn0_range=(40, 40), out=tmp_path)
    row = twrc.read_metrics(tmp_path)[-1]
    assert row["val/ber"] == row["val/fer"] == 0 and row["log10_fer/40dB"] == -np.inf
    assert 10 < row["advantage/EbN0_dB_for_FER_0.1"] < 25


@pytest.mark.parametrize("source", ["file", "simulated"])
def test_data_brings_its_crc_to_training(tmp_path, source):
    """Or the noise that validation adds would be for the Eb/N0 of 64 bits, and not of 40."""
    link = SHORT | {"crc": 24, "frames": 40}
    if source == "file":
        data = twrc.generate_file(**link, ebn0=40, out=tmp_path / "a.npz")
    else:
        data = twrc.SimulatedFrames(**link, ebn0_range=(40, 40))
    small = {"data": data, "iterations": 4, "hidden": 8, "steps": 1}
    twrc.train(**small, out=tmp_path / "silent")
    twrc.train(**small, crc=24, out=tmp_path / "stated")
    assert twrc.read_metrics(tmp_path / "silent", None) == twrc.read_metrics(
        tmp_path / "stated", None
    )
    if source == "simulated":
        with pytest.raises(ValueError, match="the data has crc 24, got 8"):
            twrc.train(**small, crc=8, out=tmp_path / "other")


def test_a_network_is_held_to_the_least_noise_that_it_met(tmp_path):
    small = {"iterations": 4, "hidden": 8, "steps": 1, "validate_frames": 4, "out": tmp_path}
    model = twrc.train(k=64, n=128, crc=24, ebn0_range=(8, 20), **small)
    assert model.min_n0 == pytest.approx(64 / 40 / 100)


def test_the_picture_has_its_one_point_at_the_last_iteration():
    (description,) = describe(SHORT | {"crc": 24, "iterations": 4})
    with description.link() as link:
        validation = Validation({5.0: measure(link, 5.0, 8)}, 12.0)
    (line,) = figures({"learned": validation}, link.k)["ber_by_iteration"].axes[0].lines
    assert list(line.get_xdata()) == [4]


def test_a_designs_limit_is_for_the_bits_that_are_no_check():
    small = {"k": 48, "n": 100, "frames": 16, "iterations": 8, "max_degree": 3}
    plain, checked = (twrc.design_code(**small, crc=crc).limit_db for crc in (0, 24))
    assert checked - plain == pytest.approx(10 * np.log10(48 / 24), abs=0.1)
