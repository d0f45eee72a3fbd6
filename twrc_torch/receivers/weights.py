"""Trainable weights for each iteration of the unrolled loop."""

import torch
from torch import Tensor, nn

from twrc_torch._allowed import MAX_ITERATIONS, check_integer


class IterationWeights(nn.Module):
    """Scales and damping for a receiver's messages. Untrained, they change nothing.

    Attributes, each with a row for every iteration:
        demapper: scales the SOMAP's output.
        extrinsic: scales the extrinsics of the first and the second constituent decoder.
        damping: the share of its previous extrinsics that a constituent decoder keeps.
        feedback: scales what goes back to the SOMAP.
    """

    def __init__(self, iterations: int) -> None:
        super().__init__()
        self.iterations = check_integer("iterations", iterations, 1, MAX_ITERATIONS)
        self.demapper = nn.Parameter(torch.ones(iterations))
        self.extrinsic = nn.Parameter(torch.ones(iterations, 2))
        self.damping = nn.Parameter(torch.zeros(iterations, 1))
        self.feedback = nn.Parameter(torch.ones(iterations))

    def settings(self) -> dict[str, int]:
        return {"iterations": self.iterations}

    def for_decoder(self, iteration: int) -> Tensor:
        return torch.cat([self.extrinsic[iteration], self.damping[iteration]])

    def table(self) -> Tensor:
        """[iterations, 5]: for the demapper, then `for_decoder`, then for the feedback."""
        if type(self).for_decoder is IterationWeights.for_decoder:
            inner: list[Tensor] = [self.extrinsic, self.damping]
        else:
            inner = [torch.stack([self.for_decoder(i) for i in range(self.iterations)])]
        return torch.column_stack([self.demapper, *inner, self.feedback])
