import re

import pytest
import torch
from enumeration import enumerated_table
from support import randn, received, seeded, up_to_a_constant
from torch.testing import assert_close

import twrc_torch as twrc
from twrc_torch import BlindLikelihood, Impairments, TwoSourceChannel
from twrc_torch.algorithms.somap import xor_classes
from twrc_torch.receive.memory_estimation import estimate_memory


def observed(channel, frames, symbols, n0, terminals=2):
    first, second = torch.randint(channel.order, (2, frames, symbols), generator=seeded())
    return channel(first, second if terminals == 2 else None, n0, 0)[0]


def divergence(exact, table):
    """Between the posteriors of the pair, in nats for each symbol."""
    exact, table = (x.double().flatten(2).log_softmax(-1) for x in (exact, table))
    return (exact.exp() * (exact - table)).sum(-1).mean()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(("order", "length"), [(2, 2), (2, 3), (4, 2), (4, 3)])
def test_short_blocks_are_close_to_enumeration(order, length, backend):
    channel = TwoSourceChannel(order, "block", block_length=length, energy=(1.3, 0.7))
    y, prior = observed(channel, 100, 2 * length, 0.1), randn(100, 2 * length, order, order).float()
    blocks = y.view(200, length, order), 0.1, (1.3, 0.7), prior.view(200, length, order, order)
    exact = enumerated_table(*blocks).view_as(prior)
    loss = divergence(exact, BlindLikelihood(channel, backend=backend)(y, 0.1, None, prior))
    assert loss < (1e-4 if (order, length) == (2, 2) else 0.02)
    assert divergence(exact, twrc.functional.log_likelihood(y, 0.1, energy=(1.3, 0.7))) > 0.1


def test_one_terminal_is_close_to_enumeration():
    channel = TwoSourceChannel(4, "block", block_length=2)
    y = observed(channel, 100, 2, 0.2, terminals=1)
    exact = enumerated_table(y, 0.2, (1, 0))[..., 0]
    assert divergence(exact, BlindLikelihood(channel, terminals=1)(y, 0.2)) < 2e-3


@pytest.mark.parametrize("order", [2, 4, 16])
def test_the_kernel_matches_the_torch_path(kernels, order):
    offsets = Impairments((0.04, -0.02))
    channel = TwoSourceChannel(
        order, "clarke", doppler=0.03, energy=(1.2, 0.8), impairments=offsets
    )
    y, prior = observed(channel, 19, 14, 0.1), randn(19, 14, order, order)
    n0 = 0.1 + 0.02 * randn(19, 14).abs()
    exact = BlindLikelihood(channel, backend="torch").double()(y, n0, None, prior)
    error = (BlindLikelihood(channel, backend=kernels)(y, n0.float(), None, prior) - exact).abs()
    # Rounding can decide which of two Gaussians of nearly equal weight is kept.
    assert error.quantile(0.99) < 2e-3 and error.median() < 1e-4


def test_a_symbols_own_prior_plays_no_part_in_its_table():
    channel = TwoSourceChannel(4, "clarke", doppler=0.02, energy=(1.1, 0.9))
    y, prior, blind = (
        observed(channel, 4, 9, 0.1),
        torch.zeros(4, 9, 4, 4),
        BlindLikelihood(channel),
    )
    prior[:, 4] = 3 * randn(4, 4, 4)
    change = (blind(y, 0.1, None, prior) - blind(y, 0.1)).abs().amax((0, 2, 3))
    assert change[4] == 0 and change[3] > 0.1 and change[5] > 0.1


@pytest.mark.parametrize("name", ["blind", "doppler-m4"])
def test_a_common_phase_and_the_numbering_of_tones_change_nothing(name):
    channel = TwoSourceChannel(4, "clarke", doppler=0.02)
    likelihood = BlindLikelihood(channel) if name == "blind" else twrc.load_model(name)
    y, order = observed(channel, 3, 60, 0.1), torch.tensor([1, 0, 3, 2])
    with torch.no_grad():
        plain, changed = (
            xor_classes(likelihood(x, 0.1)).softmax(-1) for x in (y, y[..., order] * (0.6 + 0.8j))
        )
    assert (plain - changed).abs().quantile(0.98) < 2e-3


def test_the_gradient_is_that_of_finite_differences():
    channel = TwoSourceChannel(2, "clarke", doppler=0.05, energy=(1.3, 0.7))
    y, n0 = observed(channel, 1, 3, 0.3).cdouble(), torch.tensor(0.3, dtype=torch.float64)
    blind = BlindLikelihood(channel).double()
    inputs = y.requires_grad_(), n0.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda *x: blind(*x).flatten(2).log_softmax(-1), inputs, fast_mode=True
    )


def test_a_gradient_passes_through_the_refining_receiver():
    transmitter, y, n0, _, _ = received(frames=2, ebn0=8, fading="block", block_length=4)
    blind = BlindLikelihood(TwoSourceChannel(4, "block", block_length=4))
    twrc.RelayReceiver(transmitter, blind, iterations=8)(
        y.requires_grad_(), n0
    ).llr.sum().backward()
    assert y.grad.isfinite().all() and y.grad.abs().max() > 0


