"""The host side of the Triton kernels, the same on a GPU and in Triton's interpreter."""

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from twrc_torch.kernels.triton_gradient import bcjr_backward_kernel
from twrc_torch.kernels.triton_trellis import bcjr_kernel

BLOCK = 32  # one warp, so that even a small batch spreads over the multiprocessors


def bcjr(inputs: Sequence[Tensor], out: Sequence[Tensor], max_log: bool) -> None:
    values = inputs[0].shape[-1] + 1
    _launch(bcjr_kernel, inputs, out, [values**3], V=values, MAX_LOG=max_log)


def bcjr_backward(inputs: Sequence[Tensor], out: Sequence[Tensor], max_log: bool) -> None:
    _launch(bcjr_backward_kernel, inputs, out, [8, 8, 4], MAX_LOG=max_log)


def _launch(
    kernel: Any,
    inputs: Sequence[Tensor],
    out: Sequence[Tensor],
    scratch: list[int],
    **constants: Any,
) -> None:
    """Moves the frames to the last axis, padded to whole blocks so that no access needs a mask."""
    like = inputs[0]
    frames, steps, width = like.shape
    blocks = -(-frames // BLOCK)
    padded = blocks * BLOCK
    by_step = [like.new_zeros(steps, width, padded) for _ in inputs]
    for target, source in zip(by_step, inputs, strict=True):
        target.narrow(-1, 0, frames).copy_(source.permute(1, 2, 0))
    results = [like.new_empty(steps, items, padded) for items in [width, width, *scratch]]
    with torch.cuda.device(like.device) if like.is_cuda else contextlib.nullcontext():
        kernel[(blocks,)](*by_step, *results, steps, padded, **constants, BLOCK=BLOCK, num_warps=1)
    for target, result in zip(out, results, strict=False):
        target.copy_(result.narrow(-1, 0, frames).permute(2, 0, 1))
