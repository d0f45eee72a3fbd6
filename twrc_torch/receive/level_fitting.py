"""Estimates N0 and the energies of a frame of any constellation, by maximum likelihood."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.channel.model import SignalModel
from twrc_torch.kernels import stand_ins
from twrc_torch.receive.level_estimation import Levels

_MOST_ENTRIES = 2**18  # of a frame's tables; fewer symbols are used if it has more
_LEAST_SYMBOLS = 256
_STEPS = 11  # of a search, which then knows the place to 1% of its reach
_BY_CHANCE = 3.0  # nats that unequal energies must gain


def fitted_levels(
    y: Tensor, model: SignalModel, n0: Tensor | None, gains: Tensor | None, knows_energy: bool
) -> Levels:
    """From y [frames, symbols, D]. The energies are in the order of the terminals.

    Args:
        n0: [frames], if it is known.
        gains: [frames, symbols, terminals] at a mean power of 1, if they are known. Otherwise the
            fading is taken to be Rayleigh, unless the model's is awgn.
        knows_energy: whether the model has the ratio of the energies.
    """
    terminals, is_awgn = model.terminals, model.fading.kind == "awgn"
    balance, responses = model.energy if knows_energy else None, model.responses(y)
    power = power_of(y).sum(-1).mean(-1).clamp_min(1e-12)
    used = max(_MOST_ENTRIES // len(responses[0]) ** terminals, _LEAST_SYMBOLS)
    if gains is not None:
        gains, balance = gains[:, :used] + 0j, (1.0, 1.0)  # they hold it already
    elif is_awgn:
        gains = y.new_ones(1, min(used, y.shape[1]), terminals)
    fit = _Fit(
        y[:, :used], terminals, responses, None if gains is None else model.with_signs(gains)
    )
    shares = power.new_tensor(balance or (1.0, 1.0))[:terminals].expand(len(y), -1)

    def energy(n0: Tensor, shares: Tensor) -> Tensor:
        """What the noise leaves of the power."""
        signal = (power - y.shape[-1] * n0).maximum(n0 / 100)
        return shares * (signal / fit.power(shares)).unsqueeze(-1)

    def density(log_snr: Tensor) -> Tensor:
        return power / (y.shape[-1] + log_snr.exp())

    def best_n0(shares: Tensor) -> Tensor:
        def score(x: Tensor) -> Tensor:
            return fit(density(x), energy(density(x), shares))

        return density(_best(score, power * 0 + 5.5, 7.5)) if n0 is None else n0

    def best_ratio(noise: Tensor, around: Tensor, reach: float) -> Tensor:
        return _best(lambda x: fit(noise, energy(noise, _shares(x))), around, reach)

    noise = best_n0(shares)
    if balance is None and terminals == 2:
        if is_awgn:  # the peaks are many and narrow, but more noise blurs them
            blurred = power / 40 if n0 is None else n0.maximum(power / 40)
            grid = torch.linspace(-4, 4, 41).unsqueeze(-1).expand(-1, len(y))
            scores = [fit(blurred, energy(blurred, _shares(x))) for x in grid]
            ratio = grid[torch.stack(scores).argmax(0), 0]
            for reach in (0.2, 0.05):
                ratio = best_ratio(best_n0(_shares(ratio)), ratio, reach)
        else:
            ratio = best_ratio(noise, power * 0, 4)
        uneven = _shares(ratio)
        refitted = best_n0(uneven) if is_awgn else noise
        gain = fit(refitted, energy(refitted, uneven)) - fit(noise, energy(noise, shares))
        shares = uneven.where(gain.unsqueeze(-1) > _BY_CHANCE, shares)
        noise = refitted.where(gain > _BY_CHANCE, noise)
    return Levels(noise, energy(noise, shares), noise.unsqueeze(-1))


def _shares(log_ratio: Tensor) -> Tensor:
    return 2 * torch.stack([log_ratio, -log_ratio], dim=-1).sigmoid()


class _Fit:
    """The log-likelihood of each frame, as a function of N0 [frames] and the energies."""

    def __init__(
        self, y: Tensor, terminals: int, points: Sequence[Tensor], gains: Tensor | None
    ) -> None:
        self.y, self.gains, self.padding = y, gains, (0, 2 - terminals)
        self.points = [x.detach() for x in points]

    def power(self, energy: Tensor) -> Tensor:
        """The signals' mean power. With known gains, points whose mean is not 0 interfere."""
        if self.gains is None:
            return energy.sum(-1)
        h1, h2 = self._gains(energy).unbind(-1)
        overlap = torch.vdot(*(x.mean(0) for x in self.points))
        return (power_of(h1) + power_of(h2) + 2 * (h1.conj() * h2 * overlap).real).mean(-1)

    def _gains(self, energy: Tensor) -> Tensor:
        assert self.gains is not None
        gains = torch.nn.functional.pad(self.gains * energy.sqrt().unsqueeze(1), self.padding)
        return gains.expand(*self.y.shape[:2], 2)

    def __call__(self, n0: Tensor, energy: Tensor) -> Tensor:
        z, snr = self.y * n0.rsqrt()[:, None, None], energy / n0.unsqueeze(-1)
        constant = z.shape[1:].numel() * n0.double().log()
        if self.gains is None:
            snr = torch.nn.functional.pad(snr, self.padding).unsqueeze(1).expand(*z.shape[:2], 2)
            table = stand_ins.rayleigh_table("auto", z, snr, *self.points)
            constant = constant + power_of(z).double().sum((1, 2))
        else:
            table = stand_ins.coherent_table("auto", z, self._gains(snr), *self.points)
        top = table.amax((-2, -1), keepdim=True)
        total = (table - top).clamp_min(-30).exp().sum((-2, -1), keepdim=True)
        return (top.double() + total.log()).sum((1, 2, 3)) - constant


def _best(score: Callable[[Tensor], Tensor], around: Tensor, reach: float) -> Tensor:
    """For each frame, where within reach `score` is largest. By golden-section search."""
    golden = (math.sqrt(5) - 1) / 2
    near, far = around - reach, around + reach
    best = near.lerp(far, golden)
    top = score(best)
    for _ in range(_STEPS):
        tried = far.lerp(near, golden)
        value = score(tried)
        wins = value > top
        near, far = near.where(wins, far), best.where(wins, tried)
        best, top = tried.where(wins, best), value.where(wins, top)
    return best
