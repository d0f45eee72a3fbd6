"""How much of a gain carries over to the next symbol, by the statistics of a channel."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.channel.continuous import Continuous, current
from twrc_torch.channel.two_source import TwoSourceChannel

# A smooth drift adds up over the symbols, and a random walk that is to follow it must be quicker.
_DRIFT = 3.0


class Memory(NamedTuple):
    correlation: tuple[Any, Any]  # of each gain with its value a symbol before; numbers or tensors
    block_length: int | None = None  # after which nothing carries over

    @staticmethod
    def of(channel: TwoSourceChannel, with_carriers: bool = True) -> "Memory":
        """With tensors, which are differentiable in the channel's settings. It has no signs.

        Without the carriers, it is for a receiver that measures their turns in each frame.
        """
        fading, given = current(channel, channel.fading), current(channel, channel.impairments)
        kept = (-_wide(given.phase_noise).square() / 2).exp()
        # A late terminal's phase depends on its tone, and so jumps from symbol to symbol.
        tones = torch.arange(channel.order, device="cpu")
        late = torch.exp(2j * math.pi * _wide(given.timing_offset) * tones.double()).mean()
        first, second = kept, kept * power_of(late)
        if fading.kind == "block" and fading.block_length != 1:
            return Memory((first, second), fading.block_length)
        if fading.doppler is None:
            return Memory((0, 0))
        offsets = [*given.frequency_offset, given.offset_spread] if with_carriers else [0.0] * 3
        turns = [torch.exp(2j * math.pi * _wide(offset)) for offset in offsets[:2]]
        steady = _j0(2 * math.pi * _wide(fading.doppler)) * (2 * _wide(offsets[2])).sinc()
        steady = _allowing_for_drift(steady)
        return Memory((steady * first * turns[0], steady * second * turns[1]))

    def as_numbers(self) -> "Memory":
        first, second = (x.item() if isinstance(x, Tensor) else x for x in self.correlation)
        return Memory((first, second), self.block_length)

    def per_symbol(self, like: Tensor) -> Tensor:
        """[frames, symbols, 2], for y [frames, symbols, M]."""
        frames, symbols, _ = like.shape
        goes_on = torch.arange(symbols, device=like.device) % (self.block_length or symbols) != 0
        correlation = torch.stack([like.new_zeros(()) + x for x in self.correlation]).to(like)
        return (goes_on.unsqueeze(-1) * correlation).expand(frames, -1, -1)


def leaked_share(channel: TwoSourceChannel) -> Tensor:
    """About the most of a terminal's energy that its offsets put into another tone's filter."""
    given = current(channel, channel.impairments)
    carrier = torch.maximum(*(_wide(x).abs() for x in given.frequency_offset))
    offset = (carrier + _wide(given.offset_spread)).clamp_max(0.5)
    return offset.square() + _wide(given.timing_offset).square()


def _wide(value: Continuous) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def _j0(x: Tensor) -> Tensor:
    """For |x| ≤ π, by a quadrature that is exact to rounding. Torch's own has no gradient."""
    angles = math.pi / 16 * (torch.arange(16, dtype=x.dtype, device=x.device) + 0.5)
    return (x * angles.cos()).cos().mean()


def _allowing_for_drift(correlation: Tensor) -> Tensor:
    return correlation ** (1 + (_DRIFT - 1) * correlation**8) if correlation > 0 else correlation
