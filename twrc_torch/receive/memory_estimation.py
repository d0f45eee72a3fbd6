"""What a frame of y shows of the gains' memory: their turns, their correlation and their blocks.

Whatever was sent, the sum of y over the tones is h1 + h2 and noise. With a signature h2 has
alternating signs, so the spectrum of that sum has h1 near 0 and h2 near half a cycle a symbol.
"""

import cmath
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from twrc_torch._checks import has_values
from twrc_torch.algorithms.likelihood import power_of

_LOSSES = (0.0, 0.002, 0.008, 0.03, 0.1, 0.3)  # of the correlation, tried on a frame
_HALF_GAPS = (0.015, 0.03, 0.045, 0.07, 0.1)  # between the two carriers, in cycles a symbol
_LONGEST_BLOCK = 256  # that is looked for; the tracker recovers from a rarer jump by itself
_BY_CHANCE = 14.0  # nats that the best of so many guesses may gain

_Cycles = TypeVar("_Cycles", float, Tensor)
Fit = Callable[[Tensor], Tensor]  # scores a memory [frames, symbols, 2] for each frame


def pair_like(like: Tensor, first: complex, second: complex) -> Tensor:
    """The two numbers as a tensor [2] of the same kind as `like`.

    It is made on the device: an upload would make the host wait, and cannot be in a CUDA graph.
    """
    return torch.stack([like.new_full((), first), like.new_full((), second)])


def common_turn(y: Tensor, lag: int = 1) -> Tensor:
    """The carriers' mean turn in `lag` symbols, as a phasor [frames, 1]."""
    total = y.sum(-1)
    return torch.sgn((total[:, lag:] * total[:, :-lag].conj()).sum(-1, keepdim=True) + 1e-30)


def own_correlations(y: Tensor, n0: Tensor, centres: tuple[float, float] = (0, 0.5)) -> Tensor:
    """E[h_t conj(h_t-1)] of each terminal with its signs, [frames, 2], for n0 [frames, symbols].

    Each is taken from the frequencies around its centre, up to half way to the other's.
    """
    frames, symbols = y.shape[:2]
    if not frames:  # which the FFT would refuse
        return y.new_zeros(0, 2)
    spectrum = power_of(torch.fft.fft(y.sum(-1))) / symbols - y.shape[-1] * n0.mean(-1, True)
    cycles = torch.arange(symbols, dtype=spectrum.dtype, device=y.device) / symbols
    reach, turns = distance(*centres) / 2, torch.exp(2j * math.pi * cycles)
    bands = [(spectrum * turns * (distance(cycles, x) < reach)).mean(-1) for x in centres]
    return torch.stack(bands, dim=-1) + 1e-30


def distance(first: _Cycles, second: float) -> _Cycles:
    """How far apart two frequencies are, in cycles a symbol and around the circle."""
    return abs((first - second + 0.5) % 1 - 0.5)


class _Guess(NamedTuple):
    """A guess of each frame's memory."""

    goes_on: Tensor  # [frames, symbols], False where a block starts
    kept: Tensor  # [frames, 1], the size of the correlation
    turns: Tensor  # [frames, 2], each terminal's phasor for one symbol

    @property
    def memory(self) -> Tensor:
        return (self.goes_on * self.kept).unsqueeze(-1) * self.turns.unsqueeze(1)


class _Search:
    """Keeps each frame's best guess. The choice has no gradient, but the chosen turns have."""

    def __init__(self, y: Tensor, turns: Tensor, fit: Fit) -> None:
        nothing = y.real.new_zeros(y.shape[0], 1)
        self.best = _Guess(torch.ones_like(y[..., 0], dtype=torch.bool), nothing, turns)
        self._fit = torch.no_grad()(fit)
        self._scores = self._fit(self.best.memory)

    def offer(self, loss: float | None = None, **changes: Tensor) -> None:
        """Tries the best guess with these changes, and keeps it for the frames that it suits."""
        if loss is not None:
            changes["kept"] = torch.full_like(self.best.kept, 1 - loss)
        guess = self.best._replace(**changes)
        scores = self._fit(guess.memory)
        is_better = (scores > self._scores).unsqueeze(-1)
        self.best = _Guess(*(x.where(is_better, y) for x, y in zip(guess, self.best, strict=True)))
        self._scores = self._scores.maximum(scores)

    def offer_shapes(self, goes_on: Tensor) -> None:
        """Tries every loss, with those blocks and with none."""
        has_no_blocks = has_values(goes_on) and goes_on.all()
        shapes = [goes_on] if has_no_blocks else [goes_on, torch.ones_like(goes_on)]
        for shape, loss in itertools.product(shapes, _LOSSES):
            self.offer(loss, goes_on=shape)


