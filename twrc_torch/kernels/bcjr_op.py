"""One BCJR pass as a torch operator, on messages [frames, steps, width]."""

import torch
from torch import Tensor

from twrc_torch.kernels import native


@torch.library.custom_op("twrc::bcjr", mutates_args=())
def bcjr(systematic: Tensor, parity: Tensor, max_log: bool, path: str) -> tuple[Tensor, Tensor]:
    out = _like_inputs(systematic)
    frames, steps, width = systematic.shape
    native.call("bcjr", systematic, parity, *out, frames, steps, width.bit_length(), max_log)
    return out


@bcjr.register_fake
def _like_inputs(systematic: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return systematic.new_empty(systematic.shape), systematic.new_empty(systematic.shape)
