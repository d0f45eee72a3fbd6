"""The likelihood p(y | q1, q2) of the matched filters' outputs y, given both terminals' tones.

Given the tones, the M outputs are independent. A tone that neither terminal uses holds only noise,
so up to a constant for each symbol

    log p(y | q1, q2) = first[q1] + second[q2] + power[q1] + power[q2]     if q1 ≠ q2
                      = shared[q1] + power[q1]                             if q1 = q2

Here power = |y|² / N0. `first`, `second` and `shared` are log(π N0 · density) of an output that
holds the first terminal's signal, the second's, or both. Only they depend on what the relay knows.
Equation numbers are the paper's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_NODES = 24  # of the integral over the phase between two signals
_DEPTH = 20.0  # its integrand is followed until it is e^-20 of its peak


class Densities(NamedTuple):
    """Each is [..., M]."""

    first: Tensor
    second: Tensor
    shared: Tensor


def no_csi_densities(power: Tensor, first_snr: Tensor, second_snr: Tensor) -> Densities:
    """Rayleigh fading with no CSI: equations (15) and (16). An SNR is Ei / N0.

    A faded signal is Gaussian, so it only adds to the variance of the output:

        density = -log(1 + snr) - power / (1 + snr)

    With `power` added, that is the paper's exponent, |y|² E / (N0 (N0 + E)).
    """

    def density(snr: Tensor) -> Tensor:
        variance = 1 + snr
        return torch.addcmul(-variance.log(), power, -1 / variance)

    return Densities(density(first_snr), density(second_snr), density(first_snr + second_snr))


def one_phasor(r: Tensor, a: Tensor) -> Tensor:
    """A signal of amplitude a and unknown phase, as in (13).

        density = log I0(2 r a) - r² - a²

    Here r = |y| / √N0, and a = α / √N0.
    """
    return torch.special.i0e(2 * r * a).log() - (r - a) ** 2  # i0e(x) = I0(x) exp(-x)


def two_phasors(r: Tensor, a1: Tensor, a2: Tensor) -> Tensor:
    """Two such signals on one tone. Their sum has the amplitude

        a(θ) = √((a1 - a2)² + 4 a1 a2 sin²θ),   with θ uniform on [0, π/2]

    and the density is the mean over θ of that of one phasor. The paper approximates this.

    At high SNR only the θ where a(θ) is near r matter, so the nodes are placed there. The integrand
    is even about both ends of the range and vanishes at the ends of a window within it, so the
    midpoint rule converges geometrically.
    """
    low, width = _window(r.detach(), a1.detach(), a2.detach())
    r, a1, a2 = (x.unsqueeze(-1) for x in (r, a1, a2))
    nodes = (torch.arange(_NODES, dtype=r.dtype, device=r.device) + 0.5) / _NODES
    angle = low.unsqueeze(-1) + width.unsqueeze(-1) * nodes
    amplitude = root_of((a1 - a2) ** 2 + 4 * a1 * a2 * angle.sin() ** 2)
    return one_phasor(r, amplitude).logsumexp(-1) + (width * (2 / math.pi / _NODES)).log()


def phasors(r: Tensor, *amplitudes: Tensor) -> Tensor:
    """One or two of them. Magnitudes are [..., M], and amplitudes broadcast to [..., 1]."""
    return one_phasor(r, *amplitudes) if len(amplitudes) == 1 else two_phasors(r, *amplitudes)


def amplitude_densities(
    power: Tensor, a1: Tensor, a2: Tensor, exact: bool, phasors: Callable[..., Tensor] = phasors
) -> Densities:
    """Known amplitudes ai = αi / √N0, and unknown phases: the paper's "CSI", (13) and (14).

    Unless `exact`, a shared tone is taken to hold one signal of amplitude √(a1² + a2²), as in (14).
    """
    r = root_of(power)
    shared = phasors(r, a1, a2) if exact else phasors(r, root_of(a1**2 + a2**2))
    return Densities(phasors(r, a1), phasors(r, a2), shared)


def rician_densities(
    power: Tensor,
    first_snr: Tensor,
    second_snr: Tensor,
    scattered: float | Tensor,
    phasors: Callable[..., Tensor] = phasors,
) -> Densities:
    """Rician fading with no CSI. The `scattered` share of a signal's power adds to the noise, and
    the rest is a phasor of known amplitude.
    """

    def density(*snrs: Tensor) -> Tensor:
        variance = 1 + scattered * sum(snrs[1:], snrs[0])
        direct = [root_of((1 - scattered) * snr / variance) for snr in snrs]
        return phasors(root_of(power / variance), *direct) - variance.log()

    return Densities(density(first_snr), density(second_snr), density(first_snr, second_snr))


def coherent_densities(y: Tensor, n0: Tensor, h1: Tensor, h2: Tensor) -> Densities:
    """Known complex gains. For a tone that holds the gain h, density = -|y - h|² / N0."""
    return Densities(*(power_of(y - h) / -n0 for h in (h1, h2, h1 + h2)))


def pair_table(power: Tensor, first: Tensor, second: Tensor, shared: Tensor) -> Tensor:
    """log p(y | q1, q2) as [..., M, M], by the formula at the top of this file.

    The constant that it subtracts is the power of the two strongest tones. That keeps the likely
    entries small, and so precise in float32 at any SNR.
    """
    largest, runner_up = power.detach().topk(2).values.split(1, dim=-1)
    of_q1, of_q2 = power.unsqueeze(-1), power.unsqueeze(-2)
    q1_is_stronger = of_q1 >= of_q2
    both_powers = (torch.where(q1_is_stronger, of_q1, of_q2) - largest.unsqueeze(-1)) + (
        torch.where(q1_is_stronger, of_q2, of_q1) - runner_up.unsqueeze(-1)
    )
    apart = both_powers + (first.unsqueeze(-1) + second.unsqueeze(-2))
    together = ((power - largest) - runner_up) + shared
    same_tone = torch.eye(power.shape[-1], dtype=torch.bool, device=power.device)
    return torch.where(same_tone, together.unsqueeze(-1), apart)


def single_table(power: Tensor, first: Tensor) -> Tensor:
    """log p(y | q1) as [..., M], when the second terminal is silent."""
    return (power - power.detach().amax(-1, keepdim=True)) + first


def power_of(z: Tensor) -> Tensor:
    """|z|², whose gradient is finite at zero."""
    if not z.is_complex():
        return z * z
    squares = torch.view_as_real(z).square()
    return squares.select(-1, 0) + squares.select(-1, 1)


def root_of(power: Tensor) -> Tensor:
    """A square root whose gradient is finite at zero."""
    return power.clamp_min(1e-24).sqrt()


def _window(r: Tensor, a1: Tensor, a2: Tensor) -> tuple[Tensor, Tensor]:
    """The start and the width of the range of θ that `two_phasors` integrates over."""
    inner, outer = (a1 - a2).abs(), a1 + a2
    gap = torch.maximum(inner - r, r - outer).clamp_min(0)
    reach = (gap**2 + _DEPTH).sqrt()

    def angle_at(length: Tensor) -> Tensor:
        rise, run = (length - inner) * (length + inner), (outer - length) * (outer + length)
        return torch.atan2(rise.clamp_min(0).sqrt(), run.clamp_min(0).sqrt())

    low = torch.where(r - reach <= inner, 0.0, angle_at(r - reach))
    high = torch.where(r + reach >= outer, math.pi / 2, angle_at(r + reach))
    return low, (high - low).clamp_min(1e-7)
