"""BCJR, the SOMAP and a turbo iteration as operators, each with a hand-derived backward kernel.

A backward operator takes the forward one's arguments, and then the gradients of its outputs.
One function runs both kernels, and takes the backward one if it gets those gradients as `wanted`.
"""

from typing import Any

from torch import Tensor

from twrc_torch.algorithms.limits import WEIGHTS
from twrc_torch.kernels.bit_ops import code_sizes
from twrc_torch.kernels.launch import OperatorPair, expect, for_sums, for_width, launch

_SYMBOL_GRAIN = 2**16  # classes


def _bcjr(
    out: Any, systematic: Tensor, parity: Tensor, max_log: bool, backend: str, *wanted: Tensor
) -> None:
    frames, steps, width = systematic.shape
    kernel = for_sums(for_width("bcjr_backward" if wanted else "bcjr", width), max_log)
    launch(backend, kernel, systematic, parity, *wanted, *out, items=frames, sizes=(steps,))


# Messages are [frames, steps, width]. Outputs past the limit are only known to be past it, so the
# caller saturates them, which also gives them no gradient.
bcjr = OperatorPair(
    "bcjr(Tensor systematic, Tensor parity, bool max_log, str path) -> (Tensor, Tensor)",
    lambda first, second, *_: (first.new_empty(first.shape), second.new_empty(second.shape)),
    _bcjr,
    inputs=2,
    wanted="Tensor of_systematic, Tensor of_parity",
)


def _somap(
    out: Any, classes: Tensor, prior: Tensor, limit: float, backend: str, *wanted: Tensor
) -> None:
    *axes, bits, width = prior.shape
    expect("the metrics", classes, [*axes, (width + 1) ** bits])
    expect("the prior", prior, prior.shape)
    kernel = for_width("somap_backward" if wanted else "somap", width)
    tensors = [classes, prior, *wanted, *(out if wanted else [out])]
    symbols, grain = prior.shape[:-2].numel(), _SYMBOL_GRAIN // classes.shape[-1]
    launch(backend, kernel, *tensors, float(limit), items=symbols, sizes=(bits,), grain=grain)


# Class metrics [..., (width + 1)^mu] and priors [..., mu, width] to messages like the priors.
somap = OperatorPair(
    "somap(Tensor classes, Tensor prior, float limit, str path) -> Tensor",
    lambda _, prior, *__: prior.new_empty(prior.shape),
    _somap,
    inputs=2,
)


def _step_outputs(
    demapped: Tensor, state: Any, weights: Any, positions: Tensor, permutation: Tensor, *_: Any
) -> tuple[Tensor, Tensor, Tensor]:
    (frames, _n, width), k = demapped.shape, permutation.shape[0]
    empty = demapped.new_empty
    return empty(frames, k), empty(demapped.shape), empty(frames, 2, k, width)


def _step_gradients(demapped: Tensor, *arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    _, of_demapped, of_state = _step_outputs(demapped, *arguments)
    return of_demapped, of_state, demapped.new_empty(demapped.shape[0], WEIGHTS)


def _turbo_step(
    out: Any,
    demapped: Tensor,
    state: Tensor | None,
    weights: Tensor | None,
    positions: Tensor,
    permutation: Tensor,
    max_log: bool,
    backend: str,
    *wanted: Tensor | None,
) -> None:
    (frames, _, width), (k, n) = demapped.shape, code_sizes(permutation, positions)
    expect("the demapper's messages", demapped, [frames, n, width])
    if state is not None:
        expect("the decoder's state", state, [frames, 2, k, width])
    kernel = for_sums(for_width("turbo_step_backward" if wanted else "turbo_step", width), max_log)
    inputs = demapped, state, weights, positions, permutation
    launch(backend, kernel, *inputs, *wanted, *out, items=frames, sizes=(k, n))


# Returns (LLRs [frames, k], messages back to the demapper, the next state).
turbo_step = OperatorPair(
    "turbo_step(Tensor demapped, Tensor? state, Tensor? weights, Tensor positions,"
    " Tensor permutation, bool max_log, str path) -> (Tensor, Tensor, Tensor)",
    _step_outputs,
    _turbo_step,
    inputs=3,
    wanted="Tensor? of_llr, Tensor? of_fed_back, Tensor? of_state",
    allocate_backward=_step_gradients,
)
