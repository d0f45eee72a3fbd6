"""The cyclic redundancy checks of UMTS (3GPP TS 25.212), first bit first and from zero."""

import functools

import numpy as np
import torch
from torch import Tensor

_POLYNOMIALS = {8: 0x19B, 16: 0x11021, 24: 0x1800063}


@functools.lru_cache(4)
def _checks(k: int, size: int) -> np.ndarray:
    """The check of each message of k bits that has a single one. Any other is a sum of those."""
    remainder, rows = 1 << size - 1, []
    for _ in range(k):
        remainder = remainder << 1 ^ _POLYNOMIALS[size] * (remainder >> size - 1)
        rows.append([remainder >> place & 1 for place in reversed(range(size))])
    return np.array(rows[::-1], float)


def with_crc(message: Tensor, size: int) -> Tensor:
    """Appends a check of `size` bits, or of none, to bits [..., k]."""
    if not size:
        return message
    sums = message.double() @ torch.from_numpy(_checks(message.shape[-1], size)).to(message.device)
    return torch.cat([message, (sums % 2).to(message.dtype)], dim=-1)


def passes_crc(bits: Tensor, size: int) -> Tensor:
    """Whether the last `size` of the bits [..., k] are the check of the others."""
    return (with_crc(bits[..., : bits.shape[-1] - size], size) == bits).all(-1)
