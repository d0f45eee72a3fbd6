"""The soft mapper (SOMAP): symbol likelihoods and bit priors to extrinsic bit LLRs."""

from typing import Any

import torch
from torch import Tensor, nn

from twrc_torch._allowed import bits_per_symbol
from twrc_torch._checks import as_llrs
from twrc_torch._messages import from_log_weights, loosest_limit, to_log_weights, users_of
from twrc_torch.demodulation.observation import Observation
from twrc_torch.kernels import backends, likelihood_ops, registry, soft_ops

_LARGEST_METRIC = 1e30


class SOMAP(nn.Module):
    """The exact demapper inside the loop. Any module with this `forward` can take its place."""

    def __init__(self, *, backend: str = "auto") -> None:
        super().__init__()
        self.backend = backends.check_backend(backend)

    def forward(
        self, observation: Observation, table: Tensor, prior: Tensor, iteration: int, state: Any
    ) -> tuple[Tensor, Any]:
        """Extrinsic messages in the shape of `prior`, and the state for the next iteration.

        Args:
            observation: `y`, `n0` and `gains` of the frames that are still being decoded.
            table: their log-likelihoods [frames, symbols, M, M], or [frames, symbols, M] for
                one terminal.
            prior: the decoder's extrinsic beliefs [frames, symbols, log2 M, width], zero at first.
                Width 1 is an LLR, log P(1)/P(0). Width 3, with the joint decoder, is
                log P(b1, b2) / P(0, 0) for (0, 1), (1, 0) and (1, 1). With the separate decoder
                there are 2 log2 M LLRs: the first terminal's, and then the second's.
            iteration: counts from 0.
            state: None at first, then what the last call returned: tensors with the frames on
                their first axis, alone or in tuples, lists and dicts. This module passes it on.
        """
        terminals = table.dim() - prior.dim() + 2
        tones, separate = 2 ** prior.shape[-2], terminals == 2 and users_of(prior) == 1
        separate = separate and tones == table.shape[-1] ** 2
        if terminals not in (1, 2) or not (separate or tones == table.shape[-1]):
            raise ValueError(
                "table and prior must be [frames, symbols, M, M] and [frames, symbols, log2 M, "
                f"width], got {list(table.shape)} and {list(prior.shape)}"
            )
        table = bounded(as_llrs("table", table)).to(prior.dtype)
        classes = classes_of(
            table, terminals, "separate" if separate else _decoder_of(prior), self.backend
        )
        return demap(classes, prior, self.backend), state


def somap(log_likelihood: Tensor, prior: Tensor, backend: str = "auto") -> Tensor:
    """Extrinsic LLRs [..., mu] of the XOR of the two terminals' bits, by exact max-star.

    `log_likelihood` is [..., M, M] over (q1, q2), and `prior` holds the LLRs [..., mu] of the XOR
    bits. LLRs are log P(1)/P(0), and the first bit is the most significant.

    >>> somap(torch.eye(2) * 3, torch.zeros(1))
    tensor([-3.])
    """
    return _checked(log_likelihood, prior, (), backend).squeeze(-1)


def pair_somap(log_likelihood: Tensor, prior: Tensor, backend: str = "auto") -> Tensor:
    """As `somap`, for the pair (b1, b2) of the two terminals' bits in place of their XOR.

    `prior` and the result are [..., mu, 3]: log P(b1, b2) / P(0, 0) for (0, 1), (1, 0), (1, 1).

    >>> pair_somap(torch.tensor([[0.0, 1.0], [2.0, 3.0]]), torch.zeros(1, 3))
    tensor([[1., 2., 3.]])
    """
    return _checked(log_likelihood, prior, (3,), backend)


def _checked(table: Tensor, prior: Tensor, width: tuple[int, ...], backend: str) -> Tensor:
    table, prior = as_llrs("log_likelihood", table), as_llrs("prior", prior)
    if table.dim() < 2 or table.shape[-1] != table.shape[-2]:
        raise ValueError(f"log_likelihood must have shape [..., M, M], got {list(table.shape)}")
    symbol = (bits_per_symbol(table.shape[-1]), *width)
    expected = (*table.shape[:-2], *symbol)
    sizes = zip(reversed(prior.shape), reversed(expected), strict=False)
    clash = any(1 not in pair and len({*pair}) > 1 for pair in sizes)
    if clash or prior.shape[-len(symbol) :] != symbol:
        raise ValueError(f"prior must have shape {list(expected)}, got {list(prior.shape)}")
    dtype = torch.promote_types(table.dtype, prior.dtype)
    prior = prior.to(dtype).expand(torch.broadcast_shapes(prior.shape, expected))
    messages = prior if width else prior.unsqueeze(-1)
    classes = classes_of(bounded(table).to(dtype), 2, _decoder_of(messages), backend)
    return demap(classes.expand(*messages.shape[:-2], -1), messages, backend)


def bounded(table: Tensor) -> Tensor:
    """Without infinities, whose differences would be NaN."""
    return table.clamp(-_LARGEST_METRIC, _LARGEST_METRIC)


def classes_of(table: Tensor, terminals: int, decoder: str, backend: str) -> Tensor:
    """The metrics that a decoder of that kind tells apart: [..., M] for xor, or else [..., M²]."""
    if terminals == 1:
        return table
    if decoder == "xor":
        return xor_classes(table, backend)
    return pair_classes(table) if decoder == "joint" else table.flatten(-2)


def _decoder_of(prior: Tensor) -> str:
    return "joint" if users_of(prior) == 2 else "xor"


def xor_classes(table: Tensor, backend: str) -> Tensor:
    """Folds [..., M, M] into the log-likelihood [..., M] of q1 xor q2."""
    if path := backends.inference_kernels(backend, table):
        return likelihood_ops.fold_table(table, path)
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


def demap(classes: Tensor, prior: Tensor, backend: str, limit: float | None = None) -> Tensor:
    """Extrinsic messages [..., mu, width] from class metrics [..., (width + 1)^mu] and priors.

    They saturate at `limit`, if one is given.
    """
    limit = limit or loosest_limit(users_of(prior))
    if path := backends.kernels_for(backend, classes):
        return soft_ops.somap(classes, prior, limit, path)
    return _reference(classes, prior, limit)


def _reference(classes: Tensor, prior: Tensor, limit: float) -> Tensor:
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
    return from_log_weights(torch.stack(extrinsics, dim=-2), limit)


registry.give_gradient(
    soft_ops.somap, 2, soft_ops.somap_backward, lambda *arguments: _reference(*arguments[:3])
)
