"""The kernels that run all of a frame's iterations, as operators."""

import contextlib
import contextvars
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from twrc_torch._allowed import MAX_ITERATIONS, check_integer
from twrc_torch._checks import holding
from twrc_torch._torch_internals import constant_when_compiled
from twrc_torch.algorithms.limits import FLOOR_LLR, LONG_K, SURE_LLR, WEIGHTS
from twrc_torch.kernels.launch import code_sizes, expect, for_sums, for_width, lane_groups, launch
from twrc_torch.kernels.ldpc_ops import expect_graph
from twrc_torch.kernels.registry import operator

_PADDING_SLOT, _FIRST_SLOT = 1, 2  # as in csrc/layout.hpp
# The backward pass holds the metrics and every iteration's messages of a whole vector of frames in
# scratch memory. For a batch of a few frames, going step by step needs less.
_MOST_METRICS, _LONGEST_TAPE, _SHORT_TAPE, _FEW_FRAMES = 2**20, 2**22, 2**18, 32


_stop_llr = contextvars.ContextVar[float | None]("stop_llr", default=None)


def stopping_at(llr: float | None) -> contextlib.AbstractContextManager[None]:
    """Frames of any length stop at this LLR within the block, unless an outer block has its own."""
    return holding(_stop_llr, _stop_llr.get() or llr)


@constant_when_compiled
def stop_llr(k: int) -> float:
    """Early stopping ends a frame of k message bits once all their LLRs are as large as this."""
    return _stop_llr.get() or (SURE_LLR if k >= LONG_K else FLOOR_LLR)


class Twin(NamedTuple):
    """What a decoder offers so that the fused receiver can stand in for its `step`."""

    kernel: str  # a code's name, and perhaps that of a variant
    table: Tensor
    sizes: list[int]
    backend: str


