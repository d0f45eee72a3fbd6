"""The kernels that run all of a frame's iterations, as operators, and when frames stop early."""

import contextlib
import contextvars
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from twrc_torch._activity import holding
from twrc_torch._allowed import MAX_ITERATIONS, check_integer
from twrc_torch._torch_internals import constant_when_compiled
from twrc_torch.algorithms.limits import FLOOR_LLR, LONG_K, SURE_LLR, WEIGHTS
from twrc_torch.kernels.bit_ops import code_sizes
from twrc_torch.kernels.launch import OperatorPair, expect, for_sums, for_width, lane_groups, launch
from twrc_torch.kernels.ldpc_ops import expect_graph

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
    out: Tensor,
    llr: Tensor,
    permutation: Tensor,
    iterations: int,
    max_log: bool,
    backend: str,
    *wanted: Tensor,
) -> None:
    """Runs the backward kernel if it is given the gradient of the a posteriori LLRs."""
    expect("llr", llr, [len(llr), 3 * len(permutation) + 12])
    kernel = for_sums("turbo_decode_backward" if wanted else "turbo_decode", max_log)
    arguments = llr, _layout(backend, permutation, None, 1)[0], *wanted, out
    sizes = iterations, len(permutation)
    launch(backend, kernel, *arguments, items=len(llr), sizes=sizes, iterations=iterations)


turbo_decode = OperatorPair(
    "turbo_decode(Tensor llr, Tensor permutation, int iterations, bool max_log, str path)"
    " -> Tensor",
    lambda llr, permutation, *_: llr.new_empty(llr.shape[0], permutation.shape[0]),
    _turbo_decode,
    inputs=1,
)


class Call(NamedTuple):
    """The arguments of `receive`, in the order of its schema."""

    metrics: Tensor
    weights: Tensor | None
    positions: Tensor
    tables: Any  # that of a Twin for each codeword, in a list or, for the backward pass, stacked
    sizes: list[int]  # of an LDPC code
    k: int
    record: str  # "final", "history" or "decisions"; an output that it does not ask for is empty
    iterations: int
    bits: int  # in a symbol
    terminals_per_trellis: int  # 2 for the joint decoder
    kernel: str
    feedback: bool
    early_stop: bool
    backend: str

    @property
    def message_width(self) -> int:
        return 2**self.terminals_per_trellis - 1

    @property
    def weights_in_a_row(self) -> int:
        """The number of weights for one iteration. An LDPC code may add one for each edge."""
        if self.weights is None:
            return WEIGHTS
        has_edges = self.sizes and self.weights.shape[-1] > WEIGHTS
        width = WEIGHTS + (self.sizes[2] if has_edges else 0)
        expect("the weights", self.weights, [self.iterations, width])
        return width


def _tables_of(call: Call, table: Tensor, positions: Tensor) -> tuple[list[Tensor], int]:
    """A codeword's decoder table, sent bits' slots and Census; and the number of slots in use."""
    k, sizes, bits = call.k, call.sizes, call.bits
    if call.kernel.startswith("turbo"):
        expect("the permutation", table, [k], torch.int64)
        return _layout(call.backend, table, positions, bits), min(len(positions), 3 * k + 12)
    expect_graph(table, sizes, k)
    sent = positions.clamp(0, sizes[0] - 1).int()
    has_repeats = (sent.sort().values.diff() == 0).any()
    slots = torch.nn.functional.pad(sent + _FIRST_SLOT, (0, -len(sent) % bits), value=_PADDING_SLOT)
    return [table, slots, has_repeats.expand(3).short()], sizes[0]


def _layout_of(call: Call) -> list[Tensor]:
    """The kernel's tables. Two codewords lie side by side, and their bits share every symbol."""
    first, used = _tables_of(call, call.tables[0], call.positions[0])
    if len(call.tables) == 1:
        return first
    second, _ = _tables_of(call, call.tables[1], call.positions[1])
    later = torch.where(second[1] == _PADDING_SLOT, second[1], second[1] + (_FIRST_SLOT + used))
    slots = torch.cat([first[1].view(-1, call.bits), later.view(-1, call.bits)], dim=1)
    return [torch.stack([first[0], second[0]]), slots, torch.stack([first[2], second[2]])]


