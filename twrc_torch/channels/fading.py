"""Fading laws: gains of unit mean power."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from twrc_torch._allowed import FADINGS, check_choice, check_doppler, check_integer, check_number
from twrc_torch._randomness import Draws
from twrc_torch.channels.clarke import clarke_gains


@dataclass(frozen=True)
class Fading:
    """A line-of-sight phasor of random phase plus Gaussian scatter.

    `rayleigh`, `rician` and `unit` (amplitude 1) draw a gain for each symbol. `block` is Rayleigh
    fading that holds for `block_length` symbols, or for the frame if that is None. `clarke` changes
    smoothly, with a Doppler frequency of `doppler` cycles a symbol.
    """

    kind: str = "rayleigh"
    rician_factor: float = 10.0
    block_length: int | None = None
    doppler: float | None = None

    def __post_init__(self) -> None:
        check_choice("fading", self.kind, FADINGS)
        check_number("rician_factor", self.rician_factor, 0, 1e6)
        if self.block_length is not None:
            check_integer("block_length", self.block_length, 1, 2**31)
        check_doppler(self.kind, self.doppler)

    @property
    def scattered(self) -> float:
        """The share of the power that is not in the line of sight."""
        return {"unit": 0.0, "rician": 1 / (1 + self.rician_factor)}.get(self.kind, 1.0)

    def draw(self, draws: Draws, symbols: int) -> Tensor:
        """Complex gains [frames, symbols, 2]."""
        if self.doppler is not None:
            return clarke_gains(draws, self.doppler, symbols)
        held = min(self.block_length or symbols, symbols) if self.kind == "block" else 1
        shape = (-(-symbols // held), 2)
        gains = draws.normal("scatter", *shape)
        if self.scattered < 1:
            phase = 2 * math.pi * draws.uniform("line of sight", *shape)
            direct = torch.complex(phase.cos(), phase.sin())
            gains = math.sqrt(self.scattered) * gains + math.sqrt(1 - self.scattered) * direct
        return gains if held == 1 else gains.repeat_interleave(held, dim=1).narrow(1, 0, symbols)
