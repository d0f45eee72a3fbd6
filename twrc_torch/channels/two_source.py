"""The multiple-access channel from two terminals to the relay."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from twrc_torch._checks import as_noise_density, bits_per_symbol, check_energy, check_indices
from twrc_torch._randomness import Draws
from twrc_torch.channels.fading import Fading
from twrc_torch.channels.impairments import Impairments
from twrc_torch.kernels import backends


class TwoSourceChannel(nn.Module):
    """Two FSK signals, faded independently, summed in noise and seen by M matched filters.

    Args:
        order: M.
        fading: "rayleigh", "block", "rician" or "unit" (amplitude 1, random phase).
        energy: the mean symbol energy received from each terminal.
        rician_factor: line-of-sight power over scattered power, for "rician".
        block_length: symbols that share a gain, for "block". Default: the frame.
        impairments: carrier and timing offsets, bursts, and errors in the reported gains.

    >>> tones = torch.zeros(5, 100, dtype=torch.long)
    >>> y, gains = TwoSourceChannel(4)(tones, tones, n0=0.1, generator=0)
    >>> y.shape, gains.shape
    (torch.Size([5, 100, 4]), torch.Size([5, 100, 2]))
    """

    energy: Tensor

    def __init__(
        self,
        order: int,
        fading: str = "rayleigh",
        *,
        energy: Sequence[float] = (1.0, 1.0),
        rician_factor: float = 10.0,
        block_length: int | None = None,
        impairments: Impairments | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        bits_per_symbol(order)
        check_energy(energy)
        self.order, self.backend = order, backends.check_backend(backend)
        self.fading = Fading(fading, rician_factor, block_length)
        self.impairments = impairments or Impairments()
        self.register_buffer("energy", torch.tensor([float(e) for e in energy]))

    def forward(
        self,
        first: Tensor,
        second: Tensor | None,
        n0: float | Tensor,
        generator: torch.Generator | int | Draws,
    ) -> tuple[Tensor, Tensor]:
        """Tones [..., symbols] of each terminal to y [..., symbols, M] and gains [..., symbols, 2].

        `n0` is a number or broadcasts to [..., symbols]; `generator` may also be a seed. If
        `second` is None that terminal is silent, and the gains are [..., symbols, 1].
        """
        alone = second is None
        second = first if second is None else second
        check_indices("the first terminal's tones", first, self.order)
        check_indices("the second terminal's tones", second, self.order)
        if first.shape != second.shape or first.shape[-1] == 0:
            raise ValueError(
                "both terminals' tones must have one shape [..., symbols ≥ 1], "
                f"got {list(first.shape)} and {list(second.shape)}"
            )
        symbols = first.shape[-1]
        tones = torch.stack([first, second], dim=-2).long().reshape(-1, 2, symbols).mT
        draws = Draws.of(generator, len(tones), tones.device, self.backend)
        noise_density = as_noise_density(n0, self.energy, first.shape)
        if noise_density.dim():
            noise_density = noise_density.expand(first.shape).reshape(-1, symbols, 1)

        dtype = torch.complex128 if self.energy.dtype == torch.float64 else torch.complex64
        energy = nn.functional.pad(self.energy[:1], (0, 1)) if alone else self.energy
        amplitudes = energy.sqrt().expand(symbols, 2).to(dtype)
        gains = self.fading.draw(draws, symbols).to(dtype).mul_(amplitudes)
        deviation = self.impairments.noise_density(noise_density, draws, symbols).sqrt()
        noise = draws.normal("noise", symbols, self.order).to(dtype).mul_(deviation)
        y = self.impairments.add_signals(noise, tones, gains, draws)
        gains = self.impairments.reported(gains, energy, draws).view(*first.shape, 2)
        return y.view(*first.shape, self.order), gains[..., :1] if alone else gains
