"""The likelihoods for known amplitudes and unknown phases."""

import functools

from torch import Tensor

from twrc_torch.algorithms.likelihood import Densities, amplitude_densities, power_of, root_of
from twrc_torch.demodulation.tones import ToneLikelihood
from twrc_torch.kernels import stand_ins


class AmplitudeLikelihood(ToneLikelihood):
    """Exact: on a shared tone it averages over the phase difference. Uses only the gains' sizes."""

    needs_gains = is_exact = True

    def tone_densities(self, y: Tensor, power: Tensor, n0: Tensor, gains: Tensor) -> Densities:
        a1, a2 = root_of(power_of(gains) / n0).split(1, dim=-1)
        phasors = functools.partial(stand_ins.phasors, self.backend)
        return amplitude_densities(power, a1, a2, self.is_exact, phasors)


class ApproximateAmplitudeLikelihood(AmplitudeLikelihood):
    """The paper's receiver with CSI: a shared tone is taken to have amplitude √(α1² + α2²)."""

    is_exact = False
