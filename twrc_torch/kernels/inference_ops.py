"""The C++ kernels that have no backward pass, as torch operators."""

from typing import Any

import torch
from torch import Tensor

from twrc_torch.kernels import native
from twrc_torch.kernels.limits import SURE_LLR
from twrc_torch.kernels.registry import operator


def _symbols_and_order(x: Tensor) -> tuple[int, int]:
    return x.shape[:-1].numel(), x.shape[-1]


turbo_decode = operator(
    "turbo_decode",
    "(Tensor llr, Tensor permutation, int iterations, bool max_log) -> Tensor",
    lambda llr, permutation, *_: llr.new_empty(llr.shape[0], permutation.shape[0]),
    lambda out, llr, permutation, *options: native.call(
        "turbo_decode", llr, permutation, out, *out.shape, *options
    ),
)


def _turbo_step(
    out: tuple[Tensor, ...],
    demapped: Tensor,
    before: Tensor | None,
    positions: Tensor,
    permutation: Tensor,
    max_log: bool,
) -> None:
    (frames, n, width), k = demapped.shape, len(permutation)
    inputs = demapped, before, positions, permutation
    native.call("turbo_step", *inputs, *out, frames, k, n, width.bit_length(), max_log)


# Returns (LLRs [frames, k, 1], messages back to the demapper, the next `before`).
turbo_step = operator(
    "turbo_step",
    "(Tensor demapped, Tensor? before, Tensor positions, Tensor permutation, bool max_log)"
    " -> (Tensor, Tensor, Tensor)",
    lambda demapped, before, positions, permutation, _: (
        demapped.new_empty(demapped.shape[0], permutation.shape[0], 1),
        demapped.new_empty(demapped.shape),
        demapped.new_empty(demapped.shape[0], permutation.shape[0], demapped.shape[2]),
    ),
    _turbo_step,
)

fold_table = operator(
    "fold_table",
    "(Tensor table) -> Tensor",
    lambda table: table.new_empty(table.shape[:-1]),
    lambda out, table: native.call("fold_table", table, out, *_symbols_and_order(out)),
)

combine_tones = operator(
    "combine_tones",
    "(Tensor power, Tensor first, Tensor second, Tensor shared, bool pairs) -> Tensor",
    lambda power, first, second, shared, pairs: power.new_empty(
        power.shape + power.shape[-1:] if pairs else power.shape
    ),
    lambda out, power, first, second, shared, pairs: native.call(
        "combine_tones",
        *(power, first, second, shared, out),
        *(*_symbols_and_order(power), pairs),
    ),
)


rayleigh_classes = operator(
    "rayleigh_classes",
    "(Tensor y, Tensor n0, Tensor energy) -> Tensor",
    lambda y, n0, _: n0.new_empty(y.shape),
    lambda out, *inputs: native.call("rayleigh_classes", *inputs, out, *_symbols_and_order(out)),
)


def _per_tone(name: str, amplitudes: str) -> Any:
    """For magnitudes [..., M] and amplitudes [..., 1]."""
    return operator(
        name,
        f"(Tensor magnitude, {amplitudes}) -> Tensor",
        lambda magnitude, *_: magnitude.new_empty(magnitude.shape),
        lambda out, *inputs: native.call(name, *inputs, out, *_symbols_and_order(out)),
    )


log_ring = _per_tone("log_ring", "Tensor amplitude")
log_two_rings = _per_tone("log_two_rings", "Tensor first, Tensor second")

transmit = operator(
    "transmit",
    "(Tensor messages, Tensor permutation, Tensor positions, int bits) -> Tensor",
    lambda messages, _, positions, bits: positions.new_empty(
        messages.shape[0], -(-positions.shape[0] // bits)
    ),
    lambda out, messages, permutation, positions, bits: native.call(
        "transmit", messages, permutation, positions, out, *messages.shape, len(positions), bits
    ),
)

count_errors = operator(
    "count_errors",
    "(Tensor decisions, Tensor truth) -> Tensor",
    lambda decisions, truth: decisions.new_empty(decisions.shape[:2], dtype=torch.int64),
    lambda out, decisions, truth: native.call(
        "count_errors", decisions, truth, out, *out.shape, truth.shape[1]
    ),
)


def _receiver_outputs(
    metrics: Tensor, _: Tensor, permutation: Tensor, record: str, iterations: int, *options: Any
) -> tuple[Tensor, ...]:
    frames, k = metrics.shape[0], permutation.shape[0]
    return (
        metrics.new_empty(frames, 0 if record == "decisions" else k),
        metrics.new_empty(frames, iterations * (record == "history"), k),
        metrics.new_empty(
            frames, iterations * (record == "decisions"), (k + 31) // 32, dtype=torch.int32
        ),
        metrics.new_empty(frames, dtype=torch.int64),
        metrics.new_empty(frames, dtype=torch.bool),
    )


def _receive(
    out: tuple[Tensor, ...],
    metrics: Tensor,
    positions: Tensor,
    permutation: Tensor,
    record: str,
    iterations: int,
    bits: int,
    users: int,
    max_log: bool,
    feedback: bool,
    early_stop: bool,
) -> None:
    native.call(
        "receive",
        *(metrics, positions, permutation),
        *(tensor if tensor.numel() else None for tensor in out),
        *(len(metrics), len(permutation), len(positions), bits, users, max_log),
        *(iterations, feedback, early_stop, SURE_LLR),
    )


# Returns (final LLRs, LLR history, packed decisions, iterations used, converged). `record` is
# "final", "history" or "decisions"; what it does not ask for is empty.
receive = operator(
    "receive",
    "(Tensor metrics, Tensor positions, Tensor permutation, str record, int iterations, int bits,"
    " int users, bool max_log, bool feedback, bool early_stop)"
    " -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    _receiver_outputs,
    _receive,
)
