"""Soft information as it passes between the parts of a receiver.

A message is the last axis of a tensor: log P(v) / P(0) for each nonzero value v. For one bit
that is its LLR, width 1. For a pair of bits, v = 2 b1 + b2, the width is 3. Independent
messages add, and zero says nothing.
"""

import math

import torch
from torch import Tensor

from twrc_torch.algorithms.limits import CERTAIN, LLR_LIMIT

_LARGEST_METRIC = 1e30


def to_log_weights(message: Tensor) -> Tensor:
    """Log-probabilities of all values, the largest 0, so that a certain bit costs no precision."""
    weights = torch.nn.functional.pad(message.clamp(-CERTAIN, CERTAIN), (1, 0))
    return weights - weights.detach().amax(-1, keepdim=True)


def loosest_limit(width: int) -> float:
    """Against a pair (0, 0) that is all but impossible, float32 could not tell the others apart."""
    return math.inf if width == 1 else 4 * LLR_LIMIT


def from_log_weights(weights: Tensor, limit: float | None = None) -> Tensor:
    """Leaves no value less likely than the best by more than `limit`."""
    width = weights.shape[-1] - 1
    limit = limit or loosest_limit(width)
    if width > 1:
        weights = (weights - weights.amax(-1, keepdim=True)).clamp_min(-limit)
    message = weights.narrow(-1, 1, width) - weights.narrow(-1, 0, 1)
    return message.clamp(-limit, limit) if width == 1 and limit < math.inf else message


def saturate(message: Tensor) -> Tensor:
    """Lets no value be less likely than the best by more than LLR_LIMIT."""
    if message.shape[-1] == 1:
        return message.clamp(-LLR_LIMIT, LLR_LIMIT)
    weights = torch.nn.functional.pad(message.clamp(-CERTAIN, CERTAIN), (1, 0))
    return from_log_weights(weights, LLR_LIMIT)


def max_star(first: Tensor, second: Tensor) -> Tensor:
    """log(e^first + e^second). A negligible term is raised, or a second derivative would be NaN."""
    least = torch.maximum(first, second).detach() - 40
    return torch.logaddexp(first.maximum(least), second.maximum(least))


def xor_llr(message: Tensor) -> Tensor:
    """The LLR of the bit, or of the XOR of the pair."""
    if message.shape[-1] == 1:
        return message.squeeze(-1)
    second, first, both = message.unbind(-1)
    return max_star(second, first) - max_star(both, torch.zeros_like(both))


def llr_of_xor(first: Tensor, second: Tensor) -> Tensor:
    """For two independent bits."""
    return max_star(first, second) - max_star(first + second, first.new_zeros(()))


def bounded(table: Tensor) -> Tensor:
    """Log-likelihoods without infinities, whose differences would be NaN."""
    return table.clamp(-_LARGEST_METRIC, _LARGEST_METRIC)
