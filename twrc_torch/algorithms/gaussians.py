"""Gaussian beliefs about the two complex gains, and what a symbol does to one."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from twrc_torch.algorithms.likelihood import power_of

_SLACK = 1e-4  # added to a variance, relative to its terms, so that float32 can invert it
_WIDEST = 1.5  # times the prior; two wider beliefs could not be multiplied


class Hermitian(NamedTuple):
    """The matrix [[first, cross], [cross*, second]]."""

    first: Tensor
    second: Tensor
    cross: Tensor

    def determinant(self) -> Tensor:
        return self.first * self.second - power_of(self.cross)

    def inverse(self) -> "Hermitian":
        scale = 1 / self.determinant()
        return Hermitian(self.second * scale, self.first * scale, -self.cross * scale)

    def times(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        return self.first * a + self.cross * b, self.cross.conj() * a + self.second * b

    def quadratic(self, a: Tensor, b: Tensor) -> Tensor:
        mixed = (a.conj() * self.cross * b).real
        return self.first * power_of(a) + self.second * power_of(b) + 2 * mixed

    def plus_diagonal(self, first: Any, second: Any) -> "Hermitian":
        return Hermitian(self.first + first, self.second + second, self.cross)


class Gaussian(NamedTuple):
    """Of (h1, h2): two means and their covariance. All tensors broadcast together."""

    first: Tensor
    second: Tensor
    spread: Hermitian

    def _with_noise(self, n0: Tensor) -> tuple[Hermitian, Tensor]:
        """The covariance of two tones that hold one terminal each; the variance of a shared one."""
        spread = self.spread
        noisy = spread.plus_diagonal(n0 + _SLACK * spread.first, n0 + _SLACK * spread.second)
        return noisy, noisy.first + noisy.second + 2 * spread.cross.real - n0

    def log_density(self, a: Tensor, b: Tensor, shared: Tensor, n0: Tensor) -> Tensor:
        """Of the terminals' tones having the outputs a and b, times π N0 for each tone."""
        noisy, variance = self._with_noise(n0)
        apart = noisy.inverse().quadratic(a - self.first, b - self.second)
        apart = apart + (noisy.determinant() / n0**2).log()
        together = power_of(a - self.first - self.second) / variance + (variance / n0).log()
        return -torch.where(shared, together, apart)

    def updated(self, a: Tensor, b: Tensor, shared: Tensor, n0: Tensor) -> "Gaussian":
        """The Kalman update for the same."""
        (noisy, variance), spread = self._with_noise(n0), self.spread
        inverse = noisy.inverse()
        u, v = inverse.times(a - self.first, b - self.second)
        left = Hermitian(*(-(n0**2) * x for x in inverse)).plus_diagonal(n0, n0)
        apart = (a - n0 * u, b - n0 * v, *left)

        g, h = spread.first + spread.cross, spread.second + spread.cross.conj()
        surprise = (a - self.first - self.second) / variance
        together = (
            self.first + g * surprise,
            self.second + h * surprise,
            spread.first - power_of(g) / variance,
            spread.second - power_of(h) / variance,
            spread.cross - g * h.conj() / variance,
        )
        first, second, *rest = (torch.where(shared, *x) for x in zip(together, apart, strict=True))
        return Gaussian(first, second, Hermitian(*rest))

    def merged(self, shares: Tensor) -> "Gaussian":
        """With the moments of a mixture along the last axis."""
        first, second = ((shares * x).sum(-1, keepdim=True) for x in (self.first, self.second))
        a, b = self.first - first, self.second - second
        between = (power_of(a), power_of(b), a * b.conj())
        spread = ((shares * (x + y)).sum(-1) for x, y in zip(self.spread, between, strict=True))
        return Gaussian(first.squeeze(-1), second.squeeze(-1), Hermitian(*spread))

    def predicted(self, memory: tuple[Tensor, Tensor], energy: tuple[Tensor, Tensor]) -> "Gaussian":
        """A symbol later, if each gain has the correlation `memory` with its last value."""
        (a, b), spread = memory, self.spread
        first, second = (
            own + power_of(kept) * (variance - own)
            for kept, variance, own in zip(memory, spread[:2], energy, strict=True)
        )
        cross = a * b.conj() * spread.cross
        return Gaussian(a * self.first, b * self.second, Hermitian(first, second, cross))


class Factor(NamedTuple):
    """exp(level + 2 Re(hᴴ pull) - hᴴ precision h), in which form Gaussians multiply by adding."""

    level: Tensor
    first: Tensor
    second: Tensor
    precision: Hermitian

    def gaussian(self) -> Gaussian:
        spread = self.precision.inverse()
        return Gaussian(*spread.times(self.first, self.second), spread)

    def log_mass(self) -> Tensor:
        explained = self.precision.inverse().quadratic(self.first, self.second)
        return self.level + explained - self.precision.determinant().log()


def over_root_of_prior(
    belief: Gaussian, log_weight: Tensor, energy: tuple[Tensor, Tensor], n0: Tensor
) -> Factor:
    """The product of two of these counts the prior once."""
    spread = belief.spread.plus_diagonal(
        *(
            3 * _SLACK * (variance + power_of(mean) + n0)
            for mean, variance in zip(belief[:2], belief.spread[:2], strict=True)
        )
    )
    a, b = spread.first / energy[0], spread.second / energy[1]
    gap = ((a - b) ** 2 / 4 + power_of(spread.cross) / (energy[0] * energy[1]) + 1e-12).sqrt()
    scale = (_WIDEST / ((a + b) / 2 + gap)).clamp_max(1)
    spread = Hermitian(*(scale * x for x in spread))
    precision = spread.inverse()
    level = log_weight - precision.quadratic(*belief[:2]) - spread.determinant().log()
    halved = precision.plus_diagonal(-0.5 / energy[0], -0.5 / energy[1])
    return Factor(level, *precision.times(*belief[:2]), halved)
