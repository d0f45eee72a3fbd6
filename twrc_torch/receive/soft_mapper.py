"""The soft mapper (SOMAP) of algorithms/somap.py, as modules and as public functions."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from twrc_torch._allowed import bits_per_symbol
from twrc_torch._checks import as_llrs, check_logs
from twrc_torch.algorithms.bicm_id import State
from twrc_torch.algorithms.limits import LLR_LIMIT
from twrc_torch.algorithms.messages import bounded, loosest_limit
from twrc_torch.algorithms.somap import class_priors, pair_classes
from twrc_torch.kernels import backends, stand_ins
from twrc_torch.protocols import LikelihoodLike, Observation, SOMAPLike

# The iterations in which a table is refined: these from a decoder's first on, and from 30 every
# tenth. Most frames are done before the first, and need no help.
FIRST_REFINED = {"xor": 7, "joint": 10, "separate": 10}
_REFINED_AT = frozenset({7, 10, 13, 17, 22})


class SOMAP(nn.Module):
    """The exact soft mapper inside the loop, as a part that you can wrap or replace.

    It computes the equation of `functional.somap`, for any of the three decoders. `SOMAPLike` has
    the arguments and shapes of a call.

    Args:
        backend: "auto", "torch", "cpu" or "gpu".

    >>> import torch
    >>> from twrc_torch import SOMAP
    >>> table, prior = 3 * torch.eye(2).view(1, 1, 2, 2), torch.zeros(1, 1, 1, 1)
    >>> SOMAP()(None, table, prior, 0, None)  # the tones are probably equal, so their XOR is 0
    (tensor([[[[-3.]]]]), None)
    """

    def __init__(self, *, backend: str = "auto") -> None:
        super().__init__()
        self.backend = backends.check_backend(backend)

    def forward(
        self, observation: Observation, table: Tensor, prior: Tensor, iteration: int, state: State
    ) -> tuple[Tensor, State]:
        """Returns extrinsic LLRs in the shape of `prior`, and `state` as it came."""
        kind = _kind_of(table, prior)
        check_logs("table", table)  # a NaN in it also shows in the classes, which are fewer
        classes = as_llrs("table", classes_of(table.to(prior.dtype), *kind, self.backend))
        return demap(classes, prior, self.backend), state


def somap(log_likelihood: Tensor, prior: Tensor, backend: str = "auto") -> Tensor:
    """The soft mapper: extrinsic LLRs of the XOR c of the two terminals' bits in a symbol.

    With q = (q1, q2), the a priori LLRs v, and max* for `logsumexp`, bit k gets::

        max* over q with c_k = 1 of [log p(y | q) + Σ_{j≠k} c_j v_j]  -  the same with c_k = 0

    Args:
        log_likelihood: log p(y | q1, q2), [..., M, M].
        prior: the LLRs v, log P(1)/P(0), [..., log2 M]. The first bit is the most significant.
        backend: "auto", "torch", "cpu" or "gpu".

    Returns:
        The extrinsic LLRs, [..., log2 M].

    >>> import torch
    >>> from twrc_torch.functional import somap
    >>> somap(torch.eye(2) * 3, torch.zeros(1))
    tensor([-3.])
    """
    return _checked_demap(log_likelihood, prior, (), backend).squeeze(-1)


def pair_somap(log_likelihood: Tensor, prior: Tensor, backend: str = "auto") -> Tensor:
    """As `somap`, for the pair (b1, b2) of the two terminals' bits in place of their XOR.

    Args:
        log_likelihood: log p(y | q1, q2), [..., M, M].
        prior: [..., log2 M, 3], with log P(b1, b2) / P(0, 0) for (0, 1), (1, 0) and (1, 1).
        backend: "auto", "torch", "cpu" or "gpu".

    Returns:
        Extrinsic beliefs in the form of `prior`.

    >>> import torch
    >>> from twrc_torch.functional import pair_somap
    >>> pair_somap(torch.tensor([[0.0, 1.0], [2.0, 3.0]]), torch.zeros(1, 3))
    tensor([[1., 2., 3.]])
    """
    return _checked_demap(log_likelihood, prior, (3,), backend)


def _kind_of(table: Tensor, prior: Tensor) -> tuple[int, str]:
    """The terminals and the decoder, as the shapes of a SOMAP's arguments show them."""
    terminals = table.dim() - prior.dim() + 2
    tones, separate = 2 ** prior.shape[-2], terminals == 2 and prior.shape[-1] == 1
    separate = separate and tones == table.shape[-1] ** 2
    if terminals not in (1, 2) or not (separate or tones == table.shape[-1]):
        raise ValueError(
            "table and prior must be [frames, symbols, M, M] and [frames, symbols, log2 M, "
            f"width], got {list(table.shape)} and {list(prior.shape)}"
        )
    return terminals, "separate" if separate else _decoder_of(prior)


