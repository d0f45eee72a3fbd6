"""Which bits of a codeword are sent, and which hold the message."""

import random
from pathlib import Path

import matrix_writers
import numpy as np
import pytest
import torch
from matrix_writers import LIFTED

import twrc_torch as twrc
from twrc_torch import functional as F
from twrc_torch._allowed import as_ranges, from_ranges

pytestmark = pytest.mark.usefixtures("in_empty_folder")
POINT = {"ebn0": 14, "max_frames": 128, "iterations": 20}
IRA = {"code": "ira", "k": 40, "n": 90}


def rank(matrix):
    rows = [int("".join(map(str, row)), 2) for row in matrix] if matrix.size else []
    basis = []
    for row in rows:
        for known in basis:
            row = min(row, row ^ known)
        basis += [row] * bool(row)
    return len(basis)


@pytest.mark.filterwarnings("ignore:.*transposed")
@pytest.mark.parametrize("seed", range(60))
def test_the_message_goes_wherever_linear_algebra_allows(seed):
    generator = np.random.default_rng(seed)
    rows, length = generator.integers(2, 7), generator.integers(9, 14)
    matrix = generator.integers(2, size=(rows, length))
    matrix = np.vstack([matrix, matrix[:1] ^ matrix[1:2]][: 1 + seed % 2])
    k = length - rank(matrix)
    scattered = generator.permutation(length)[:k]
    for given, places in (
        ("first", range(k)),
        ("last", range(length - k, length)),
        (scattered,) * 2,
    ):
        if rank(np.delete(matrix, places, 1)) < length - k:
            with pytest.raises(ValueError, match="follows from the others"):
                twrc.LDPCCode(matrix, message_positions=given)
            continue
        code = twrc.LDPCCode(matrix, message_positions=given)
        bits = torch.cat([torch.eye(k), torch.ones(1, k)]).long()
        codewords = code(bits)
        assert not (matrix @ codewords.numpy().T % 2).any()
        assert codewords[:, list(places)].equal(bits)
        assert (code.decode(codewords * 8.0 - 4, 1) > 0).long().equal(bits)


@pytest.mark.parametrize("seed", range(20))
def test_ranges_come_back(seed):
    draw = random.Random(seed)
    runs = [range(draw.randrange(90), 99, draw.randint(1, 4))[: draw.randint(1, 7)] for _ in "abcd"]
    positions = list(dict.fromkeys(x for run in runs for x in run))
    assert from_ranges(as_ranges(positions)) == positions


@pytest.mark.parametrize("code", [IRA, {"k": 40}])
def test_ranges_masks_and_positions_puncture_alike(code):
    encoder = twrc.LDPCCode.repeat_accumulate(40, 90) if "code" in code else twrc.TurboEncoder(40)
    mask = torch.ones(encoder.length, dtype=torch.bool)
    mask[41:89:3] = False
    sent = mask.nonzero()[:, 0]
    positions = sent[F.bit_interleaver(len(sent))]
    by_index = twrc.Transmitter(4, 40, encoder=encoder, positions=positions)
    expected = twrc.ber_sweep(**POINT, transmitter=by_index).points
    assert expected != twrc.ber_sweep(**POINT, **code).points
    digits = "".join(str(int(x)) for x in mask)
    for option in (
        {"puncture": "41:88:3"},
        {"puncture": range(41, 89, 3)},
        {"puncture_mask": digits},
        {"puncture_mask": mask.numpy()},
    ):
        assert twrc.ber_sweep(**POINT, **code, **option).points == expected
    for given in (mask, mask.long(), mask.float(), mask.numpy(), mask.tolist()):
        transmitter = twrc.Transmitter(4, 40, encoder=encoder, positions=given)
        assert transmitter.positions.equal(positions)


def test_each_choice_is_a_run_of_its_own():
    matrix_writers.alist(Path("h.alist"), LIFTED)
    choices = [{}, {"puncture": "50:55"}, {"puncture": "51:56"}, {"message_positions": "47,0:46"}]
    options = [POINT | {"code": "h.alist", "save": True} | x for x in choices * 2]
    folders = [twrc.ber_sweep(**x).folder for x in options]
    assert len(set(folders)) == 4 and folders[:4] == folders[4:]


