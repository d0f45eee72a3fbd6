"""The base of the analytic likelihoods, in which the tones are independent given (q1, q2)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from twrc_torch._checks import check_energy
from twrc_torch.algorithms.likelihood import Densities, power_of, single_table
from twrc_torch.demodulation.observation import as_gains, as_observation, as_received
from twrc_torch.kernels import backends, stand_ins


class ToneLikelihood(nn.Module):
    """Maps y [..., M] to log-likelihoods [..., M, M] over (q1, q2), up to a constant per symbol.

    A subclass gives `tone_densities`; this class checks the input and builds the table. With
    `terminals` set to 1 the gains are [..., 1], and the table is [..., M].
    """

    needs_gains = False
    terminals = 2
    energy: Tensor

    def __init__(
        self, energy: Sequence[float] | Tensor = (1.0, 1.0), *, backend: str = "auto"
    ) -> None:
        super().__init__()
        check_energy(energy)
        if not isinstance(energy, Tensor):
            energy = torch.tensor([float(e) for e in energy])
        self.register_buffer("energy", energy)
        self.backend = backends.check_backend(backend)

    def tone_densities(self, y: Tensor, power: Tensor, n0: Tensor, gains: Tensor) -> Densities:
        """Those of algorithms/likelihood.py. The gains are given only if it `needs_gains`."""
        raise NotImplementedError

    def forward(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """Returns the table. `n0` is a number, or broadcasts to the axes of y before the tones."""
        if self.terminals == 2:
            return stand_ins.pair_table(self.backend, *self._terms(y, n0, gains))
        if self.needs_gains:
            y = as_received(y, self.energy.dtype)
            gains = as_gains(gains, y, "a terminal with CSI", terminals=1)
        return self.first_alone(y, n0, gains)

    def xor_classes(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """The log-likelihood [..., M] of q1 xor q2, without ever holding a large table."""
        return stand_ins.xor_classes_of_tones(self.backend, *self._terms(y, n0, gains))

    def first_alone(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """The log-likelihood [..., M] of q1 when the second terminal is silent."""
        return single_table(*self._terms(y, n0, gains)[:2])

    def _terms(self, y: Tensor, n0: float | Tensor, gains: Tensor | None) -> Sequence[Tensor]:
        y, n0 = as_observation(y, n0, self.energy.dtype)
        gains = as_gains(gains, y, "a likelihood with CSI") if self.needs_gains else None
        power = power_of(y) / n0
        densities = self.tone_densities(y, power, n0, gains)  # type: ignore[arg-type]
        return [power, *(density.to(power.dtype).expand_as(power) for density in densities)]
