"""A frame is decoded, or its place is named."""

import numpy as np
import pytest
from radio import Radio


def named(decoded, radio, frame):
    """Whether one stretch was left undecoded, and it is about that frame's data."""
    ((_, first, last),) = decoded.report.undecoded
    end = radio.starts[frame + 1] - radio.gap * radio.size
    assert np.array_equal(decoded.undecoded, [[0, first, last]])
    assert f"{first} to {last}" in decoded.warnings
    margin = 20 * radio.size
    return (
        radio.starts[frame] - margin < first < end - 150 * radio.size and abs(last - end) < margin
    )


@pytest.mark.parametrize(
    "how",
    [
        {"phases": (0.5, 0.1, 0.49, 0.5, 0.3, 0.5), "frames": 6},
        {"phases": (0.5,), "gap": 0, "start": 0},
        {"phases": (0.5,), "gap": 700.3, "carrier": 1.3, "size": 21.7, "ppm": 60, "dc": 0.2},
        {"phases": (0.5, 0), "k": 60, "preamble": 32},
        {"phases": (0.5, 0), "order": 8},
    ],
    ids=str,
)
def test_frames_whose_preambles_cancel_are_found_from_their_data(decode, how):
    radio = Radio(ebn0=16, **how)
    decoded = decode(radio.samples(), **radio.options)
    assert np.array_equal(decoded.bits, radio.xor) and not decoded.warnings
    assert decoded.from_data[0] and decoded.start == pytest.approx(radio.starts[:-1], abs=3)


def test_a_recording_that_begins_within_a_preamble(decode):
    radio = Radio(start=-50 * 16)
    assert np.array_equal(decode(radio.samples(), **radio.options).bits, radio.xor)


def test_one_that_begins_within_the_data_names_it(decode):
    radio = Radio(start=-150 * 16)
    decoded = decode(radio.samples(), **radio.options)
    assert np.array_equal(decoded.bits, radio.xor[1:]) and decoded.report.undecoded[0][1] == 0


@pytest.mark.parametrize("decoder", ["xor", "separate"])
def test_a_short_code_invents_no_frame_in_another_signal(decode, decoder):
    ours, other = Radio(k=40, frames=1), Radio(k=90, frames=12, preamble=0, ebn0=35)
    samples = np.concatenate([ours.samples(), other.samples()])
    decoded = decode(samples, decoder=decoder, **ours.options)
    assert decoded.report.frames == 1 and len(decoded.report.undecoded) >= 10


def test_an_uncoded_frame_with_no_preamble_is_named(decode):
    radio = Radio(phases=(0, 0.5, 0))
    decoded = decode(radio.samples(), **radio.options | {"k": 400, "uncoded": True})
    assert decoded.report.frames == 2 and named(decoded, radio, 1)


def test_a_frame_on_another_carrier_is_named(decode):
    radio, moved = Radio(size=32), Radio(size=32, carrier=4.5)
    pieces = list(radio.pieces())
    pieces[1] = list(moved.pieces())[1]
    decoded = decode(np.concatenate(pieces), **radio.options)
    assert np.array_equal(decoded.bits, radio.xor[::2]) and named(decoded, radio, 1)


def test_dropped_samples_cost_only_their_own_frame(decode):
    radio = Radio(frames=4, gap=5)
    samples = np.delete(radio.samples(), np.s_[6500:8200])
    decoded = decode(samples, **radio.options)
    assert decoded.report.unconverged == [1] and not decoded.report.undecoded
    assert np.array_equal(decoded.bits[[0, 2, 3]], radio.xor[[0, 2, 3]])


@pytest.mark.parametrize("how", [{}, {"size": 4}, {"order": 2, "dc": 1}, {"order": 16, "size": 99}])
def test_long_noise_is_not_taken_for_signal(decode, how):
    radio = Radio(frames=2, gap=2500, **how)
    decoded = decode(radio.samples(), **radio.options)
    assert decoded.report.frames == 2 and not decoded.warnings


def test_nor_is_a_gap_between_strong_frames(decode):
    radio = Radio(frames=12, ebn0=50, k=60, gap=41)
    assert not decode(radio.samples(), **radio.options).warnings


def test_a_cut_frame_is_named(decode):
    radio = Radio()
    decoded = decode(radio.samples()[:-2000], **radio.options)
    assert decoded.report.frames == 2 and "the frame at sample 1042" in decoded.warnings
    decoded = decode(radio.samples()[: -42 * 16], **radio.options)
    assert np.array_equal(decoded.bits, radio.xor) and "last frame lacks 32" in decoded.warnings


@pytest.mark.parametrize("phases", [None, (0,)])
def test_a_lone_signal_is_not_passed_off_as_a_frame(decode, phases):
    both, one = (Radio(k=600, amplitudes=x, phases=phases) for x in ((1, 1), (1, 0)))
    samples = np.concatenate([both.samples(), next(one.pieces())])
    decoded = decode(samples, **both.options)
    assert decoded.report.unconverged == [3] and "one terminal only" in decoded.warnings


@pytest.mark.drawn
def test_the_plot_is_drawn_even_if_nothing_is_found(twrc, tmp_path):
    Radio(carrier=5).samples().astype("c8").tofile("a$.cf32")
    words = "decode a$.cf32 --k 240 --order 4 --samples-per-symbol 16 --preamble 64"
    assert twrc(words, "--plot")[0] == 2 and twrc(words, "--carrier 5 --plot b.png")[0] == 0
    assert all((tmp_path / x).stat().st_size > 50_000 for x in ("a$.decoded.png", "b.png"))
    assert "b.png exists" in twrc(words, "--out c.npz --plot b.png")[2]
