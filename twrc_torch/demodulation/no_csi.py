"""The exact likelihood when only the statistics of the gains are known."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from twrc_torch._checks import from_numpy
from twrc_torch.channels.fading import Fading
from twrc_torch.channels.two_source import TwoSourceChannel
from twrc_torch.demodulation.observation import as_received, root_of
from twrc_torch.demodulation.rings import log_ring, log_two_rings
from twrc_torch.demodulation.tones import ToneLikelihood
from twrc_torch.kernels import backends, likelihood_ops


class NoCSILikelihood(ToneLikelihood):
    """Matched to Rayleigh, Rician or unit-amplitude fading with the given mean energies.

    For block and Clarke fading it treats each symbol alone, as Rayleigh.
    """

    def __init__(
        self,
        energy: Sequence[float] | Tensor = (1.0, 1.0),
        fading: str = "rayleigh",
        *,
        rician_factor: float = 10.0,
        backend: str = "auto",
    ) -> None:
        super().__init__(energy, backend=backend)
        self.scattered = Fading(
            "rayleigh" if fading == "clarke" else fading, rician_factor
        ).scattered

    @property
    def has_one_kernel(self) -> bool:
        """Whether one kernel can go from y to the XOR classes."""
        return type(self) is NoCSILikelihood and self.scattered == 1

    def xor_classes(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        n0 = from_numpy(n0)
        if self.has_one_kernel and not isinstance(n0, Tensor):
            checked = as_received(y, self.energy.dtype)
            if path := backends.inference_kernels(self.backend, checked.real, self.energy):
                energy = self.energy.to(checked.real)
                return likelihood_ops.rayleigh_classes(checked, energy, n0, path)
        return super().xor_classes(y, n0, gains)

    def tone_densities(
        self, y: Tensor, power: Tensor, n0: Tensor, gains: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        first, second = (energy / n0 for energy in self.energy.to(power).unbind())
        return (
            log_faded_tone(power, [first], self.scattered, self.backend),
            log_faded_tone(power, [second], self.scattered, self.backend),
            log_faded_tone(power, [first, second], self.scattered, self.backend),
        )


def statistics_of(channel: TwoSourceChannel | None) -> dict[str, Any]:
    """The arguments that match a likelihood to the channel."""
    if channel is None:
        return {}
    law = {"fading": channel.fading.kind, "rician_factor": channel.fading.rician_factor}
    return {"energy": channel.energy.tolist(), **law}


def log_faded_tone(power: Tensor, snrs: list[Tensor], scattered: float, backend: str) -> Tensor:
    """A tone with one or two signals on it. Their scatter simply adds to the noise."""
    variance = 1 + scattered * sum(snrs[1:], snrs[0])
    if scattered == 1:
        return torch.addcmul(-variance.log(), power, -1 / variance)
    direct = [root_of((1 - scattered) * snr / variance) for snr in snrs]
    magnitude = root_of(power / variance)
    if len(direct) == 1:
        return log_ring(magnitude, direct[0], backend) - variance.log()
    return log_two_rings(magnitude, direct[0], direct[1], backend) - variance.log()
