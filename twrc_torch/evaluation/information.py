"""The information that a likelihood table carries about the transmitted tones."""

import math

import torch
from torch import Tensor

from twrc_torch._checks import bits_per_symbol
from twrc_torch.demodulation.somap import demap, xor_classes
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


def information_terms(table: Tensor, first: Tensor, second: Tensor, backend: str) -> Tensor:
    """Terms [..., 3] whose means are the rates of RATES, per coded bit of one terminal.

    They are the bitwise rate of the XOR, its symbolwise rate, and half of I(q1, q2; y). For a
    likelihood that is not matched to the channel they are achievable rates, not capacities.
    """
    order = table.shape[-1]
    bits, classes, xor = bits_per_symbol(order), xor_classes(table, backend), first ^ second
    terms = [
        bit_information(bit_llrs(classes, backend), tones_to_bits(xor, order)).mean(-1),
        1 - cross_entropy(classes, xor) / bits,
        1 - cross_entropy(table.flatten(-2), first * order + second) / (2 * bits),
    ]
    return torch.stack(terms, dim=-1)
