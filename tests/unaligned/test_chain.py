"""The channel on samples and the chain, against what is independent of them."""

import itertools

import numpy as np
import pytest
import torch
from support import randn, seeded
from torch import nn
from torch.testing import assert_close

import twrc_torch as twrc
from twrc_torch import Arrivals, Impairments, Transmitter, TwoSourceChannel, UnalignedReceiver
from twrc_torch.algorithms.propagation import gains_from_others, oscillator
from twrc_torch.channel.fading import clarke_gains
from twrc_torch.kernels.randomness import Draws

QUIET = 1e-30


def channel_with(order=4, fading="rayleigh", backend="torch", **settings):
    impaired = {x: settings.pop(x) for x in [*settings] if x in vars(Impairments())}
    settings |= {"impairments": Impairments(**impaired), "unaligned": True, "backend": backend}
    channel = TwoSourceChannel(order, fading, **settings)
    return channel.double() if backend == "torch" else channel


def uncoded(order, symbols):
    return Transmitter(order, symbols * (order.bit_length() - 1), encoder="uncoded")


def by_integration(tones, times, offset, error, bt, fine=2000):
    """A continuous-phase modulator that adds up its frequency on a fine grid."""
    padded = np.r_[[tones[0]] * 3, tones, [tones[-1]] * 3]
    plain = frequency = np.repeat(1.5 + (1 + error) * (padded - 1.5) + offset, fine)
    if bt:
        taps = np.exp(-2 * (np.pi * bt * np.linspace(-2, 2, 4 * fine + 1)) ** 2 / np.log(2))
        frequency = np.convolve(np.pad(plain, 2 * fine, "edge"), taps / taps.sum(), "valid")
    turns = (np.r_[0, frequency.cumsum()] - plain[: 3 * fine].sum()) / fine
    turns = np.interp((times + 3) * fine, np.arange(len(turns)), turns)
    return np.exp(2j * np.pi * turns) * ((times >= 0) & (times < len(tones)))


@pytest.mark.parametrize(("delay", "bt"), [(0.3, None), (-2.71, 0.5), (3.0, 0.35)])
def test_the_samples_are_those_of_another_modulator(delay, bt):
    tones = torch.randint(4, (2, 9), generator=seeded())
    offsets, errors = (0.13, -0.4), (0.02, -0.05)
    faults = {"frequency_offset": offsets, "deviation_error": errors, "gaussian_bt": bt}
    y, told = channel_with(4, "awgn", timing_offset=delay, **faults)(*tones, QUIET, 0)
    times = (np.arange(y.numel()) + 0.5) / 8 - max(-np.floor(delay), 0)
    each = zip(tones.numpy(), (times, times - delay), offsets, errors, strict=True)
    expected = sum(by_integration(*own, bt) for own in each) / 8**0.5
    assert y.shape == (10 + int(abs(delay)), 8) and told.delay == delay
    np.testing.assert_allclose(y.flatten(), expected, atol=1e-4)


def test_slow_gains_move_within_a_symbol():
    y, _ = channel_with(4, "clarke", doppler=0.02)(torch.zeros(3, 40).long(), None, QUIET, 5)
    draws = Draws("5", range(3), y.device)
    fine = clarke_gains(draws, 0.02 / 16, 40 * 16, torch.complex128)[..., 0]
    # Symbol t has the gain of the instant t in its middle, and the end symbols lack a neighbour.
    assert_close(y[:, 1:39].flatten(1) * 8**0.5, fine[:, 9:616:2], atol=4e-4, rtol=0)


def test_each_frame_draws_its_own_delay_and_noise_has_the_density():
    channel = channel_with(timing_offset=1.0, timing_spread=3.0, energy=(0.0, 0.0))
    y, told = channel(*torch.zeros(2, 400, 5).long(), 0.3, 0)
    assert -2 <= told.delay.min() < -1.9 and 3.9 < told.delay.max() <= 4
    assert y.abs().square().mean() == pytest.approx(0.3, rel=0.02)


