"""The demapper for a likelihood that does better once it knows the decoder's beliefs."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from twrc_torch.algorithms.messages import bounded
from twrc_torch.demodulation.somap import classes_of, demap
from twrc_torch.modulation.fsk import tones_to_bits
from twrc_torch.protocols import LikelihoodLike, Observation, SOMAPLike

# Iterations, and later every tenth. Most frames are done before the first, and need no help.
FIRST_REFINED = 7
_REFINED_AT = frozenset({FIRST_REFINED, 10, 13, 17, 22})


class RefiningSOMAP(nn.Module):
    """Calls `likelihood(y, n0, gains, prior)` again now and then, for the XOR decoder."""

    def __init__(self, likelihood: Callable[..., Tensor], *, backend: str = "auto") -> None:
        super().__init__()
        self.likelihood, self.backend = likelihood, backend

    def forward(
        self,
        observation: Observation,
        table: Tensor,
        prior: Tensor,
        iteration: int,
        state: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        terminals = table.dim() - 2
        if iteration in _REFINED_AT or (iteration >= 30 and iteration % 10 == 0):
            table, state = bounded(self.likelihood(*observation, _of_tones(prior, terminals))), None
        if state is None:
            state = classes_of(table.to(prior.dtype), terminals, "xor", self.backend)
        return demap(state, prior, self.backend), state


def _of_tones(prior: Tensor, terminals: int) -> Tensor:
    """LLRs [frames, symbols, bits, 1] as log-probabilities, in the shape of a table."""
    order = 2 ** prior.shape[-2]
    tone = torch.arange(order, device=prior.device)
    classes = tone if terminals == 1 else (tone.unsqueeze(-1) ^ tone).flatten()
    bits = tones_to_bits(classes, order).to(prior) - 0.5
    with torch.autocast(prior.device.type, enabled=False):
        return (prior.squeeze(-1) @ bits.T).unflatten(-1, (order,) * terminals)


def somap_for(
    likelihood: LikelihoodLike, given: SOMAPLike | None, refines: bool, backend: str
) -> SOMAPLike | None:
    """None stands for the plain SOMAP."""
    if given is None and refines and getattr(likelihood, "takes_priors", False):
        return RefiningSOMAP(likelihood, backend=backend)
    return given
