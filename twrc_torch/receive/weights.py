"""Trainable weights for each iteration of the unrolled loop."""

import torch
from torch import Tensor, nn

from twrc_torch._allowed import MAX_ITERATIONS, check_integer

_MOST_WEIGHTS = 2**26  # in the table


class IterationWeights(nn.Module):
    """Trainable scales and damping for each iteration of a receiver.

    Untrained, they change nothing. In each iteration a constituent decoder's extrinsics e become::

        (1 - damping) · extrinsic · e + damping · (its last ones)

    With an LDPC code this is weighted belief propagation. Then e is a check's message to a bit, and
    its scale is also multiplied by the weight of its edge, if there are any.

    Args:
        iterations: those of the receiver.
        edges: `LDPCCode.edges`, for a weight on each edge too.

    Attributes:
        demapper: [iterations], scales the SOMAP's output.
        extrinsic: [iterations, 2], scales the extrinsics of the first and the second decoder. With
            an LDPC code it scales the checks' messages, and the bits'.
        damping: [iterations, 1].
        feedback: [iterations], scales what goes back to the SOMAP.
        edge: [edges], the same in every iteration. Checks come in the order of rising degree.

    >>> from twrc_torch import IterationWeights, RelayReceiver, Transmitter
    >>> weights = IterationWeights(4)
    >>> receiver = RelayReceiver(Transmitter(4, 40), iterations=4, weights=weights)
    >>> sum(p.numel() for p in receiver.parameters())
    20
    """

    edges = 0

    def __init__(self, iterations: int, *, edges: int = 0) -> None:
        super().__init__()
        self.iterations = check_integer("iterations", iterations, 1, MAX_ITERATIONS)
        self.demapper = nn.Parameter(torch.ones(iterations))
        self.extrinsic = nn.Parameter(torch.ones(iterations, 2))
        self.damping = nn.Parameter(torch.zeros(iterations, 1))
        self.feedback = nn.Parameter(torch.ones(iterations))
        if check_integer("edges", edges, 0, _MOST_WEIGHTS // iterations):
            self.edges, self.edge = edges, nn.Parameter(torch.ones(edges))

    def settings(self) -> dict[str, int]:
        """The arguments that rebuild it."""
        return {"iterations": self.iterations} | ({"edges": self.edges} if self.edges else {})

    def for_decoder(self, iteration: int) -> Tensor:
        """The two scales, the damping and any edges' weights. A subclass may override this."""
        of_edges = [self.edge] if self.edges else []
        return torch.cat([self.extrinsic[iteration], self.damping[iteration], *of_edges])

    def table(self) -> Tensor:
        """[iterations, 5 + edges]: for the demapper, then `for_decoder`, then for the feedback."""
        if type(self).for_decoder is IterationWeights.for_decoder:
            inner: list[Tensor] = [self.extrinsic, self.damping]
            inner += [self.edge.expand(self.iterations, -1)] if self.edges else []
        else:
            inner = [torch.stack([self.for_decoder(i) for i in range(self.iterations)])]
        return torch.column_stack([self.demapper, *inner, self.feedback])
