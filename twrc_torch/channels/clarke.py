"""Clarke's fading: a Gaussian process whose autocorrelation is J0(2π · doppler · lag)."""

import math

import torch
from torch import Tensor

from twrc_torch._continuous import Continuous, check_smooth, number_of
from twrc_torch._randomness import Draws

MAX_CYCLES = 4096  # of the Doppler frequency in a frame
_SPAN = 128  # symbols whose phasors are held at once


def check_cycles(doppler: float, symbols: int) -> None:
    if doppler * symbols > MAX_CYCLES:
        raise ValueError(
            f"doppler must be at most {MAX_CYCLES / symbols:g} for {symbols} symbols, got {doppler}"
        )


def clarke_gains(
    draws: Draws, doppler: Continuous, symbols: int, dtype: torch.dtype = torch.complex64
) -> Tensor:
    """Complex gains [frames, symbols, 2]: rays of Gaussian amplitude, from evenly spaced angles.

    The mean of their phasors is a quadrature of J0. With this many, it is exact for every lag.
    """
    check_smooth("doppler", doppler, 0)
    check_cycles(number_of(doppler), symbols)
    reach = math.pi * number_of(doppler) * symbols
    rays = math.ceil(reach + 4 * reach ** (1 / 3)) + 4 if reach else 1
    # In float64, so that the rounding of a product, which depends on the batch, does not show.
    steps = torch.arange(max(rays, _SPAN), dtype=torch.float64, device=draws.device)
    turns = 2 * math.pi * doppler * (math.pi * (steps[:rays] + 0.5) / rays).cos()
    phasors = torch.exp(1j * turns.unsqueeze(-1) * steps[:_SPAN])
    amplitudes = draws.normal("rays", 2, rays).to(torch.complex128) / math.sqrt(rays)
    spans = [
        (amplitudes * torch.exp(1j * start * turns) @ phasors).to(dtype)
        for start in range(0, symbols, _SPAN)
    ]
    return torch.cat(spans, dim=-1).narrow(-1, 0, symbols).mT.contiguous()
