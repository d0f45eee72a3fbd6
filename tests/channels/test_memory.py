"""Clarke's fading, phase noise, and carriers that turn the gains."""

import math

import pytest
import torch
from scipy import special, stats
from torch.testing import assert_close

from twrc_torch import Impairments, MatchedFilterBank, TwoSourceChannel
from twrc_torch.channel.fading import clarke_gains
from twrc_torch.channel.two_source import received_samples
from twrc_torch.kernels.randomness import Draws


def j0(x):
    return torch.from_numpy(special.j0(x.numpy()))


def gains_of(frames, symbols, fading="clarke", doppler=None, **impairments):
    channel = TwoSourceChannel(4, fading, doppler=doppler, impairments=Impairments(**impairments))
    tones = torch.zeros(frames, symbols, dtype=torch.long)
    return channel(tones, tones, 0.1, 0)[1]


@pytest.mark.parametrize("doppler", [0.002, 0.02, 0.5])
def test_the_autocorrelation_is_j0_at_every_lag(doppler):
    class EachRayAlone(Draws):
        def normal(self, stream, terminals, rays):
            return torch.eye(rays, dtype=torch.complex64).unsqueeze(1).expand(-1, terminals, -1)

    responses = clarke_gains(EachRayAlone("", range(1), torch.get_default_device()), doppler, 700)[
        ..., 0
    ].cdouble()
    covariance = responses.T @ responses.conj()  # exact, since the rays are independent
    lags = (torch.arange(700) - torch.arange(700).unsqueeze(-1)).double()
    assert (covariance - j0(2 * math.pi * doppler * lags)).abs().max() < 1e-5


def test_drawn_gains_are_rayleigh_independent_and_correlated_by_j0():
    gains = gains_of(4000, 150, doppler=0.02)
    assert stats.kstest(gains[:, 140, 0].abs(), stats.rayleigh(scale=0.5**0.5).cdf).pvalue > 0.01
    measured = (gains * gains[:, :1].conj()).mean((0, 2))
    assert (measured - j0(2 * math.pi * 0.02 * torch.arange(150))).abs().max() < 0.04
    assert (gains[..., 0] * gains[..., 1].conj()).mean().abs() < 0.02


@pytest.mark.parametrize(("doppler", "symbols"), [(0.02, 1024), (0.3, 37), (0.45, 2500)])
def test_the_gains_are_the_sum_of_the_rays(kernels, doppler, symbols):
    draws = Draws("rays", range(3), torch.get_default_device(), kernels)
    gains, reach = clarke_gains(draws, doppler, symbols), math.pi * doppler * symbols
    rays = math.ceil(reach + 4 * reach ** (1 / 3)) + 4
    angles, times = (torch.arange(x, dtype=torch.float64) for x in (rays, symbols))
    cycles = doppler * (math.pi * (angles + 0.5) / rays).cos()
    phasors = torch.exp(2j * math.pi * cycles[:, None] * times[::7])
    exact = draws.normal("rays", 2, rays).cdouble() @ phasors / rays**0.5
    assert_close(gains[:, ::7], exact.mT.cfloat(), atol=2e-7, rtol=0)


def test_doppler_zero_is_static_and_a_frame_does_not_depend_on_its_batch():
    static = gains_of(3, 200, doppler=0)
    assert static.equal(static[:, :1].expand_as(static)) and static[0, 0, 0] != static[1, 0, 0]
    together, alone = (clarke_gains(Draws("", x), 0.03, 300) for x in (range(40), range(17, 18)))
    assert together[17].equal(alone[0])


@pytest.mark.parametrize(("fading", "doppler"), [("block", None), ("clarke", 0.01), ("unit", None)])
def test_phase_noise_is_a_random_walk_that_leaves_the_amplitudes(fading, doppler):
    plain, noisy = (gains_of(500, 41, fading, doppler, phase_noise=x) for x in (0, 0.2))
    assert_close(noisy.abs(), plain.abs())
    walk = (noisy * plain.conj()).sgn()
    assert (walk[:, 1:] * walk[:, :-1].conj()).angle().std() == pytest.approx(0.2, rel=0.02)
    assert walk[:, 40].mean().real == pytest.approx(math.exp(-40 * 0.2**2 / 2), abs=0.06)
    assert (walk[:, 40, 0] * walk[:, 40, 1].conj()).mean().abs() < 0.3


def test_an_offset_turns_the_gains_that_last():
    offsets = {"frequency_offset": (0.05, -0.2)}
    turns = torch.arange(900).double().unsqueeze(-1) * torch.tensor(
        [0.05, -0.2], dtype=torch.double
    )
    expected = gains_of(2, 900, doppler=0.02) * torch.exp(2j * math.pi * turns)
    assert_close(gains_of(2, 900, doppler=0.02, **offsets), expected.cfloat())
    expected = gains_of(2, 900, "block") * torch.exp(2j * math.pi * turns)
    assert_close(gains_of(2, 900, "block", **offsets), expected.cfloat())
    assert gains_of(2, 9, "rayleigh", **offsets).equal(gains_of(2, 9, "rayleigh"))


def test_the_waveform_has_a_running_carrier_and_matches_the_discrete_model():
    given = Impairments((0.07, -0.03), offset_spread=0.05)
    channel, draws = (
        TwoSourceChannel(4, "clarke", doppler=0, impairments=given),
        Draws("", range(2), torch.get_default_device()),
    )
    tones = torch.randint(4, (2, 2, 30), generator=torch.Generator().manual_seed(0))
    time = (torch.arange(30 * 256) + 0.5) / 256
    samples, gains = received_samples(channel, tones.double(), time.expand(2, -1), 256, 0.0, draws)
    y, reported = channel(tones[:, 0], tones[:, 1], 1e-20, draws)
    assert_close(MatchedFilterBank(4, 256)(samples), y, atol=2e-3, rtol=0)
    assert_close(gains, reported)
    frequency = tones.repeat_interleave(256, -1) + given.offsets(draws).unsqueeze(-1)
    running = gains[:, 0].unsqueeze(-1) * torch.exp(2j * math.pi * frequency * time) / 16
    assert_close(samples, running.sum(1), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--channel clarke", "from 0 to 0.5 cycles"),
        ("--doppler 0.01", "needs channel clarke, got channel rayleigh"),
        ("--channel clarke --doppler 0.6", "from 0 to 0.5; got '0.6'"),
        ("--channel clarke --doppler 0.5 --uncoded --k 40000", "at most 0.2048 for 20000 symbols"),
        ("--phase-noise -1", "phase_noise must be a number from 0 to 10"),
        ("--csi blind --decoder joint", "csi blind needs decoder xor"),
        ("--csi blind --channel block --order 64", "order up to 32"),
    ],
)
def test_refusals(twrc, tmp_path, words, message):
    status, _, error = twrc("ber", words)
    assert status == 2 and message in error and not (tmp_path / "runs").exists()
