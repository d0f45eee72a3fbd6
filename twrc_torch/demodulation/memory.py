"""How much of a gain carries over to the next symbol: as a channel states it, or as y shows."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from twrc_torch._continuous import Continuous, current
from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.channels.two_source import TwoSourceChannel

# A smooth drift adds up over the symbols, and a random walk that is to follow it must be quicker.
_DRIFT = 3.0
_LOSSES = (0.0, 0.002, 0.008, 0.03, 0.1, 0.3)  # of the correlation, tried on a frame
_LONGEST_BLOCK = 256  # that is looked for; the tracker recovers from a rarer jump by itself
_BY_CHANCE = 14.0  # nats that the best of so many guesses may gain


class Memory(NamedTuple):
    correlation: tuple[Any, Any]  # of each gain with its value a symbol before; numbers or tensors
    block_length: int | None = None  # after which nothing carries over

    @staticmethod
    def of(channel: TwoSourceChannel) -> "Memory":
        """With tensors, which are differentiable in the channel's settings."""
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
        steady = _j0(2 * math.pi * _wide(fading.doppler)) * (2 * _wide(given.offset_spread)).sinc()
        turns = [torch.exp(2j * math.pi * _wide(offset)) for offset in given.frequency_offset]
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


def _wide(value: Continuous) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def _j0(x: Tensor) -> Tensor:
    """For |x| ≤ π, by a quadrature that is exact to rounding. Torch's own has no gradient."""
    angles = math.pi / 16 * (torch.arange(16, dtype=x.dtype, device=x.device) + 0.5)
    return (x * angles.cos()).cos().mean()


def _allowing_for_drift(correlation: Tensor) -> Tensor:
    return correlation ** (1 + (_DRIFT - 1) * correlation**8) if correlation > 0 else correlation


def common_turn(y: Tensor) -> Tensor:
    """The carriers' mean turn in a symbol, as a phasor [frames, 1].

    Whatever was sent, the sum over the tones is h1 + h2 and noise.
    """
    total = y.sum(-1)
    return torch.sgn((total[:, 1:] * total[:, :-1].conj()).sum(-1, keepdim=True) + 1e-30)


def estimate_memory(y: Tensor, fit: Callable[[Tensor], Tensor]) -> Tensor:
    """[frames, symbols, 2] for y [frames, symbols, M]. `fit` scores a guess for each frame.

    The jumps of h1 + h2 show where blocks start.
    """
    turn = common_turn(y)
    with torch.no_grad():  # the choice among the guesses has no gradient, but the turn has
        total = y.sum(-1)
        goes_on = _within_blocks(power_of(total[:, 1:] - turn * total[:, :-1]))
        shapes = [goes_on, torch.ones_like(goes_on)][: 1 if goes_on.all() else 2]
        best = y.real.new_zeros(*y.shape[:2], 2)
        scores = fit(best * turn.unsqueeze(-1))
        for shape, loss in itertools.product(shapes, _LOSSES):
            guess = ((1 - loss) * shape.to(best)).unsqueeze(-1).expand_as(best)
            score = fit(guess * turn.unsqueeze(-1))
            best = torch.where((score > scores)[:, None, None], guess, best)
            scores = scores.maximum(score)
    return best * turn.unsqueeze(-1)


def _within_blocks(jumps: Tensor) -> Tensor:
    """False where blocks start, for the length and phase that best explain exponential jumps."""
    (frames, steps), jumps = jumps.shape, jumps.double() + 1e-300
    places = torch.arange(-1, steps, device=jumps.device)  # of the jump into each symbol
    goes_on = torch.ones(frames, steps + 1, dtype=torch.bool, device=jumps.device)
    best, total = jumps.new_full((frames, 1), _BY_CHANCE), jumps.sum(-1, keepdim=True)
    for period in range(2, min(steps // 2, _LONGEST_BLOCK) + 1):
        phases = places[1:] % period
        starts = phases.bincount()
        high = jumps.new_zeros(frames, period).index_add(1, phases, jumps) / starts
        low, mean = ((total - starts * high) / (steps - starts)).clamp_min(1e-300), total / steps
        evidence = starts * (mean / high).log() + (steps - starts) * (mean / low).log()
        evidence, phase = evidence.where(high > low, 0).max(-1, keepdim=True)
        goes_on = torch.where(evidence > best, places % period != phase, goes_on)
        best = best.maximum(evidence)
    return goes_on
