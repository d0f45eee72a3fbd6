"""BCJR and the SOMAP as operators, each with a hand-derived backward kernel."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from twrc_torch.kernels import native
from twrc_torch.kernels.registry import operator


def _like_two_inputs(first: Tensor, second: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return first.new_empty(first.shape), second.new_empty(second.shape)


def _run_bcjr(kernel: str) -> Any:
    def run(out: tuple[Tensor, Tensor], *arguments: Any) -> None:
        *inputs, max_log, path = arguments
        frames, steps, width = inputs[0].shape
        if path == "cpu":
            native.call(kernel, *inputs, *out, frames, steps, width.bit_length(), max_log)
        elif frames:
            from twrc_torch.kernels import triton_launch

            getattr(triton_launch, kernel)(inputs, out, max_log)

    return run


# Messages are [frames, steps, width]. Outputs past the limit are only known to be past it, so the
# caller saturates them, which also gives them no gradient.
bcjr = operator(
    "bcjr",
    "(Tensor systematic, Tensor parity, bool max_log, str path) -> (Tensor, Tensor)",
    _like_two_inputs,
    _run_bcjr("bcjr"),
)
bcjr_backward = operator(
    "bcjr_backward",
    "(Tensor systematic, Tensor parity, Tensor of_systematic, Tensor of_parity, bool max_log,"
    " str path) -> (Tensor, Tensor)",
    _like_two_inputs,
    _run_bcjr("bcjr_backward"),
)


def bcjr_gradient(
    inputs: Sequence[Tensor], wanted: Sequence[Tensor], max_log: bool, path: str
) -> Sequence[Tensor] | None:
    if path == "triton" and inputs[0].shape[-1] > 1:
        return None
    return bcjr_backward(*inputs, *wanted, max_log, path)


def _somap_sizes(prior: Tensor) -> tuple[int, int, int]:
    return prior.shape[:-2].numel(), prior.shape[-2], prior.shape[-1].bit_length()


# Class metrics [..., values^mu] and priors [..., mu, values - 1] to log-weights [..., mu, values].
somap = operator(
    "somap",
    "(Tensor classes, Tensor prior) -> Tensor",
    lambda _, prior: prior.new_empty(*prior.shape[:-1], prior.shape[-1] + 1),
    lambda out, classes, prior: native.call("somap", classes, prior, out, *_somap_sizes(prior)),
)
somap_backward = operator(
    "somap_backward",
    "(Tensor classes, Tensor prior, Tensor wanted) -> (Tensor, Tensor)",
    _like_two_inputs,
    lambda out, *inputs: native.call("somap_backward", *inputs, *out, *_somap_sizes(inputs[1])),
)
