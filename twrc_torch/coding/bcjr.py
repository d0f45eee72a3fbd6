"""The BCJR algorithm as a public function."""

import torch
from torch import Tensor

from twrc_torch._checks import as_llrs
from twrc_torch.algorithms.messages import saturate
from twrc_torch.kernels import backends, stand_ins


def bcjr(
    systematic: Tensor, parity: Tensor, backend: str = "auto", *, max_log: bool = False
) -> tuple[Tensor, Tensor]:
    """Decodes one terminated constituent code of the UMTS turbo code, by the BCJR algorithm.

    With forward metrics α, backward metrics β and the parity's LLR w, an input u gets::

        max* over branches with u = 1 of [α + p w + β]  -  the same over branches with u = 0

    The kernels saturate inputs and outputs at ±30, and are exact for inputs within ±27. Larger
    ones that contradict the code can underflow there. The torch back end has neither limit.

    Args:
        systematic: LLRs log P(1)/P(0) of the inputs [..., k+3], with the three tail steps. Add any
            a priori LLRs to them.
        parity: LLRs of the parity bits [..., k+3].
        backend: "auto", "torch", "cpu" or "gpu".
        max_log: use max in place of max*.

    Returns:
        The extrinsic LLRs of the inputs and of the parity bits, each [..., k+3].

    >>> import torch
    >>> from twrc_torch.functional import bcjr
    >>> zeros = torch.full((8,), -2.0)  # the all-zero codeword, of which bit 2 was not heard
    >>> bool(bcjr(zeros.index_fill(0, torch.tensor(2), 0), zeros)[0][2] < -5)
    True
    """
    systematic, parity = as_llrs("systematic", systematic), as_llrs("parity", parity)
    if systematic.shape != parity.shape or systematic.shape[-1] < 4:
        raise ValueError(
            "systematic and parity must both have shape [..., k+3] with k ≥ 1, "
            f"got {list(systematic.shape)} and {list(parity.shape)}"
        )
    dtype = torch.promote_types(systematic.dtype, parity.dtype)
    inputs = [x.to(dtype).reshape(-1, x.shape[-1], 1) for x in (systematic, parity)]
    plain = backends.resolve(backend, parity.device, dtype) == "torch"
    limit = (lambda x: x) if plain else saturate
    first, second = stand_ins.bcjr(backend, limit(inputs[0]), limit(inputs[1]), max_log)
    return limit(first).reshape(parity.shape), limit(second).reshape(parity.shape)
