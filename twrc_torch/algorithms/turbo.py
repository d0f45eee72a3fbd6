"""The turbo decoder: two BCJR decoders that exchange extrinsic information about the message.

With the channel's LLRs x of the message bits, w1 and w2 of the parities, and the code's
interleaver π, an iteration is

    e1 = BCJR(x + e2, w1)
    e2 = π⁻¹ BCJR(π (x + e1), w2)

and the a posteriori LLRs are x + e1 + e2. A codeword lists x, w1 and w2 for each of the k steps,
and then three steps of (input, parity) that terminate each encoder.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from twrc_torch.algorithms.messages import saturate

BCJR = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def turbo_iteration(
    channel: Tensor,
    state: Tensor | None,
    orders: tuple[Tensor, Tensor],
    bcjr: BCJR,
    weights: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the a posteriori LLRs [frames, k, 1], extrinsics like `channel`, and the new state.

    Args:
        channel: the codeword's saturated LLRs [frames, 3k+12, 1].
        state: e1 and e2 from the last iteration [frames, 2, k, 1], or None in the first.
        orders: π and its inverse.
        weights: a scale for e1, one for e2, and the share of their last values that they keep.
    """
    k = len(orders[0])
    body, *tails = channel.split([3 * k, 6, 6], dim=1)
    x, *w = body.unflatten(1, (k, 3)).unbind(2)
    e = [torch.zeros_like(x)] * 2 if state is None else list(state.unbind(1))

    of_parities, of_tails = [], []
    for half in (0, 1):
        informed = saturate(x + e[1 - half])
        tail_x, tail_w = tails[half].unflatten(1, (3, 2)).unbind(2)
        outputs = bcjr(
            torch.cat([_reordered(informed, orders[0]) if half else informed, tail_x], dim=1),
            torch.cat([w[half], tail_w], dim=1),
        )
        (new, of_tail_x), (of_w, of_tail_w) = (saturate(z).split([k, 3], dim=1) for z in outputs)
        if half:
            new = _reordered(new, orders[1])
        if weights is not None:
            new = weights[half] * new + weights[2] * (e[half] - weights[half] * new)
        e[half] = new
        of_parities.append(of_w)
        of_tails.append(torch.stack([of_tail_x, of_tail_w], dim=2).flatten(1, 2))

    by_step = torch.stack([saturate(e[0] + e[1]), *of_parities], dim=2)
    extrinsic = torch.cat([by_step.flatten(1, 2), *of_tails], dim=1)
    return informed + e[1], extrinsic, torch.stack(e, dim=1)


def turbo_decode(llr: Tensor, permutation: Tensor, iterations: int, bcjr: BCJR) -> Tensor:
    """Channel LLRs [frames, 3k+12] to a posteriori LLRs [frames, k]."""
    channel, state, orders = saturate(llr.unsqueeze(-1)), None, (permutation, permutation.argsort())
    for _ in range(iterations):
        posterior, _, state = turbo_iteration(channel, state, orders, bcjr)
    return posterior.squeeze(-1)


def _reordered(messages: Tensor, order: Tensor) -> Tensor:
    return messages.gather(1, order.view(1, -1, 1).expand_as(messages))
