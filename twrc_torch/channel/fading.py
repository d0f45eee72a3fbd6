"""Fading laws: gains of unit mean power."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from twrc_torch._allowed import FADINGS, MAX_DOPPLER, check_choice, check_integer, check_rules
from twrc_torch.algorithms.waveforms import phasor
from twrc_torch.channel.continuous import Continuous, check_range, check_smooth, number_of, root
from twrc_torch.kernels.launch import launch
from twrc_torch.kernels.randomness import Draws

MAX_CYCLES = 4096  # of the Doppler frequency in a frame
_SPAN = 128  # symbols whose phasors are held at once


@dataclass(frozen=True)
class Fading:
    """A line-of-sight phasor of random phase plus Gaussian scatter.

    `rayleigh`, `rician` and `unit` (amplitude 1) draw a gain for each symbol. `block` is Rayleigh
    fading that holds for `block_length` symbols, or for the frame if that is None. `clarke` changes
    smoothly, with a Doppler frequency of `doppler` cycles a symbol. With `awgn` every gain is 1.
    """

    kind: str = "rayleigh"
    rician_factor: Continuous = 10.0
    block_length: int | None = None
    doppler: Continuous | None = None

    def __post_init__(self) -> None:
        check_choice("fading", self.kind, FADINGS)
        check_range("rician_factor", self.rician_factor, 0, 1e6)
        if self.block_length is not None:
            check_integer("block_length", self.block_length, 1, 2**31)
        if self.doppler is not None:
            check_range("doppler", self.doppler, 0, MAX_DOPPLER)
        doppler = None if self.doppler is None else number_of(self.doppler)
        check_rules({"channel": self.kind, "doppler": doppler}, {"doppler": None})

    @property
    def scattered(self) -> Continuous:
        """The share of the power that is not in the line of sight."""
        if self.kind != "rician":
            return 0.0 if self.kind in ("unit", "awgn") else 1.0
        check_smooth("rician_factor", self.rician_factor, 0)
        return 1 / (1 + self.rician_factor)

    @property
    def keeps_phase(self) -> bool:
        """Whether a gain's phase lasts beyond a symbol, so that a carrier offset turns it."""
        return self.kind in ("clarke", "awgn") or (self.kind == "block" and self.block_length != 1)

    def draw(self, draws: Draws, symbols: int, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Complex gains [frames, symbols, 2]."""
        if self.kind == "awgn":
            return torch.ones(len(draws.frames), symbols, 2, dtype=dtype, device=draws.device)
        if self.doppler is not None:
            return clarke_gains(draws, self.doppler, symbols, dtype)
        held = min(self.block_length or symbols, symbols) if self.kind == "block" else 1
        shape = (-(-symbols // held), 2)
        gains = draws.normal("scatter", *shape).to(dtype)
        if self.kind in ("rician", "unit"):
            direct = phasor(draws.uniform("line of sight", *shape)).to(dtype)
            gains = root(self.scattered) * gains + root(1 - self.scattered) * direct
        return gains if held == 1 else gains.repeat_interleave(held, dim=1).narrow(1, 0, symbols)


def check_cycles(doppler: float, symbols: int) -> None:
    """Refuses a Doppler frequency that would need too many rays for a frame of this length."""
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
    amplitudes = draws.normal("rays", 2, rays).to(torch.complex128) / math.sqrt(rays)
    is_plain = dtype == torch.complex64 and not (
        turns.requires_grad or torch.compiler.is_compiling()
    )
    if is_plain and turns.is_cpu and draws.kernels == "cpu":
        gains = amplitudes.new_empty(len(amplitudes), symbols, 2, dtype=dtype)
        launch(
            "cpu", "add_rays", turns, amplitudes, gains, len(gains), rays, symbols, items=symbols
        )
        return gains
    phasors = torch.exp(1j * turns.unsqueeze(-1) * steps[:_SPAN])
    spans = [
        (amplitudes * torch.exp(1j * start * turns) @ phasors).to(dtype)
        for start in range(0, symbols, _SPAN)
    ]
    return torch.cat(spans, dim=-1).narrow(-1, 0, symbols).mT.contiguous()
