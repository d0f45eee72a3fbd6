"""The optimal likelihood for Rayleigh fading with known carrier offsets and burst statistics."""

import torch
from torch import Tensor, nn

from twrc_torch._allowed import check_terminals
from twrc_torch._checks import check_energy, check_length
from twrc_torch._continuous import (
    Pair,
    check_smooth,
    current,
    energy_of,
    hold,
    hold_energy,
    is_tracked,
    is_used,
    number_of,
)
from twrc_torch._parts import follows_input
from twrc_torch.algorithms.constellation import rayleigh_table
from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.channels.impairments import Impairments, leakage
from twrc_torch.demodulation.observation import as_observation
from twrc_torch.demodulation.points import other_than_fsk
from twrc_torch.modulation.constellation import Constellation


class OracleLikelihood(nn.Module):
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

    terminals = 2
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
        wide, given = (
            torch.float64 in (self.energy.dtype, y.real.dtype),
            current(self, self.impairments),
        )
        constellation = getattr(self, "constellation", None)
        # At high SNR large terms nearly cancel, and bursts need the constant of each density.
        y, n0 = as_observation(y, n0, torch.float64, of_tones=constellation is None)
        first, second = (leakage(n0.new_zeros(()) + x, y.shape[-1]) for x in given.frequency_offset)
        if constellation is not None:
            check_length("y", y, constellation.dimensions)
            first, second = constellation.points.to(y) @ torch.stack([first, second])
        second = second if self.terminals == 2 else torch.zeros_like(second[:1])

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
