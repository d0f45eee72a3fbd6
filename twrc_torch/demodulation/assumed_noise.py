"""A likelihood that assumes more noise than there is: the usual defence against a wrong model."""

from torch import Tensor, nn


class AssumedNoise(nn.Module):
    def __init__(self, likelihood: nn.Module, scale: float) -> None:
        super().__init__()
        self.likelihood, self.scale = likelihood, scale

    @property
    def takes_priors(self) -> bool:
        return getattr(self.likelihood, "takes_priors", False)

    def forward(
        self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None, *prior: Tensor
    ) -> Tensor:
        return self.likelihood(y, n0 * self.scale, gains, *prior)
