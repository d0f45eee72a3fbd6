"""What the analytic likelihoods share, whether of tones or of any constellation."""

from torch import Tensor, nn

from twrc_torch._continuous import Pair, hold_energy
from twrc_torch.kernels import backends, stand_ins
from twrc_torch.modulation.signature import Signable


class AnalyticLikelihood(Signable, nn.Module):
    """Maps y [..., D] to log-likelihoods [..., M, M] over (q1, q2), up to a constant per symbol.

    With `terminals` set to 1 the gains are [..., 1], and the table is [..., M].
    """

    needs_gains = minds_signs = False
    terminals = 2
    energy: Tensor

    def __init__(self, energy: Pair = (1.0, 1.0), *, backend: str = "auto") -> None:
        super().__init__()
        hold_energy(self, energy)
        self.backend = backends.check_backend(backend)

    def xor_classes(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        """The log-likelihood [..., M] of q1 xor q2."""
        return stand_ins.xor_classes(self.backend, self.forward(y, n0, gains))
