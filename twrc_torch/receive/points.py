"""Exact likelihoods of signals that are not orthogonal: a constellation, or FSK with offsets."""

from typing import Any

import torch
from torch import Tensor

from twrc_torch._allowed import check_rules, check_terminals
from twrc_torch._checks import check_energy, check_length, is_tracked, modules_in
from twrc_torch._torch_internals import follows_input
from twrc_torch.algorithms.constellation import rayleigh_table
from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.channel.continuous import (
    Pair,
    check_smooth,
    current,
    energy_of,
    hold,
    hold_energy,
    is_used,
    number_of,
)
from twrc_torch.channel.impairments import Impairments
from twrc_torch.channel.model import Modelled, SignalModel
from twrc_torch.kernels import stand_ins
from twrc_torch.receive.tones import AnalyticLikelihood, as_gains, as_observation, steady_gains
from twrc_torch.transmit.constellations import Constellation, other_than_fsk

_MOST_SNR = 1e6  # in float32, whose rounding of |y|² / N0 would otherwise drown the table


class ConstellationLikelihood(AnalyticLikelihood):
    """With known gains, or with no CSI in Rayleigh fading, or on the channel whose gains are 1."""

    constellation: Any

    def __init__(self, csi: str, model: SignalModel, *, backend: str) -> None:
        super().__init__(model.energy, backend=backend)
        check_rules({"constellation": "other than FSK", "csi": csi, "channel": model.fading.kind})
        self.constellation, self.csi, self.needs_gains = model.constellation, csi, csi == "full"
        self.is_coherent = csi == "full" or model.fading.kind == "awgn"

    @property
    def minds_signs(self) -> bool:  # type: ignore[override]
        return self.is_coherent

    @follows_input
    def forward(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """Returns the table. `n0` is a number, or broadcasts to the axes of y before the last."""
        energy = energy_of(self)
        check_length("y", y, self.constellation.dimensions)
        precision = torch.promote_types(energy.dtype, self.constellation.table.real.dtype)
        y, n0 = as_observation(y, n0, precision, of_tones=False)
        first, second = self.signal_model.responses(y)
        # Each energy is a number or, for the frames of a file, [frames, 1, 1].
        energy = torch.cat([x.to(n0).expand(*y.shape[:-1], 1) for x in energy.unbind()], dim=-1)
        if self.is_coherent:
            gains = self._gains(y, gains, energy) * n0.rsqrt()
            table = stand_ins.coherent_table(self.backend, y * n0.rsqrt(), gains, first, second)
        else:
            if n0.dtype == torch.float32:
                n0 = n0.maximum(energy.amax(-1, keepdim=True) / _MOST_SNR)
            z, snr = y * n0.rsqrt(), energy / n0
            table = stand_ins.rayleigh_table(self.backend, z, snr, first, second)
        return table if self.terminals == 2 else table.squeeze(-1)

    def _gains(self, y: Tensor, gains: Tensor | None, energy: Tensor) -> Tensor:
        if not self.needs_gains:
            gains = steady_gains(energy[..., : self.terminals])
        gains = as_gains(gains, y, "a likelihood with CSI", self.terminals)
        if not gains.is_complex():
            raise TypeError(f"csi 'full' needs complex gains, got {gains.dtype}")
        return self.with_signs(gains)


def dimensions_for(likelihood: object, order: int) -> int:
    """The last axis of the y that a stock likelihood takes."""
    sizes = (getattr(part, "dimensions", None) for part in modules_in(likelihood))
    return next(filter(None, sizes), order)


class OracleLikelihood(Modelled):
    """The best likelihood for Rayleigh fading with known carrier offsets and bursts, and no CSI.

    It maps y [..., M] and N0 to log-likelihoods [..., M, M]. If a and b are what the two tones put
    into the M filters, then y is Gaussian::

        y ~ CN(0, N0 I + E1 a aᴴ + E2 b bᴴ)

    With bursts it is a mixture of two of those. The oracle knows how often bursts come, but not
    which symbols they hit.

    Args:
        impairments: the channel's. Their `timing_offset` and `offset_spread` must be 0.
        energy: each terminal's mean energy.
        terminals: with 1, only the first terminal sends, and the table is [..., M].
        constellation: what the terminals send, if not FSK. Then y is [..., D].

    >>> import torch
    >>> from twrc_torch import Impairments, OracleLikelihood
    >>> oracle = OracleLikelihood(Impairments(frequency_offset=(0.2, -0.2)))
    >>> oracle(torch.ones(50, 4, dtype=torch.complex64), 0.1).shape
    torch.Size([50, 4, 4])
    """

    energy: Tensor

    def __init__(
        self,
        impairments: Impairments,
        energy: Pair = (1.0, 1.0),
        *,
        terminals: int = 2,
        constellation: Constellation | None = None,
    ) -> None:
        super().__init__()
        for name in ("timing_offset", "offset_spread"):
            if number_of(value := getattr(impairments, name)) or is_tracked(value):
                raise ValueError(f"the oracle needs {name} 0, got {value}")
        check_energy(energy)
        self.impairments, self.terminals = impairments, check_terminals(terminals)
        hold(self, vars(impairments))
        if not is_tracked(energy):
            energy = [number_of(energy[0]), number_of(energy[1]) if terminals == 2 else 0.0]
        hold_energy(self, energy)
        if other_than_fsk(constellation):
            self.constellation = constellation

    @follows_input
    def forward(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """Log-likelihoods [..., M, M], up to a constant per symbol."""
        wide = torch.float64 in (self.energy.dtype, y.real.dtype)
        given = current(self, self.impairments)
        model = self.signal_model._replace(impairments=given)
        # At high SNR large terms nearly cancel, and bursts need the constant of each density.
        y, n0 = as_observation(y, n0, torch.float64, of_tones=model.is_fsk)
        check_length("y", y, model.dimensions(y.shape[-1]))
        first, second = model.responses(y)

        def log_density(n0: Tensor) -> Tensor:
            z = y * n0.rsqrt()
            constant = power_of(z).sum(-1, keepdim=True) + y.shape[-1] * n0.log()
            return rayleigh_table(z, energy_of(self) / n0, first, second) - constant.unsqueeze(-1)

        hit = given.burst_probability
        check_smooth("burst_probability", hit, 0, 1)
        parts = [
            log_density(n0 * ratio) + (n0.new_zeros(()) + share).log()
            for share, ratio in ((1 - hit, 1.0), (hit, given.burst_ratio))
            if is_used(share)
        ]
        table = parts[0] if len(parts) == 1 else torch.logaddexp(*parts)
        table = table - table.detach().amax((-2, -1), keepdim=True)
        table = table if self.terminals == 2 else table.squeeze(-1)
        return table if wide else table.float()
