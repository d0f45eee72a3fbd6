"""What training shows in TensorBoard."""

import math

import pytest
from support import logged

from twrc_torch import ber_sweep, train
from twrc_torch.options.request import read_request
from twrc_torch.training.validation import needed_ebn0


def smoothed(series, weight=0.6):
    """TensorBoard's default: an exponential average, without its bias toward zero."""
    weights = [weight**age for age in range(len(series))][::-1]
    return sum(w * value for w, (_, value) in zip(weights, series, strict=True)) / sum(weights)


@pytest.mark.drawn
def test_receivers_share_cards_whose_numbers_survive_smoothing(tmp_path):
    link = {"k": 100, "iterations": 3, "burst_probability": 0.05, "burst_db": 10, "device": "cpu"}
    plan = {"validate_ebn0": "12,60", "validate_frames": 32, "validate_every": 20, "hidden": 8}
    train(**link, **plan, correction=True, steps=40, out=tmp_path)
    runs = {name.name: logged(name) for name in (tmp_path / "tensorboard").iterdir()}
    assert runs.keys() == {"learned", "analytic", "oracle"}
    needed = {name: log["advantage/EbN0_dB_for_FER_0.1"][-1] for name, log in runs.items()}
    assert needed["oracle"][1] < needed["analytic"][1] and needed["learned"][0] == 40
    learned = runs["learned"]
    lead = learned["advantage/dB_ahead_of_analytic"]
    assert lead[-1][1] == pytest.approx(needed["analytic"][1] - needed["learned"][1], abs=1e-5)
    assert min(learned).startswith("advantage/"), "the first screen is in alphabetical order"
    for tag in ("advantage/dB_ahead_of_analytic", "log10_ber/12dB", "information_rate/12dB"):
        first, last = dict(learned[tag])[20], learned[tag][-1][1]
        assert first != last and abs(smoothed(learned[tag]) - last) < 1e-3 * abs(last - first)
    assert runs["oracle"]["log10_fer/60dB"][-1][1] == -math.inf
    assert learned["curves/ber"][-1][0] == 40 and "train/loss" in learned


@pytest.mark.parametrize(
    "guess", [14, *(pytest.param(x, marks=pytest.mark.slow) for x in (-50, 33))]
)
def test_the_search_finds_the_ebn0_of_a_sweep(guess):
    options = {"k": 100, "iterations": 4, "device": "cpu"}
    sweep = ber_sweep(**options, ebn0="13:18:0.5", min_frame_errors=400).ebn0_for(fer=0.1)
    with read_request(options)[0].link() as link:
        assert needed_ebn0(link, 1000, guess) == pytest.approx(sweep.value, abs=0.25)


def test_a_receiver_that_never_decodes_needs_infinity():
    with read_request({"k": 100, "frequency_offset": "0.5,-0.5"})[0].link() as link:
        assert needed_ebn0(link, 8, 14) == math.inf
