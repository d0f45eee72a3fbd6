"""A callback, or a part itself, may change the link while it is measured."""

import pytest
import torch

import twrc_torch as twrc

pytestmark = pytest.mark.usefixtures("in_empty_folder")
SWEEP = {"k": 40, "ebn0": "12,13", "iterations": 2, "max_frames": 64, "out": "run"}


class Channel(torch.nn.Module):
    def __init__(self, chance=1e-9):
        super().__init__()
        self.stock, self.chance = twrc.TwoSourceChannel(4), chance

    def forward(self, *arguments):
        return self.stock(*arguments)


def test_a_number_that_a_callback_set_resumes_only_as_it_began():
    used = Channel()
    twrc.ber_sweep(channel=used, callback=lambda _: setattr(used, "chance", 2e-9), **SWEEP)
    twrc.ber_sweep(channel=Channel(), **SWEEP)
    for edited in (used, Channel(5e-9)):
        with pytest.raises(ValueError, match="channel.chance has changed"):
            twrc.ber_sweep(channel=edited, **SWEEP)


@pytest.mark.parametrize("part", ["", "likelihood", "loop.somap"])
def test_a_hook_that_a_callback_adds_fires_and_leaves_every_curve_right(part):
    transmitter, calls = twrc.Transmitter(4, 40, 80), []
    receiver = twrc.RelayReceiver(transmitter, iterations=3)
    options = {"transmitter": transmitter, "receiver": receiver, "ebn0": "12,13", "max_frames": 64}

    def hook(_):
        receiver.get_submodule(part).register_forward_hook(lambda *_: calls.append(1))

    plain, hooked = twrc.ber_sweep(**options), twrc.ber_sweep(**options, callback=hook)
    assert calls
    for a, b in zip(plain.points[13], hooked.points[13], strict=True):
        assert a.bit_errors == pytest.approx(b.bit_errors, rel=0.02)


def test_a_hook_that_a_callback_adds_to_the_channel_fires():
    channel, calls = twrc.TwoSourceChannel(4), []

    def hook(_):
        channel.register_forward_hook(lambda *_: calls.append(1))

    twrc.ber_sweep(k=40, channel=channel, ebn0="12,13", max_frames=64, callback=hook)
    assert calls


def test_a_channel_that_draws_its_fading_globally_follows_the_seed():
    class Own(twrc.TwoSourceChannel):
        def draw_fading(self, draws, symbols, dtype=torch.complex64):
            return torch.randn(len(draws.frames), symbols, 2, dtype=dtype)

    counts = []
    for seed in (0, 1):
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            counts.append(twrc.ber_sweep(k=40, channel=Own(4), ebn0=12, max_frames=64).points)
    assert counts[0] == counts[1]