@pytest.mark.parametrize("fading", ["rayleigh", "rician", "unit"])
def test_with_no_memory_it_is_the_receiver_for_no_csi(fading):
    options = {"k": 40, "channel": fading, "ebn0": 8, "max_frames": 64}
    blind, none = (twrc.ber_sweep(**options, csi=csi).curve()[0][1] for csi in ("blind", "none"))
    assert blind.frame_errors == none.frame_errors > 0


def test_heavy_phase_noise_leaves_the_table_for_no_csi():
    channel = TwoSourceChannel(4, "block", impairments=Impairments(phase_noise=6))
    y = observed(channel, 3, 20, 0.1)
    tables = BlindLikelihood(channel)(y, 0.1), twrc.functional.log_likelihood(y, 0.1)
    assert_close(*map(up_to_a_constant, tables), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    "channel", [{"channel": "block", "block_length": 8}, {"channel": "clarke", "doppler": 0.02}]
)
def test_it_gains_three_decibels_and_decodes_at_any_snr(channel):
    def errors(**options):
        results = twrc.ber_sweep(**channel, **options, max_frames=32, min_ber=0)
        return [counts.frame_errors for _, counts in results.curve()]

    assert errors(csi="blind", ebn0="10.75,25,60,150") == [0] * 4 and errors(ebn0=13.5)[0] > 3


def test_feedback_refines_the_estimates():
    channel, transmitter = (
        TwoSourceChannel(4, "block", block_length=4),
        twrc.Transmitter(4, 600, 1000),
    )
    blind, errors = BlindLikelihood(channel), []
    for somap in (None, twrc.SOMAP()):
        receiver = twrc.RelayReceiver(transmitter, blind, somap=somap)
        parts = {"transmitter": transmitter, "channel": channel, "receiver": receiver}
        errors.append(twrc.ber_sweep(**parts, ebn0=10, max_frames=128).curve()[0][1].frame_errors)
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize(("length", "skipped"), [(2, 0), (5, 3), (16, 7)])
def test_blocks_are_found_wherever_they_start(length, skipped):
    y = observed(TwoSourceChannel(4, "block", block_length=length), 4, 1000, 0.05)[:, skipped:]
    memory = estimate_memory(y, lambda guess: (guess[..., 0] == 0).float().mean(-1) % 1)
    starts = (torch.arange(y.shape[1]) + skipped) % length == 0
    assert (memory[..., 0] == 0).eq(starts).all()


@pytest.mark.parametrize(
    ("name", "channel"),
    [
        ("frames.npy", "--channel block --block-length 6"),
        ("frames.mat", "--channel clarke --doppler 0.02 --frequency-offset 0.04,0.04"),
        ("capture.sigmf-meta", "--channel clarke --doppler 0.015 --carrier 0.3"),
    ],
)
def test_decode_estimates_the_memory(request, name, channel):
    command = request.getfixturevalue("twrc")
    assert command("generate --frames 6 --ebn0 11.5 --out", name, channel)[0] == 0
    assert re.search("[4-6] frame errors in 6", command("decode", name, "--out a.npz")[1])
    for number, receiver in enumerate(
        ("--csi blind", "--demapper doppler-m4")[: 1 + ("clarke" in channel)]
    ):
        assert "0 frame errors in 6" in command("decode", name, receiver, f"--out {number}.npz")[1]


def test_every_experiment_takes_it():
    link = {"k": 40, "channel": "clarke", "doppler": 0.01}
    rates = [
        twrc.information_rates(**link, csi=csi, esn0=10, symbols=2000).rate("symbol")[0]
        for csi in ("none", "blind", "full")
    ]
    assert rates[0] + 0.1 < rates[1] < rates[2]
    thresholds = [
        twrc.exit_chart(**link, csi=x, frames=16, iterations=8).threshold_db
        for x in ("none", "blind")
    ]
    assert thresholds[1] < thresholds[0] - 2
    exchanged = twrc.exchange_sweep(**link, csi="blind", ebn0=45, max_frames=8)
    assert [counts.frame_errors for counts in exchanged.points[45]] == [0] * 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "ebn0"),
    [
        ({"csi": "blind", "channel": "block", "block_length": 2}, 12.1),
        ({"csi": "blind", "channel": "clarke", "doppler": 0.02}, 10.3),
        ({"demapper": "doppler-m4", "channel": "clarke", "doppler": 0.02}, 10.0),
        (
            {"demapper": "doppler-m4", "channel": "clarke", "doppler": 0.02, "offset_spread": 0.05},
            10.4,
        ),
        ({"demapper": "doppler-m4"}, 13.6),
    ],
)
def test_the_frame_error_rate_is_under_a_tenth_at_the_target(options, ebn0):
    results = twrc.ber_sweep(**options, ebn0=ebn0, max_frames=512, seed=11)
    assert results.points[ebn0][-1].fer.high < 0.1
