"""Estimates the noise density and the terminals' energies from a frame of y, at any scale.

FSK shows both in the powers of its tones, once any leakage is taken out: see `estimate_levels`.
For other points, `fitted_levels` maximizes the frame's likelihood.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.channel.impairments import leakage
from twrc_torch.channel.model import SignalModel
from twrc_torch.kernels import stand_ins

_LEAST_N0 = 1e-7  # of a tone's mean power; it keeps a noiseless frame finite
_FEW_TONES = 8  # with more, all but the strongest are taken to be empty
_BURST = 6.0  # times the usual power of the tones that must be empty
_MAX_LEAKY_ORDER = 16  # beyond it, leakage reaches too few of the tones to matter
_TESTED_SYMBOLS, _FITTED_SYMBOLS = 384, 192  # for leakage, and for its offsets
_OFFSETS = (-0.36, -0.24, -0.12, 0.0, 0.12, 0.24, 0.36)  # tone spacings, tried first
_RIDGE = 1e-3  # keeps least squares solvable when both terminals share a tone
_ENTRIES_AT_ONCE = 2**19
_MOST_ENTRIES = 2**18  # of a frame's tables; fewer symbols are used if it has more
_LEAST_SYMBOLS = 256
_SEARCH_STEPS = 11  # after which a search knows the place to 1% of its reach
_BY_CHANCE = 3.0  # nats that unequal energies must gain


class Levels(NamedTuple):
    """The estimates for each frame."""

    n0: Tensor  # [frames], of the noise alone, and outside bursts
    energy: Tensor  # [frames, terminals], the larger first
    disturbance: Tensor  # [frames, symbols or 1], N0 with whatever else reaches an empty tone


def estimate_levels(y: Tensor, terminals: int = 2, n0: Tensor | None = None) -> Levels:
    """The levels of FSK's y [frames, symbols, M], in any fading. A known `n0` [frames] is kept.

    With no CSI nothing says which terminal is which, and the XOR does not depend on it.
    """
    tones = _Tones(y)
    levels, quiet = _orthogonal_levels(tones, terminals, n0)
    leaky = _has_leakage(tones, terminals, quiet).nonzero().flatten()
    if not len(leaky):
        return levels
    cleaned = _Tones(_without_leakage(y[leaky], terminals))
    clean, _ = _orthogonal_levels(cleaned, terminals, None if n0 is None else n0[leaky])
    return levels._replace(
        n0=levels.n0.index_copy(0, leaky, clean.n0),
        energy=levels.energy.index_copy(0, leaky, clean.energy),
    )


def estimate_energies(y: Tensor, n0: Tensor, terminals: int = 2) -> Tensor:
    """The energies [frames, terminals], larger first, on a channel with no bursts or offsets."""
    return _Moments(_Tones(y), torch.ones_like(y.real[..., 0])).energies(n0, terminals)


class _Tones:
    """The parts of y, each [frames, M, symbols], since torch is slow on a short last axis."""

    def __init__(self, y: Tensor) -> None:
        self.real, self.imaginary = y.real.mT.contiguous(), y.imag.mT.contiguous()
        self.power = self.real.square().addcmul_(self.imaginary, self.imaginary)


class _Moments:
    """Each frame's moments of the tones' powers, as means over the symbols that are `used`."""

    def __init__(self, tones: _Tones, used: Tensor) -> None:
        power, weights = tones.power, used.to(tones.power)
        self.order, self.count = power.shape[1], weights.sum(-1).clamp_min(1)

        def mean(x: Tensor) -> Tensor:
            return (x * weights).sum(-1) / self.count

        total = power.sum(1)
        # Gains that last add up on a shared tone by their phases, which the sum of y shows.
        of_sum = tones.real.sum(1).square() + tones.imaginary.sum(1).square()
        self.interference = mean(of_sum - total) / (self.order - 1)
        if self.order > _FEW_TONES:
            power = power.topk(2, dim=1).values
            noise = ((total - power.sum(1)) / (self.order - 2)).unsqueeze(1)
            power = power.where(power > noise * (math.log(self.order) + 1), noise)
            total = power.sum(1)
        self.tones, self.total = power.shape[1], mean(total)
        self.squares = mean(power.square().sum(1))
        self.products = mean(total.square()) - self.squares

    def energies(self, n0: Tensor, terminals: int) -> Tensor:
        """The energies [frames, terminals] that explain the moments at this N0, larger first."""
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
        """The share of all tones that hold a signal and yet lie below, by Nakagami's law."""
        energy, chosen, n0 = self.energies(n0, terminals), 1 / self.order, n0.unsqueeze(-1)
        shared = (energy.sum(-1) + self.order * self.interference).clamp_min(0)
        energy = torch.cat([energy, shared.unsqueeze(-1)], -1)
        # The chances that a tone holds each terminal's signal alone, and both signals.
        chances = [chosen, 0] if terminals == 1 else [chosen - chosen**2] * 2 + [chosen**2]
        shares = n0.new_tensor(chances)
        noise_alone = 2 * self.tones * n0.squeeze(-1).square()
        with_noise = noise_alone + 4 * self.order * (energy * n0) @ shares
        # The variance of a gain's power over its mean squared: 0 if it is static, 1 if Rayleigh.
        fading = (self.squares - with_noise) / (self.order * energy.square() @ shares) - 1
        fading = fading.nan_to_num(1).where(fading < 0.7, 1).clamp_min(0).unsqueeze(-1)
        variance = fading * energy.square() + n0 * (2 * energy + n0)
        shape = ((energy + n0).square() / variance).nan_to_num(1).clamp(1, 100)
        below = torch.special.gammainc(shape, shape * threshold.unsqueeze(-1) / (energy + n0))
        return below @ shares