def test_a_rate_is_stated_for_the_bits_that_are_sent(capsys):
    twrc.information_rates(**IRA, puncture="80:89", esn0=10, symbols=100, verbose=True)
    assert "for rate 0.5:" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("--puncture 0:90", "from 0 to 89, got 90"),
        ("--puncture 1,1,1,0", "for zeros and ones give puncture_mask"),
        ("--puncture 2:3:80", "start:stop:step"),
        ("--puncture 0:60", "at least k=40 bits, but leaves 29"),
        ("--puncture-mask 110", "a digit for each of the 90 coded bits, got 3"),
        ("--puncture-mask 12", "a 1 for each codeword bit that is sent"),
        ("--puncture 3 --puncture-mask 1", "cannot go with puncture"),
        ("--message-positions 0:9", "must list 40 bits for this code, got 10"),
        ("--message-positions 60:99", "from 0 to 89, got 90"),
        ("--message-positions end", "first, last, or positions"),
        ("--code turbo --message-positions last", "is for an LDPC code"),
        ("--code turbo --puncture 5", "n must be 132 or be left out"),
    ],
)
def test_refusals(twrc, words, said):
    status, _, error = twrc("ber --code ira --k 40 --n 90", words)
    assert status == 2 and said in error


def test_a_short_pattern_is_not_taken_for_indices():
    with pytest.raises(ValueError, match=r"is a mask, and must have shape \[132\]"):
        twrc.Transmitter(4, 40, positions=torch.tensor([1, 1, 0]))


@pytest.mark.parametrize("out", ["g.npz", "g.mat", "g.sigmf-meta"])
@pytest.mark.parametrize("code", ["h.alist", "turbo"])
def test_a_generated_file_keeps_both(decode, out, code):
    matrix_writers.alist(Path("h.alist"), np.roll(LIFTED, 48, 1))
    own = {"k": 48} if code == "turbo" else {"code": code, "message_positions": "last"}
    twrc.generate_file(**own, puncture="2:9", frames=3, ebn0=35, out=out)
    for flags in ({}, {"code": code}, own | {"puncture": "2:9"}):
        assert decode(out, **flags).report.bit_errors == 0
    with pytest.raises(ValueError, match="puncture must agree with the file's positions"):
        decode(out, puncture="3:10")


def test_a_mask_in_a_file_agrees_with_the_same_puncturing(decode):
    twrc.generate_file(k=48, puncture="2:9", frames=3, ebn0=35, out="g.npz")
    np.savez("m.npz", **dict(np.load("g.npz"), positions=~np.isin(range(156), range(2, 10))))
    assert (
        decode("m.npz").report.bit_errors == decode("m.npz", puncture="2:9").report.bit_errors == 0
    )


def frames_with_the_message_last(change=lambda bits: bits, **more):
    matrix_writers.alist(Path("h.alist"), np.roll(LIFTED, 48, 1))
    bits = torch.randint(2, (2, 6, 48), generator=torch.Generator().manual_seed(0))
    tones = F.bits_to_tones(twrc.LDPCCode(LIFTED)(bits).roll(48, -1), 4)
    y, _ = twrc.TwoSourceChannel(4, "unit")(*tones, 0.001, 0)
    np.savez("f.npz", y=y, positions=np.arange(96), xor_bits=change(bits[0] ^ bits[1]), **more)
    return "f.npz"


def test_the_place_of_the_message_is_found_out(decode):
    wrong = decode(frames_with_the_message_last(), code="h.alist")
    assert wrong.converged.all() and wrong.report.bit_errors
    assert "give --message-positions last" in wrong.warnings and wrong.report.cause
    right = decode("f.npz", code="h.alist", message_positions="last")
    assert (right.report.bit_errors, right.warnings) == (0, "")


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda bits: 1 - bits, "inverse"),
        (lambda bits: bits.flip(1), "reverse order"),
        (lambda bits: bits.roll(1, 0), "neighbouring frames"),
        (lambda bits: bits.roll(5, 1) ^ bits.flip(0), "not these frames' messages"),
    ],
)
def test_other_causes_of_wrong_bits(decode, change, said):
    file = frames_with_the_message_last(change)
    assert said in decode(file, code="h.alist", message_positions="last").warnings
