"""BCJR, the SOMAP and a turbo iteration as operators, each with a hand-derived backward kernel.

A backward operator takes the forward one's arguments, and then the gradients of its outputs.
One function runs both kernels, and takes the backward one if it gets those gradients as `wanted`.
"""

from typing import Any

from torch import Tensor

from twrc_torch.algorithms.limits import WEIGHTS
from twrc_torch.kernels.launch import code_sizes, expect, for_sums, for_width, launch, operator

_SYMBOL_GRAIN = 2**16  # classes


def _like_two_inputs(first: Tensor, second: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return first.new_empty(first.shape), second.new_empty(second.shape)


def _bcjr(
    out: Any, systematic: Tensor, parity: Tensor, max_log: bool, backend: str, *wanted: Tensor
) -> None:
    frames, steps, width = systematic.shape
    kernel = for_sums(for_width("bcjr_backward" if wanted else "bcjr", width), max_log)
    launch(backend, kernel, systematic, parity, *wanted, *out, items=frames, sizes=(steps,))


# Messages are [frames, steps, width]. Outputs past the limit are only known to be past it, so the
# caller saturates them, which also gives them no gradient.
_BCJR = "Tensor systematic, Tensor parity, bool max_log, str path"
bcjr = operator(
    "bcjr", f"({_BCJR}) -> (Tensor, Tensor)", _like_two_inputs, _bcjr, differentiable=True
)
bcjr_backward = operator(
    "bcjr_backward",
    f"({_BCJR}, Tensor of_systematic, Tensor of_parity) -> (Tensor, Tensor)",
    _like_two_inputs,
    _bcjr,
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
_SOMAP = "Tensor classes, Tensor prior, float limit, str path"
somap = operator(
    "somap",
    f"({_SOMAP}) -> Tensor",
    lambda _, prior, *__: prior.new_empty(prior.shape),
    _somap,
    differentiable=True,
)
somap_backward = operator(
    "somap_backward", f"({_SOMAP}, Tensor wanted) -> (Tensor, Tensor)", _like_two_inputs, _somap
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
_STEP = (
    "Tensor demapped, Tensor? state, Tensor? weights, Tensor positions, Tensor permutation,"
    " bool max_log, str path"
)
turbo_step = operator(
    "turbo_step",
    f"({_STEP}) -> (Tensor, Tensor, Tensor)",
    _step_outputs,
    _turbo_step,
    differentiable=True,
)
turbo_step_backward = operator(
    "turbo_step_backward",
    f"({_STEP}, Tensor? of_llr, Tensor? of_fed_back, Tensor? of_state) -> (Tensor, Tensor, Tensor)",
    _step_gradients,
    _turbo_step,
)


def turbo_step_gradient(demapped: Tensor, state: Any, weights: Any, *rest: Any) -> list[Tensor]:
    """Calls `turbo_step_backward`, and sums the weights' gradient over the frames."""
    *of_messages, of_weights = turbo_step_backward(demapped, state, weights, *rest)
    return [*of_messages, of_weights if weights is None else of_weights.sum(0)]
