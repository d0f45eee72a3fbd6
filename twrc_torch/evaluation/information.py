"""The information that a likelihood table carries about the transmitted tones."""

import math

import torch
from torch import Tensor

from twrc_torch._allowed import bits_per_symbol
from twrc_torch.demodulation.somap import classes_of, demap
from twrc_torch.evaluation.link import xor_of
from twrc_torch.modulation.fsk import tones_to_bits

RATES = ("binary", "symbol", "joint")


def bit_information(llr: Tensor, bits: Tensor) -> Tensor:
    """For each LLR, a term whose mean is the mutual information with its bit."""
    return 1 - torch.nn.functional.softplus(llr * (1 - 2 * bits.to(llr.dtype))) / math.log(2)


def cross_entropy(metrics: Tensor, truth: Tensor) -> Tensor:
    """-log of the posterior probability of the true class, in bits; `metrics` is [..., classes]."""
    return -metrics.log_softmax(-1).gather(-1, truth.unsqueeze(-1)).squeeze(-1) / math.log(2)


def bit_llrs(classes: Tensor, backend: str) -> Tensor:
    """The SOMAP's LLRs [..., mu] with no prior."""
    prior = classes.new_zeros(*classes.shape[:-1], bits_per_symbol(classes.shape[-1]), 1)
    return demap(classes, prior, backend).squeeze(-1)


def xor_entropy(table: Tensor, tones: Tensor, backend: str) -> Tensor:
    """For each symbol, the cross-entropy of q1 xor q2, per coded bit."""
    classes = classes_of(table, table.dim() - 2, "xor", backend)
    return cross_entropy(classes, xor_of(tones)) / bits_per_symbol(table.shape[-1])


def pair_entropy(table: Tensor, tones: Tensor) -> Tensor:
    """The same for (q1, q2). With one terminal, both are that of its tone."""
    terminals, order = tones.shape[1], table.shape[-1]
    entry = (
        tones.select(1, 0) if terminals == 1 else tones.select(1, 0) * order + tones.select(1, 1)
    )
    return cross_entropy(table.flatten(2), entry) / (terminals * bits_per_symbol(order))


def rate_shortfall(table: Tensor, tones: Tensor, decoder: str) -> Tensor:
    """1 less the mean of two information rates, per coded bit, of what that decoder is after.

    The bitwise rate limits a loop at its start, and depends on the labelling. The symbolwise rate
    limits what feedback can make of that.
    """
    order = table.shape[-1]
    if table.dim() == 4 and decoder != "xor":
        symbolwise, truth = pair_entropy(table, tones), tones.movedim(1, -1)
        chances = table.flatten(-2).softmax(-1).unflatten(-1, (order, order))
        chances = torch.stack([chances.sum(-1), chances.sum(-2)], dim=-2)
    else:
        symbolwise, truth = xor_entropy(table, tones, "torch"), xor_of(tones)
        chances = classes_of(table, table.dim() - 2, "xor", "torch").softmax(-1)
    labels = tones_to_bits(torch.arange(order, device=table.device), order)
    agrees = labels == tones_to_bits(truth, order).unsqueeze(-2)
    bitwise = -(chances.unsqueeze(-1) * agrees).sum(-2).clamp_min(1e-30).log2()
    return (bitwise.mean() + symbolwise.mean()) / 2


def information_terms(table: Tensor, tones: Tensor, backend: str) -> Tensor:
    """Terms [frames, symbols, kinds] whose means are RATES, per coded bit of one terminal.

    They are the bitwise rate of the XOR, its symbolwise rate and, if `tones` [frames, terminals,
    symbols] has two terminals, half of I(q1, q2; y). For a likelihood that is not matched to the
    channel they are achievable rates, not capacities.
    """
    order, terminals, xor = table.shape[-1], table.dim() - 2, xor_of(tones)
    classes = classes_of(table, terminals, "xor", backend)
    terms = [
        bit_information(bit_llrs(classes, backend), tones_to_bits(xor, order)).mean(-1),
        1 - cross_entropy(classes, xor) / bits_per_symbol(order),
    ]
    if tones.shape[1] == 2:
        terms.append(1 - pair_entropy(table, tones))
    return torch.stack(terms, dim=-1)
