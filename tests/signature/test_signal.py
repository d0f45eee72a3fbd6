"""The signature in the channel, the likelihoods and the loop, against what is independent."""

import itertools

import pytest
import torch
from enumeration import enumerated_table
from support import randn, seeded
from torch.testing import assert_close

import twrc_torch as twrc
from twrc_torch import BlindLikelihood, Constellation, Impairments, TwoSourceChannel
from twrc_torch.algorithms.somap import class_priors
from twrc_torch.receive.memory_estimation import own_correlations
from twrc_torch.receive.soft_mapper import RefiningSOMAP

TONES = torch.randint(4, (2, 3, 11), generator=seeded())
SIGNS = torch.tensor([[1, (-1) ** t] for t in range(11)])
VECTORS = torch.eye(4, dtype=torch.complex64)[TONES]


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("impairments", [None, Impairments((0.1, -0.2), timing_offset=0.3)])
def test_the_second_terminal_negates_the_odd_symbols(backend, impairments):
    settings = {"doppler": 0.05, "impairments": impairments, "backend": backend}
    plain, signed = (TwoSourceChannel(4, "clarke", **settings, signature=x) for x in (False, True))
    expected = plain(VECTORS[0], VECTORS[1] * SIGNS[:, 1:], 0.1, 0)
    assert_close(signed(*TONES, 0.1, 0), expected, atol=1e-5, rtol=0)
    assert_close(signed(TONES[0], None, 0.1, 0), plain(TONES[0], None, 0.1, 0))


