"""The kernels that work on hard bits, as operators."""

import torch
from torch import Tensor

from twrc_torch._allowed import check_integer
from twrc_torch.kernels.launch import expect, launch, operator

_MAX_K = 21_000  # csrc/layout.hpp numbers a codeword's positions in 16 bits


def code_sizes(permutation: Tensor, positions: Tensor | None) -> tuple[int, int]:
    """Checks the tables of a turbo code, and returns k and n. With no positions all is sent."""
    k = check_integer("the length of the permutation", len(permutation), 1, _MAX_K)
    expect("the permutation", permutation, [k], torch.int64)
    if positions is None:
        return k, 3 * k + 12
    expect("the positions", positions, [len(positions)], torch.int64)
    return k, check_integer("the number of positions", len(positions), 1, 2**30)


def _transmit(
    out: Tensor, messages: Tensor, permutation: Tensor, positions: Tensor, bits: int, backend: str
) -> None:
    frames, (k, n) = len(messages), code_sizes(permutation, positions)
    expect("the messages", messages, [frames, k], torch.uint8)
    tensors, sizes = (messages, permutation, positions, out), (k, n, bits)
    launch(backend, "transmit", *tensors, items=frames, sizes=sizes, grain=256, is_exact=True)


# Turbo-encodes, punctures and interleaves messages [frames, k], and gives tones [frames, symbols].
transmit = operator(
    "transmit(Tensor messages, Tensor permutation, Tensor positions, int bits, str path) -> Tensor",
    lambda messages, _, positions, bits, __: positions.new_empty(
        messages.shape[0], -(-positions.shape[0] // bits)
    ),
    _transmit,
)


def _count_errors(out: Tensor, decisions: Tensor, truth: Tensor, backend: str) -> None:
    (frames, rows), k = out.shape, truth.shape[1]
    expect("the decisions", decisions, [len(truth), rows, -(-k // 32)], torch.int32)
    arguments = decisions, truth, out, rows
    launch(backend, "count_errors", *arguments, items=frames, sizes=(k,), grain=1024, is_exact=True)


# Wrong bits [frames, iterations], from the decisions that `loop_ops.receive` packs 32 to a word.
count_errors = operator(
    "count_errors(Tensor decisions, Tensor truth, str path) -> Tensor",
    lambda decisions, *_: decisions.new_empty(decisions.shape[:2], dtype=torch.int64),
    _count_errors,
)


def _tally(out: Tensor, errors: Tensor, block: int, skipped: int, backend: str) -> None:
    frames, curves = errors.shape
    items = len(out) * curves
    launch(backend, "tally", errors, out, frames, curves, block, skipped, items=items, grain=2**14)


# The twin of experiments.monte_carlo.tally. The first block lacks `skipped` frames.
tally = operator(
    "tally(Tensor errors, int block, int skipped, str path) -> Tensor",
    lambda errors, block, skipped, _: errors.new_empty(
        -(-(errors.shape[0] + skipped) // block), 4, errors.shape[1]
    ),
    _tally,
)
