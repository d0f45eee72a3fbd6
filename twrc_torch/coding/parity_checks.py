"""Parity-check matrices in any form, and a systematic encoder for each.

Most checks can be put in an order in which each gives one more bit. The rest, the gap, are solved
as a dense system. The result is a program over cells that start with the codeword: an entry i ≥ 0
adds cell i to a sum, and ~i moves the sum to cell i.
"""

import hashlib
import heapq
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
import torch

from twrc_torch._activity import doing
from twrc_torch._allowed import MAX_CHECKS, MAX_N

MAX_EDGES = 2**22
MAX_GAP = 8192
_LEAST_LIKELY_RATE = 0.2  # of a matrix with as many rows as columns, or more
Matrix: TypeAlias = scipy.sparse.csr_array
Members = list[list[int]]  # the bits of each check, or the checks of each bit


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
    """The tensor as a NumPy array, or as a SciPy one if it is sparse."""
    if matrix.layout == torch.strided or matrix.dim() != 2:
        dense = matrix.to_dense()
        return (dense.float() if dense.dtype == torch.bfloat16 else dense).numpy()
    entries = matrix.to_sparse_coo().coalesce()
    places = tuple(entries.indices().numpy())
    return scipy.sparse.coo_array((entries.values().double().numpy(), places), tuple(matrix.shape))


def check_size(checks: int, bits: int, error: Callable[[str], ValueError] = ValueError) -> None:
    """Refuses a size past the limits. A reader passes an `error` that names its file and line."""
    if not (1 <= checks <= MAX_CHECKS and 2 <= bits <= MAX_N):
        raise error(
            f"a parity-check matrix must have 1 to {MAX_CHECKS} rows and 2 to {MAX_N} columns, "
            f"got {checks} and {bits}"
        )


def seems_transposed(checks: int, bits: int, k: int) -> bool:
    """Whether a matrix has no fewer checks than bits, and leaves few message bits.

    A transposed matrix keeps as many message bits as the true one has redundant rows.
    """
    return checks >= bits and k < _LEAST_LIKELY_RATE * bits


def has_absurd_rate(checks: int, bits: int, k: int) -> bool:
    return seems_transposed(checks, bits, k) or not 0.02 <= k / bits <= 0.99


def from_ones(rows: Any, columns: Any, shape: tuple[int, int]) -> Matrix:
    """A checked matrix from the row and the column of each one."""
    return as_parity_checks(scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape))


def members(matrix: Any) -> Members:
    """The columns of each row's ones."""
    matrix = Matrix(matrix)
    matrix.sort_indices()
    columns, starts = matrix.indices.tolist(), matrix.indptr.tolist()
    return [columns[start:end] for start, end in zip(starts, starts[1:], strict=False)]


def matrix_digest(matrix: Matrix, message_positions: Sequence[int] = ()) -> str:
    """A hash of the code. It is part of a run's identity, and so must never change."""
    parts = matrix.shape, matrix.indptr, matrix.indices, message_positions
    numbers = np.concatenate(parts).astype("<i8")
    return hashlib.sha256(numbers.tobytes()).hexdigest()[:16]


class Encoding(NamedTuple):
    """Where the message lies in a codeword, and the program over `cells` that fills the rest."""

    message_positions: np.ndarray
    program: np.ndarray
    cells: int


class _Triangle(NamedTuple):
    pivots: list[tuple[int, int]]  # (check, its bit); none of these bits is in a later check
    gap: list[int]


@doing("finding an encoder for the parity-check matrix")
def encoding_for(matrix: Matrix, message: str | Sequence[int] | None = None) -> Encoding:
    """Finds an encoder. `message` is "first", "last", or each message bit's place in the codeword.

    With None the message comes first if it can, unless that would need a large gap.
    """
    length = matrix.shape[1]
    if message is None:
        return _with_message_first(matrix, insist=False)
    if isinstance(message, str):
        order = np.arange(length)[:: 1 if message == "first" else -1]
    else:
        order = np.r_[message, np.setdiff1d(np.arange(length), message)]
    known_k = None if isinstance(message, str) else len(message)
    found, program, cells = _with_message_first(matrix[:, order], insist=True, k=known_k)
    if known_k not in (None, k := len(found)):
        raise ValueError(f"message_positions must list {k} bits for this code, got {known_k}")
    if len(dependent := np.setdiff1d(np.arange(k), found)):
        raise ValueError(
            f"message_positions must be bits that can take any values, but in this code bit "
            f"{order[dependent[0]]} follows from the others; leave it out, or choose others"
        )
    moved = np.r_[order, length:cells].astype(np.int32)[np.maximum(program, ~program)]
    positions = np.sort(order[:k]) if isinstance(message, str) else order[:k]
    return Encoding(positions, np.where(program < 0, ~moved, moved), cells)


