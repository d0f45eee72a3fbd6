"""The soft mapper (SOMAP): symbol likelihoods and bit priors to extrinsic bit LLRs."""

import torch
from torch import Tensor

from twrc_torch._checks import as_llrs, bits_per_symbol
from twrc_torch._messages import from_log_weights, to_log_weights
from twrc_torch.kernels import backends, inference_ops, registry, soft_ops

_LARGEST_METRIC = 1e30


def somap(log_likelihood: Tensor, prior: Tensor, backend: str = "auto") -> Tensor:
    """Extrinsic LLRs [..., mu] of the XOR of the two terminals' bits, by exact max-star.

    `log_likelihood` is [..., M, M] over (q1, q2), and `prior` holds the LLRs [..., mu] of the XOR
    bits. LLRs are log P(1)/P(0), and the first bit is the most significant.

    >>> somap(torch.eye(2) * 3, torch.zeros(1))
    tensor([-3.])
    """
    table, prior = as_table("log_likelihood", log_likelihood), as_llrs("prior", prior)
    expected = (*table.shape[:-2], bits_per_symbol(table.shape[-1]))
    sizes = zip(reversed(prior.shape), reversed(expected), strict=False)
    if prior.shape[-1] != expected[-1] or any(1 not in pair and len({*pair}) > 1 for pair in sizes):
        raise ValueError(f"prior must have shape {list(expected)}, got {list(prior.shape)}")
    dtype = torch.promote_types(table.dtype, prior.dtype)
    shape = torch.broadcast_shapes(prior.shape, expected)
    classes = xor_classes(table.to(dtype), backend).expand(*shape[:-1], -1)
    return demap(classes, prior.to(dtype).expand(shape).unsqueeze(-1), backend).squeeze(-1)


def as_table(name: str, table: Tensor) -> Tensor:
    table = as_llrs(name, table)
    if table.dim() < 2 or table.shape[-1] != table.shape[-2]:
        raise ValueError(f"{name} must have shape [..., M, M], got {list(table.shape)}")
    return table.clamp(-_LARGEST_METRIC, _LARGEST_METRIC)


def xor_classes(table: Tensor, backend: str) -> Tensor:
    """Folds [..., M, M] into the log-likelihood [..., M] of q1 xor q2."""
    if backends.native_inference(backend, table):
        return inference_ops.fold_table(table)
    tone = torch.arange(table.shape[-1], device=table.device)
    partners = (tone.unsqueeze(-1) ^ tone).expand_as(table)
    return table.gather(-1, partners).logsumexp(-2)


def pair_classes(table: Tensor) -> Tensor:
    """Reorders [..., M, M] to [..., M²], so that each base-4 digit is a pair of bits (b1, b2)."""
    bits = bits_per_symbol(table.shape[-1])
    pair = torch.arange(4**bits, device=table.device)
    entry = torch.zeros_like(pair)
    for bit in range(bits):
        entry = entry | (pair >> 2 * bit + 1 & 1) << bits + bit | (pair >> 2 * bit & 1) << bit
    flat = table.flatten(-2)
    return flat.gather(-1, entry.expand_as(flat))


def demap(classes: Tensor, prior: Tensor, backend: str) -> Tensor:
    """Extrinsic messages [..., mu, width] from class metrics [..., (width + 1)^mu] and priors."""
    on_kernel = backends.path_for(backend, classes) == "cpu"
    return from_log_weights((soft_ops.somap if on_kernel else _reference)(classes, prior))


def _reference(classes: Tensor, prior: Tensor) -> Tensor:
    weights = to_log_weights(prior).unbind(-2)
    values = prior.shape[-1] + 1
    # Sum out the bits after each one, last first; then weight by the priors of the bits before it.
    suffixes = [(classes - classes.detach().amax(-1, keepdim=True)).unflatten(-1, (-1, values))]
    for weight in weights[:0:-1]:
        summed = (suffixes[-1] + weight.unsqueeze(-2)).logsumexp(-1)
        suffixes.append(summed.unflatten(-1, (-1, values)))
    prefix = torch.zeros_like(prior.select(-2, 0).narrow(-1, 0, 1))
    extrinsics = []
    for suffix, weight in zip(reversed(suffixes), weights, strict=True):
        extrinsics.append((suffix + prefix.unsqueeze(-1)).logsumexp(-2))
        prefix = (prefix.unsqueeze(-1) + weight.unsqueeze(-2)).flatten(-2)
    return torch.stack(extrinsics, dim=-2)


registry.give_gradient(
    soft_ops.somap, lambda inputs, wanted: soft_ops.somap_backward(*inputs, *wanted), _reference
)
