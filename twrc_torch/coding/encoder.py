"""The UMTS turbo encoder, with no loop over the bits."""

import torch
from torch import Tensor, nn

from twrc_torch._allowed import check_integer
from twrc_torch._checks import check_indices, check_length, check_tensor
from twrc_torch._derived import HasDerivedBuffers
from twrc_torch._parts import follows_input
from twrc_torch.coding.interleaver import MAX_K, MIN_K, umts_interleaver


class TurboEncoder(HasDerivedBuffers):
    """The UMTS turbo encoder as a module. It maps bits [..., k] to codewords [..., 3k+12].

    `functional.turbo_encode` has the code's polynomials and the order of its bits.

    Args:
        k: message bits, from 40 to 5114.

    >>> import torch
    >>> from twrc_torch import TurboEncoder
    >>> TurboEncoder(40)(torch.ones(2, 40)).shape
    torch.Size([2, 132])
    """

    permutation: Tensor

    def __init__(self, k: int) -> None:
        super().__init__()
        self.k = check_integer("k", k, MIN_K, MAX_K)
        self.length = 3 * self.k + 12
        self.register_derived_buffers()

    def derived_buffers(self) -> dict[str, Tensor]:
        return {"permutation": umts_interleaver(self.k)}

    @follows_input
    def forward(self, bits: Tensor) -> Tensor:
        """Bits [..., k] to codewords [..., 3k+12] of the same dtype."""
        check_length("bits", bits, self.k)
        return _encode(bits, self.permutation)


def turbo_encode(bits: Tensor) -> Tensor:
    """Encodes with the UMTS turbo code (3GPP TS 25.212).

    One recursive encoder gets the message, and another gets it interleaved. The parity of each is::

        message · (1 + D + D³) / (1 + D² + D³)

    Args:
        bits: zeros and ones [..., k], with k from 40 to 5114.

    Returns:
        Codewords [..., 3k+12] of the same dtype. Each message bit is followed by its two parity
        bits. Then come six tail bits for each encoder.

    >>> import torch
    >>> from twrc_torch.functional import turbo_encode
    >>> turbo_encode(torch.ones(40, dtype=torch.int64))[:9].tolist()
    [1, 1, 1, 1, 0, 0, 1, 1, 1]
    """
    check_tensor("bits", bits)
    return _encode(bits, umts_interleaver(bits.shape[-1]).to(bits.device))


def _encode(bits: Tensor, permutation: Tensor) -> Tensor:
    check_indices("bits", bits, 2)
    message = bits.to(torch.uint8)
    first_parity, first_tail = _constituent(message)
    second_parity, second_tail = _constituent(message.index_select(-1, permutation))
    body = torch.stack([message, first_parity, second_parity], dim=-1).flatten(-2)
    return torch.cat([body, first_tail, second_tail], dim=-1).to(bits.dtype)


def _constituent(message: Tensor) -> tuple[Tensor, Tensor]:
    """Parity bits [..., k] and the tail [..., 6]."""
    k = message.shape[-1]
    # 1 / (1 + D² + D³) = (1 + D² + D³ + D⁴) / (1 + D⁷), and that denominator is a running sum.
    by_period = nn.functional.pad(message, (0, -k % 7)).unflatten(-1, (-1, 7))
    summed = by_period.cumsum(-2, dtype=torch.uint8).flatten(-2).narrow(-1, 0, k) & 1
    register = nn.functional.pad(_filter(summed, (2, 3, 4)), (0, 3))  # termination feeds in zeros
    parity = _filter(register, (1, 3))
    tail = [_filter(register, (2, 3)).narrow(-1, k, 3), parity.narrow(-1, k, 3)]
    return parity.narrow(-1, 0, k), torch.stack(tail, dim=-1).flatten(-2)


def _filter(bits: Tensor, delays: tuple[int, ...]) -> Tensor:
    """Multiplies by 1 + the sum of D^delay, modulo 2."""
    out = bits
    for delay in delays:
        out = out ^ nn.functional.pad(bits, (delay, -delay))
    return out
