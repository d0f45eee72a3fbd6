"""An LDPC code's Tanner graph, as the sum-product algorithm and its kernel read it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch.coding.parity_checks import Matrix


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
