"""Sum-product decoding of an LDPC code, with every check updated at once.

A check tells each of its bits the LLR of the XOR of its other bits, by what they have heard from
everyone else. With the channel's LLRs L and the checks' messages m, an iteration is

    m[check → bit] = ⊞ over the check's other bits b of  ( L_b + Σ m[any → b] - m[check → b] )

where a ⊞ b = max*(a, b) - max*(a + b, 0) is the LLR of the XOR of two independent bits. Min-sum
puts max in the place of max*, so that a message has the size of the weakest of the other bits.

Weighted belief propagation scales what the bits send by `to_checks`, and a check's new message m'
becomes (1 - damping) · to_bits · (its edge's weight) · m' + damping · m.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from twrc_torch.algorithms.limits import LLR_LIMIT, SUM_LIMIT, UNDECIDED
from twrc_torch.algorithms.messages import llr_of_xor, saturate

_ZERO_BIT = -1e4  # the LLR of a bit that changes no parity
Runs = Sequence[tuple[int, int]]  # (a degree, how many checks have it)


def iteration(
    channel: Tensor,
    messages: Tensor | None,
    weights: Tensor | None,
    bits: Tensor,
    runs: Runs,
    min_sum: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the new messages' sum at each bit, those messages, and whether every check holds.

    Args:
        channel: saturated LLRs [frames, length].
        messages: the checks' last ones [frames, edges], or None at first.
        weights: to_bits, to_checks and damping, and then perhaps one for each edge.
        bits: the bit of each edge. Edges are numbered check by check, in the order of `runs`.
    """

    def summed(messages: Tensor) -> Tensor:
        return torch.zeros_like(channel).index_add(1, bits, messages)

    def on_edges(sums: Tensor) -> Tensor:
        return (channel + sums.clamp(-SUM_LIMIT, SUM_LIMIT)).index_select(1, bits)

    last = channel.new_zeros(channel.shape[0], len(bits)) if messages is None else messages
    heard = on_edges(summed(last)) - last
    heard = heard if weights is None else weights[1] * heard
    xor = _min_sum if min_sum else llr_of_xor
    new = torch.cat([_of_the_others(x, xor).flatten(1) for x in _by_check(heard, runs)], dim=1)
    new = new.clamp(-LLR_LIMIT, LLR_LIMIT)
    if weights is not None:
        to_bits = weights[0] * weights[3:] if len(weights) > 3 else weights[0]
        new = (1 - weights[2]) * to_bits * new + weights[2] * last

    sums = summed(new)
    beliefs = on_edges(sums).detach()
    odd = torch.cat([x.sum(-1) % 2 for x in _by_check(beliefs > 0, runs)], dim=1)
    return sums, new, (odd.amax(1) == 0) & (beliefs.abs().amin(1) >= UNDECIDED)


def outputs_of(channel: Tensor, sums: Tensor, message_positions: Tensor) -> tuple[Tensor, Tensor]:
    """The message's a posteriori LLRs [frames, k, 1], and extrinsic ones [frames, length, 1]."""
    posterior = (channel + sums.clamp(-SUM_LIMIT, SUM_LIMIT)).index_select(1, message_positions)
    posterior = posterior.clamp(-2 * LLR_LIMIT, 2 * LLR_LIMIT)
    return posterior.unsqueeze(-1), saturate(sums.unsqueeze(-1))


def _min_sum(first: Tensor, second: Tensor) -> Tensor:
    return torch.maximum(first, second) - torch.maximum(first + second, first.new_zeros(()))


def _of_the_others(llrs: Tensor, xor: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """For each bit along the last axis, the LLR of the XOR of all the others, by halving."""
    size = llrs.shape[-1]
    if size <= 2:
        return llrs.flip(-1) if size == 2 else torch.full_like(llrs, _ZERO_BIT)
    padded = torch.nn.functional.pad(llrs, (0, size % 2), value=_ZERO_BIT)
    pairs = padded.unflatten(-1, (-1, 2))
    outside = _of_the_others(xor(*pairs.unbind(-1)), xor)
    return xor(outside.unsqueeze(-1), pairs.flip(-1)).flatten(-2).narrow(-1, 0, size)


def _by_check(on_edges: Tensor, runs: Runs) -> list[Tensor]:
    """[frames, edges] as [frames, checks, degree], for each run."""
    pieces = on_edges.split([degree * count for degree, count in runs], dim=1)
    return [x.unflatten(1, run[::-1]) for x, run in zip(pieces, runs, strict=True)]
