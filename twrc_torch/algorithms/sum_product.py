"""Sum-product decoding of an LDPC code, with every check updated at once.

A check tells each of its bits the LLR of the XOR of its other bits, by what they have heard from
everyone else. With the channel's LLRs L and the checks' messages m, an iteration is

    m[check → bit] = ⊞ over the check's other bits b of  ( L_b + Σ m[any → b] - m[check → b] )

where a ⊞ b = max*(a, b) - max*(a + b, 0) is the LLR of the XOR of two independent bits.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from twrc_torch.algorithms.limits import LLR_LIMIT, SUM_LIMIT, UNDECIDED
from twrc_torch.algorithms.messages import llr_of_xor

_ZERO_BIT = -1e4  # the LLR of a bit that changes no parity
Runs = Sequence[tuple[int, int]]  # (a degree, how many checks have it)


def sum_product(
    channel: Tensor, messages: Tensor | None, bits: Tensor, runs: Runs, iterations: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the extrinsic LLRs, the new messages, and whether the decisions satisfy every check.

    Args:
        channel: saturated LLRs [frames, length].
        messages: the checks' last ones [frames, edges], or None at first.
        bits: the bit of each edge. Edges are numbered check by check, in the order of `runs`.
    """

    def summed(messages: Tensor) -> Tensor:
        return torch.zeros_like(channel).index_add(1, bits, messages).clamp(-SUM_LIMIT, SUM_LIMIT)

    if messages is None:
        messages = channel.new_zeros(len(channel), len(bits))
    extrinsic = summed(messages)
    for _ in range(iterations):
        heard = (channel + extrinsic).index_select(1, bits) - messages
        messages = torch.cat([_of_the_others(x).flatten(1) for x in _by_check(heard, runs)], dim=1)
        messages = messages.clamp(-LLR_LIMIT, LLR_LIMIT)
        extrinsic = summed(messages)

    beliefs = (channel + extrinsic).detach().index_select(1, bits)
    odd = torch.cat([x.sum(-1) % 2 for x in _by_check(beliefs > 0, runs)], dim=1)
    return extrinsic, messages, (odd.amax(1) == 0) & (beliefs.abs().amin(1) >= UNDECIDED)


def _of_the_others(llrs: Tensor) -> Tensor:
    """For each bit along the last axis, the LLR of the XOR of all the others, by halving."""
    size = llrs.shape[-1]
    if size <= 2:
        return llrs.flip(-1) if size == 2 else torch.full_like(llrs, _ZERO_BIT)
    padded = torch.nn.functional.pad(llrs, (0, size % 2), value=_ZERO_BIT)
    pairs = padded.unflatten(-1, (-1, 2))
    outside = _of_the_others(llr_of_xor(*pairs.unbind(-1)))
    return llr_of_xor(outside.unsqueeze(-1), pairs.flip(-1)).flatten(-2).narrow(-1, 0, size)


def _by_check(on_edges: Tensor, runs: Runs) -> list[Tensor]:
    """[frames, edges] as [frames, checks, degree], for each run."""
    pieces = on_edges.split([degree * count for degree, count in runs], dim=1)
    return [x.unflatten(1, run[::-1]) for x, run in zip(pieces, runs, strict=True)]
