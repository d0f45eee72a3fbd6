"""The exact likelihoods of any constellation."""

import torch
from torch import Tensor, nn

from twrc_torch._checks import check_length
from twrc_torch._continuous import Pair, check_smooth, energy_of
from twrc_torch._parts import follows_input, name_of
from twrc_torch.demodulation.analytic import AnalyticLikelihood
from twrc_torch.demodulation.observation import as_gains, as_observation
from twrc_torch.kernels import stand_ins
from twrc_torch.modulation.constellation import Constellation

_MOST_SNR = 1e6  # in float32, whose rounding of |y|² / N0 would otherwise drown the table
_GAUSSIAN_FADINGS = ("rayleigh", "block", "clarke")


class ConstellationLikelihood(AnalyticLikelihood):
    """With known gains, or with no CSI in Rayleigh fading, or on the channel whose gains are 1."""

    def __init__(
        self, constellation: Constellation, csi: str, energy: Pair, fading: str, *, backend: str
    ) -> None:
        super().__init__(energy, backend=backend)
        check_csi(csi)
        if csi == "none" and fading not in (*_GAUSSIAN_FADINGS, "awgn"):
            raise ValueError(
                f"with csi none, a constellation needs channel {', '.join(_GAUSSIAN_FADINGS)} or "
                f"awgn; got {fading}, whose likelihood has a closed form only for FSK. Give csi "
                "full, or train a likelihood"
            )
        self.constellation, self.csi = constellation, csi
        self.needs_gains, self.is_coherent = csi == "full", csi == "full" or fading == "awgn"

    @property
    def minds_signs(self) -> bool:  # type: ignore[override]
        return self.is_coherent

    @follows_input
    def forward(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """Returns the table. `n0` is a number, or broadcasts to the axes of y before the last."""
        points, energy = self.constellation.points, energy_of(self)
        check_length("y", y, points.shape[-1])
        precision = torch.promote_types(energy.dtype, points.real.dtype)
        y, n0 = as_observation(y, n0, precision, of_tones=False)
        first, second = points.to(y).unbind()
        second = second if self.terminals == 2 else torch.zeros_like(second[:1])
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


def steady_gains(energy: Tensor) -> Tensor:
    """Those of the channel awgn."""
    check_smooth("energy", energy, 0)
    return energy.sqrt() + 0j


def other_than_fsk(constellation: Constellation | None) -> Constellation | None:
    """None stands for FSK, which has faster likelihoods and more of them."""
    if not isinstance(constellation, Constellation | None):
        raise TypeError(
            f"constellation must be a Constellation, got {name_of(constellation)}; for a name or "
            "a file use Constellation.named"
        )
    return None if constellation is None or constellation.is_fsk else constellation


def check_csi(csi: str) -> None:
    if csi not in ("none", "full"):
        reason = "tracks the gains tone by tone" if csi == "blind" else "needs orthogonal tones"
        raise ValueError(
            f"a constellation other than FSK needs csi none or full; got {csi}, whose likelihood "
            f"{reason}"
        )


def constellation_in(likelihood: object) -> Constellation | None:
    """The one that a likelihood holds, at any depth."""
    parts = likelihood.modules() if isinstance(likelihood, nn.Module) else ()
    return next((part for part in parts if isinstance(part, Constellation)), None)


def dimensions_for(likelihood: object, order: int) -> int:
    """The last axis of the y that a stock likelihood takes."""
    parts = likelihood.modules() if isinstance(likelihood, nn.Module) else ()
    return next(filter(None, (getattr(part, "dimensions", None) for part in parts)), order)
