"""The multiple-access channel from two terminals to the relay."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from twrc_torch._allowed import bits_per_symbol
from twrc_torch._checks import (
    as_noise_density,
    check_energy,
    check_indices,
    check_noise_density,
    from_numpy,
)
from twrc_torch._randomness import KERNEL_GRAIN, Draws
from twrc_torch.channels.fading import Fading
from twrc_torch.channels.impairments import Impairments
from twrc_torch.kernels import backends
from twrc_torch.kernels.launch import Rows, launch


class TwoSourceChannel(nn.Module):
    """Two FSK signals, faded independently, summed in noise and seen by M matched filters.

    This is the paper's equation (3). For the tones q1 and q2, with unit vectors e::

        y = h1 e[q1] + h2 e[q2] + n,   n ~ CN(0, N0 I)

    Args:
        order: M.
        fading: "rayleigh", "block", "clarke", "rician" or "unit" (amplitude 1, random phase).
        energy: the mean symbol energy received from each terminal.
        rician_factor: line-of-sight power over scattered power, for "rician".
        block_length: symbols that share a gain, for "block". Default: the frame.
        doppler: cycles a symbol, for "clarke"; 0 is a static channel.
        impairments: offsets, phase noise, bursts, and errors in the reported gains. With "clarke",
            a carrier offset also turns the gain from one symbol to the next.
        backend: "auto", "torch", "cpu" or "gpu".

    >>> import torch
    >>> from twrc_torch import TwoSourceChannel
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
        doppler: float | None = None,
        impairments: Impairments | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        bits_per_symbol(order)
        check_energy(energy)
        self.order, self.backend = order, backends.check_backend(backend)
        self.fading = Fading(fading, rician_factor, block_length, doppler)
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
        alone, n0 = second is None, from_numpy(n0)
        second = first if second is None else second
        check_indices("the first terminal's tones", first, self.order)
        check_indices("the second terminal's tones", second, self.order)
        if first.shape != second.shape or first.shape[-1] == 0:
            raise ValueError(
                "both terminals' tones must have one shape [..., symbols ≥ 1], "
                f"got {list(first.shape)} and {list(second.shape)}"
            )
        shape, symbols = first.shape, first.shape[-1]
        tones = [x.long().reshape(-1, symbols) for x in ([first] if alone else [first, second])]
        draws = Draws.of(generator, len(tones[0]), first.device, self.backend)
        fading = self.draw_fading(draws, symbols)
        energy = nn.functional.pad(self.energy[:1], (0, 1)) if alone else self.energy
        if not isinstance(n0, Tensor) and (backend := self._kernels(draws)):
            check_noise_density(n0, torch.float32)
            y, gains = self._superpose_fused(backend, tones, fading, n0, draws)
        else:
            density = as_noise_density(n0, self.energy, shape)
            density = density.expand(shape).reshape(-1, symbols, 1) if density.dim() else density
            y, gains = self._superpose(tones, fading, energy, density, draws)
        gains = self.impairments.reported(gains, energy, draws).view(*shape, 2)
        return y.view(*shape, self.order), gains[..., :1] if alone else gains

    def draw_fading(self, draws: Draws, symbols: int) -> Tensor:
        """Gains [frames, symbols, 2] of unit mean power."""
        fading = self.fading.draw(draws, symbols)
        return self.impairments.turned(fading, draws, by_offsets=self.fading.kind == "clarke")

    def _superpose(
        self, tones: list[Tensor], fading: Tensor, energy: Tensor, n0: Tensor, draws: Draws
    ) -> tuple[Tensor, Tensor]:
        symbols = fading.shape[1]
        dtype = torch.complex128 if energy.dtype == torch.float64 else torch.complex64
        gains = fading.to(dtype) * energy.sqrt().expand(symbols, 2).to(dtype)
        deviation = self.impairments.noise_density(n0, draws, symbols).sqrt()
        noise = draws.normal("noise", symbols, self.order).to(dtype) * deviation
        both = torch.stack([tones[0], tones[-1]], dim=1).mT
        return self.impairments.add_signals(noise, both, gains, draws), gains

    def _kernels(self, draws: Draws) -> str | None:
        """The kernel has white noise, and each signal on its own tone."""
        given = self.impairments
        if type(given) is not Impairments or given.has_offsets or given.burst_probability:
            return None
        if torch.compiler.is_compiling() or self.energy.shape != (2,):
            return None
        if self.energy.dtype != torch.float32 or self.energy.requires_grad:
            return None
        return backends.kernels_on(draws.backend, draws.device)

    def _superpose_fused(
        self, backend: str, tones: list[Tensor], fading: Tensor, n0: float, draws: Draws
    ) -> tuple[Tensor, Tensor]:
        frames, symbols = tones[0].shape
        if len(draws.frames) != frames:
            raise ValueError(f"the draws are for {len(draws.frames)} frames, got {frames}")
        y, gains = fading.new_empty(frames, symbols, self.order), fading.new_empty(fading.shape)
        launch(
            backend,
            "superpose",
            Rows(tones[0]),
            Rows(tones[1] if len(tones) > 1 else None),
            fading,
            self.energy,
            y,
            gains,
            float(n0),
            *draws.origin("noise"),
            symbols,
            bits_per_symbol(self.order),
            items=y.numel(),
            grain=KERNEL_GRAIN,
        )
        return y, gains
