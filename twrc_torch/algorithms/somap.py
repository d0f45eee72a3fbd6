"""The soft mapper (SOMAP), from symbol likelihoods and a priori LLRs to extrinsic LLRs.

This is the paper's equation (12). For bit k of the network-coded bits c = c1 xor c2 of a symbol,

    z_k =   max* over q with c_k = 1 of [ log p(y | q) + Σ_{j≠k} c_j v_j ]
          - max* over q with c_k = 0 of [ log p(y | q) + Σ_{j≠k} c_j v_j ]

where q = (q1, q2), v_j is the decoder's LLR of bit j, and max* is `logsumexp`. Bit k's own prior is
left out, which makes z_k extrinsic. (The paper's (8) to (10) print j ≠ m for j ≠ k.)

The sum over j depends on q only through c. So `xor_classes` first adds up the pairs of tones that
have the same c, once for a frame, and `somap` works on those M classes in every iteration.
"""

import torch
from torch import Tensor

from twrc_torch.algorithms.messages import from_log_weights, to_log_weights


def xor_classes(table: Tensor) -> Tensor:
    """From log p(y | q1, q2) [..., M, M] to [..., M].

    classes[c] is the max* over q1 of table[q1, q1 xor c].
    """
    tone = torch.arange(table.shape[-1], device=table.device)
    partner = (tone.unsqueeze(-1) ^ tone).expand_as(table)
    return table.gather(-1, partner).logsumexp(-2)


def somap(classes: Tensor, v: Tensor, limit: float) -> Tensor:
    """The extrinsic LLRs z [..., mu, 1], held to ±`limit`, from classes [..., M] and v like z.

    Each bit's max* is taken in two parts, over the bits after it and over the bits before it. Bits
    share those parts, so the work grows with M and not with mu · M.

    With a last axis of 3, v and z are beliefs about pairs of bits, for the joint decoder. Each
    "bit" then has four values, and there are M² classes.
    """
    values = v.shape[-1] + 1
    priors = to_log_weights(v).unbind(-2)  # for each bit j, c_j v_j for each value of c_j
    classes = classes - classes.detach().amax(-1, keepdim=True)

    # rest[k] is [..., the bits before k, bit k]: the max* over the later bits, with their priors.
    rest = [classes.unflatten(-1, (-1, values))]
    for prior in priors[:0:-1]:
        summed = (rest[0] + prior.unsqueeze(-2)).logsumexp(-1)
        rest.insert(0, summed.unflatten(-1, (-1, values)))

    # `before` is the sum of c_j v_j over the bits before k, for each of their values.
    before, by_value = torch.zeros_like(v.select(-2, 0).narrow(-1, 0, 1)), []
    for later, prior in zip(rest, priors, strict=True):
        by_value.append((later + before.unsqueeze(-1)).logsumexp(-2))  # for c_k = 0 and c_k = 1
        before = (before.unsqueeze(-1) + prior.unsqueeze(-2)).flatten(-2)
    return from_log_weights(torch.stack(by_value, dim=-2), limit)  # their difference


def pair_classes(table: Tensor) -> Tensor:
    """For the joint decoder: [..., M, M] as [..., M²], with a base-4 digit for each (b1, b2)."""
    bits = table.shape[-1].bit_length() - 1
    pair = torch.arange(4**bits, device=table.device)
    entry = torch.zeros_like(pair)
    for bit in range(bits):
        entry = entry | (pair >> 2 * bit + 1 & 1) << bits + bit | (pair >> 2 * bit & 1) << bit
    flat = table.flatten(-2)
    return flat.gather(-1, entry.expand_as(flat))


def class_priors(v: Tensor) -> Tensor:
    """Σ_j c_j v_j for each class c, up to a constant: from v [..., mu, width] to [..., classes]."""
    total, *later = to_log_weights(v).unbind(-2)
    for prior in later:
        total = (total.unsqueeze(-1) + prior.unsqueeze(-2)).flatten(-2)
    return total
