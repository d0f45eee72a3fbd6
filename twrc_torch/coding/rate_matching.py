"""UMTS puncturing and repetition."""

import torch
from torch import Tensor

from twrc_torch._allowed import MAX_N, check_integer
from twrc_torch.coding.interleaver import MAX_K, MIN_K


def rate_matching_positions(k: int, n: int) -> Tensor:
    """Which bits of a turbo codeword UMTS sends, to puncture or repeat it to n bits.

    Args:
        k: message bits, from 40 to 5114.
        n: bits to send, from k+4 to 100,000.

    Returns:
        Their positions [n] in the codeword [3k+12], in order. A repeated bit is listed again.

    >>> from twrc_torch.functional import rate_matching_positions
    >>> rate_matching_positions(1229, 2048)[:6].tolist()
    [0, 2, 3, 4, 6, 9]
    """
    check_integer("k", k, MIN_K, MAX_K)
    check_integer(f"n (for k={k})", n, k + 4, MAX_N)
    length = 3 * k + 12
    surplus = n - length
    if surplus >= 0:
        copies = 1 + _events(length, start=1, fall=2 * surplus, rise=2 * length)
    else:
        size = k + 4
        second = _events(size, start=size, fall=2 * -(surplus // 2), rise=2 * size)
        third = _events(size, start=size, fall=-surplus // 2, rise=size)
        copies = 1 - torch.stack([torch.zeros_like(second), second, third], dim=-1).flatten()
    return torch.repeat_interleave(copies)


def _events(size: int, start: int, fall: int, rise: int) -> Tensor:
    """How often, at each bit, the standard's counter must rise to be positive again."""
    rises_so_far = (torch.arange(size + 1) * fall - start) // rise + 1
    return rises_so_far.diff()
