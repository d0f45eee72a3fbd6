"""The exact likelihood when only the statistics of the gains are known."""

import functools
from typing import Any

from torch import Tensor

from twrc_torch._checks import from_numpy
from twrc_torch._continuous import (
    Continuous,
    Pair,
    check_smooth,
    current,
    energy_of,
    given_energy,
    hold,
    is_tracked,
    number_of,
)
from twrc_torch._parts import follows_input
from twrc_torch.algorithms.likelihood import (
    Densities,
    coherent_densities,
    no_csi_densities,
    rician_densities,
)
from twrc_torch.channels.fading import Fading
from twrc_torch.channels.two_source import TwoSourceChannel
from twrc_torch.demodulation.observation import as_received
from twrc_torch.demodulation.points import steady_gains
from twrc_torch.demodulation.tones import ToneLikelihood
from twrc_torch.kernels import likelihood_ops, stand_ins
from twrc_torch.modulation.signature import signs_for


class NoCSILikelihood(ToneLikelihood):
    """Matched to Rayleigh, Rician or unit-amplitude fading with the given mean energies.

    For block and Clarke fading it treats each symbol alone, as Rayleigh. On the channel "awgn"
    the statistics leave nothing unknown, and it is coherent.
    """

    def __init__(
        self,
        energy: Pair = (1.0, 1.0),
        fading: str = "rayleigh",
        *,
        rician_factor: Continuous = 10.0,
        backend: str = "auto",
    ) -> None:
        super().__init__(energy, backend=backend)
        law = Fading("rayleigh" if fading == "clarke" else fading, rician_factor)
        if fading == "awgn" or (fading == "rician" and is_tracked(rician_factor)):
            self.law = law
            hold(self, vars(law))
        else:
            self.scattered = number_of(law.scattered)  # which says all of the law

    @property
    def minds_signs(self) -> bool:  # type: ignore[override]
        return hasattr(self, "law") and self.law.kind == "awgn"

    @property
    def _is_rayleigh(self) -> bool:
        return not hasattr(self, "law") and self.scattered == 1

    @property
    def has_one_kernel(self) -> bool:
        """Whether one kernel can go from y to the table, or to the XOR classes."""
        return type(self) is NoCSILikelihood and self._is_rayleigh

    @follows_input
    def pair_table(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        table = self._by_one_kernel(y, n0, is_table=True)
        return super().pair_table(y, n0, gains) if table is None else table

    @follows_input
    def xor_classes(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        classes = self._by_one_kernel(y, n0, is_table=False)
        return super().xor_classes(y, n0, gains) if classes is None else classes

    def _by_one_kernel(self, y: Tensor, n0: float | Tensor, is_table: bool) -> Tensor | None:
        n0, energy = from_numpy(n0), energy_of(self)
        if not self.has_one_kernel or isinstance(n0, Tensor) or energy.dim() > 1:
            return None
        y = as_received(y, self.energy.dtype)
        chosen = stand_ins.kernels_for(self.backend, y.detach(), energy)  # it has the gradient of y
        return (
            likelihood_ops.rayleigh(y, energy.to(y.real), n0, is_table, chosen) if chosen else None
        )

    def tone_densities(self, y: Tensor, power: Tensor, n0: Tensor, gains: Tensor) -> Densities:
        energy = energy_of(self).to(power)
        if self._is_rayleigh:
            return no_csi_densities(power, *(x / n0 for x in energy.unbind()))
        first, second = energy[0], energy[self.terminals - 1]  # a silent one plays no part
        law = current(self, self.law) if hasattr(self, "law") else None
        if law and law.kind == "awgn":
            signs = signs_for(y) if self.signature else 1
            return coherent_densities(y, n0, steady_gains(first), steady_gains(second) * signs)
        check_smooth("energy", energy[: self.terminals], 0)
        scattered = law.scattered if law else self.scattered
        phasors = functools.partial(stand_ins.phasors, self.backend)
        return rician_densities(power, first / n0, second / n0, scattered, phasors)


def statistics_of(channel: TwoSourceChannel | None) -> dict[str, Any]:
    """The arguments that match a likelihood to the channel, and share its tensors."""
    if channel is None:
        return {}
    factor = channel.fading.rician_factor
    factor = getattr(channel, "rician_factor", factor) if is_tracked(factor) else factor
    return {"energy": given_energy(channel), "fading": channel.fading.kind, "rician_factor": factor}
