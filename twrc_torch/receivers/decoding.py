"""The decoder's half of an iteration, on messages in transmitted order."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from twrc_torch._messages import saturate, xor_llr
from twrc_torch.coding import turbo
from twrc_torch.kernels import registry, soft_ops


def decode_sent(
    step: Callable[..., tuple[Tensor, Tensor, Any]],
    demapped: Tensor,
    state: Any,
    weights: Tensor | None,
    positions: Tensor,
    length: int,
) -> tuple[Tensor, Tensor, Any]:
    """Returns (LLRs [frames, k], messages back to the demapper, the next state).

    `step` is a decoder's, for codewords of `length`; `weights` is a row of IterationWeights.table.
    """
    options = {}
    if weights is not None:
        demapped, options["weights"] = weights[0] * demapped, weights[1:-1]
    index = positions.view(1, -1, 1).expand_as(demapped)
    channel = demapped.new_zeros(len(demapped), length, demapped.shape[-1])
    channel = channel.scatter_add(1, index, demapped)
    posterior, extrinsic, state = step(channel, state, **options)
    # A repeated bit also learns from its other copies; for the rest the bracket is zero.
    prior = extrinsic.gather(1, index) + (channel.gather(1, index) - demapped)
    if weights is not None:
        prior = weights[-1] * prior
    return xor_llr(posterior), saturate(prior), state


def _turbo_reference(
    demapped: Tensor,
    state: Tensor | None,
    weights: Tensor | None,
    positions: Tensor,
    permutation: Tensor,
    max_log: bool,
    path: str,
) -> tuple[Tensor, Tensor, Tensor]:
    def step(channel: Tensor, state: Any, weights: Tensor | None = None) -> Any:
        orders = permutation, permutation.argsort()
        return turbo.iterate(saturate(channel), state, orders, max_log, "torch", weights)

    return decode_sent(step, demapped, state, weights, positions, 3 * len(permutation) + 12)


registry.give_gradient(
    soft_ops.turbo_step, 3, soft_ops.turbo_step_gradient, _turbo_reference, absent_gradients=True
)