def receiver_outputs(*arguments: Any) -> tuple[Tensor, ...]:
    call = Call(*arguments)
    empty, frames, size = call.metrics.new_empty, call.metrics.shape[0], len(call.tables) * call.k
    rows = {x: call.iterations if call.record == x else 0 for x in ("history", "decisions")}
    return (
        empty(frames, 0 if call.record == "decisions" else size),
        empty(frames, rows["history"], size),
        empty(frames, rows["decisions"], (call.k + 31) // 32, dtype=torch.int32),
        empty(frames, dtype=torch.int64),
        empty(frames, dtype=torch.bool),
    )


def run_loop(out: tuple[Tensor, ...], *arguments: Any, chain: Sequence[Any] = ()) -> None:
    """`chain` holds the first arguments of the kernels that have the chain for their SOMAP."""
    call = Call(*arguments)
    metrics, k, bits, backend = call.metrics, call.k, call.bits, call.backend
    frames = len(metrics)
    iterations = check_integer("iterations", call.iterations, 1, MAX_ITERATIONS)
    codewords, n = check_integer("codewords", len(call.tables), 1, 2), call.positions.shape[-1]
    classes = 2 ** (codewords * call.terminals_per_trellis * bits)
    expect("the positions", call.positions, [codewords, n], torch.int64)
    if not chain:
        expect("the metrics", metrics, [frames, -(-n // bits), classes])
    is_weighted = call.kernel == "ldpc" and call.weights is not None  # which takes another kernel
    kernel = for_width(f"receive_{call.kernel}{'_weighted' * is_weighted}", call.message_width)
    sure = math.exp(stop_llr(k) if call.early_stop else SURE_LLR)
    rules = iterations, call.feedback, call.early_stop, sure, call.weights_in_a_row
    values = *(chain or [metrics]), call.weights, *_layout_of(call), *out, *rules
    sizes = k, n, bits, codewords, *call.sizes
    if chain:
        kernel, sizes = f"chain_{kernel}", (chain[0].shape[1], *sizes)
    launch(backend, kernel, *values, items=frames, sizes=sizes, iterations=iterations, refills=True)


def has_gradient(metrics: Tensor, messages: int, twins: list[Twin], iterations: int) -> bool:
    """Whether the backward pass of `receive` suits frames with so many messages."""
    frames, symbols, classes = metrics.shape
    tape = iterations * (messages + sum(twin.table.numel() for twin in twins))
    fits = tape <= _LONGEST_TAPE and (tape <= _SHORT_TAPE or frames >= _FEW_FRAMES)
    return bool(fits and symbols * classes <= _MOST_METRICS)


def _receive_backward(out: tuple[Tensor, Tensor], *arguments: Any) -> None:
    call, (used, of_llr, of_history) = Call(*arguments[:-3]), arguments[-3:]
    metrics, frames, backend = call.metrics, len(call.metrics), call.backend
    # A group of frames takes as long as its slowest, so those that are alike go together.
    is_sorted = call.early_stop and backend == "cpu"
    order = used.argsort(descending=True, stable=True) if is_sorted else None

    def in_order(x: Tensor | None) -> Tensor | None:
        return x if x is None or order is None else x.index_select(0, order)

    of_llr, of_history = (
        in_order(x) if x is not None and x.numel() else None for x in (of_llr, of_history)
    )
    of_metrics = out[0] if order is None else torch.empty_like(out[0])
    rows = metrics.new_zeros(lane_groups(backend, frames), *out[1].shape)
    kernel = for_width(f"receive_backward_{call.kernel}", call.message_width)
    given = in_order(metrics), call.weights, call.tables, call.positions, in_order(used)
    wanted = of_llr, None if of_history is None else of_history.transpose(0, 1)
    values = *given, *wanted, of_metrics, rows, frames, call.feedback, call.weights_in_a_row
    codewords, n = len(call.tables), call.positions.shape[1]
    sizes = call.iterations, call.k, n, call.bits, codewords, *call.sizes
    launch(backend, kernel, *values, items=frames, sizes=sizes, iterations=call.iterations)
    torch.sum(rows, 0, out=out[1])
    if order is not None:
        out[0].index_copy_(0, order, of_metrics)


# Returns (final LLRs, LLR history, packed decisions on their XOR, iterations used, converged).
RECEIVE = (
    "Tensor metrics, Tensor? weights, Tensor positions, Tensor[] tables, int[] sizes, int k,"
    " str record, int iterations, int bits, int users, str kernel, bool feedback, bool early_stop,"
    " str path"
)
receive = OperatorPair(
    f"receive({RECEIVE}) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    receiver_outputs,
    run_loop,
    inputs=2,
    wanted="Tensor used, Tensor? of_llr, Tensor? of_history",
    run_backward=_receive_backward,
)
