"""The demapper for a likelihood that does better once it knows the decoder's beliefs."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from twrc_torch.algorithms.limits import LLR_LIMIT
from twrc_torch.algorithms.somap import class_priors, pair_classes
from twrc_torch.demodulation.somap import classes_of, kind_of
from twrc_torch.kernels import stand_ins
from twrc_torch.protocols import LikelihoodLike, Observation, SOMAPLike

# Iterations, and later every tenth. Most frames are done before the first, and need no help.
FIRST_REFINED = {"xor": 7, "joint": 10, "separate": 10}
_REFINED_AT = frozenset({7, 10, 13, 17, 22})


class RefiningSOMAP(nn.Module):
    """Calls `likelihood(y, n0, gains, prior)` again now and then, for any of the decoders."""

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
        kind = kind_of(table, prior)
        is_due = iteration in _REFINED_AT or (iteration >= 30 and iteration % 10 == 0)
        if is_due and iteration >= FIRST_REFINED[kind[1]]:
            beliefs = class_priors(prior)[..., _class_of_entries(table, *kind)]
            table, state = self.likelihood(*observation, beliefs), None
        if state is None:
            state = classes_of(table.to(prior.dtype), *kind, self.backend)
        return stand_ins.somap(self.backend, state, prior, LLR_LIMIT), state


def _class_of_entries(table: Tensor, terminals: int, decoder: str) -> Tensor:
    """For each entry of a symbol's table, [M, M] or [M], the class that it counts in."""
    order = table.shape[-1]
    tone = torch.arange(order, device=table.device)
    if terminals == 1 or decoder == "xor":
        return tone if terminals == 1 else tone.unsqueeze(-1) ^ tone
    entries = tone.unsqueeze(-1) * order + tone
    return pair_classes(entries).argsort().view_as(entries) if decoder == "joint" else entries


def somap_for(
    likelihood: LikelihoodLike, given: SOMAPLike | None, refines: bool, backend: str
) -> SOMAPLike | None:
    """None stands for the plain SOMAP."""
    if given is None and refines and getattr(likelihood, "takes_priors", False):
        return RefiningSOMAP(likelihood, backend=backend)
    return given
