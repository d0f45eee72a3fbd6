"""When a file does not decode, the message names the cause, and flags that mend it."""

import re

import numpy as np
import pytest
import torch
from radio import Radio
from support import randn, seeded

from twrc_torch import Transmitter, TwoSourceChannel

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
    assert "values are absurd; give --datatype" in twrc("decode a.bin", USUAL)[2]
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


def centred_fsk(tones, order, size, spacing=1.0, noise=0.05):
    """Continuous-phase FSK whose tones lie evenly around 0 Hz, as most modulators make it."""
    step = (np.repeat(tones, size) - (order - 1) / 2) * spacing / size
    return (
        np.exp(2j * np.pi * step.cumsum()) + noise * randn(len(step), dtype=torch.cdouble).numpy()
    )


@pytest.mark.parametrize(("order", "spacing"), [(2, 1.0), (2, 3.8), (4, 2.0)])
def test_a_wrong_sync_word_is_blamed_on_nothing_else(decode, order, spacing):
    sync, other, data = np.random.default_rng(order).integers(order, size=(3, 64))
    samples = np.pad(centred_fsk(np.r_[sync, data], order, 32, spacing), 4000)
    link = {"terminals": 1, "order": order, "uncoded": True, "k": 32 * order}
    link |= {
        "samples_per_symbol": 32,
        "carrier": (1 - order) / 2 * spacing,
        "tone_spacing": spacing,
    }
    assert np.array_equal(decode(samples, preamble_tones=sync.tolist(), **link).tones[0], data)
    with pytest.raises(ValueError, match="x.cf32: check --preamble, the rates"):
        decode(samples, preamble_tones=other.tolist(), **link)


@pytest.mark.parametrize(
    ("order", "spacing", "noise"),
    [(8, 1, 0.5), (16, 1, 0.05), (4, 3, 0.3), (2, 1, 0.5), (4, 1, 0.1)],
)
def test_uncoded_tones_are_read_where_they_are_or_the_flags_are_named(twrc, order, spacing, noise):
    tones = np.random.default_rng(0).integers(order, size=300)
    np.save("a.npy", centred_fsk(tones, order, 64, spacing, noise))
    words = f"decode a.npy --terminals 1 --uncoded --order {order} --samples-per-symbol 64"
    words += f" --k {300 * (order.bit_length() - 1)} --out b.npz --overwrite"
    if error := twrc(words)[2]:
        assert twrc(words, error.split("far clearer with")[1])[2] == ""
    assert bool(error) == (order * spacing > 4)
    assert np.array_equal(np.load("b.npz")["tones"][0], tones)


@pytest.mark.parametrize("terminals", [1, 2])
@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        ([0, 1, 3, 2], "Gray labels"),
        ([0, 1, 3, 2, 6, 7, 5, 4], "Gray labels"),
        ([0, 1, 3, 2, 7, 6, 4, 5], "Gray labels"),
        ([0, 4, 2, 6, 1, 5, 3, 7], "lowest bit first"),
    ],
)
def test_other_labels_of_the_tones_are_named(decode, terminals, labels, cause):
    order, bits = len(labels), torch.randint(2, (2, 3, 200), generator=seeded())
    first, second = torch.tensor(labels)[Transmitter(order, 200, 402)(bits)]
    y, _ = TwoSourceChannel(order)(first, second if terminals == 2 else None, 0.01, 0)
    np.savez("a.npz", y=y, k=200, n=402)
    said = decode("a.npz", terminals=terminals).warnings
    assert cause in said
    again = decode("a.npz", terminals=terminals, tone_labels=said.split("--tone-labels ")[1])
    assert np.array_equal(again.bits, bits[:terminals].sum(0) % 2)
