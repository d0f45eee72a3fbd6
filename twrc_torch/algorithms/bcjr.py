"""The BCJR algorithm for a constituent code of the UMTS turbo code (Bahl et al., 1974).

A branch of the trellis leaves state s' with input u, sends the parity p, and reaches state s. With
the LLRs x_t of the input and w_t of the parity at step t, and with max* for `logsumexp`:

    γ_t(s', u) = u x_t + p w_t
    α_{t+1}(s) = max* over the branches into s of     [ α_t(s') + γ_t(s', u) ]
    β_t(s')    = max* over the branches out of s' of  [ β_{t+1}(s) + γ_t(s', u) ]

Both start from state 0, since the code is terminated. The extrinsic LLR of an input leaves out its
own term, and that of a parity likewise:

    extrinsic of u_t =   max* over the branches with u = 1 of [ α_t(s') + p w_t + β_{t+1}(s) ]
                       - max* over the branches with u = 0 of the same

The paper uses this decoder without writing it out; see its Section II-C.
"""

import torch
from torch import Tensor

from twrc_torch.algorithms.messages import from_log_weights, to_log_weights

_UNREACHABLE = -1e9  # finite, since -inf would give NaN gradients


def bcjr(systematic: Tensor, parity: Tensor, max_log: bool) -> tuple[Tensor, Tensor]:
    """The extrinsic LLRs of the inputs and of the parities. All four are [frames, steps, 1].

    With `max_log`, max takes the place of max*. With a last axis of 3 they are beliefs about pairs
    of bits, and the trellis is that of both terminals' encoders together, with 64 states.
    """
    max_star = torch.amax if max_log else torch.logsumexp
    values = systematic.shape[-1] + 1
    next_state, parity_of, previous_state = trellis(values, systematic.device)
    u = torch.arange(values, device=systematic.device)
    of_input, of_parity = to_log_weights(systematic), to_log_weights(parity)  # u x_t and p w_t

    def recursion(neighbour: Tensor, p: Tensor, direction: int) -> Tensor:
        """[frames, steps, states], on the side of each step that the recursion comes from."""
        metric = of_input.new_full((of_input.shape[0], values**3), _UNREACHABLE)
        metric[:, 0] = 0
        metrics = []
        for x, w in list(zip(of_input.unbind(1), of_parity.unbind(1), strict=True))[::direction]:
            metrics.append(metric)
            gamma = x[:, None, :] + w[:, p]
            metric = max_star(metric[:, neighbour] + gamma, -1)
            metric = metric - metric.detach().amax(-1, keepdim=True)  # a constant, which cancels
        return torch.stack(metrics[::direction], dim=1)

    alpha = recursion(previous_state, parity_of[previous_state, u], direction=1)
    beta = recursion(next_state, parity_of, direction=-1)

    # For each label (u, p), the max* of α_t(s') + β_{t+1}(s) over the branches that carry it.
    starts = parity_of.T.argsort(dim=-1, stable=True).unflatten(-1, (values, -1))
    ends = next_state[starts, u[:, None, None]]
    by_label = max_star(alpha[..., starts] + beta[..., ends], -1)
    by_input = max_star(by_label + of_parity[..., None, :], -1)
    by_parity = max_star(by_label + of_input[..., None], -2)
    return from_log_weights(by_input), from_log_weights(by_parity)  # value 1 less value 0


def trellis(values: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The next state, the parity and the previous state, each indexed [state, input].

    The encoder has the feedback 1 + D² + D³ and the parity 1 + D + D³. A state is its three cells,
    newest first. With a bit in each cell for each of two encoders, the same XORs describe both.
    """
    state = torch.arange(values**3, device=device)[:, None]
    u = torch.arange(values, device=device)
    newest, middle, oldest = state // values**2, state // values % values, state % values
    fed = u ^ middle ^ oldest
    next_state = fed * values**2 + state // values
    previous_state = state % values**2 * values + (u ^ newest ^ oldest)
    return next_state, fed ^ newest ^ oldest, previous_state