def enumerated(y, told, n0, order, symbols, prior):
    """log p(y | tone) for each terminal's each symbol, by a sum over all the other tones."""
    sequences = torch.tensor([*itertools.product(range(order), repeat=symbols)])
    times = (torch.arange(y.numel()).double() + 0.5) / y.shape[-1]
    labels = sequences.unsqueeze(-1) >> torch.arange(order.bit_length() - 1).flip(0) & 1
    signals, priors = [], []
    for who, start in enumerate(told.starts):
        symbol = (times - start).floor()
        at = symbol.long().clamp(0, symbols - 1)
        turns = (sequences[:, at] + told.offsets[who]) * (times - start - symbol)
        signals.append(torch.exp(2j * torch.pi * turns) * told.gains[at, who] * (at == symbol))
        priors.append((labels * prior[:, who]).sum(-1))
    errors = y.flatten() - (signals[0][:, None] + signals[1]) / y.shape[-1] ** 0.5
    joint = priors[0].sum(-1, True) + priors[1].sum(-1) - errors.abs().square().sum(-1) / n0
    result = torch.zeros(symbols, 2, order).double()
    for t, who, q in itertools.product(range(symbols), (0, 1), range(order)):
        own = joint.logsumexp(1 - who) - priors[who][:, t]
        result[t, who, q] = own[sequences[:, t] == q].logsumexp(0)
    return result


@pytest.mark.parametrize(
    ("order", "symbols", "delay"),
    [(2, 5, 0.5), (2, 5, -1.6), (4, 3, 0.31), (4, 3, 1.0), (4, 2, 4.97), (8, 2, 0.0), (16, 1, 0.4)],
)
def test_with_known_gains_it_equals_enumeration(order, symbols, delay):
    channel = channel_with(order, timing_offset=delay, frequency_offset=(-0.1, 0.23))
    y, told = channel(*torch.randint(order, (2, symbols), generator=seeded()), 0.5, 1)
    prior = randn(symbols, 2, order.bit_length() - 1)
    tones = UnalignedReceiver(uncoded(order, symbols), "full").double().tones(y, 0.5, told, prior)
    expected = enumerated(y, told, 0.5, order, symbols, prior)
    assert_close(tones.log_softmax(-1), expected.log_softmax(-1))


@pytest.mark.parametrize("n0", [0.3, 1e-3])
def test_with_an_offset_alone_it_equals_the_likelihood_of_a_constellation(n0):
    energy, offsets = (1.5, 0.5), torch.tensor([0.1, -0.3]).double()
    channel = channel_with(frequency_offset=offsets, energy=energy)
    y, told = channel(*torch.randint(4, (2, 2, 30), generator=seeded()), n0, 1)
    turns = (torch.arange(4) + offsets[:, None])[..., None] * (torch.arange(8) + 0.5) / 8
    points = twrc.Constellation(torch.exp(2j * torch.pi * turns))
    table = twrc.analytic_likelihood("none", energy, constellation=points).double()(y[:, :30], n0)
    expected = torch.stack([table.logsumexp(-1), table.logsumexp(-2)], dim=-2)
    tones = UnalignedReceiver(uncoded(4, 30), "none", channel).double().tones(y, n0, told)
    assert_close(tones.log_softmax(-1), expected.log_softmax(-1), atol=1e-6, rtol=1e-7)


