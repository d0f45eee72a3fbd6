"""Densities of a tone that holds phasors of known length and unknown phase, in unit noise.

Both functions return log(π · density) at the magnitudes |y| / √N0 [..., M], for amplitudes
that broadcast to [..., 1].
"""

import math

import torch
from torch import Tensor

from twrc_torch.demodulation.observation import root_of
from twrc_torch.kernels import backends, likelihood_ops

_NODES = 24
_DEPTH = 20.0  # the integrand is followed until it is e^-20 of its peak


def log_ring(magnitude: Tensor, amplitude: Tensor, backend: str) -> Tensor:
    """One phasor: exp(-r² - a²) I0(2ra)."""
    if path := backends.inference_kernels(backend, magnitude, amplitude):
        return likelihood_ops.log_ring(*_per_symbol(magnitude, amplitude), path)
    return torch.special.i0e(2 * magnitude * amplitude).log() - (magnitude - amplitude) ** 2


def log_two_rings(magnitude: Tensor, first: Tensor, second: Tensor, backend: str) -> Tensor:
    """Two phasors: the mean of the one-phasor density over their phase difference.

    The sum has length a(θ) = √((a1 - a2)² + 4 a1 a2 sin²θ), with θ uniform on [0, π/2]. At high
    SNR only the θ where a(θ) is near r matter, so the nodes are placed there. The integrand is
    even about both ends of the range and vanishes at the ends of a window within it, so the
    midpoint rule converges geometrically.
    """
    if path := backends.inference_kernels(backend, magnitude, first, second):
        return likelihood_ops.log_two_rings(*_per_symbol(magnitude, first, second), path)
    low, width = _window(magnitude.detach(), first.detach(), second.detach())
    r, first, second = (x.unsqueeze(-1) for x in (magnitude, first, second))
    nodes = (torch.arange(_NODES, dtype=r.dtype, device=r.device) + 0.5) / _NODES
    angle = low.unsqueeze(-1) + width.unsqueeze(-1) * nodes
    length = root_of((first - second) ** 2 + 4 * first * second * angle.sin() ** 2)
    return log_ring(r, length, "torch").logsumexp(-1) + (width * (2 / math.pi / _NODES)).log()


def _window(r: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    inner, outer = (first - second).abs(), first + second
    gap = torch.maximum(inner - r, r - outer).clamp_min(0)
    reach = (gap**2 + _DEPTH).sqrt()

    def angle_at(length: Tensor) -> Tensor:
        rise, run = (length - inner) * (length + inner), (outer - length) * (outer + length)
        return torch.atan2(rise.clamp_min(0).sqrt(), run.clamp_min(0).sqrt())

    low = torch.where(r - reach <= inner, 0.0, angle_at(r - reach))
    high = torch.where(r + reach >= outer, math.pi / 2, angle_at(r + reach))
    return low, (high - low).clamp_min(1e-7)


def _per_symbol(magnitude: Tensor, *amplitudes: Tensor) -> list[Tensor]:
    return [magnitude, *(a.to(magnitude).expand(*magnitude.shape[:-1], 1) for a in amplitudes)]
