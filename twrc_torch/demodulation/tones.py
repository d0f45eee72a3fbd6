"""The base of the analytic likelihoods, in which the tones are independent given (q1, q2)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from twrc_torch._checks import check_energy
from twrc_torch.demodulation.observation import as_gains, as_observation, as_received, power_of
from twrc_torch.demodulation.somap import xor_classes
from twrc_torch.kernels import backends, likelihood_ops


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

    def tone_densities(
        self, y: Tensor, power: Tensor, n0: Tensor, gains: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Log of π N0 times the density of each tone [..., M], if it holds the first terminal
        alone, the second alone, and both. `power` is |y|² / N0, so an empty tone has -power.
        """
        raise NotImplementedError

    def forward(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        if self.terminals == 1:
            if self.needs_gains:
                y = as_received(y, self.energy.dtype)
                gains = as_gains(gains, y, "a terminal with CSI", terminals=1)
            return self.first_alone(y, n0, gains)
        return self._table(self._terms(y, n0, gains))

    def xor_classes(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """The log-likelihood [..., M] of q1 xor q2, without ever holding a large table."""
        terms = self._terms(y, n0, gains)
        if path := backends.inference_kernels(self.backend, *terms):
            return likelihood_ops.tones_to_classes(*terms, path)
        order = y.shape[-1]
        entries = 2**22 if y.device.type == "cpu" else 2**25
        pieces = (term.reshape(-1, order).split(entries // order**2) for term in terms)
        folded = [xor_classes(self._table(piece), "torch") for piece in zip(*pieces, strict=True)]
        return torch.cat(folded).view(y.shape)

    def first_alone(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """The log-likelihood [..., M] of q1 when the second terminal is silent."""
        power, first, *_ = self._terms(y, n0, gains)
        return (power - power.detach().amax(-1, keepdim=True)) + first

    def _terms(self, y: Tensor, n0: float | Tensor, gains: Tensor | None) -> Sequence[Tensor]:
        y, n0 = as_observation(y, n0, self.energy.dtype)
        gains = as_gains(gains, y, "a likelihood with CSI") if self.needs_gains else None
        power = power_of(y) / n0
        densities = self.tone_densities(y, power, n0, gains)
        return [power, *(density.to(power.dtype).expand_as(power) for density in densities)]

    def _table(self, terms: Sequence[Tensor]) -> Tensor:
        if path := backends.inference_kernels(self.backend, *terms):
            return likelihood_ops.tones_to_table(*terms, path)
        power, first, second, shared = terms
        # Each entry leaves the power of its empty tones unexplained. Counting that from the two
        # strongest tones keeps the likely entries small, and so precise in float32 at any SNR.
        largest, runner_up = power.detach().topk(2).values.split(1, dim=-1)
        rows, columns = power.unsqueeze(-1), power.unsqueeze(-2)
        row_is_larger = rows >= columns
        explained = (torch.where(row_is_larger, rows, columns) - largest.unsqueeze(-1)) + (
            torch.where(row_is_larger, columns, rows) - runner_up.unsqueeze(-1)
        )
        apart = explained + (first.unsqueeze(-1) + second.unsqueeze(-2))
        together = ((power - largest) - runner_up) + shared
        diagonal = torch.eye(power.shape[-1], dtype=torch.bool, device=power.device)
        return torch.where(diagonal, together.unsqueeze(-1), apart)
