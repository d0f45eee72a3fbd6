"""The BCJR algorithm for one UMTS constituent encoder, or for a pair of them."""

import torch
from torch import Tensor

from twrc_torch._checks import as_llrs
from twrc_torch._messages import from_log_weights, saturate, to_log_weights, users_of
from twrc_torch.kernels import backends, registry, soft_ops

_UNREACHABLE = -1e9  # finite, since -inf would give NaN gradients


def bcjr(
    systematic: Tensor, parity: Tensor, backend: str = "auto", *, max_log: bool = False
) -> tuple[Tensor, Tensor]:
    """Extrinsic LLRs of one terminated constituent code, log-MAP unless `max_log`.

    Inputs and outputs are log P(1)/P(0), [..., k+3] each, the three tail steps included. Add any
    a priori LLRs into `systematic`. Returns (systematic extrinsic, parity extrinsic). The
    kernels saturate inputs and outputs at ±30, and are exact for inputs within ±27. Larger ones
    that contradict the code can underflow there. The torch path has neither limit.
    """
    systematic, parity = as_llrs("systematic", systematic), as_llrs("parity", parity)
    if systematic.shape != parity.shape or systematic.shape[-1] < 4:
        raise ValueError(
            "systematic and parity must both have shape [..., k+3] with k ≥ 1, "
            f"got {list(systematic.shape)} and {list(parity.shape)}"
        )
    dtype = torch.promote_types(systematic.dtype, parity.dtype)
    inputs = [x.to(dtype).reshape(-1, x.shape[-1], 1) for x in (systematic, parity)]
    plain = backends.resolve(backend, parity.device, dtype) == "torch"
    limit = (lambda x: x) if plain else saturate
    first, second = bcjr_messages(limit(inputs[0]), limit(inputs[1]), max_log, backend)
    return limit(first).reshape(parity.shape), limit(second).reshape(parity.shape)


def bcjr_messages(
    systematic: Tensor, parity: Tensor, max_log: bool, backend: str
) -> tuple[Tensor, Tensor]:
    """BCJR on saturated messages [frames, steps, width]: 8 states for bits, 64 for pairs.

    The caller saturates the outputs.
    """
    if path := backends.kernels_for(backend, systematic):
        return soft_ops.bcjr(systematic, parity, max_log, path)
    return _reference(systematic, parity, max_log)


def _reference(systematic: Tensor, parity: Tensor, max_log: bool) -> tuple[Tensor, Tensor]:
    reduce = torch.amax if max_log else torch.logsumexp
    values = 2 ** users_of(systematic)
    next_state, parity_of, previous_state = _trellis(values, systematic.device)
    inputs, parities = to_log_weights(systematic), to_log_weights(parity)
    input_of = torch.arange(values, device=systematic.device)

    def recursion(neighbour: Tensor, parity_label: Tensor, order: int) -> Tensor:
        """Metrics [frames, steps, states] on the side of each step that the recursion came from."""
        metric = inputs.new_full((len(inputs), values**3), _UNREACHABLE)
        metric[:, 0] = 0
        metrics = []
        steps = list(zip(inputs.unbind(1), parities.unbind(1), strict=True))
        for step_input, step_parity in steps[::order]:
            metrics.append(metric)
            branch = step_input[:, None, :] + step_parity[:, parity_label]
            metric = reduce(metric[:, neighbour] + branch, -1)
            metric = metric - metric.detach().amax(-1, keepdim=True)
        return torch.stack(metrics[::order], dim=1)

    alpha = recursion(previous_state, parity_of[previous_state, input_of], order=1)
    beta = recursion(next_state, parity_of, order=-1)

    # Sum the branches that carry each (input, parity) label, then leave out one input at a time.
    by_parity = parity_of.T.argsort(dim=-1, stable=True).unflatten(-1, (values, -1))
    ends = next_state[by_parity, input_of[:, None, None]]
    labels = reduce(alpha[..., by_parity] + beta[..., ends], -1)
    return (
        from_log_weights(reduce(labels + parities[..., None, :], -1)),
        from_log_weights(reduce(labels + inputs[..., None], -2)),
    )


def _trellis(values: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Next state, parity and previous state, each indexed [state, input].

    A state is three register cells, newest first. With one bit in a cell for each encoder, the
    same XORs describe a single trellis and the product of two.
    """
    state = torch.arange(values**3, device=device)[:, None]
    value = torch.arange(values, device=device)
    newest, middle, oldest = state // values**2, state // values % values, state % values
    fed = value ^ middle ^ oldest
    next_state = fed * values**2 + state // values
    previous_state = state % values**2 * values + (value ^ newest ^ oldest)
    return next_state, fed ^ newest ^ oldest, previous_state


registry.give_gradient(
    soft_ops.bcjr, 2, soft_ops.bcjr_backward, lambda *arguments: _reference(*arguments[:3])
)