@pytest.mark.parametrize("block", [7, 3])
def test_the_smoother_equals_the_conditional_law_of_a_gaussian_vector(block):
    pull, precision = randn(7, dtype=torch.complex128), randn(7, seed=1).square()
    motion = oscillator(torch.tensor(0.05).double()) * 0.99 * np.exp(0.7j)
    covariance = torch.zeros(7, 7, dtype=torch.complex128)
    for t, s in itertools.combinations_with_replacement(range(7), 2):
        covariance[s, t] = 4 * motion.matrix_power(s - t)[0, 0] * (s // block == t // block)
        covariance[t, s] = covariance[s, t].conj()
    given = pull.view(1, 7, 1), precision.view(1, 7, 1), motion.view(1, 1, 2, 2)
    mean, deviation = gains_from_others(*given, torch.tensor([[2.0]]).double(), block)
    for t, others in enumerate(1 - torch.eye(7)):
        posterior = (covariance.inverse() + (precision * others).diag()).inverse()
        assert_close(mean[0, t, 0], (posterior @ (pull * others))[t])
        assert_close(deviation[0, t, 0], posterior[t, t].real.sqrt())


class PairScores(nn.Module):
    def forward(self, y, n0, told):
        pieces = twrc.PieceLikelihood(4)(y, n0, told)
        return pieces._replace(
            scores=pieces.scores
            + pieces.correlations[..., 0, :, None].real.sin() * torch.arange(4.0, device=y.device)
        )


LINKS = {
    "slow": (4, "blind", {"fading": "clarke", "doppler": 0.03, "gaussian_bt": 0.5}, {}),
    "blocks": (8, "blind", {"fading": "block", "block_length": 5, "phase_noise": 0.1}, {}),
    "known": (2, "full", {"deviation_error": (0.02, 0)}, {"terminals": 1}),
    "scored": (4, "none", {"energy": (1.5, 0.5)}, {"likelihood": PairScores()}),
}


@pytest.mark.parametrize("name", LINKS)
def test_the_kernels_agree_with_float64(kernels, name):
    """More frames than a vector has lanes, each with a delay of its own, and N0 by the row."""
    order, csi, law, more = LINKS[name]
    frames, terminals = 18 if kernels == "cpu" else 2, more.get("terminals", 2)
    transmitter = Transmitter(order, 40, 61)
    tones = transmitter(torch.randint(2, (2, frames, 40), generator=seeded()))
    n0 = 0.1 + 0.1 * torch.rand(transmitter.symbols + 3, generator=seeded())
    results = []
    for backend in ("torch", kernels):
        channel = channel_with(order, backend=backend, timing_spread=2.5, offset_spread=1, **law)
        y, told = channel(tones[0], tones[1] if terminals == 2 else None, n0, 0)
        receiver = UnalignedReceiver(
            transmitter, csi, channel, iterations=3, backend=backend, **more
        )
        decoded = receiver.to(y.real.dtype)(y, n0, told, history=True)
        results.append(
            [y, receiver.tones(y, n0, told).clamp_min(-15), decoded.history.clamp(-9, 9)]
        )
    assert_close(*results, atol=3e-3, rtol=0, check_dtype=False)


@pytest.mark.parametrize("code", ["turbo", "LDPC"])
def test_one_kernel_stops_frames_where_the_loop_in_python_does(code):
    encoder = twrc.LDPCCode.repeat_accumulate(60, 121) if code == "LDPC" else "turbo"
    transmitter = Transmitter(4, 60, 121, encoder=encoder)
    channel = channel_with(
        4, "clarke", "auto", doppler=0.02, timing_spread=3, frequency_offset=(0, 0.3)
    )
    y, told = channel(*transmitter(torch.randint(2, (2, 40, 60), generator=seeded())), 0.1, 0)
    receiver = UnalignedReceiver(transmitter, "blind", channel, iterations=7)
    fused = receiver(y, 0.1, told)
    receiver.loop.in_one_kernel = lambda *_: None
    stepwise = receiver(y, 0.1, told)
    assert len(fused.iterations.unique()) > 2 and fused.iterations.equal(stepwise.iterations)
    assert (fused.message_llr - stepwise.message_llr).abs().median() < 1e-3


def test_frames_may_have_any_leading_axes_or_none():
    transmitter, channel = Transmitter(4, 40, 80), channel_with(backend="auto", timing_spread=2.0)
    y, told = channel(*transmitter(torch.ones(2, 3, 2, 40)), 0.1, 0)
    receiver = UnalignedReceiver(transmitter, iterations=2)
    alone = receiver(y[2, 1], 0.1, Arrivals(told.delay[2, 1], told.offsets[2, 1]))
    assert_close(receiver(y, 0.1, told).message_llr[2, 1], alone.message_llr)
    assert receiver(y[:0], 0.1, Arrivals(told.delay[:0], told.offsets[:0])).llr.shape == (0, 2, 40)


Y, TOLD = torch.ones(3, 42, 8) + 0j, Arrivals(torch.ones(3), torch.zeros(3, 2))


@pytest.mark.parametrize(
    ("y", "told", "options", "message"),
    [
        (Y, None, {}, "N0 and Arrivals; got"),
        (Y.real, TOLD, {}, "takes complex samples"),
        (Y, TOLD._replace(delay=torch.tensor([0, -2.5, 1])), {}, "at least 43 rows"),
        (Y, TOLD._replace(delay=torch.ones(2)), {}, r"delay of the Arrivals must have shape \[3\]"),
        (Y, TOLD._replace(offsets=TOLD.offsets / 0), {}, "offsets of the Arrivals contains NaN"),
        (Y, TOLD, {"csi": "full"}, "gains of the Arrivals must be a torch.Tensor"),
        (Y, TOLD, {"csi": "amplitude"}, "needs csi none, blind or full"),
        (Y, TOLD, {"likelihood": lambda y, n0, told: y}, "must return Pieces"),
        (Y, TOLD, {"likelihood": twrc.PieceLikelihood(8)}, "correlations of PieceLikelihood must"),
    ],
)
def test_what_a_receiver_refuses(y, told, options, message):
    with pytest.raises(ValueError, match=message):
        UnalignedReceiver(Transmitter(4, 40, 80), **options)(y, 0.1, told)
