"""The base of the likelihoods of FSK, in which the tones are independent given (q1, q2)."""

from collections.abc import Sequence

from torch import Tensor

from twrc_torch._parts import follows_input
from twrc_torch.algorithms.likelihood import Densities, power_of, single_table
from twrc_torch.demodulation.analytic import AnalyticLikelihood
from twrc_torch.demodulation.observation import as_gains, as_observation, as_received
from twrc_torch.kernels import stand_ins


class ToneLikelihood(AnalyticLikelihood):
    """A subclass gives `tone_densities`; this class checks the input and builds the table."""

    def tone_densities(self, y: Tensor, power: Tensor, n0: Tensor, gains: Tensor) -> Densities:
        """Those of algorithms/likelihood.py. The gains are given only if it `needs_gains`."""
        raise NotImplementedError

    def forward(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """Returns the table. `n0` is a number, or broadcasts to the axes of y before the tones."""
        if self.terminals == 2:
            return self.pair_table(y, n0, gains)
        if self.needs_gains:
            y = as_received(y, self.energy.dtype)
            gains = as_gains(gains, y, "a terminal with CSI", terminals=1)
        return self.first_alone(y, n0, gains)

    @follows_input
    def pair_table(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """The log-likelihood [..., M, M] of (q1, q2)."""
        return stand_ins.pair_table(self.backend, *self._terms(y, n0, gains))

    @follows_input
    def xor_classes(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """The log-likelihood [..., M] of q1 xor q2, without ever holding a large table."""
        return stand_ins.xor_classes_of_tones(self.backend, *self._terms(y, n0, gains))

    @follows_input
    def first_alone(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """The log-likelihood [..., M] of q1 when the second terminal is silent."""
        return single_table(*self._terms(y, n0, gains)[:2])

    def _terms(self, y: Tensor, n0: float | Tensor, gains: Tensor | None) -> Sequence[Tensor]:
        y, n0 = as_observation(y, n0, self.energy.dtype)
        gains = as_gains(gains, y, "a likelihood with CSI") if self.needs_gains else None
        power = power_of(y) / n0
        densities = self.tone_densities(y, power, n0, gains)  # type: ignore[arg-type]
        return [power, *(density.to(power.dtype).expand_as(power) for density in densities)]
