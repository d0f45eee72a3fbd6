"""Parity-check matrices, from whatever form they come in."""

import hashlib
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch

from twrc_torch._allowed import MAX_CHECKS, MAX_N

MAX_EDGES = 2**22
_LEAST_LIKELY_RATE = 0.2  # of a matrix with as many rows as columns, or more
Matrix: TypeAlias = scipy.sparse.csr_array


def as_parity_checks(matrix: Any) -> Matrix:
    """A checked copy of a dense or sparse matrix of zeros and ones."""
    if isinstance(matrix, torch.Tensor):
        matrix = _from_torch(matrix.detach().cpu())
    if not scipy.sparse.issparse(matrix):
        matrix = np.asarray(matrix)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise ValueError(
            "a parity-check matrix must be a dense or sparse array [checks, bits] of zeros and "
            f"ones, got {matrix.dtype} of shape {list(matrix.shape)}"
        )
    check_size(*matrix.shape)
    if matrix.dtype == np.float16 or not matrix.dtype.isnative:
        matrix = matrix.astype(np.float32)
    entries = scipy.sparse.coo_array(matrix)
    summed = Matrix((entries.data.astype(np.float64), (entries.row, entries.col)), entries.shape)
    summed.eliminate_zeros()
    if len(wrong := summed.data[summed.data != 1]):
        raise ValueError(f"a parity-check matrix must hold only 0 and 1, got {wrong[0]:g}")
    if not 1 <= summed.nnz <= MAX_EDGES:
        raise ValueError(f"a parity-check matrix must have 1 to {MAX_EDGES} ones, got {summed.nnz}")
    summed.sort_indices()
    return summed.astype(np.uint8)


def _from_torch(matrix: torch.Tensor) -> Any:
    if matrix.layout == torch.strided or matrix.dim() != 2:
        dense = matrix.to_dense()
        return (dense.float() if dense.dtype == torch.bfloat16 else dense).numpy()
    entries = matrix.to_sparse_coo().coalesce()
    places = tuple(entries.indices().numpy())
    return scipy.sparse.coo_array((entries.values().double().numpy(), places), tuple(matrix.shape))


def check_size(checks: int, bits: int) -> None:
    if not (1 <= checks <= MAX_CHECKS and 2 <= bits <= MAX_N):
        raise ValueError(
            f"a parity-check matrix must have 1 to {MAX_CHECKS} rows and 2 to {MAX_N} columns, "
            f"got {checks} and {bits}"
        )


def seems_transposed(checks: int, bits: int, k: int) -> bool:
    """A transposed matrix keeps as many message bits as the true one has redundant rows."""
    return checks >= bits and k < _LEAST_LIKELY_RATE * bits


def has_absurd_rate(checks: int, bits: int, k: int) -> bool:
    return seems_transposed(checks, bits, k) or not 0.02 <= k / bits <= 0.99


def from_ones(rows: Any, columns: Any, shape: tuple[int, int]) -> Matrix:
    return as_parity_checks(scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape))


def members(matrix: Any) -> list[list[int]]:
    """The columns of each row's ones."""
    matrix = Matrix(matrix)
    matrix.sort_indices()
    columns, starts = matrix.indices.tolist(), matrix.indptr.tolist()
    return [columns[start:end] for start, end in zip(starts, starts[1:], strict=False)]


def matrix_digest(matrix: Matrix, message_positions: Sequence[int] = ()) -> str:
    """It is part of a run's identity, and so must never change."""
    parts = matrix.shape, matrix.indptr, matrix.indices, message_positions
    numbers = np.concatenate(parts).astype("<i8")
    return hashlib.sha256(numbers.tobytes()).hexdigest()[:16]
