"""Finds the terminals' carrier offsets in a frame of y, and undoes what they leak between tones."""

import itertools

import torch
from torch import Tensor

from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.channels.impairments import leakage

MAX_ORDER = 16  # beyond it, leakage reaches too few of the tones to matter
_TESTED, _FITTED = 384, 192  # symbols
_OFFSETS = (-0.36, -0.24, -0.12, 0.0, 0.12, 0.24, 0.36)
_RIDGE = 1e-3
_ENTRIES_AT_ONCE = 2**19


def has_leakage(
    real: Tensor, imaginary: Tensor, power: Tensor, terminals: int, quiet: Tensor
) -> Tensor:
    """[frames], from the parts of y [frames, M, symbols] in the symbols that have no burst.

    Noise beside a strong tone has any phase, and leakage has that tone's own.
    """
    if not terminals < power.shape[1] <= MAX_ORDER:
        return torch.zeros(len(power), dtype=torch.bool)
    real, imaginary, power = (x[..., :_TESTED] for x in (real, imaginary, power))
    in_phase = real[:, 1:] * real[:, :-1] + imaginary[:, 1:] * imaginary[:, :-1]
    alignment = 2 * in_phase.square() / (power[:, 1:] * power[:, :-1] + 1e-30) - 1
    strong = power > power.mean(1, keepdim=True) / 2
    pairs = (strong[:, 1:] ^ strong[:, :-1]) & quiet[:, None, :_TESTED]
    weights = (power[:, 1:] - power[:, :-1]).abs() * pairs
    return (alignment * weights).sum((1, 2)) > 3.5 * (weights.square().sum((1, 2)) / 2).sqrt()


def without_leakage(y: Tensor, terminals: int) -> Tensor:
    """The y [frames, symbols, M] that the same gains and noise would give with no offsets."""
    entries = max(_FITTED * len(_OFFSETS) ** 2 // 2, y.shape[1]) * y.shape[2] ** 2
    pieces = y.split(max(_ENTRIES_AT_ONCE // entries, 1))
    return torch.cat([_cleaned(x, _offsets(x[:, :_FITTED], terminals)) for x in pieces])


def _offsets(y: Tensor, terminals: int) -> Tensor:
    """[frames, terminals]: the best of a grid, and then of ever closer neighbours."""
    grid = y.real.new_tensor(list(itertools.combinations_with_replacement(_OFFSETS, terminals)))
    around = y.real.new_tensor(list(itertools.product((-1, 0, 1), repeat=terminals)))
    total = power_of(y).sum(-1).unsqueeze(1)
    candidates = grid.expand(len(y), -1, -1)
    for step in (0.06, 0.03, 0.015, 0.008, 0.004, 0):
        unexplained = total - _Fit(y.unsqueeze(1), candidates).explained.amax((-3, -2))
        misfit = (unexplained + 1e-3 * total + 1e-30).log().sum(-1)  # which a burst cannot sway
        best = candidates[torch.arange(len(y)), misfit.argmin(1)]
        candidates = best.unsqueeze(1) + step * around
    return best


class _Fit:
    """Least squares for both gains, for each pair of tones: tensors [..., q1, q2, symbols]."""

    def __init__(self, y: Tensor, offsets: Tensor) -> None:
        # Leakage is real but for a phase that all tones share.
        shapes = (
            leakage(offsets, y.shape[-1]) * torch.exp(-1j * torch.pi * offsets)[..., None, None]
        )
        first, *others = shapes.real.unbind(-3)
        second = others[0] if others else torch.zeros_like(first[..., :1, :])
        self.shapes = first, second
        parts = torch.view_as_real(y).movedim(-1, 0).mT  # [real and imaginary, ..., M, symbols]
        self.seen = (first @ parts).unsqueeze(-2), (second @ parts).unsqueeze(-3)
        own = [x.square().sum(-1) + _RIDGE for x in (first, second)]
        own, common = [own[0].unsqueeze(-1), own[1].unsqueeze(-2)], first @ second.mT
        determinant = own[0] * own[1] - common.square()
        self.inverse = [(x / determinant).unsqueeze(-1) for x in (own[1], own[0], -common)]

    @property
    def explained(self) -> Tensor:
        (first, second), inverse = self.seen, self.inverse
        cross = (first[0] * second[0]).addcmul_(first[1], second[1]).mul_(2 * inverse[2])
        cross.addcmul_(inverse[0], first.square().sum(0))
        return cross.addcmul_(inverse[1], second.square().sum(0))

    def gains(self) -> list[Tensor]:
        (first, second), inverse = (torch.complex(*x) for x in self.seen), self.inverse
        return [inverse[0] * first + inverse[2] * second, inverse[2] * first + inverse[1] * second]


def _cleaned(y: Tensor, offsets: Tensor) -> Tensor:
    fit = _Fit(y, offsets)
    explained = fit.explained
    pair = explained.flatten(1, 2).argmax(1, keepdim=True)
    tones = pair // explained.shape[2], pair % explained.shape[2]
    terminals, order = offsets.shape[-1], y.shape[-1]
    signal, noise, leaked = torch.zeros_like(y), y, y.real.new_zeros(len(y))
    for gains, tone, shapes in list(zip(fit.gains(), tones, fit.shapes, strict=True))[:terminals]:
        gain = gains.flatten(1, 2).gather(1, pair).mT
        signal = signal.scatter_add(-1, tone.mT, gain)
        noise = noise - gain * shapes.gather(1, tone.mT.expand_as(y))
        leaked += 1 - (shapes.diagonal(0, 1, 2).square() / shapes.square().sum(-1)).mean(-1)
    # The fit takes in the noise of the tones that it leaks to, and with a choice of pairs twice so.
    kept = (1 - terminals * leaked / (order * (1 - 1 / order) ** terminals)).clamp_min(0.5)
    return signal + noise * kept.rsqrt()[:, None, None]
