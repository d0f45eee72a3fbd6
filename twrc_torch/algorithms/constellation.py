"""The likelihood p(y | q1, q2) for any constellation.

Terminal i sends the point xi, a vector of D complex numbers, which its symbol qi selects:

    y = h1 x1 + h2 x2 + n,   n ~ CN(0, N0 I)

FSK is the case of unit vectors, for which likelihood.py has shorter formulas. Here the signal is
scaled so that N0 is 1: z = y / √N0. `first` and `second` are the terminals' points, [M1, D] and
[M2, D]. A silent terminal has one point, which is zero. Both tables are [..., M1, M2].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from twrc_torch.algorithms.likelihood import power_of


class Geometry(NamedTuple):
    """What the likelihood needs to know of each pair of points."""

    first: Tensor  # |x1|², [M1, 1]
    second: Tensor  # |x2|², [M2]
    overlap: Tensor  # x2ᴴ x1, [M1, M2]
    area: Tensor  # |x1|² |x2|² - |x2ᴴ x1|², which is 0 if they are parallel


def geometry_of(first: Tensor, second: Tensor) -> Geometry:
    """Worked out in float64, since the area is a difference of nearly equal numbers."""
    real, x1, x2 = first.real.dtype, first.to(torch.complex128), second.to(torch.complex128)
    of_first, of_second, overlap = power_of(x1).sum(-1, True), power_of(x2).sum(-1), x1 @ x2.mH
    area = (of_first * of_second - power_of(overlap)).clamp_min(0)
    return Geometry(of_first.to(real), of_second.to(real), overlap.to(first.dtype), area.to(real))


def rayleigh_table(z: Tensor, snr: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Rayleigh gains that nobody knows. `snr` [..., 2] holds si = Ei / N0.

    Then z is Gaussian, with the covariance C = I + s1 x1 x1ᴴ + s2 x2 x2ᴴ. The table is

        log p(z | q1, q2) + |z|² + D log π  =  zᴴ (I - C⁻¹) z - log det C
                                            =  s1 |c1|² / a  +  s2 |rest|² a / det C  -  log det C

    with the correlations ci = xiᴴ z, and

        a     = 1 + s1 |x1|²
        rest  = c2 - (x2ᴴ x1) s1 c1 / a       what the first signal does not explain of c2
        det C = a + s2 |x2|² + s1 s2 · area

    No term is a difference of large numbers, even if the two points are the same.
    """
    points = geometry_of(first, second)
    s1, s2 = snr[..., 0, None, None], snr[..., 1, None, None]
    c1, c2 = (z @ first.mH).unsqueeze(-1), (z @ second.mH).unsqueeze(-2)
    a = 1 + s1 * points.first
    determinant = a + s2 * (points.second + s1 * points.area)
    rest = c2 - points.overlap * (c1 * (s1 / a))
    alone = power_of(c1) * (s1 / a)
    return torch.addcmul(alone - determinant.log(), power_of(rest), s2 * a / determinant)


def coherent_table(z: Tensor, gains: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Known gains. `gains` [..., 2] holds gi = hi / √N0, and the table is

    log p(z | q1, q2) + D log π  =  -|z - g1 x1 - g2 x2|²
    """
    left = z.unsqueeze(-2) - gains[..., 0, None, None] * first
    signal = gains[..., 1, None, None] * second
    table = z.real.new_zeros(())
    for of_left, of_signal in zip(left.unbind(-1), signal.unbind(-1), strict=True):  # saves memory
        table = table - power_of(of_left.unsqueeze(-1) - of_signal.unsqueeze(-2))
    return table
