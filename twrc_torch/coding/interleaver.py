"""The internal interleaver of the UMTS turbo code (3GPP TS 25.212)."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from twrc_torch._allowed import check_integer
from twrc_torch._torch_internals import constant_when_compiled

MIN_K, MAX_K = 40, 5114
_PRIMES = [p for p in range(7, 258) if all(p % d for d in range(2, math.isqrt(p) + 1))]


def umts_interleaver(k: int) -> Tensor:
    """The turbo code's internal interleaver, from 3GPP TS 25.212.

    Args:
        k: message bits, from 40 to 5114.

    Returns:
        A permutation [k]. The second encoder's input i is message bit `permutation[i]`.

    >>> from twrc_torch.functional import umts_interleaver
    >>> umts_interleaver(40)[:5].tolist()
    [39, 25, 17, 9, 1]
    """
    return torch.tensor(_permutation(check_integer("k", k, MIN_K, MAX_K)), dtype=torch.int64)


@constant_when_compiled
def _permutation(k: int) -> tuple[int, ...]:
    return _cached_permutation(k)


@functools.lru_cache(maxsize=16)
def _cached_permutation(k: int) -> tuple[int, ...]:
    rows, prime, columns = _matrix_size(k)
    powers = _primitive_root_powers(prime)
    steps = [1] + [q for q in _PRIMES if math.gcd(q, prime - 1) == 1][: rows - 1]

    within_row = np.zeros((rows, columns), dtype=np.int64)
    within_row[:, : prime - 1] = powers[np.outer(steps, np.arange(prime - 1)) % (prime - 1)]
    if columns == prime - 1:
        within_row -= 1
    if columns == prime + 1:
        within_row[:, prime] = prime
        if k == rows * columns:  # the last input row is always the first output row
            within_row[0, [0, prime]] = within_row[0, [prime, 0]]

    by_columns = (np.array(_row_order(k, rows))[:, None] * columns + within_row).T.ravel()
    return tuple(by_columns[by_columns < k].tolist())


def _matrix_size(k: int) -> tuple[int, int, int]:
    if 481 <= k <= 530:
        return 10, 53, 53
    rows = 5 if k <= 159 else 10 if k <= 200 else 20
    prime = next(p for p in _PRIMES if k <= rows * (p + 1))
    return rows, prime, next(c for c in (prime - 1, prime, prime + 1) if k <= rows * c)


def _primitive_root_powers(prime: int) -> np.ndarray:
    candidates = ([pow(root, j, prime) for j in range(prime - 1)] for root in range(2, prime))
    return np.array(next(powers for powers in candidates if len(set(powers)) == prime - 1))


def _row_order(k: int, rows: int) -> list[int]:
    if rows < 20:
        return list(reversed(range(rows)))
    start = [19, 9, 14, 4, 0, 2, 5, 7, 12, 18]
    if 2281 <= k <= 2480 or 3161 <= k <= 3210:
        return [*start, 16, 13, 17, 15, 3, 1, 6, 11, 8, 10]
    return [*start, 10, 8, 13, 17, 3, 1, 16, 6, 15, 11]
