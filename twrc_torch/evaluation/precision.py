"""The precision in which a link's parts meet.

The loop stays in float32, and so on the kernels, unless the caller made it wider.
"""

from typing import Any

import torch
from torch import Tensor, nn

from twrc_torch._parts import is_stock, runs_as
from twrc_torch.receivers.base import Receiver


def _dtypes(part: object) -> set[torch.dtype]:
    tensors = [*part.parameters(), *part.buffers()] if isinstance(part, nn.Module) else []
    return {x.real.dtype for x in tensors if x.is_floating_point() or x.is_complex()}


def loop_precision(receiver: Any) -> torch.dtype:
    if not isinstance(receiver, Receiver):
        return torch.float32
    deciding = [receiver.loop, receiver.likelihood if is_stock(receiver.likelihood) else None]
    return torch.float64 if any(torch.float64 in _dtypes(x) for x in deciding) else torch.float32


def input_precision(receiver: Any, own_channel: bool) -> torch.dtype | None:
    """For y and the gains. None leaves them as they are, between two parts of the user's."""
    consumer = receiver.likelihood if runs_as(receiver, Receiver) else receiver
    if own_channel and not is_stock(consumer):
        return None
    wide = (_dtypes(consumer) or {torch.get_default_dtype()}) == {torch.float64}
    return torch.float64 if wide else torch.float32


def to_precision(x: Any, precision: torch.dtype | None) -> Any:
    if precision is None or not isinstance(x, Tensor):
        return x
    return x.to(precision.to_complex() if x.is_complex() else precision)
