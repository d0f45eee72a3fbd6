"""How much of a gain carries over to the next symbol: as a channel states it, or as y shows."""

import cmath
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import j0
from torch import Tensor

from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.channels.two_source import TwoSourceChannel

# A smooth drift adds up over the symbols, and a random walk that is to follow it must be quicker.
_DRIFT = 3.0
_LOSSES = (0.0, 0.002, 0.008, 0.03, 0.1, 0.3)  # of the correlation, tried on a frame
_LONGEST_BLOCK = 256  # that is looked for; the tracker recovers from a rarer jump by itself
_BY_CHANCE = 14.0  # nats that the best of so many guesses may gain


class Memory(NamedTuple):
    correlation: tuple[complex, complex]  # of each gain with its value a symbol before
    block_length: int | None = None  # after which nothing carries over

    @staticmethod
    def of(channel: TwoSourceChannel) -> "Memory":
        fading, given = channel.fading, channel.impairments
        kept = math.exp(-(given.phase_noise**2) / 2)
        # A late terminal's phase depends on its tone, and so jumps from symbol to symbol.
        late = sum(cmath.exp(2j * math.pi * q * given.timing_offset) for q in range(channel.order))
        first, second = kept, kept * abs(late / channel.order) ** 2
        if fading.kind == "block" and fading.block_length != 1:
            return Memory((first, second), fading.block_length)
        if fading.doppler is None:
            return Memory((0, 0))
        steady = float(j0(2 * math.pi * fading.doppler) * np.sinc(2 * given.offset_spread))
        turns = [cmath.exp(2j * math.pi * offset) for offset in given.frequency_offset]
        steady = _allowing_for_drift(steady)
        return Memory((steady * first * turns[0], steady * second * turns[1]))

    def per_symbol(self, like: Tensor) -> Tensor:
        """[frames, symbols, 2], for y [frames, symbols, M]."""
        frames, symbols, _ = like.shape
        goes_on = torch.arange(symbols, device=like.device) % (self.block_length or symbols) != 0
        return (goes_on.unsqueeze(-1) * like.new_tensor(self.correlation)).expand(frames, -1, -1)


def _allowing_for_drift(correlation: float) -> float:
    return correlation ** (1 + (_DRIFT - 1) * correlation**8) if correlation > 0 else correlation


def common_turn(y: Tensor) -> Tensor:
    """The carriers' mean turn in a symbol, as a phasor [frames, 1].

    Whatever was sent, the sum over the tones is h1 + h2 and noise.
    """
    total = y.sum(-1)
    return torch.sgn((total[:, 1:] * total[:, :-1].conj()).sum(-1, keepdim=True) + 1e-30)


@torch.no_grad()
def estimate_memory(y: Tensor, fit: Callable[[Tensor], Tensor]) -> Tensor:
    """[frames, symbols, 2] for y [frames, symbols, M]. `fit` scores a guess for each frame.

    The jumps of h1 + h2 show where blocks start.
    """
    total, turn = y.sum(-1), common_turn(y)
    goes_on = _within_blocks(power_of(total[:, 1:] - turn * total[:, :-1]))
    shapes = [goes_on * turn, turn.expand_as(goes_on)][: 1 if goes_on.all() else 2]
    best = y.new_zeros(*y.shape[:2], 2)
    scores = fit(best)
    for shape, loss in itertools.product(shapes, _LOSSES):
        guess = ((1 - loss) * shape).unsqueeze(-1).expand_as(best)
        score = fit(guess)
        best = torch.where((score > scores)[:, None, None], guess, best)
        scores = scores.maximum(score)
    return best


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
