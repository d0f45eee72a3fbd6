"""Unaligned terminals in sweeps, rates, exchanges and training."""

import pickle

import pytest
import torch
from support import seeded
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import twrc_torch as twrc
from twrc_torch import Impairments, Transmitter, TwoSourceChannel, UnalignedReceiver

CLARKE = {"channel": "clarke", "doppler": 0.02}
HALF = {"unaligned": True, "timing_offset": 0.5}
APART = CLARKE | {"unaligned": True, "csi": "blind", "timing_offset": 3.375}
APART |= {"frequency_offset": (0, 0.2)}
SPREADS = {"timing_spread": 20, "offset_spread": 0.5}
BRIEF = {"k": 40, "n": 48, "iterations": 2, "steps": 2, "batch": 2}
BRIEF |= {"validate_ebn0": 14, "validate_frames": 2}


def lost(ebn0, frames=16, **options):
    limits = {"max_frames": frames, "min_frame_errors": frames, "seed": 3}
    return twrc.ber_sweep(ebn0=ebn0, **limits, **options).points[ebn0][-1].frame_errors


@pytest.mark.parametrize(
    ("ebn0", "options"),
    [
        (10.5, HALF),
        (8.5, APART),
        (8.5, APART | {"timing_offset": -40.6, "csi": "full"}),
        (12, HALF | {"code": "amplitude-m4-short"}),
        (10.5, HALF | {"max_log": True, "order": 8}),
        (17, HALF | {"order": 2}),
        (9, HALF | {"order": 16, "k": 400}),
        (9, APART | {"feedback": False}),
        (9, APART | {"gaussian_bt": 0.5, "demapper": "gfsk-m4"}),
        (40, APART | {"gaussian_bt": 0.5}),
        (40, HALF | {"gaussian_bt": 0.5}),
        (40, HALF | {"energy": (1, 31.6)}),
        (40, HALF | {"channel": "block"}),  # whose strong frames must not pass for noise
    ],
)
def test_no_frame_is_lost(ebn0, options):
    assert lost(ebn0, **options) == 0


@pytest.mark.parametrize("csi", ["none", "blind", "full"])
def test_aligned_terminals_get_the_xor_receivers_result_or_better(csi):
    transmitter, bits = Transmitter(4, 100, 200), torch.randint(2, (2, 24, 100), generator=seeded())
    law = {"fading": "clarke", "doppler": 0.02}
    channel = TwoSourceChannel(4, **law, unaligned=True)
    n0 = transmitter.noise_density(14 if csi == "none" else 11)
    y, told = channel(*transmitter(bits), n0, 0)
    likelihood = twrc.BlindLikelihood(TwoSourceChannel(4, **law)) if csi == "blind" else csi
    filtered = twrc.MatchedFilterBank(4, 8)(y[:, :-1].flatten(1))
    xor = twrc.RelayReceiver(transmitter, likelihood, iterations=8)(filtered, n0, told.gains)
    ours = UnalignedReceiver(transmitter, csi, channel, iterations=8)(y, n0, told)
    assert xor.converged.sum() > 8 and ours.converged[xor.converged].all()
    assert ours.bits[xor.converged].equal(xor.bits[xor.converged])
    is_stated = ours.message_llr.flatten(1).any(-1)
    assert (ours.messages[:, 0] ^ ours.messages[:, 1])[is_stated].equal(ours.bits[is_stated])
    assert is_stated.float().mean() > 0.8 if csi == "full" else not is_stated.any()


def test_objects_give_the_counts_of_options_and_survive_a_pickle():
    transmitter = Transmitter(4, 40, 80)
    channel = TwoSourceChannel(4, impairments=Impairments(timing_spread=2.0), unaligned=True)
    parts = {"channel": channel, "receiver": UnalignedReceiver(transmitter)}
    by_options = lost(11, 40, k=40, n=80, unaligned=True, timing_spread=2)
    assert (
        0 < by_options == lost(11, 40, transmitter=transmitter, **pickle.loads(pickle.dumps(parts)))
    )


def test_a_channel_of_the_users_may_wrap_the_stock_one():
    stock = TwoSourceChannel(4, impairments=Impairments(timing_offset=0.5), unaligned=True)
    assert lost(20, k=40, unaligned=True, channel=lambda *given: stock(*given)) == 0


def test_a_run_resumes_and_its_config_repeats_it(tmp_path):
    limits = {"ebn0": 8, "max_frames": 16}
    options = APART | limits | {"k": 40, "deviation_error": "0.01,0"}
    first = twrc.ber_sweep(**options, out=tmp_path)
    assert twrc.ber_sweep(**options, out=tmp_path).points == first.points
    assert twrc.ber_sweep(**first.config | limits).points == first.points


def test_the_joint_rate_counts_what_neighbouring_tones_say_of_each_other():
    """With no delay, the chain's links are alone in pairs, and a table gives the exact rate."""
    options = {"esn0": 9, "symbols": 20_000, "k": 300}
    times = (torch.arange(8) + 0.5) / 8
    frequencies = torch.arange(4) + torch.tensor([[0], [0.5]])
    points = twrc.Constellation(torch.exp(2j * torch.pi * frequencies[..., None] * times))
    exact = twrc.information_rates(**options, constellation=points).rate("joint")
    chained = twrc.information_rates(**options, unaligned=True, frequency_offset=(0, 0.5))
    assert chained.rate("joint") == pytest.approx(exact, abs=0.02)


