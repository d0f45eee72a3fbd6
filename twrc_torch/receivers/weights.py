"""Trainable weights for each iteration of the unrolled loop."""

import torch
from torch import Tensor, nn

from twrc_torch._allowed import MAX_ITERATIONS, check_integer


class IterationWeights(nn.Module):
    """Trainable scales and damping for each iteration of a turbo receiver.

    Untrained, they change nothing. In each iteration a constituent decoder's extrinsics e become::

        (1 - damping) · extrinsic · e + damping · (its last ones)

    Args:
        iterations: those of the receiver.

    Attributes:
        demapper: [iterations], scales the SOMAP's output.
        extrinsic: [iterations, 2], scales the extrinsics of the first and the second decoder.
        damping: [iterations, 1].
        feedback: [iterations], scales what goes back to the SOMAP.

    >>> from twrc_torch import IterationWeights, RelayReceiver, Transmitter
    >>> weights = IterationWeights(4)
    >>> receiver = RelayReceiver(Transmitter(4, 40), iterations=4, weights=weights)
    >>> sum(p.numel() for p in receiver.parameters())
    20
    """

    def __init__(self, iterations: int) -> None:
        super().__init__()
        self.iterations = check_integer("iterations", iterations, 1, MAX_ITERATIONS)
        self.demapper = nn.Parameter(torch.ones(iterations))
        self.extrinsic = nn.Parameter(torch.ones(iterations, 2))
        self.damping = nn.Parameter(torch.zeros(iterations, 1))
        self.feedback = nn.Parameter(torch.ones(iterations))

    def settings(self) -> dict[str, int]:
        """The arguments that rebuild it."""
        return {"iterations": self.iterations}

    def for_decoder(self, iteration: int) -> Tensor:
        """The two scales and the damping of that iteration. A subclass may override this."""
        return torch.cat([self.extrinsic[iteration], self.damping[iteration]])

    def table(self) -> Tensor:
        """[iterations, 5]: for the demapper, then `for_decoder`, then for the feedback."""
        if type(self).for_decoder is IterationWeights.for_decoder:
            inner: list[Tensor] = [self.extrinsic, self.damping]
        else:
            inner = [torch.stack([self.for_decoder(i) for i in range(self.iterations)])]
        return torch.column_stack([self.demapper, *inner, self.feedback])