def estimate_memory(y: Tensor, fit: Fit, seeks_gap: bool = False) -> Tensor:
    """The memory [frames, symbols, 2] of y [frames, symbols, M] with no signature.

    The sum of y cannot tell a gap between the carriers from fading, so it is found by trying.
    """
    turns = common_turn(y).expand(-1, 2)
    search = _Search(y, turns, fit)
    search.offer_shapes(_within_blocks(y, lag=1))
    if seeks_gap:
        for half in _HALF_GAPS:
            turn = cmath.exp(2j * math.pi * half)
            search.offer(turns=turns * pair_like(turns, turn, turn.conjugate()))
        search.offer(turns=search.best.turns.flip(-1))  # which matters if the energies differ
        for loss in _LOSSES[:-1]:
            search.offer(loss)
    return search.best.memory


def estimate_signed_memory(y: Tensor, own_turns: Tensor, fit: Fit) -> Tensor:
    """As `estimate_memory`, with a signature. `own_turns` [frames, 2] and the result have signs."""
    search = _Search(y, own_turns, fit)
    search.offer_shapes(blocks := _within_blocks(y, lag=2))
    # Short blocks blur the spectrum that the turns come from, and blocks of two leave it flat.
    steady = pair_like(own_turns, 1, -1).expand_as(own_turns)
    search.offer(turns=steady)
    is_odd = (torch.arange(y.shape[1], device=y.device) % 2 == 1).expand_as(blocks)
    for shape in (blocks, is_odd, ~is_odd):
        search.offer(0.0, goes_on=shape, turns=steady)
    return search.best.memory


@torch.no_grad()
def _within_blocks(y: Tensor, lag: int) -> Tensor:
    """False where blocks start, for the length and phase that best explain exponential jumps.

    The jumps are those of the sum of y over `lag` symbols, so each start shows in that many.
    """
    sums = y.sum(-1)
    jumps = power_of(sums[:, lag:] - common_turn(y, lag) * sums[:, :-lag]).double() + 1e-300
    (frames, steps), places = jumps.shape, torch.arange(y.shape[1], device=y.device)
    goes_on = torch.ones_like(sums, dtype=torch.bool)
    best, total = jumps.new_full((frames, 1), _BY_CHANCE), jumps.sum(-1, keepdim=True)
    ones = jumps.new_ones(1, steps)
    for period in range(lag + 1, min(steps // 2, _LONGEST_BLOCK) + 1):
        starts, high = (_at_starts(x, period, lag) for x in (ones, jumps))
        low, high = ((total - high) / (steps - starts)).clamp_min(1e-300), high / starts
        mean = total / steps
        evidence = starts * (mean / high).log() + (steps - starts) * (mean / low).log()
        evidence, phase = evidence.where(high > low, 0).max(-1, keepdim=True)
        goes_on = torch.where(evidence > best, places % period != phase, goes_on)
        best = best.maximum(evidence)
    return goes_on


def _at_starts(x: Tensor, period: int, lag: int) -> Tensor:
    """For each phase at which blocks could start, the sum of the jumps x that span a start."""
    by_phase = torch.nn.functional.pad(x, (lag, -(lag + x.shape[1]) % period))
    by_phase = by_phase.unflatten(1, (-1, period)).sum(1)
    return torch.stack([by_phase.roll(-shift, -1) for shift in range(lag)]).sum(0)