def test_the_modulator_negates_them_too():
    samples = twrc.FSKModulator(4, signature=True)(TONES[1])
    assert_close(twrc.MatchedFilterBank(4)(samples), VECTORS[1] * SIGNS[:, 1:], atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", ["fsk", "chirp"])
@pytest.mark.parametrize(("csi", "fading"), [("full", "rayleigh"), ("none", "awgn")])
def test_known_gains_get_the_signs(name, csi, fading):
    constellation = Constellation.named(name)
    y, gains = TwoSourceChannel(4, fading, signature=True)(*constellation(*TONES), 0.3, 0)
    first, second = constellation.points
    h1, h2 = (gains * SIGNS)[..., None, None, None].unbind(2)
    distance = (y[..., None, None, :] - h1 * first.unsqueeze(1) - h2 * second).abs().square()
    table = twrc.functional.log_likelihood(
        y, 0.3, csi, gains=gains, fading=fading, constellation=constellation, signature=True
    )
    tables = (x.flatten(-2).log_softmax(-1) for x in (table, -distance.sum(-1) / 0.3))
    assert_close(*tables, atol=1e-3, rtol=1e-4)


def test_a_network_sees_the_gains_as_they_are_on_the_air(tmp_path):
    y, gains = TwoSourceChannel(4, signature=True)(*TONES, 0.3, 0)
    signed = twrc.NeuralLikelihood(4, "full", hidden=8, correction=True, signature=True)
    plain = twrc.NeuralLikelihood(4, "full", hidden=8, correction=True)
    torch.nn.init.normal_(signed.last.weight, generator=seeded())
    plain.load_state_dict(signed.state_dict())
    twrc.save_model(signed, tmp_path / "x.safetensors")
    loaded = twrc.load_model(tmp_path / "x.safetensors")
    assert_close(loaded(y, 0.3, gains), plain(y, 0.3, gains * SIGNS))


@pytest.mark.parametrize("length", [2, 3])
def test_the_blind_table_is_close_to_enumeration(length, kernels):
    channel = TwoSourceChannel(4, "block", block_length=length, signature=True)
    y, _ = channel(*torch.randint(4, (2, 50, 2 * length), generator=seeded()), 0.1, 0)
    exact = enumerated_table(y.view(100, length, 4), 0.1, signature=True).flatten(2).log_softmax(-1)

    def divergence(table):
        table = table.double().view_as(exact).log_softmax(-1)
        return (exact.exp() * (exact - table)).sum(-1).mean()

    assert divergence(BlindLikelihood(channel, backend=kernels)(y, 0.1)) < 0.02
    assert divergence(enumerated_table(y.view(100, length, 4), 0.1)) > 0.3


def test_each_terminals_carrier_and_energy_are_measured():
    offsets, energy = (0.04, -0.11), (0.5, 1.5)
    channel = TwoSourceChannel(
        4, "awgn", energy=energy, impairments=Impairments(offsets), signature=True
    )
    y, _ = channel(*torch.randint(4, (2, 8, 1024), generator=seeded()), 0.15, 0)
    found = own_correlations(y, torch.full((8, 1024), 0.15)) * torch.tensor([1, -1])
    assert_close(found.angle() / (2 * torch.pi), torch.tensor([offsets] * 8), atol=0.01, rtol=0)
    assert_close(found.abs(), torch.tensor([energy] * 8), atol=0.05, rtol=0.15)


@pytest.mark.parametrize(
    ("decoder", "shape"), [("xor", (2, 1)), ("joint", (2, 3)), ("separate", (4, 1))]
)
def test_the_likelihood_is_told_each_pairs_prior(decoder, shape):
    prior, told = randn(1, 1, *shape).float(), []
    somap = RefiningSOMAP(lambda y, n0, gains, beliefs: told.append(beliefs) or beliefs)
    somap((None, None, None), torch.zeros(1, 1, 4, 4), prior, 10, None)
    weights, expected = torch.nn.functional.pad(prior[0, 0], (1, 0)), torch.zeros(4, 4)
    for q1, q2 in itertools.product(range(4), repeat=2):
        first, second = ([q >> 1, q & 1] for q in (q1, q2))
        values = {
            "xor": [a ^ b for a, b in zip(first, second, strict=True)],
            "joint": [2 * a + b for a, b in zip(first, second, strict=True)],
            "separate": first + second,
        }[decoder]
        expected[q1, q2] = sum(weights[bit, value] for bit, value in enumerate(values))
    assert_close(told[0][0, 0] - told[0][0, 0, 0, 0], expected)
    assert class_priors(prior).amax() == 0


@pytest.mark.parametrize("decoder", ["xor", "joint", "separate"])
def test_the_head_start_in_one_kernel_changes_nothing(decoder):
    pair = [twrc.Transmitter(4, 120, 200, interleaver_seed=seed) for seed in (0, 1)]
    pair = pair if decoder == "separate" else pair[:1] * 2
    channel = TwoSourceChannel(4, "block", block_length=8, signature=True)
    bits = torch.randint(2, (2, 24, 120), generator=seeded())
    n0 = pair[0].noise_density(9.5 if decoder == "xor" else 6.5)
    y, _ = channel(pair[0](bits[0]), pair[1](bits[1]), n0, 0)
    sender = pair if decoder == "separate" else pair[0]
    receiver = twrc.RelayReceiver(sender, BlindLikelihood(channel), decoder=decoder, iterations=12)
    quick = receiver(y, n0, history=True)
    errors = receiver.loop.bit_errors(receiver.evidence(y, n0)[0], bits[0] ^ bits[1])
    receiver.loop.somap.register_forward_hook(lambda *_: None)  # which then sees every iteration
    slow = receiver(y, n0, history=True)
    assert quick.iterations.min() < 7 and quick.iterations.max() == 12
    assert quick.iterations.equal(slow.iterations) and quick.converged.equal(slow.converged)
    assert_close(quick.history, slow.history, atol=0.05, rtol=0)
    assert errors.equal(((quick.history > 0) != (bits[0] ^ bits[1]).unsqueeze(1)).sum(-1))


def test_its_gradient_goes_through_the_measured_carriers():
    impairments = Impairments(offset_spread=0.05)
    channel = TwoSourceChannel(4, "clarke", doppler=0.02, impairments=impairments, signature=True)
    y = channel(*TONES[:, :1, :6], 0.2, 0)[0].to(torch.complex128).requires_grad_()
    likelihood = BlindLikelihood(channel).double()
    assert torch.autograd.gradcheck(
        lambda y: likelihood(y, 0.2).flatten(2).log_softmax(-1), y, fast_mode=True
    )


def surprise(likelihood, channel):
    """The mean of -log p(q1, q2 | y) for the tones that were sent, in nats."""
    tones = torch.randint(4, (2, 4, 512), generator=seeded())
    table = likelihood(channel(*tones, 0.1, 0)[0], 0.1).flatten(2)
    return torch.nn.functional.cross_entropy(table.mT, 4 * tones[0] + tones[1])


def slowly_fading(energy=(1.0, 1.0), **impairments):
    given = Impairments(**impairments)
    return TwoSourceChannel(
        4, "clarke", doppler=0.01, energy=energy, impairments=given, signature=True
    )


@pytest.mark.parametrize("energy", [(1.8, 0.2), (0.2, 1.8)])
def test_it_finds_out_which_terminal_is_the_stronger(energy):
    channel = slowly_fading(energy)
    told = surprise(BlindLikelihood(channel), channel)
    assert surprise(BlindLikelihood(signature=True), channel) < 1.03 * told


def test_measured_carriers_are_nearly_as_good_as_told_ones():
    channel = slowly_fading(frequency_offset=(0.1, -0.1))
    told = surprise(BlindLikelihood(channel), channel)
    assert surprise(BlindLikelihood(slowly_fading(offset_spread=0.12)), channel) < 1.1 * told


def test_an_empty_batch_gives_an_empty_table():
    y = torch.zeros(0, 10, 4, dtype=torch.complex64)
    assert BlindLikelihood(signature=True)(y, 0.1).shape == (0, 10, 4, 4)
