"""The optimal likelihood for Rayleigh fading with known carrier offsets and burst statistics."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from twrc_torch._allowed import check_terminals
from twrc_torch._checks import check_energy
from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.channels.impairments import Impairments, leakage
from twrc_torch.demodulation.observation import as_observation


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

    >>> import torch
    >>> from twrc_torch import Impairments, OracleLikelihood
    >>> oracle = OracleLikelihood(Impairments(frequency_offset=(0.2, -0.2)))
    >>> oracle(torch.ones(50, 4, dtype=torch.complex64), 0.1).shape
    torch.Size([50, 4, 4])
    """

    terminals = 2
    energy: Tensor

    def __init__(
        self, impairments: Impairments, energy: Sequence[float] = (1.0, 1.0), *, terminals: int = 2
    ) -> None:
        super().__init__()
        for name in ("timing_offset", "offset_spread"):
            if value := getattr(impairments, name):
                raise ValueError(f"the oracle needs {name} 0, got {value}")
        check_energy(energy)
        self.impairments, self.terminals = impairments, check_terminals(terminals)
        energy = energy if terminals == 2 else (energy[0], 0.0)
        self.register_buffer("energy", torch.tensor([float(e) for e in energy]))

    def forward(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """Log-likelihoods [..., M, M], up to a constant per symbol."""
        wide = torch.float64 in (self.energy.dtype, y.real.dtype)
        y, n0 = as_observation(y, n0, torch.float64)  # at high SNR large terms nearly cancel
        first, second = (
            leakage(n0.new_full((), offset), y.shape[-1]) * energy.double().sqrt()
            for offset, energy in zip(self.impairments.frequency_offset, self.energy, strict=True)
        )
        hit = self.impairments.burst_probability
        parts = [
            _log_gaussian(y, first, second, n0.unsqueeze(-1) * ratio) + math.log(share)
            for share, ratio in ((1 - hit, 1.0), (hit, self.impairments.burst_ratio))
            if share
        ]
        table = parts[0] if len(parts) == 1 else torch.logaddexp(*parts)
        table = table - table.detach().amax((-2, -1), keepdim=True)
        table = table if self.terminals == 2 else table.select(-1, 0)
        return table if wide else table.float()


def _log_gaussian(y: Tensor, first: Tensor, second: Tensor, n0: Tensor) -> Tensor:
    """For covariance N0 I + a aᴴ + b bᴴ, with a and b rows of `first` and `second`.

    Woodbury's identity leaves a 2 x 2 matrix, N0 I + [a b]ᴴ [a b], to invert for each pair.
    """
    on_first, on_second = (y @ first.mH).unsqueeze(-1), (y @ second.mH).unsqueeze(-2)
    top, bottom = n0 + power_of(first).sum(-1, keepdim=True), n0 + power_of(second).sum(-1)
    overlap = first.conj() @ second.mT
    determinant = top * bottom - power_of(overlap.resolve_conj())
    explained = (
        bottom * power_of(on_first)
        + top * power_of(on_second)
        - 2 * (on_first.conj() * overlap * on_second).real
    ) / determinant
    unexplained = power_of(y).sum(-1, keepdim=True).unsqueeze(-1) - explained
    return -unexplained / n0 - (determinant.log() + (y.shape[-1] - 2) * n0.log())