def _orthogonal_levels(tones: _Tones, terminals: int, n0: Tensor | None) -> tuple[Levels, Tensor]:
    """Returns the levels if no tone leaks, and a mask [frames, symbols] of the symbols used."""
    floor, (_, order, symbols) = _floor(tones.power, terminals), tones.power.shape
    heard = tones.power.sum(1) > 0  # not so where samples were lost
    sample = slice(None, None, max(symbols // 200, 1))
    usual = floor[:, sample].where(heard[:, sample], math.nan).nanmedian(-1, keepdim=True).values
    threshold = usual.nan_to_num() * (_BURST if order - terminals > 1 else 3 * _BURST)
    burst = floor > threshold
    moments = _Moments(tones, used := heard & ~burst)
    if n0 is None:
        n0 = _noise_density(tones.power, used, moments, terminals)
    disturbance = n0.unsqueeze(-1)
    # Noise alone passes the threshold now and then, but not often and not by much.
    is_bursty = (burst.sum(-1) > symbols / 50) | (floor.amax(-1) > 4 * threshold[:, 0])
    if is_bursty.any():
        disturbance = (floor * (burst & is_bursty.unsqueeze(-1))).maximum(disturbance)
    return Levels(n0, moments.energies(n0, terminals), disturbance), used


def _floor(power: Tensor, terminals: int) -> Tensor:
    """The mean power [frames, symbols] of all but a tone for each terminal; 0 if none is left."""
    order = power.shape[1]
    if order > _FEW_TONES:
        return power.topk(order - terminals, 1, largest=False, sorted=False).values.mean(1)
    rest, strongest = torch.zeros_like(power[:, 0]), list(power.unbind(1)[:terminals])
    for tone in power.unbind(1)[terminals:]:
        for index, kept in enumerate(strongest):
            strongest[index], tone = kept.maximum(tone), kept.minimum(tone)
        rest += tone
    return rest / max(order - terminals, 1)


def _noise_density(power: Tensor, used: Tensor, moments: _Moments, terminals: int) -> Tensor:
    """The N0 that puts as many tones below a low threshold as there are; few hold a signal."""
    frames, order, _ = power.shape
    empty = (1 - 1 / order) ** terminals
    ranks = (0.75 * empty * order * moments.count).long()
    ranked = (power + torch.where(used, 0, math.inf).unsqueeze(1)).flatten(1)
    ranked.numpy().sort(-1)  # several times as quick as torch
    threshold = ranked[torch.arange(frames), ranks].nan_to_num(0, 0)
    below = (ranks + 1) / (order * moments.count + 1)

    mean = (moments.total / moments.tones).clamp_min(1e-30)
    n0 = (threshold / math.log(4)).maximum(_LEAST_N0 * mean)
    for _ in range(3):
        signals = moments.share_below(threshold, n0, terminals)
        n0 = threshold / -torch.log1p(-((below - signals) / empty).clamp(0.05, 0.95))
        n0 = n0.clamp(_LEAST_N0 * mean, mean)
    return n0


def _has_leakage(tones: _Tones, terminals: int, quiet: Tensor) -> Tensor:
    """Whether each frame's tones leak into their neighbours, judged by its `quiet` symbols.

    Noise beside a strong tone has any phase, and leakage has that tone's own.
    """
    parts = tones.real, tones.imaginary, tones.power
    real, imaginary, power = (x[..., :_TESTED_SYMBOLS] for x in parts)
    if not terminals < power.shape[1] <= _MAX_LEAKY_ORDER:
        return torch.zeros(len(power), dtype=torch.bool)
    in_phase = real[:, 1:] * real[:, :-1] + imaginary[:, 1:] * imaginary[:, :-1]
    alignment = 2 * in_phase.square() / (power[:, 1:] * power[:, :-1] + 1e-30) - 1
    strong = power > power.mean(1, keepdim=True) / 2
    pairs = (strong[:, 1:] ^ strong[:, :-1]) & quiet[:, None, :_TESTED_SYMBOLS]
    weights = (power[:, 1:] - power[:, :-1]).abs() * pairs
    return (alignment * weights).sum((1, 2)) > 3.5 * (weights.square().sum((1, 2)) / 2).sqrt()


def _without_leakage(y: Tensor, terminals: int) -> Tensor:
    """The y [frames, symbols, M] that the same gains and noise would give with no offsets."""
    entries = max(_FITTED_SYMBOLS * len(_OFFSETS) ** 2 // 2, y.shape[1]) * y.shape[2] ** 2
    pieces = y.split(max(_ENTRIES_AT_ONCE // entries, 1))
    return torch.cat([_cleaned(x, _offsets(x[:, :_FITTED_SYMBOLS], terminals)) for x in pieces])


def _offsets(y: Tensor, terminals: int) -> Tensor:
    """The carrier offsets [frames, terminals]: the best of a grid, then of closer neighbours."""
    grid = y.real.new_tensor(list(itertools.combinations_with_replacement(_OFFSETS, terminals)))
    around = y.real.new_tensor(list(itertools.product((-1, 0, 1), repeat=terminals)))
    total = power_of(y).sum(-1).unsqueeze(1)
    candidates = grid.expand(len(y), -1, -1)
    for step in (0.06, 0.03, 0.015, 0.008, 0.004, 0):
        unexplained = total - _LeastSquares(y.unsqueeze(1), candidates).explained.amax((-3, -2))
        misfit = (unexplained + 1e-3 * total + 1e-30).log().sum(-1)  # which a burst cannot sway
        best = candidates[torch.arange(len(y)), misfit.argmin(1)]
        candidates = best.unsqueeze(1) + step * around
    return best


class _LeastSquares:
    """Least squares for both gains, for each pair of tones: tensors [..., q1, q2, symbols]."""

    def __init__(self, y: Tensor, offsets: Tensor) -> None:
        # Leakage is real but for a phase that all tones share.
        derotation = torch.exp(-1j * torch.pi * offsets)[..., None, None]
        shapes = leakage(offsets, y.shape[-1]) * derotation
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
        """The power of y that each pair of tones accounts for."""
        (first, second), inverse = self.seen, self.inverse
        cross = (first[0] * second[0]).addcmul_(first[1], second[1]).mul_(2 * inverse[2])
        cross.addcmul_(inverse[0], first.square().sum(0))
        return cross.addcmul_(inverse[1], second.square().sum(0))

    def gains(self) -> list[Tensor]:
        """Each terminal's gain, for each pair of tones."""
        (first, second), inverse = (torch.complex(*x) for x in self.seen), self.inverse
        return [inverse[0] * first + inverse[2] * second, inverse[2] * first + inverse[1] * second]


def _cleaned(y: Tensor, offsets: Tensor) -> Tensor:
    """Moves each symbol's likeliest signals back onto their own tones, and keeps the noise."""
    fit = _LeastSquares(y, offsets)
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


def fitted_levels(
    y: Tensor, model: SignalModel, n0: Tensor | None, gains: Tensor | None, knows_energy: bool
) -> Levels:
    """The likeliest levels of y [frames, symbols, D], with the energies in the terminals' order.

    Args:
        n0: [frames], if it is known.
        gains: [frames, symbols, terminals] at a mean power of 1, if they are known. Otherwise the
            fading is taken to be Rayleigh, unless the model's is awgn.
        knows_energy: whether the model has the ratio of the energies.
    """
    fit = _Fit(y, model, n0, gains)
    # Known gains hold the ratio of the energies already.
    balance = model.energy if knows_energy and gains is None else (1.0, 1.0)
    shares = fit.power.new_tensor(balance)[: model.terminals].expand(len(y), -1)
    noise = fit.best_n0(shares)
    if model.terminals == 2 and gains is None and not knows_energy:
        is_awgn = model.fading.kind == "awgn"
        uneven = _shares(fit.awgn_ratio() if is_awgn else fit.best_ratio(noise, fit.power * 0, 4))
        refitted = fit.best_n0(uneven) if is_awgn else noise
        gain = fit(refitted, uneven) - fit(noise, shares)
        shares = uneven.where(gain.unsqueeze(-1) > _BY_CHANCE, shares)
        noise = refitted.where(gain > _BY_CHANCE, noise)
    return Levels(noise, fit.energy(noise, shares), noise.unsqueeze(-1))


def _shares(log_ratio: Tensor) -> Tensor:
    """Two shares [..., 2] of mean 1, whose ratio has that logarithm."""
    return 2 * torch.stack([log_ratio, -log_ratio], dim=-1).sigmoid()


class _Fit:
    """The log-likelihood of each frame, as a function of N0 [frames] and the terminals' shares.

    The shares [frames, terminals] split the power that the noise leaves. The arguments are those
    of `fitted_levels`.
    """

    def __init__(
        self, y: Tensor, model: SignalModel, n0: Tensor | None, gains: Tensor | None
    ) -> None:
        self.points = [x.detach() for x in model.responses(y)]
        self.power = power_of(y).sum(-1).mean(-1).clamp_min(1e-12)
        used = max(_MOST_ENTRIES // len(self.points[0]) ** model.terminals, _LEAST_SYMBOLS)
        self.y, self.known_n0, self.padding = y[:, :used], n0, (0, 2 - model.terminals)
        if gains is None and model.fading.kind == "awgn":
            gains = y.new_ones(1, y.shape[1], model.terminals)
        self.gains = None if gains is None else model.with_signs(gains[:, :used] + 0j)

    def best_n0(self, shares: Tensor) -> Tensor:
        """The known N0, or else the likeliest."""

        def density(log_snr: Tensor) -> Tensor:
            return self.power / (self.y.shape[-1] + log_snr.exp())

        if self.known_n0 is not None:
            return self.known_n0
        return density(_argmax(lambda x: self(density(x), shares), self.power * 0 + 5.5, 7.5))

    def best_ratio(self, n0: Tensor, around: Tensor, reach: float) -> Tensor:
        """The likeliest log ratio of the two energies within reach."""
        return _argmax(lambda x: self(n0, _shares(x)), around, reach)

    def awgn_ratio(self) -> Tensor:
        """The likeliest log ratio of the two energies on the channel awgn.

        The peaks are many and narrow there, so the search starts with more noise, which blurs them.
        """
        blurred = self.power / 40
        blurred = blurred if self.known_n0 is None else self.known_n0.maximum(blurred)
        grid = torch.linspace(-4, 4, 41).unsqueeze(-1).expand(-1, len(self.y))
        ratio = grid[torch.stack([self(blurred, _shares(x)) for x in grid]).argmax(0), 0]
        for reach in (0.2, 0.05):
            ratio = self.best_ratio(self.best_n0(_shares(ratio)), ratio, reach)
        return ratio

    def energy(self, n0: Tensor, shares: Tensor) -> Tensor:
        """The energies [frames, terminals] that make up what the noise leaves of the power."""
        signal = (self.power - self.y.shape[-1] * n0).maximum(n0 / 100)
        return shares * (signal / self._signal_power(shares)).unsqueeze(-1)

    def _signal_power(self, energy: Tensor) -> Tensor:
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

    def __call__(self, n0: Tensor, shares: Tensor) -> Tensor:
        z, snr = self.y * n0.rsqrt()[:, None, None], self.energy(n0, shares) / n0.unsqueeze(-1)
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


def _argmax(score: Callable[[Tensor], Tensor], around: Tensor, reach: float) -> Tensor:
    """For each frame, where within reach `score` is largest. By golden-section search."""
    golden = (math.sqrt(5) - 1) / 2
    near, far = around - reach, around + reach
    best = near.lerp(far, golden)
    top = score(best)
    for _ in range(_SEARCH_STEPS):
        tried = far.lerp(near, golden)
        value = score(tried)
        wins = value > top
        near, far = near.where(wins, far), best.where(wins, tried)
        best, top = tried.where(wins, best), value.where(wins, top)
    return best
