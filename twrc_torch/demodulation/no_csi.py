"""The exact likelihood when only the statistics of the gains are known."""

import functools
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from twrc_torch._checks import from_numpy
from twrc_torch.algorithms.likelihood import Densities, no_csi_densities, rician_densities
from twrc_torch.channels.fading import Fading
from twrc_torch.channels.two_source import TwoSourceChannel
from twrc_torch.demodulation.observation import as_received
from twrc_torch.demodulation.tones import ToneLikelihood
from twrc_torch.kernels import likelihood_ops, stand_ins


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
            if chosen := stand_ins.kernels_for(self.backend, checked, self.energy):
                energy = self.energy.to(checked.real)
                return likelihood_ops.rayleigh_classes(checked, energy, n0, chosen)
        return super().xor_classes(y, n0, gains)

    def tone_densities(self, y: Tensor, power: Tensor, n0: Tensor, gains: Tensor) -> Densities:
        first, second = (energy / n0 for energy in self.energy.to(power).unbind())
        if self.scattered == 1:
            return no_csi_densities(power, first, second)
        phasors = functools.partial(stand_ins.phasors, self.backend)
        return rician_densities(power, first, second, self.scattered, phasors)


def statistics_of(channel: TwoSourceChannel | None) -> dict[str, Any]:
    """The arguments that match a likelihood to the channel."""
    if channel is None:
        return {}
    law = {"fading": channel.fading.kind, "rician_factor": channel.fading.rician_factor}
    return {"energy": channel.energy.tolist(), **law}