def _with_message_first(matrix: Matrix, insist: bool, k: int | None = None) -> Encoding:
    """An encoder that keeps the first k bits for the message, as far as the matrix allows."""
    checks, of_bit, length = members(matrix), members(matrix.T), matrix.shape[1]
    spared = max(length - len(checks), 0) if k is None else k
    encoding = _encoding(checks, of_bit, spared, insist)
    k = len(encoding.message_positions)
    if not k:
        raise ValueError(
            f"a parity-check matrix must leave a message bit, but its {len(checks)} rows fix all "
            f"{length} columns; is it transposed?"
        )
    if k > spared and encoding.message_positions[-1] >= k:  # some rows are redundant
        return _encoding(checks, of_bit, k, insist)
    return encoding


def _encoding(checks: Members, of_bit: Members, spared: int, insist: bool) -> Encoding:
    """An encoder in which the first `spared` bits are parity bits only if there is no other way.

    Unless told to `insist`, it gives that up to avoid a large gap.
    """
    triangle, length = _triangle(checks, of_bit, spared), len(of_bit)
    if len(triangle.gap) > MAX_GAP // 2 and not insist:
        triangle = min(triangle, _triangle(checks, of_bit, 0), key=lambda x: len(x.gap))
    if len(triangle.gap) > MAX_GAP:
        raise ValueError(
            f"encoding with this parity-check matrix would take a dense system of "
            f"{len(triangle.gap)} checks, and at most {MAX_GAP} are allowed; leave out redundant "
            f"rows{' or message_positions' if insist else ''}, or use a structured code"
        )
    solved = _solved_gap(checks, of_bit, triangle)
    substitution = [
        step
        for check, pivot in reversed(triangle.pivots)
        for step in (*(bit for bit in checks[check] if bit != pivot), ~pivot)
    ]
    pieces: list[list[int] | np.ndarray] = [substitution]
    if solved:  # its bits were zero so far; what the gap's checks then add up to gives them
        pieces += [[*checks[check], ~(length + i)] for i, check in enumerate(triangle.gap)]
        pieces += [np.append(length + _ones_of(row), ~bit) for bit, row in solved.items()]
        pieces.append(substitution)
    parity = [*solved, *(pivot for _, pivot in triangle.pivots)]
    program = np.concatenate([np.asarray(piece, np.int32) for piece in pieces])
    return Encoding(np.setdiff1d(np.arange(length), parity), program, length + len(triangle.gap))


def _triangle(checks: Members, of_bit: Members, spared: int) -> _Triangle:
    """Orders the checks so that each gives one bit, which is none of the first `spared`.

    It always takes the bit that is in the fewest checks: one gives it, and the rest go to the gap.
    """
    left, is_open = [len(own) for own in of_bit], [True] * len(checks)
    queue = [(count, -bit) for bit, count in enumerate(left) if bit >= spared and count]
    heapq.heapify(queue)
    pivots, gap = [], []
    while queue:
        count, negated = heapq.heappop(queue)
        if count != left[-negated]:
            continue
        own = [check for check in of_bit[-negated] if is_open[check]]
        pivots.append((own[-1], -negated))
        gap += own[:-1]
        for check in own:
            is_open[check] = False
            for bit in checks[check]:
                left[bit] -= 1
                if bit >= spared and left[bit]:
                    heapq.heappush(queue, (left[bit], -bit))
    return _Triangle(pivots, gap + [i for i, bits in enumerate(checks) if is_open[i] and bits])


def _solved_gap(checks: Members, of_bit: Members, triangle: _Triangle) -> dict[int, int]:
    """Bits that the gap's checks give, the last if there is a choice; and for each, which checks.

    An integer stands for a set of those checks.
    """
    effect = [0] * len(of_bit)  # of each bit on them, once the pivots have followed it
    for place, check in enumerate(triangle.gap):
        for bit in checks[check]:
            effect[bit] |= 1 << place
    for check, pivot in triangle.pivots:
        if passed_on := effect[pivot]:
            for bit in checks[check]:
                effect[bit] ^= passed_on

    unused, solved = [1 << place for place in range(len(triangle.gap))], dict[int, int]()
    for bit in reversed(range(len(of_bit))):
        own = effect[bit]
        touched = [i for i, row in enumerate(unused) if (row & own).bit_count() & 1] if own else []
        if not touched:
            continue
        chosen = unused.pop(touched.pop())
        for i in touched:
            unused[i] ^= chosen
        for other, row in solved.items():
            if (row & own).bit_count() & 1:
                solved[other] = row ^ chosen
        solved[bit] = chosen
    return solved


def _ones_of(number: int) -> np.ndarray:
    """The places of the number's one bits, from the lowest."""
    octets = np.frombuffer(number.to_bytes(-(-number.bit_length() // 8), "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(octets, bitorder="little")).astype(np.int32)
