"""Recordings from an independent transmitter, with what real radios add."""

import numpy as np
import pytest
import recordings
from radio import Radio
from support import optional

soundfile = optional("soundfile")


def is_clean(decoded, radio):
    right = np.array_equal(decoded.bits, radio.xor) and decoded.converged.all()
    return right and not decoded.warnings


@pytest.mark.parametrize(
    "how",
    [
        {"size": 36.75, "ppm": 100, "k": 1229, "carrier": 1.9},
        {"size": 7.3, "carrier": -1.4, "start": 0.4},
        {"size": 333.33, "carrier": -0.6, "dc": 0.5j, "ppm": -100},
        {"size": 23.1, "spacing": 2.67, "continuous_phase": True, "phases": (0.3,)},
        {"size": 16.5, "spacing": 1.5},
        {"size": 16, "spacing": 0.7, "ebn0": 28},
        {"size": 16, "spacing": 0.5, "amplitudes": (1,), "phases": (0,), "continuous_phase": True},
        {"size": 90.1, "order": 32, "carrier": 0.8, "k": 400},
        {"size": 9.1, "order": 2, "ebn0": 25, "preamble": 128},
        {"dc": 3 - 2j},
        {"dc": 0.4, "phases": (0.0, 0.25), "ebn0": 14},
        {"dc": 0.4, "phases": (0.0,), "order": 2, "amplitudes": (1,), "ebn0": 9},
        {"gap": 0, "start": 0, "ebn0": 60},
    ],
    ids=str,
)
def test_rates_spacings_offsets_and_dc(decode, how):
    radio = Radio(**how)
    decoded = decode(radio.samples(), **radio.options)
    assert is_clean(decoded, radio)
    assert decoded.start == pytest.approx(radio.starts[:-1], abs=0.5 + radio.size / 12)
    assert decoded.carrier == pytest.approx(radio.carrier, abs=0.08)


@pytest.mark.parametrize("seed", range(6))
def test_any_rate_start_carrier_and_level(decode, seed):
    size, start, carrier, ppm, level = np.random.default_rng(seed).random(5)
    radio = Radio(
        size=8 * 20**size, start=3000 * start, carrier=4 * carrier - 2, ppm=200 * ppm - 100
    )
    scale = 10 ** (24 * level - 12)
    decoded = decode(radio.samples() * scale, **radio.options)
    noise = 0.15**2 * scale**2 * radio.n0 * radio.size / (radio.n0 * radio.size + 2)
    assert is_clean(decoded, radio) and decoded.n0.mean() == pytest.approx(noise, rel=0.5)


def test_a_slow_signal_in_a_wide_band_beside_a_strong_one(decode):
    radio = Radio(frames=1, k=40, size=24_000, preamble=32, gap=2, carrier=3000, ebn0=25)
    samples = radio.samples()
    samples += 5 * np.exp(2j * np.pi * (3000 + 33) / 24_000 * np.arange(len(samples)))
    rates = {"sample_rate": 2.4e6, "symbol_rate": 100, "carrier_hz": 300_050}
    assert is_clean(decode(samples, k=40, order=4, preamble=32, **rates), radio)


@pytest.mark.parametrize(("k", "frames", "ppm"), [(1229, 16, 100), (60, 300, -100), (5114, 2, 100)])
def test_the_clock_is_tracked_with_no_preamble(decode, k, frames, ppm):
    radio = Radio(frames=frames, k=k, ppm=ppm, preamble=0, gap=0, size=12.5, carrier=0.7, ebn0=25)
    decoded = decode(radio.samples(), start=704, **radio.options)
    assert is_clean(decoded, radio) and decoded.start == pytest.approx(radio.starts[:-1], abs=1)
    assert np.median(decoded.drift_ppm) == pytest.approx(ppm, abs=10)


def test_without_tracking_the_layout_is_taken_as_given(decode):
    radio = Radio(preamble=0, gap=0, start=700.9, carrier=0.04)
    decoded = decode(radio.samples(), start=700, tracking=False, **radio.options)
    assert decoded.start.tolist() == [700, 3900, 7100] and not decoded.carrier.any()


@pytest.mark.parametrize("channels", [1, 2])
def test_audio_with_its_own_sample_rate(decode, channels):
    radio = Radio(size=147, carrier=5, spacing=1.5)
    soundfile.write("a.wav", np.stack([radio.samples().real] * channels, -1), 44100, "PCM_24")
    hertz = {"symbol_rate": 300, "carrier_hz": 1450, "tone_spacing_hz": 450}
    assert is_clean(decode("a.wav", k=240, order=4, preamble=64, **hertz), radio)


def test_one_terminal_uncoded_gives_its_tones(decode):
    radio = Radio(amplitudes=(1,), phases=(0,), continuous_phase=True, spacing=2.67, size=48)
    options = radio.options | {"k": 400, "uncoded": True}
    decoded = decode(radio.samples(), **options)
    assert np.array_equal(decoded.tones, radio.tones[:, 0])
    assert np.array_equal(decoded.bits.reshape(3, -1, 2) @ [2, 1], decoded.tones)


def test_own_preambles_show_each_terminal(twrc):
    how = {"delays": (0, 0.08), "offsets": (0.06, -0.06), "amplitudes": (0.7, 1.0), "ebn0": 30}
    radio = Radio(own_preambles=True, preamble=256, size=50, frames=4, phases=(0.5,), **how)
    radio.samples().astype("c8").tofile("a.cf32")
    words = "--k 240 --order 4 --samples-per-symbol 50 --preamble 256 --own-preambles --out o.npz"
    assert "terminal 2: delay" in twrc("decode a.cf32", words)[1]
    decoded = np.load("o.npz")
    assert np.array_equal(decoded["bits"], radio.xor) and not decoded["from_data"].any()
    delay, carrier, energy = (
        decoded[f"terminal_{x}"].mean(0) for x in ("delay", "carrier", "energy")
    )
    assert delay[1] - delay[0] == pytest.approx(4, abs=2)
    assert carrier == pytest.approx([0.06, -0.06], abs=0.03)
    assert energy[0] / energy[1] == pytest.approx(0.49, rel=0.15)


def test_a_model_gets_the_true_noise_density(decode):
    radio = Radio(k=1229, ebn0=17, frames=2, offsets=(0.25, -0.25))
    assert is_clean(decode(radio.samples(), demapper="offset-m4", **radio.options), radio)


@pytest.mark.slow
def test_a_real_radio_loses_under_three_tenths_of_a_decibel():
    assert recordings.recorded(13.4, 1000, {}) - recordings.simulated(13.25, 10_000) < 0.3


@pytest.mark.slow
def test_blind_gains_keep_three_decibels():
    blind = recordings.recorded(9.75, 300, {"doppler": 0.02}, csi="blind")
    assert recordings.simulated(13.5, 5000, channel="clarke", doppler=0.02) - blind > 3


@pytest.mark.slow
@pytest.mark.parametrize("model", recordings.MODELS)
def test_estimated_levels_lose_under_three_tenths_of_a_decibel(model):
    channel = recordings.MODELS[model]
    known = recordings.simulated(14.75, 500, demapper=model, **channel)
    assert recordings.with_estimated_levels(14.75, 500, model, **channel) - known < 0.3
