"""The kernels of an LDPC code outside the fused loop, as operators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from twrc_torch.algorithms.limits import WEIGHTS
from twrc_torch.kernels.launch import OperatorPair, expect, lane_groups, launch, operator


def expect_graph(graph: Tensor, sizes: Sequence[int], k: int) -> None:
    """Checks the table of a Tanner graph. `sizes` start with its bits, checks and edges."""
    length, checks, edges, _ = sizes
    expect("the graph", graph, [2 * edges + checks + length + 2 + k], torch.int32)


def _encode(
    out: Tensor,
    messages: Tensor,
    places: Tensor,
    program: Tensor,
    length: int,
    cells: int,
    backend: str,
) -> None:
    frames, k = messages.shape
    expect("the message positions", places, [k], torch.int32)
    expect("the program", program, [len(program)], torch.int32)
    if backend == "torch":
        out.copy_(_run_on_host(messages, places, program, cells)[:, :length])
        return
    arguments, sizes = (messages, places, program, out, len(program), k, length), (cells,)
    launch(backend, "ldpc_encode", *arguments, items=frames, sizes=sizes, grain=64, is_exact=True)


def _run_on_host(messages: Tensor, places: Tensor, program: Tensor, cells: int) -> Tensor:
    """Encodes in NumPy: each step needs the last, so a device could do nothing in parallel."""
    values, steps = np.zeros((cells, len(messages)), np.uint8), program.cpu().numpy()
    values[places.cpu().numpy()] = messages.cpu().numpy().T
    ends = np.flatnonzero(steps < 0).tolist()
    for before, end in zip([-1, *ends], ends, strict=False):
        values[~steps[end]] = np.bitwise_xor.reduce(values[steps[before + 1 : end]])
    return torch.from_numpy(values).T


# Runs a program of coding/parity_checks.py on messages [frames, k]. `backend` may be "torch".
encode = operator(
    "ldpc_encode(Tensor messages, Tensor places, Tensor program, int length, int cells, str path)"
    " -> Tensor",
    lambda messages, _, __, length, *___: messages.new_empty(messages.shape[0], length),
    _encode,
)


def _expect_inputs(
    llr: Tensor, state: Tensor | None, graph: Tensor, sizes: list[int], k: int
) -> None:
    expect_graph(graph, sizes, k)
    expect("llr", llr, [len(llr), sizes[0]])
    if state is not None:
        expect("the decoder's state", state, [len(llr), sizes[2]])


def _outputs(llr: Tensor, edges: int) -> tuple[Tensor, Tensor, Tensor]:
    """Room for the sums at the bits, the messages on the edges, and whether the checks hold."""
    satisfied = llr.new_empty(llr.shape[0], dtype=torch.bool)
    return llr.new_empty(llr.shape), llr.new_empty(llr.shape[0], edges), satisfied


def _sum_product(
    out: Any,
    llr: Tensor,
    state: Tensor | None,
    graph: Tensor,
    sizes: list[int],
    k: int,
    iterations: int,
    keep: bool,
    backend: str,
) -> None:
    _expect_inputs(llr, state, graph, sizes, k)
    arguments, frames = (llr, state, graph, *out, iterations), len(llr)
    launch(backend, "sum_product", *arguments, items=frames, sizes=(*sizes,), iterations=iterations)


# The twin of algorithms.sum_product, with no weights and no backward pass.
# Without `keep`, the new messages are empty.
sum_product = operator(
    "sum_product(Tensor llr, Tensor? state, Tensor graph, int[] sizes, int k, int iterations,"
    " bool keep, str path) -> (Tensor, Tensor, Tensor)",
    lambda llr, state, graph, sizes, k, _, keep, path: _outputs(llr, sizes[2] if keep else 0),
    _sum_product,
)


def _step(
    out: Any,
    llr: Tensor,
    state: Tensor | None,
    weights: Tensor | None,
    graph: Tensor,
    sizes: list[int],
    k: int,
    min_sum: bool,
    backend: str,
    *wanted: Tensor | None,
) -> None:
    """Runs an iteration, or its backward kernel if the outputs' gradients are `wanted`."""
    _expect_inputs(llr, state, graph, sizes, k)
    width = WEIGHTS + (sizes[2] if weights is not None and len(weights) > WEIGHTS - 2 else 0)
    if weights is not None:  # the kernel takes a whole row, with the demapper's and the feedback's
        expect("the decoder's weights", weights, [width - 2])
        weights = torch.nn.functional.pad(weights, (1, 1))
    columns = width if wanted and weights is not None else 0
    rows = llr.new_zeros(lane_groups(backend, len(llr)), columns)
    outputs = (*out[:2], rows) if wanted else out
    kernel = f"ldpc_step{'_backward' * bool(wanted)}_{'min_sum' if min_sum else 'exact'}"
    arguments = llr, state, weights, graph, *wanted, *outputs, width
    launch(backend, kernel, *arguments, items=len(llr), sizes=(*sizes,))
    if wanted:
        out[2].copy_(rows.sum(0)[1:-1])


def _step_gradients(
    llr: Tensor, state: Any, weights: Any, graph: Tensor, sizes: list[int], *_: Any
) -> tuple[Tensor, Tensor, Tensor]:
    return *_outputs(llr, sizes[2])[:2], llr.new_empty(0 if weights is None else weights.shape)


# The twin of algorithms.sum_product.iteration. Returns (the sums at the bits, the new messages,
# whether the checks hold).
step = OperatorPair(
    "ldpc_step(Tensor llr, Tensor? state, Tensor? weights, Tensor graph, int[] sizes, int k,"
    " bool min_sum, str path) -> (Tensor, Tensor, Tensor)",
    lambda llr, state, weights, graph, sizes, *_: _outputs(llr, sizes[2]),
    _step,
    inputs=3,
    wanted="Tensor? of_sums, Tensor? of_messages",
    allocate_backward=_step_gradients,
)
