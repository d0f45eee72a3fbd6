"""Sum-product decoding on a Tanner graph, with every check updated at once."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch.coding.parity_checks import Matrix
from twrc_torch.kernels.limits import LLR_LIMIT, SUM_LIMIT, UNDECIDED

_ZERO_BIT = -1e4  # the LLR of a bit that changes no parity


class Shape(NamedTuple):
    """The edges are numbered check by check, and the checks by rising degree."""

    length: int
    runs: tuple[tuple[int, int], ...]  # (a degree, how many checks have it)

    @property
    def edges(self) -> int:
        return sum(degree * count for degree, count in self.runs)

    @property
    def sizes(self) -> list[int]:
        """For the kernels: bits, checks, edges and the largest degree of a check."""
        return [self.length, sum(count for _, count in self.runs), self.edges, self.runs[-1][0]]

    def by_degree(self, on_edges: Tensor) -> list[Tensor]:
        """[frames, edges] as [frames, checks, degree], for each run."""
        pieces = on_edges.split([degree * count for degree, count in self.runs], dim=1)
        return [x.unflatten(1, run[::-1]) for x, run in zip(pieces, self.runs, strict=True)]


def packed_graph(matrix: Matrix, message_positions: np.ndarray) -> tuple[Tensor, Shape]:
    """As csrc/tanner.hpp reads it. It starts with each edge's bit, and ends with the positions."""
    degrees = np.diff(matrix.indptr)
    ordered = matrix[np.argsort(degrees, kind="stable")[(degrees == 0).sum() :]]
    bits, length = ordered.indices, matrix.shape[1]
    starts_of_bits = np.r_[0, np.bincount(bits, minlength=length).cumsum()]
    parts = bits, bits.argsort(kind="stable"), ordered.indptr, starts_of_bits, message_positions
    runs = np.transpose(np.unique(degrees[degrees > 0], return_counts=True)).tolist()
    shape = Shape(length, tuple(map(tuple, runs)))
    return torch.from_numpy(np.concatenate(parts).astype(np.int32)), shape


def iterate(
    channel: Tensor, messages: Tensor | None, graph: Tensor, shape: Shape, iterations: int
) -> tuple[Tensor, Tensor, Tensor]:
    """From saturated LLRs [frames, length] and the checks' last messages [frames, edges].

    Returns the extrinsic LLRs, the new messages, and whether the decisions satisfy every check.
    """
    bits = graph[: shape.edges].long()

    def summed(messages: Tensor) -> Tensor:
        return torch.zeros_like(channel).index_add(1, bits, messages).clamp(-SUM_LIMIT, SUM_LIMIT)

    if messages is None:
        messages = channel.new_zeros(len(channel), shape.edges)
    extrinsic = summed(messages)
    for _ in range(iterations):
        heard = (channel + extrinsic).index_select(1, bits) - messages
        messages = torch.cat([_of_the_others(x).flatten(1) for x in shape.by_degree(heard)], dim=1)
        messages = messages.clamp(-LLR_LIMIT, LLR_LIMIT)
        extrinsic = summed(messages)

    beliefs = (channel + extrinsic).detach().index_select(1, bits)
    odd = torch.cat([x.sum(-1) % 2 for x in shape.by_degree(beliefs > 0)], dim=1)
    return extrinsic, messages, (odd.amax(1) == 0) & (beliefs.abs().amin(1) >= UNDECIDED)


def llr_of_xor(first: Tensor, second: Tensor) -> Tensor:
    """For two independent bits."""
    return torch.logaddexp(first, second) - torch.logaddexp(first + second, first.new_zeros(()))


def _of_the_others(llrs: Tensor) -> Tensor:
    """For each bit along the last axis, the LLR of the XOR of all the others, by halving."""
    size = llrs.shape[-1]
    if size <= 2:
        return llrs.flip(-1) if size == 2 else torch.full_like(llrs, _ZERO_BIT)
    padded = torch.nn.functional.pad(llrs, (0, size % 2), value=_ZERO_BIT)
    pairs = padded.unflatten(-1, (-1, 2))
    outside = _of_the_others(llr_of_xor(*pairs.unbind(-1)))
    return llr_of_xor(outside.unsqueeze(-1), pairs.flip(-1)).flatten(-2).narrow(-1, 0, size)