def test_an_exchange_tells_every_hop_its_carrier():
    options = APART | {"frequency_offset": (0.5, -0.4), "timing_spread": 2, "k": 200}
    results = twrc.exchange_sweep(**options, ebn0=16, max_frames=8)
    assert [counts.frame_errors for counts in results.points[16]] == [0, 0, 0]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("ber --timing-offset 1.5", "without unaligned, timing_offset must be from 0 to 1"),
        ("ber --gaussian-bt 0.5", "gaussian_bt 0.5 needs unaligned"),
        ("ber --unaligned --order 32", "needs order 2, 4, 8 or 16"),
        ("ber --unaligned --csi amplitude", "needs csi none, blind or full"),
        ("ber --unaligned --decoder joint", "needs decoder xor or separate"),
        ("ber --unaligned --signature", "cannot go with signature"),
        ("ber --unaligned --constellation chirp", "needs constellation fsk"),
        ("ber --unaligned --demapper oracle", "cannot go with unaligned"),
        ("ber --unaligned --demapper burst-m4", "is for unaligned False"),
        ("ber --demapper gfsk-m4", "is for unaligned True"),
        ("ber --unaligned --channel clarke --doppler 0.2", "doppler must be from 0 to 0.1"),
        ("exit --unaligned", "cannot go with unaligned"),
        ("design --unaligned", "cannot go with unaligned"),
        ("train --unaligned --learn memory", "needs learn likelihood or weights"),
    ],
)
def test_what_cannot_be_served_is_refused_with_the_reason(twrc, words, message):
    status, _, error = twrc(words)
    assert status and message in " ".join(error.split())


def test_parts_for_filters_and_for_samples_do_not_mix():
    transmitter = Transmitter(4, 40, 80)
    parts = {"receiver": twrc.RelayReceiver(transmitter), "transmitter": transmitter}
    with pytest.raises(ValueError, match="RelayReceiver is for the other kind of y"):
        lost(10, **parts, channel=TwoSourceChannel(4, unaligned=True))


def test_a_piece_likelihood_needs_unaligned_terminals():
    with pytest.raises(ValueError, match="unaligned"):
        lost(10, k=40, demapper=twrc.PieceLikelihood(4))


@pytest.mark.cpu
def test_a_learned_delay_may_not_leave_the_range_of_matched_filters():
    delay, tones = nn.Parameter(torch.tensor(0.5)), torch.zeros(2, 1, 8, dtype=torch.int64)
    channel = TwoSourceChannel(4, impairments=Impairments(timing_offset=delay))
    delay.data += 1
    with pytest.raises(ValueError, match="timing_offset must be from 0 to 1"):
        channel(*tones, 0.1, 0)


def test_training_learns_shapes_and_noise_and_shows_them(tmp_path):
    model = twrc.train(**APART, **BRIEF, gaussian_bt=0.5, out=tmp_path)
    loaded = twrc.load_model(tmp_path)
    assert model.weights.all() and model.excess != 0.1 and loaded.weights.equal(model.weights)
    tags = EventAccumulator(str(tmp_path / "tensorboard" / "learned")).Reload().Tags()
    assert "shapes/tones" in tags["images"]
    assert {row["receiver"] for row in twrc.read_metrics(tmp_path, None)} == {"learned", "analytic"}


class Scorer(nn.Module):
    def __init__(self):
        super().__init__()
        self.analytic, self.layer = twrc.PieceLikelihood(4), nn.Linear(8, 16)

    def forward(self, y, n0, arrivals):
        pieces = self.analytic(y, n0, arrivals)
        learned = self.layer(pieces.correlations.abs().log1p().flatten(-2))
        return pieces._replace(scores=pieces.scores + learned.unflatten(-1, (4, 4)))


def test_a_users_network_learns_from_stored_frames(tmp_path):
    link = {x: y for x, y in APART.items() if x != "csi"}
    frames, scorer = twrc.SimulatedFrames(10, **link, k=40, n=48), Scorer()
    assert frames[0]["delay"] == 3.375 and frames[0]["doppler"].shape == (2,)
    brief = {x: y for x, y in BRIEF.items() if x not in ("k", "n", "validate_ebn0")}
    before = scorer.layer.weight.detach().clone()
    twrc.train(data=frames, csi="blind", demapper=scorer, **brief, out=tmp_path)
    assert (scorer.layer.weight != before).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ebn0", "options"),
    [
        (9.8, HALF),
        (6.5, APART),
        (6.6, CLARKE | {"unaligned": True, "csi": "blind"} | SPREADS),
        (7.1, APART | {"gaussian_bt": 0.5, "demapper": "gfsk-m4"}),
    ],
)
def test_one_frame_in_ten_is_lost_at_most(ebn0, options):
    assert lost(ebn0, 4000, **options) <= 400


@pytest.mark.slow
@pytest.mark.parametrize("link", [HALF, APART])
@pytest.mark.parametrize("more", [{}, {"gaussian_bt": 0.5}, {"energy": (31.6, 1)}])
def test_there_is_no_floor(link, more):
    assert lost(40, 8000, **link, **more) <= 8
