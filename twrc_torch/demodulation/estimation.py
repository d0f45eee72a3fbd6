"""Estimates the noise density and the terminals' energies from a frame, at any scale."""

import torch
from torch import Tensor

_STEPS = 15
_CANDIDATES = 8  # with more tones than this, the weaker ones are taken to be empty
_LEAST = 1e-7  # of the mean power; it keeps a noiseless frame finite


def estimate_levels(power: Tensor, n0: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """N0 [frames] and the two energies [frames, 2], larger first, from |y|² [frames, symbols, M].

    Expectation-maximisation under Rayleigh fading. A known `n0` [frames] is held fixed. With no CSI
    nothing says which terminal is which, and the XOR does not depend on it.
    """
    order, total = power.shape[-1], power.sum(-1).mean(-1).clamp_min(1e-30)
    strongest = (power / total[:, None, None]).topk(min(order, _CANDIDATES)).values.float()
    weaker = 1 - strongest.double().sum(-1).mean(-1) if order > _CANDIDATES else 0.0
    # A first guess from the weakest tone: the least of n exponentials has 1/n of their mean.
    noise = power.amin(-1).mean(-1) / total * max(order - 1.5, 0.5) if n0 is None else n0 / total
    share = torch.full_like(noise, 0.6)
    for _ in range(_STEPS):
        noise = noise.clamp_min(_LEAST)
        signal = (1 - order * noise).clamp_min(noise / 100)
        variances = torch.stack([noise, noise + share * signal, noise + (1 - share) * signal], -1)
        weights = _occupancy(strongest, variances.float())
        counts, sums = (
            weights.sum((1, 2)) / power.shape[1],
            (weights * strongest[..., None]).sum((1, 2)) / power.shape[1],
        )
        if n0 is None:
            noise = (sums[:, 0] + weaker) / (counts[:, 0] + order - strongest.shape[-1]).clamp_min(
                1e-9
            )
        excess = (sums[:, 1:] / counts[:, 1:].clamp_min(1e-9) - noise[:, None]).clamp_min(_LEAST)
        share = excess.amax(-1) / excess.sum(-1)
    noise = noise.clamp_min(_LEAST)
    signal = (1 - order * noise).clamp_min(noise / 100)
    return noise * total, torch.stack([share, 1 - share], -1) * (signal * total)[:, None]


def _occupancy(power: Tensor, variances: Tensor) -> Tensor:
    """For each tone, the probability [..., 3] that it is empty, or holds one terminal alone."""
    noise, first, second = variances[:, None, None].unbind(-1)
    # In float64, since at high SNR the ratios to an empty tone are huge and nearly equal.
    ratios = [
        power.double() * (1 / noise.double() - 1 / v.double()) - (v / noise).log()
        for v in (first, second, first + second - noise)
    ]
    table = (ratios[0].unsqueeze(-1) + ratios[1].unsqueeze(-2)).diagonal_scatter(
        ratios[2], 0, -2, -1
    )
    posterior = table.flatten(-2).softmax(-1).view_as(table)
    shared = posterior.diagonal(0, -2, -1)
    alone = [posterior.sum(-1) - shared, posterior.sum(-2) - shared]
    return torch.stack([(1 - alone[0] - alone[1] - shared).clamp_min(0), *alone], dim=-1)
