"""Estimates the noise density and the terminals' energies from a frame of y, at any scale."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from twrc_torch.demodulation.leakage import has_leakage, without_leakage
from twrc_torch.demodulation.observation import power_of

_LEAST = 1e-7  # of a tone's mean power; it keeps a noiseless frame finite
_FEW_TONES = 8  # with more, all but the strongest are taken to be empty
_BURST = 6.0  # times the usual power of the tones that must be empty


class Levels(NamedTuple):
    n0: Tensor  # [frames], of the noise alone, and outside bursts
    energy: Tensor  # [frames, terminals], the larger first
    disturbance: Tensor  # [frames, symbols], N0 with whatever else reaches an empty tone


def estimate_levels(y: Tensor, terminals: int = 2, n0: Tensor | None = None) -> Levels:
    """From y [frames, symbols, M], whatever the fading. A known `n0` [frames] is kept.

    With no CSI nothing says which terminal is which, and the XOR does not depend on it.
    """
    n0_as_is, energy, disturbance = levels = _orthogonal_levels(y, terminals, n0)
    leaky = has_leakage(y, terminals, disturbance == n0_as_is.unsqueeze(-1)).nonzero().flatten()
    if not len(leaky):
        return levels
    cleaned = without_leakage(y[leaky], terminals)
    clean = _orthogonal_levels(cleaned, terminals, None if n0 is None else n0[leaky])
    return Levels(
        n0_as_is.index_copy(0, leaky, clean.n0),
        energy.index_copy(0, leaky, clean.energy),
        disturbance,
    )


def estimate_energies(
    y: Tensor, n0: Tensor, terminals: int = 2, used: Tensor | None = None
) -> Tensor:
    """[frames, terminals], from the moments of the symbols that are `used`."""
    return _Moments(y, power_of(y), used).energies(n0, terminals)


class _Moments:
    def __init__(self, y: Tensor, power: Tensor, used: Tensor | None) -> None:
        self.order = y.shape[-1]
        weights = torch.ones_like(power[..., 0]) if used is None else used.to(power)
        self.count = weights.sum(-1).clamp_min(1)

        def mean(x: Tensor) -> Tensor:
            return (x * weights).sum(-1) / self.count

        total = _over_tones(power)
        # Gains that last add up on a shared tone by their phases, which the sum of y shows.
        self.interference = mean(power_of(_over_tones(y)) - total) / (self.order - 1)
        if self.order > _FEW_TONES:
            power = power.topk(2).values
            noise = ((total - _over_tones(power)) / (self.order - 2)).unsqueeze(-1)
            power = power.where(power > noise * (math.log(self.order) + 1), noise)
            total = _over_tones(power)
        self.tones, self.total = power.shape[-1], mean(total)
        self.squares = mean(_over_tones(power.square()))
        self.products = mean(total.square()) - self.squares

    def energies(self, n0: Tensor, terminals: int) -> Tensor:
        tones = self.tones
        signal = self.total - tones * n0
        both = (signal - self.interference * (terminals - 1)).maximum(n0 / 100)
        if terminals == 1:
            return both.unsqueeze(-1)
        # The sum over pairs of different tones of their powers' product, less the noise's part.
        product = self.products - (tones - 1) * n0 * (2 * signal + tones * n0)
        product = product / (2 * (1 - 1 / self.order))
        imbalance = (1 - 4 * product / both.square()).clamp(max=1 - 1e-6)
        imbalance = imbalance.where(imbalance.square() * self.count > 16, 0).clamp_min(0).sqrt()
        return torch.stack([1 + imbalance, 1 - imbalance], -1) * (both / 2).unsqueeze(-1)

    def share_below(self, threshold: Tensor, n0: Tensor, terminals: int) -> Tensor:
        """Of all tones, those that hold a signal and yet lie below; by Nakagami's law."""
        energy, alone, n0 = self.energies(n0, terminals), 1 / self.order, n0.unsqueeze(-1)
        shared = (energy.sum(-1) + self.order * self.interference).clamp_min(0)
        energy = torch.cat([energy, shared.unsqueeze(-1)], -1)
        shares = n0.new_tensor(
            [alone, 0] if terminals == 1 else [alone - alone**2] * 2 + [alone**2]
        )
        with_noise = (
            2 * self.tones * n0.squeeze(-1).square() + 4 * self.order * (energy * n0) @ shares
        )
        # The variance of a gain's power over its mean squared: 0 if it is static, 1 if Rayleigh.
        fading = (self.squares - with_noise) / (self.order * energy.square() @ shares) - 1
        fading = fading.nan_to_num(1).where(fading < 0.7, 1).clamp_min(0).unsqueeze(-1)
        variance = fading * energy.square() + n0 * (2 * energy + n0)
        shape = ((energy + n0).square() / variance).nan_to_num(1).clamp(1, 100)
        return (
            torch.special.gammainc(shape, shape * threshold.unsqueeze(-1) / (energy + n0)) @ shares
        )


def _over_tones(x: Tensor) -> Tensor:
    """Torch is slow to sum over a short last axis."""
    return x.sum(-1) if x.shape[-1] > _FEW_TONES else functools.reduce(torch.add, x.unbind(-1))


def _orthogonal_levels(y: Tensor, terminals: int, n0: Tensor | None) -> Levels:
    power = power_of(y)
    floor = _floor(power, terminals)
    heard = _over_tones(power) > 0  # not so where samples were lost
    usual = floor.where(heard, math.nan).nanmedian(-1, keepdim=True).values.nan_to_num()
    spare = y.shape[-1] - terminals
    burst = floor > usual * (_BURST if spare > 1 else 3 * _BURST)
    used = heard & ~burst
    moments = _Moments(y, power, used)
    if n0 is None:
        n0 = _noise_density(power, used, moments, terminals)
    disturbance = torch.where(burst, floor, 0).maximum(n0.unsqueeze(-1))
    return Levels(n0, moments.energies(n0, terminals), disturbance)


def _floor(power: Tensor, terminals: int) -> Tensor:
    """The mean power [frames, symbols] of all but a tone for each terminal; 0 if none is left."""
    order = power.shape[-1]
    if order > _FEW_TONES:
        return power.topk(order - terminals, largest=False, sorted=False).values.mean(-1)
    rest = torch.zeros_like(power[..., 0])
    strongest = list(power.unbind(-1)[:terminals])
    for tone in power.unbind(-1)[terminals:]:
        for index, kept in enumerate(strongest):
            strongest[index], tone = kept.maximum(tone), kept.minimum(tone)
        rest += tone
    return rest / max(order - terminals, 1)


def _noise_density(power: Tensor, used: Tensor, moments: _Moments, terminals: int) -> Tensor:
    """The N0 that puts as many tones below a low threshold as there are; few hold a signal."""
    frames, _, order = power.shape
    empty = (1 - 1 / order) ** terminals
    ranked = power.where(used.unsqueeze(-1), math.inf).flatten(1).numpy(force=True).copy()
    ranks = (0.75 * empty * order * moments.count).long().cpu()
    ranked.sort(-1)
    threshold = torch.from_numpy(ranked)[torch.arange(frames), ranks].to(power).nan_to_num(0, 0)
    below = (ranks.to(power) + 1) / (order * moments.count + 1)

    mean = (moments.total / moments.tones).clamp_min(1e-30)
    n0 = (threshold / math.log(4)).maximum(_LEAST * mean)
    for _ in range(4):
        signals = moments.share_below(threshold, n0, terminals)
        n0 = threshold / -torch.log1p(-((below - signals) / empty).clamp(0.05, 0.95))
        n0 = n0.clamp(_LEAST * mean, mean)
    return n0