def classes_of(table: Tensor, terminals: int, decoder: str, backend: str) -> Tensor:
    """The metrics that a decoder of that kind tells apart: [..., M] for xor, or else [..., M²].

    They are finite, even if the table is not.
    """
    if terminals == 1:
        return bounded(table)
    if decoder == "xor":
        return stand_ins.xor_classes(backend, table)
    return bounded(pair_classes(table) if decoder == "joint" else table.flatten(-2))


def demap(classes: Tensor, prior: Tensor, backend: str) -> Tensor:
    """Extrinsic messages like `prior`, which saturate only as far as float32 needs."""
    return stand_ins.somap(backend, classes, prior, loosest_limit(prior.shape[-1]))


def _checked_demap(table: Tensor, prior: Tensor, width: tuple[int, ...], backend: str) -> Tensor:
    """Checks and broadcasts a user's arguments, and demaps. `width` is the prior's extra axis."""
    table, prior = as_llrs("log_likelihood", table), as_llrs("prior", prior)
    if table.dim() < 2 or table.shape[-1] != table.shape[-2]:
        raise ValueError(f"log_likelihood must have shape [..., M, M], got {list(table.shape)}")
    symbol = (bits_per_symbol(table.shape[-1]), *width)
    expected = (*table.shape[:-2], *symbol)
    sizes = zip(reversed(prior.shape), reversed(expected), strict=False)
    clash = any(1 not in pair and pair[0] != pair[1] for pair in sizes)
    if clash or prior.shape[-len(symbol) :] != symbol:
        raise ValueError(f"prior must have shape {list(expected)}, got {list(prior.shape)}")
    dtype = torch.promote_types(table.dtype, prior.dtype)
    prior = prior.to(dtype).expand(torch.broadcast_shapes(prior.shape, expected))
    messages = prior if width else prior.unsqueeze(-1)
    classes = classes_of(table.to(dtype), 2, _decoder_of(messages), backend)
    return demap(classes.expand(*messages.shape[:-2], -1), messages, backend)


def _decoder_of(prior: Tensor) -> str:
    return "xor" if prior.shape[-1] == 1 else "joint"


class RefiningSOMAP(nn.Module):
    """A SOMAP that now and then renews the table from the decoder's beliefs, for any decoder.

    It calls `likelihood(y, n0, gains, prior)`, and its state is the latest table's classes.
    """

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
        terminals, decoder = _kind_of(table, prior)
        is_due = iteration in _REFINED_AT or (iteration >= 30 and iteration % 10 == 0)
        if is_due and iteration >= FIRST_REFINED[decoder]:
            beliefs = class_priors(prior)[..., _class_of_entries(table, terminals, decoder)]
            table, state = self.likelihood(*observation, beliefs), None
        if state is None:
            state = classes_of(table.to(prior.dtype), terminals, decoder, self.backend)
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
    """The given SOMAP, or else a refining one if that can help. None stands for the plain one."""
    if given is None and refines and getattr(likelihood, "takes_priors", False):
        return RefiningSOMAP(likelihood, backend=backend)
    return given
