"""Natural mapping between bits and FSK tones; the first bit is the most significant."""

import torch
from torch import Tensor, nn

from twrc_torch._allowed import bits_per_symbol


def bits_to_tones(bits: Tensor, order: int) -> Tensor:
    """Maps each log2 M bits to the tone with that binary number. The first bit is the highest.

    Args:
        bits: zeros and ones [..., n]. Zeros fill a last partial symbol.
        order: M, the number of tones.

    Returns:
        Tone numbers [..., symbols], int64.

    >>> import torch
    >>> from twrc_torch.functional import bits_to_tones
    >>> bits_to_tones(torch.tensor([1, 0, 0, 1, 1]), 4).tolist()
    [2, 1, 2]
    """
    width = bits_per_symbol(order)
    padded = nn.functional.pad(bits.long(), (0, -bits.shape[-1] % width))
    return (padded.unflatten(-1, (-1, width)) << _shifts(width, bits.device)).sum(-1)


def tones_to_bits(tones: Tensor, order: int) -> Tensor:
    """Tone numbers [...] to their bits [..., log2 M]."""
    return tones.unsqueeze(-1) >> _shifts(bits_per_symbol(order), tones.device) & 1


def _shifts(width: int, device: torch.device) -> Tensor:
    return torch.arange(width - 1, -1, -1, device=device)