def _layout(backend: str, permutation: Tensor, positions: Tensor | None, bits: int) -> list[Tensor]:
    """The tables of csrc/layout.hpp, made for every call so that they cannot be stale."""
    k, n = code_sizes(permutation, positions)
    padded = -(-n // bits) * bits
    kinds = ((2, k + 3, 4), torch.int16), (padded, torch.int32), (3, torch.int16)
    tables = [permutation.new_empty(shape, dtype=dtype) for shape, dtype in kinds]
    arguments = positions, permutation, *tables
    launch(backend, "turbo_layout", *arguments, items=1, sizes=(k, n, padded), is_exact=True)
    return tables


def _turbo_decode(
    out: Tensor, llr: Tensor, permutation: Tensor, iterations: int, max_log: bool, backend: str
) -> None:
    expect("llr", llr, [len(llr), 3 * len(permutation) + 12])
    kernel, steps = for_sums("turbo_decode", max_log), _layout(backend, permutation, None, 1)[0]
    arguments, sizes = (llr, steps, out, iterations), (len(permutation),)
    launch(backend, kernel, *arguments, items=len(llr), sizes=sizes, iterations=iterations)


turbo_decode = operator(
    "turbo_decode",
    "(Tensor llr, Tensor permutation, int iterations, bool max_log, str path) -> Tensor",
    lambda llr, permutation, *_: llr.new_empty(llr.shape[0], permutation.shape[0]),
    _turbo_decode,
)


def _for_turbo(
    backend: str, permutation: Tensor, sizes: list[int], positions: Tensor, k: int, bits: int
) -> tuple[list[Tensor], int]:
    expect("the permutation", permutation, [k], torch.int64)
    return _layout(backend, permutation, positions, bits), min(len(positions), 3 * k + 12)


def _for_ldpc(
    backend: str, graph: Tensor, sizes: list[int], positions: Tensor, k: int, bits: int
) -> tuple[list[Tensor], int]:
    expect_graph(graph, sizes, k)
    sent = positions.clamp(0, sizes[0] - 1).int()
    has_repeats = (sent.sort().values.diff() == 0).any()
    slots = torch.nn.functional.pad(sent + _FIRST_SLOT, (0, -len(sent) % bits), value=_PADDING_SLOT)
    return [graph, slots, has_repeats.expand(3).short()], sizes[0]


# For one codeword: the decoder's table, each sent bit's slot and a Census; and the slots in use.
_TABLES = {"turbo": _for_turbo, "ldpc": _for_ldpc}


def _side_by_side(
    first: list[Tensor], second: list[Tensor], skipped: int, bits: int
) -> list[Tensor]:
    """The tables of two codewords, whose bits share every symbol."""
    later = torch.where(second[1] == _PADDING_SLOT, second[1], second[1] + skipped)
    slots = torch.cat([first[1].view(-1, bits), later.view(-1, bits)], dim=1)
    return [torch.stack([first[0], second[0]]), slots, torch.stack([first[2], second[2]])]


def _receiver_outputs(
    metrics: Tensor,
    weights: Any,
    positions: Tensor,
    tables: list[Tensor],
    sizes: list[int],
    k: int,
    record: str,
    iterations: int,
    *options: Any,
) -> tuple[Tensor, ...]:
    frames, size = metrics.shape[0], len(tables) * k
    rows = {name: iterations if record == name else 0 for name in ("history", "decisions")}
    return (
        metrics.new_empty(frames, 0 if record == "decisions" else size),
        metrics.new_empty(frames, rows["history"], size),
        metrics.new_empty(frames, rows["decisions"], (k + 31) // 32, dtype=torch.int32),
        metrics.new_empty(frames, dtype=torch.int64),
        metrics.new_empty(frames, dtype=torch.bool),
    )


def _width_of(weights: Tensor | None, iterations: int, sizes: list[int]) -> int:
    """Of a row of weights. Only an LDPC code has `sizes`, and so edges."""
    if weights is None:
        return WEIGHTS
    width = WEIGHTS + (sizes[2] if sizes and weights.shape[-1] > WEIGHTS else 0)
    expect("the weights", weights, [iterations, width])
    return width


def _receive(
    out: tuple[Tensor, ...],
    metrics: Tensor,
    weights: Tensor | None,
    positions: Tensor,
    tables: list[Tensor],
    sizes: list[int],
    k: int,
    record: str,
    iterations: int,
    bits: int,
    joined: int,
    kernel: str,
    feedback: bool,
    early_stop: bool,
    backend: str,
) -> None:
    check_integer("iterations", iterations, 1, MAX_ITERATIONS)
    codewords, n = check_integer("codewords", len(tables), 1, 2), positions.shape[-1]
    expect("the positions", positions, [codewords, n], torch.int64)
    expect("the metrics", metrics, [len(metrics), -(-n // bits), 2 ** (codewords * joined * bits)])
    prepare = _TABLES[kernel.partition("_")[0]]
    (layout, slots), *others = (
        prepare(backend, table, sizes, own, k, bits)
        for table, own in zip(tables, positions, strict=True)
    )
    if others:
        layout = _side_by_side(layout, others[0][0], _FIRST_SLOT + slots, bits)
    is_weighted = kernel == "ldpc" and weights is not None  # which takes another kernel
    launch(
        backend,
        for_width(f"receive_{kernel}{'_weighted' * is_weighted}", 2**joined - 1),
        metrics,
        weights,
        *layout,
        *out,
        iterations,
        feedback,
        early_stop,
        math.exp(stop_llr(k)),
        _width_of(weights, iterations, sizes),
        items=len(metrics),
        sizes=(k, n, bits, codewords, *sizes),
        iterations=iterations,
        refills=True,
    )


# Takes the `table` of a Twin for each codeword. Returns (final LLRs, LLR history, packed decisions
# on their XOR, iterations used, converged). `record` is "final", "history" or "decisions"; what it
# does not ask for is empty. `users` is the number of bits in a message: 2 for the joint decoder.
_RECEIVE = (
    "Tensor metrics, Tensor? weights, Tensor positions, Tensor[] tables, int[] sizes, int k,"
    " str record, int iterations, int bits, int users, str kernel, bool feedback, bool early_stop,"
    " str path"
)
receive = operator(
    "receive",
    f"({_RECEIVE}) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    _receiver_outputs,
    _receive,
    differentiable=True,
)


def has_gradient(metrics: Tensor, messages: int, twins: list[Twin], iterations: int) -> bool:
    """Whether the backward pass of `receive` suits frames with so many messages."""
    frames, symbols, classes = metrics.shape
    tape = iterations * (messages + sum(twin.table.numel() for twin in twins))
    fits = tape <= _LONGEST_TAPE and (tape <= _SHORT_TAPE or frames >= _FEW_FRAMES)
    return bool(fits and symbols * classes <= _MOST_METRICS)


def _receive_backward(
    out: tuple[Tensor, Tensor],
    metrics: Tensor,
    weights: Tensor | None,
    positions: Tensor,
    tables: Tensor,
    sizes: list[int],
    k: int,
    record: str,
    iterations: int,
    bits: int,
    joined: int,
    kernel: str,
    feedback: bool,
    early_stop: bool,
    backend: str,
    used: Tensor,
    of_llr: Tensor | None,
    of_history: Tensor | None,
) -> None:
    frames, width = len(metrics), _width_of(weights, iterations, sizes)
    # A group of frames takes as long as its slowest, so those that are alike go together.
    order = used.argsort(descending=True, stable=True) if early_stop and backend == "cpu" else None

    def in_order(x: Tensor | None) -> Tensor | None:
        return x if x is None or order is None else x.index_select(0, order)

    of_llr, of_history = (
        in_order(x) if x is not None and x.numel() else None for x in (of_llr, of_history)
    )
    of_metrics = out[0] if order is None else torch.empty_like(out[0])
    rows = metrics.new_zeros(lane_groups(backend, frames), *out[1].shape)
    launch(
        backend,
        for_width(f"receive_backward_{kernel}", 2**joined - 1),
        in_order(metrics),
        weights,
        tables,
        positions,
        in_order(used),
        of_llr,
        None if of_history is None else of_history.transpose(0, 1),
        of_metrics,
        rows,
        frames,
        feedback,
        width,
        items=frames,
        sizes=(iterations, k, positions.shape[1], bits, len(tables), *sizes),
        iterations=iterations,
    )
    torch.sum(rows, 0, out=out[1])
    if order is not None:
        out[0].index_copy_(0, order, of_metrics)


receive_backward = operator(
    "receive_backward",
    f"({_RECEIVE.replace('Tensor[]', 'Tensor')}, Tensor used, Tensor? of_llr, Tensor? of_history)"
    " -> (Tensor, Tensor)",
    lambda metrics, weights, *_: (
        metrics.new_empty(metrics.shape),
        metrics.new_empty(0 if weights is None else weights.shape),
    ),
    _receive_backward,
)


def receive_gradient(
    metrics: Tensor, weights: Any, positions: Tensor, tables: list[Tensor], *others: Any
) -> Any:
    """The last three of `others` stand for outputs that have no gradient."""
    return receive_backward(metrics, weights, positions, torch.stack(tables), *others[:-3])
