"""`train` differentiates through the constellation, the transmitter and the channel."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging
from support import logged, loopback, randn, seeded
from torch import nn
from torch.testing import assert_close

import twrc_torch as twrc
from twrc_torch import (
    Constellation,
    RelayReceiver,
    Transmitter,
    TwoSourceChannel,
    load_model,
    train,
)

pytestmark = pytest.mark.usefixtures("in_empty_folder")
CHECKS = {"validate_ebn0": 12, "validate_frames": 4, "out": "run"}
TINY = {"k": 40, "iterations": 2, **CHECKS}
TRANSMITTER = Transmitter(4, 40, 80)


def start(dimensions=3):
    return Constellation(randn(2, 4, dimensions, dtype=torch.complex64), trainable=True)


class Mapped(Transmitter):
    """A transmitter that gives vectors."""

    def __init__(self):
        super().__init__(4, 40, 80)
        self.constellation = Constellation(randn(4, 3, dtype=torch.complex64), trainable=True)

    def forward(self, bits):
        return self.constellation(super().forward(bits))[0]


class Mapping(nn.Module):
    """A channel that holds the points itself."""

    def __init__(self, constellation):
        super().__init__()
        self.constellation, self.stock = constellation, TwoSourceChannel(4)

    def forward(self, first, second, n0, generator):
        return self.stock(*self.constellation(first, second), n0, generator)


@pytest.mark.drawn
def test_a_new_constellation_gets_ahead_of_fsk_and_is_shown(twrc):
    words = "--k 200 --steps 200 --validate-every 100 --validate-frames 32 --validate-ebn0 10"
    status, out, _ = twrc(
        "train --learn constellation --dimensions 4 --equal-energy --out run", words
    )
    log = logged("run/tensorboard/learned")
    assert status == 0 and "dB ahead of FSK" in out
    assert log["advantage/dB_ahead_of_FSK"][-1][1] > 2.5
    assert len({picture for _, picture in log["constellation/points"]}) == 3
    points = load_model("run").points
    assert_close(points.abs().square().sum(-1), torch.ones(2, 4))
    assert (
        points[0] @ points[1].mH
    ).abs().square().mean() < 0.15  # each keeps to its own dimensions
    assert "decoder separate" in twrc("ber --constellation run --k 200 --ebn0 9 --max-frames 8")[1]


@pytest.mark.parametrize("loss", ["rate", "pair", "xor", "end-to-end"])
@pytest.mark.parametrize("decoder", ["xor", "separate"])
def test_a_trainable_constellation_is_trained_in_place(loss, decoder):
    constellation = start()
    trained = train(**TINY, constellation=constellation, loss=loss, decoder=decoder, steps=2)
    assert trained is constellation and not torch.allclose(trained.points, start().points)
    assert load_model("run").points.equal(trained.points)


def test_a_network_that_comes_as_an_object_learns_along_with_new_points():
    network = twrc.NeuralLikelihood(4, hidden=4)
    first = train(
        **TINY | {"out": "first"}, learn="constellation", demapper=twrc.NeuralLikelihood(4), steps=1
    )
    later = train(**TINY, learn="constellation", demapper=network, steps=3)
    assert network.last.weight.any() and not torch.allclose(first.points, later.points)


def test_the_gradient_of_a_step_is_that_of_a_plain_loop():
    """The points are in the channel and in the likelihood, and both must count."""
    constellation, seen = start(), []
    channel = Mapping(constellation)
    channel.stock.register_forward_pre_hook(
        lambda _, given: seen.append((given[2], given[3].get_state()))
    )
    channel.constellation.register_forward_pre_hook(lambda _, symbols: seen.append(symbols))
    receiver = RelayReceiver(TRANSMITTER, twrc.analytic_likelihood(constellation=constellation))
    gradients = []
    constellation.table.register_post_accumulate_grad_hook(
        lambda x: gradients.append((x.grad.clone(), *seen[-2:]))
    )
    parts = {"transmitter": TRANSMITTER, "channel": channel, "receiver": receiver}
    train(**CHECKS, **parts, loss="pair", steps=1)

    ((gradient, (first, second), (n0, state)),), fresh = gradients, start()
    y, _ = Mapping(fresh)(first, second, n0, seeded().set_state(state))
    table = twrc.analytic_likelihood(constellation=fresh)(y, n0).flatten(0, 1).flatten(1)
    loss = nn.functional.cross_entropy(table, (4 * first + second).flatten())
    assert_close(gradient, torch.autograd.grad(loss / torch.tensor(16.0).log(), fresh.table)[0])


def test_several_parts_get_a_file_each_and_resume_exactly():
    def run(steps, out):
        torch.manual_seed(0)
        channel = TwoSourceChannel(4, energy=nn.Parameter(torch.tensor([1.3, 0.7])))
        parts = {"channel": channel, "constellation": start()}
        likelihood = train(
            **TINY | {"out": out}, **parts, learn="likelihood", hidden=4, steps=steps
        )
        return nn.ModuleDict(parts | {"likelihood": likelihood})

    whole, _ = run(4, "whole"), run(2, "run")
    assert_close(run(4, "run").state_dict(), whole.state_dict(), atol=0, rtol=0)
    assert whole.channel.energy[0] != 1.3
    Path("run/channel.safetensors").unlink()
    run(4, "run")
    channel = load_model("run/channel.safetensors", TwoSourceChannel(4))
    assert channel.energy.equal(whole.channel.energy)
    assert Constellation.named("run").points.equal(whole.constellation.points)
    assert twrc.ber_sweep(k=40, constellation="run", demapper="run", ebn0=9, max_frames=4).points
    with pytest.raises(ValueError, match="for the constellation of its own run, got fsk"):
        twrc.ber_sweep(k=40, demapper="run")


def test_a_new_constellation_resumes_and_fine_tuning_starts_from_the_given_one():
    def run(steps, out, **more):
        return train(**TINY | {"out": out}, learn="constellation", steps=steps, **more)

    whole, _, resumed = run(4, "whole"), run(2, "run"), run(4, "run")
    assert resumed.points.equal(whole.points) and not whole.points.requires_grad
    tuned = run(1, "tuned", constellation="rayleigh-8x4", learning_rate=1e-4)
    assert 0 < (tuned.points - Constellation.named("rayleigh-8x4").points).abs().max() < 1e-3
    assert tuned.equal_energy and tuned.suits["n"] == 100
    with pytest.raises(ValueError, match="constellation is random there, chirp here"):
        run(4, "run", constellation="chirp")


def test_a_stock_channel_learns_to_balance_its_energies():
    share = nn.Parameter(torch.tensor([1.8, 0.2]))
    channel = TwoSourceChannel(4, energy=share)
    receiver = RelayReceiver(TRANSMITTER, twrc.analytic_likelihood("none", share), iterations=2)
    parts = {"transmitter": TRANSMITTER, "channel": channel, "receiver": receiver}
    train(**CHECKS, **parts, steps=20, learning_rate=0.02, ebn0_range=(12, 14))
    assert share[1] > 0.4 and load_model("run", TwoSourceChannel(4)).energy.equal(share)
    with pytest.warns(UserWarning, match="mean energy of 1"):
        train(**CHECKS, **parts, steps=21, learning_rate=0.02, ebn0_range=(12, 14))


def test_a_transmitter_that_gives_vectors_is_trained_and_swept():
    transmitter = Mapped()
    likelihood = twrc.analytic_likelihood(constellation=transmitter.constellation)
    parts = {
        "transmitter": transmitter,
        "receiver": RelayReceiver(transmitter, likelihood, iterations=2),
    }
    train(**CHECKS, **parts, steps=2)
    assert not torch.allclose(transmitter.constellation.points, Mapped().constellation.points)
    assert load_model("run", Mapped()).constellation.points.equal(transmitter.constellation.points)
    assert twrc.ber_sweep(**parts, ebn0=9, max_frames=4).bits_per_dimension == pytest.approx(1 / 3)
    assert (
        train(**CHECKS | {"out": "neural"}, transmitter=Mapped(), hidden=4, steps=1).dimensions == 3
    )
    hook = transmitter.register_forward_hook(lambda *call: 2 * call[-1])
    with pytest.warns(UserWarning, match="the transmitter's is [34]"), hook:
        twrc.ber_sweep(**parts, ebn0=9, max_frames=4)
    with pytest.raises(ValueError, match="needs a transmitter that gives symbol numbers"):
        twrc.information_rates(**parts)
    with pytest.raises(ValueError, match="the analytic likelihood needs"):
        twrc.ber_sweep(transmitter=transmitter)


def test_a_parameter_that_no_gradient_reaches_is_named():
    channel = Mapping(start(4))
    channel.forward = torch.no_grad()(channel.forward)
    with pytest.warns(UserWarning, match="channel.constellation.table will not be trained"):
        train(**TINY, channel=channel, hidden=4, steps=1)
    assert channel.constellation.points.equal(start(4).points)

    stray = TwoSourceChannel(4, energy=torch.ones(2, requires_grad=True))
    with pytest.warns(UserWarning, match=r"shape \[2\] that requires a gradient"):
        train(**TINY | {"out": "stray"}, channel=stray, hidden=4, steps=1)

    def cut(first, second, n0, generator):
        return TwoSourceChannel(4)(first.detach(), second.detach(), n0, generator)

    with pytest.raises(ValueError, match="differentiable in the vectors"):
        train(**TINY | {"out": "cut"}, channel=cut, learn="constellation")


@pytest.mark.parametrize(
    "options",
    [
        {"precision": 64},
        {"precision": "bf16-mixed"},
        {"accumulate": 2, "terminals": 1},
        {"mix": ["channel=block", "burst_probability=0.1"]},
        {"channel": "awgn", "dimensions": 1, "uncoded": True},
        {"callbacks": EMAWeightAveraging(decay=0.5)},
    ],
    ids=" ".join,
)
def test_it_goes_with_the_other_options(options):
    constellation = train(**TINY, learn="constellation", steps=3, **options)
    assert_close(Constellation.named("run").points, constellation.points.cfloat())


@pytest.mark.slow
def test_two_processes_take_the_step_of_one_with_both_batches():
    flags = "--learn constellation --k 40 --steps 5 --validate-frames 4 --device cpu"
    for more in ("--devices 2 --batch 2 --out two", "--batch 4 --out one"):
        command = [sys.executable, "-m", "twrc_torch", "train", *f"{flags} {more}".split()]
        subprocess.run(command, env=loopback(), check=True, timeout=200)
    assert_close(load_model("two").points, load_model("one").points, atol=1e-4, rtol=0)
