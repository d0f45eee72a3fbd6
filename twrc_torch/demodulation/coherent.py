"""The likelihood for completely known gains."""

from torch import Tensor

from twrc_torch.algorithms.likelihood import Densities, coherent_densities
from twrc_torch.demodulation.tones import ToneLikelihood


class CoherentLikelihood(ToneLikelihood):
    """Each occupied tone is Gaussian about the sum of the complex gains on it."""

    needs_gains = minds_signs = True

    def tone_densities(self, y: Tensor, power: Tensor, n0: Tensor, gains: Tensor) -> Densities:
        if not gains.is_complex():
            raise TypeError(f"csi 'full' needs complex gains, got {gains.dtype}")
        return coherent_densities(y, n0, *self.with_signs(gains).split(1, dim=-1))
