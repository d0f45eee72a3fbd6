"""The likelihood for completely known gains."""

from torch import Tensor

from twrc_torch.demodulation.observation import power_of
from twrc_torch.demodulation.tones import ToneLikelihood


class CoherentLikelihood(ToneLikelihood):
    """Each occupied tone is Gaussian about the sum of the complex gains on it."""

    needs_gains = True

    def tone_densities(
        self, y: Tensor, power: Tensor, n0: Tensor, gains: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        assert gains is not None
        if not gains.is_complex():
            raise TypeError(f"csi 'full' needs complex gains, got {gains.dtype}")
        first, second = gains.split(1, dim=-1)
        return (
            power_of(y - first) / -n0,
            power_of(y - second) / -n0,
            power_of(y - (first + second)) / -n0,
        )
