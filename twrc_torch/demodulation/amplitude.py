"""Likelihoods for known amplitudes and unknown phases."""

from torch import Tensor

from twrc_torch.demodulation.observation import power_of, root_of
from twrc_torch.demodulation.rings import log_ring, log_two_rings
from twrc_torch.demodulation.tones import ToneLikelihood


class AmplitudeLikelihood(ToneLikelihood):
    """Exact: on a shared tone it averages over the phase difference. Uses only |gains|."""

    needs_gains = True

    def tone_densities(
        self, y: Tensor, power: Tensor, n0: Tensor, gains: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        assert gains is not None
        magnitude = root_of(power)
        first, second = root_of(power_of(gains) / n0).split(1, dim=-1)
        return (
            log_ring(magnitude, first, self.backend),
            log_ring(magnitude, second, self.backend),
            self._shared(magnitude, first, second),
        )

    def _shared(self, magnitude: Tensor, first: Tensor, second: Tensor) -> Tensor:
        return log_two_rings(magnitude, first, second, self.backend)


class ApproximateAmplitudeLikelihood(AmplitudeLikelihood):
    """The paper's receiver with CSI: a shared tone is taken to have amplitude √(α1² + α2²)."""

    def _shared(self, magnitude: Tensor, first: Tensor, second: Tensor) -> Tensor:
        return log_ring(magnitude, root_of(first**2 + second**2), self.backend)
