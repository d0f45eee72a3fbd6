"""When a file does not decode, the message names the cause, and flags that mend it."""

import re

import numpy as np
import pytest
from radio import Radio

USUAL = "--k 240 --order 4 --samples-per-symbol 16 --preamble 64"


@pytest.mark.parametrize(
    ("how", "words", "cause"),
    [
        ({"amplitudes": (1, 0)}, USUAL, "one terminal only"),
        ({"spacing": 2}, USUAL, "another tone spacing"),
        ({"spacing": 2.4, "phases": (0.2,), "continuous_phase": True}, USUAL, "tone spacing"),
        ({"carrier": -6.3}, USUAL, "another carrier"),
        ({"size": 15.9}, USUAL, "another symbol rate"),
        ({"size": 32}, USUAL, "another symbol rate"),
        ({"size": 8}, USUAL, "another symbol rate"),
        ({"order": 8, "size": 32}, USUAL.replace("16", "32"), "not 4 tones"),
        ({"carrier": 2.5}, f"{USUAL} --sample-rate 12864 --carrier 2010", "in symbol rates"),
        ({}, USUAL.removesuffix(" --preamble 64"), "a preamble, which was not given"),
        ({"preamble": 0}, USUAL.replace("64", "0"), "start elsewhere"),
    ],
    ids=str,
)
def test_the_remedy_works(twrc, how, words, cause):
    radio = Radio(frames=4, **how)
    radio.samples().astype("c8").tofile("a.cf32")
    error = twrc("decode a.cf32", words)[2]
    assert cause in error
    remedy, _, replaced = re.findall("frames decode with (.*)", error)[0].partition(" in place of ")
    words = re.sub(rf"{replaced} \S+", "", words) if replaced else words
    assert twrc("decode a.cf32", words, remedy, "--out b.npz")[0] == 0
    expected = radio.bits[:, 0] if "terminals" in remedy else radio.xor
    assert np.array_equal(np.load("b.npz")["bits"], expected)


@pytest.mark.parametrize("carrier", [0, 4])
def test_swapped_i_and_q(twrc, carrier):
    (1j * Radio(carrier=carrier).samples().conj()).astype("c8").tofile("a.cf32")
    error = twrc("decode a.cf32", USUAL)[2]
    assert "I and Q are swapped" in error
    remedy = error.split("frames decode with")[1]
    assert "3 of 3 frames converged" in twrc("decode a.cf32", USUAL, remedy, "--overwrite")[1]


@pytest.mark.parametrize(
    ("datatype", "dtype", "scale", "centre"),
    [
        ("cu8", "u1", 128, 127.5),
        ("ci8", "i1", 128, 0),
        ("ci16", "i2", 2048, 0),
        ("cf64", "f8", 1, 0),
    ],
)
def test_samples_of_another_type(twrc, datatype, dtype, scale, centre):
    (Radio().samples().view(float) * scale + centre).astype(dtype).tofile("a.bin")
    assert f"--datatype, probably {datatype}" in twrc("decode a.bin", USUAL)[2]
    if datatype == "cu8":
        assert "with --datatype cu8" in twrc("decode a.bin --datatype ci16", USUAL)[2]


def test_a_weak_signal_is_not_blamed_on_the_settings(twrc):
    Radio(ebn0=9).samples().astype("c8").tofile("a.cf32")
    status, out, error = twrc("decode a.cf32", USUAL)
    assert (status, error) == (0, "") and "too weak" in out


@pytest.mark.parametrize("samples", [np.zeros(0), np.zeros(9000), np.ones(9000), np.ones(3)])
def test_no_signal_is_one_error(twrc, samples):
    samples.astype("c8").tofile("a.cf32")
    status, _, error = twrc("decode a.cf32", USUAL)
    assert status == 2 and "found no frame" in error and error.count("\n") == 1


@pytest.mark.parametrize(("factor", "words"), [(2, "0.5"), (1e-3, "frames decode without it")])
def test_a_noise_density_that_contradicts_the_signal(twrc, factor, words):
    twrc("generate --ebn0 15 --frames 5 --out a.npz")
    error = twrc("decode a.npz --n0", factor * np.load("a.npz")["n0"])[2]
    assert "N0 contradicts the signal" in error and words in error
