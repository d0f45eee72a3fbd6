"""The kernels that run all of a frame's iterations, as operators with no backward pass."""

import math
from typing import Any

import torch
from torch import Tensor

from twrc_torch._allowed import MAX_ITERATIONS, check_integer
from twrc_torch.kernels.launch import code_sizes, expect, for_sums, for_width, launch
from twrc_torch.kernels.limits import SURE_LLR
from twrc_torch.kernels.registry import operator


def _layout(path: str, permutation: Tensor, positions: Tensor | None, bits: int) -> list[Tensor]:
    """The tables of csrc/layout.hpp, made for every call so that they cannot be stale."""
    k, n = code_sizes(permutation, positions)
    padded = -(-n // bits) * bits
    shapes = (2, k + 3, 4), (padded,), (3,)
    tables = [permutation.new_empty(shape, dtype=torch.int16) for shape in shapes]
    launch(path, "turbo_layout", positions, permutation, *tables, items=1, sizes=(k, n, padded))
    return tables


def _turbo_decode(
    out: Tensor, llr: Tensor, permutation: Tensor, iterations: int, max_log: bool, path: str
) -> None:
    expect("llr", llr, [len(llr), 3 * len(permutation) + 12])
    kernel, steps = for_sums("turbo_decode", max_log), _layout(path, permutation, None, 1)[0]
    launch(path, kernel, llr, steps, out, iterations, items=len(llr), sizes=(len(permutation),))


turbo_decode = operator(
    "turbo_decode",
    "(Tensor llr, Tensor permutation, int iterations, bool max_log, str path) -> Tensor",
    lambda llr, permutation, *_: llr.new_empty(llr.shape[0], permutation.shape[0]),
    _turbo_decode,
)


def _receiver_outputs(
    metrics: Tensor,
    weights: Any,
    positions: Tensor,
    permutation: Tensor,
    record: str,
    iterations: int,
    *options: Any,
) -> tuple[Tensor, ...]:
    frames, k = metrics.shape[0], permutation.shape[0]
    rows = {name: iterations if record == name else 0 for name in ("history", "decisions")}
    return (
        metrics.new_empty(frames, 0 if record == "decisions" else k),
        metrics.new_empty(frames, rows["history"], k),
        metrics.new_empty(frames, rows["decisions"], (k + 31) // 32, dtype=torch.int32),
        metrics.new_empty(frames, dtype=torch.int64),
        metrics.new_empty(frames, dtype=torch.bool),
    )


def _receive(
    out: tuple[Tensor, ...],
    metrics: Tensor,
    weights: Tensor | None,
    positions: Tensor,
    permutation: Tensor,
    record: str,
    iterations: int,
    bits: int,
    users: int,
    max_log: bool,
    feedback: bool,
    early_stop: bool,
    path: str,
) -> None:
    check_integer("iterations", iterations, 1, MAX_ITERATIONS)
    expect("the metrics", metrics, [len(metrics), -(-len(positions) // bits), 2 ** (users * bits)])
    launch(
        path,
        for_sums(for_width("receive", 2**users - 1), max_log),
        metrics,
        weights,
        *_layout(path, permutation, positions, bits),
        *out,
        iterations,
        feedback,
        early_stop,
        math.exp(SURE_LLR),
        items=len(metrics),
        sizes=(len(permutation), len(positions), bits),
        refills=True,
    )


# Returns (final LLRs, LLR history, packed decisions, iterations used, converged). `record` is
# "final", "history" or "decisions"; what it does not ask for is empty.
receive = operator(
    "receive",
    "(Tensor metrics, Tensor? weights, Tensor positions, Tensor permutation, str record,"
    " int iterations, int bits, int users, bool max_log, bool feedback, bool early_stop, str path)"
    " -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    _receiver_outputs,
    _receive,
)
