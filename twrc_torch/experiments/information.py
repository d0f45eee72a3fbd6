"""The information that a likelihood carries about the tones, and its curves against Es/N0."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from twrc_torch._allowed import bits_per_symbol, check_choice
from twrc_torch.algorithms.limits import LLR_LIMIT
from twrc_torch.experiments.statistics import Estimate
from twrc_torch.link.chain import xor_of
from twrc_torch.protocols import Observation
from twrc_torch.receive.soft_mapper import classes_of, demap
from twrc_torch.transmit.transmitter import bit_interleaver, tones_to_bits

RATES = ("binary", "symbol", "joint")
_SHARES = 8  # at which `rate_of_sequences` samples its integral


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
    """For each symbol, the cross-entropy of (q1, q2) or of a lone tone, per coded bit."""
    terminals, order = tones.shape[1], table.shape[-1]
    first = tones.select(1, 0)
    entry = first if terminals == 1 else first * order + tones.select(1, 1)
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


def rate_of_sequences(receiver: Any, observation: Observation, tones: Tensor) -> Tensor:
    """For each frame, an unaligned receiver's I(all tones; y) per coded bit.

    Neighbouring tones depend on each other given y, so a sum over single tones would fall short. By
    the chain rule in a random order, each tone is scored with a random share of the others known.
    """
    sent, order = tones.mT, receiver.frame_shape[1]
    ranks = bit_interleaver(sent[0].numel()).to(sent.device).view(sent.shape[1:])
    llrs, entropies = LLR_LIMIT * (2 * tones_to_bits(sent, order) - 1), []
    for share in (np.arange(_SHARES) + 0.5) / _SHARES:
        is_known = ranks < int(share * ranks.numel())
        levels = receiver.tones(*observation, llrs * is_known.unsqueeze(-1))
        entropies.append(cross_entropy(levels, sent)[:, ~is_known].mean(-1))
    return 1 - torch.stack(entropies).mean(0) / bits_per_symbol(order)


@dataclass
class Rates:
    """Rates per coded bit of one terminal. A `kind` is one of:

    - binary: the bitwise rate of the XOR, as in the paper; it limits BICM.
    - symbol: the symbolwise rate of the XOR; it limits BICM-ID.
    - joint: half of I(q1, q2; y); it limits decoding both messages. One terminal has none.

    Every Es/N0 reuses the same symbols and noise, so curves are smooth. Uncertainties come from the
    spread between independent groups of frames: `groups` is [points, groups, kinds].
    """

    title: str
    bits_per_symbol: int
    esn0_db: np.ndarray
    groups: np.ndarray
    folder: Path | None = None

    @property
    def kinds(self) -> tuple[str, ...]:
        return RATES[: self.groups.shape[2]]

    def rate(self, kind: str = "binary") -> np.ndarray:
        """The rate at each Es/N0, in bits for each coded bit."""
        return self._of(kind).mean(axis=1)

    def standard_error(self, kind: str = "binary") -> np.ndarray:
        """The standard error of the rate at each Es/N0."""
        return self._of(kind).std(axis=1, ddof=1) / math.sqrt(self.groups.shape[1])

    def minimum_ebn0(self, kind: str = "binary") -> np.ndarray:
        """The least Eb/N0 in dB at each point; NaN where the rate is not clearly above zero."""
        rate = self.rate(kind)
        is_clear = rate > 3 * self.standard_error(kind)
        return self._ebn0(self.esn0_db, np.where(is_clear, rate, np.nan))

    def limit(self, code_rate: float, kind: str = "binary") -> Estimate | None:
        """The Eb/N0 in dB at which the rate first reaches `code_rate`; None if not on the grid."""

        def crossing(rate: np.ndarray) -> float:
            after = int(np.argmax(rate >= code_rate))
            if after == 0:
                return math.nan
            around = slice(after - 1, after + 1)
            esn0 = np.interp(code_rate, rate[around], self.esn0_db[around])
            return float(self._ebn0(esn0, code_rate))

        return self._jackknife(crossing, kind)

    def most_efficient(self, kind: str = "binary") -> tuple[Estimate, Estimate] | None:
        """(rate, Eb/N0 in dB) where Eb/N0 is least; None if that is at an end of the grid."""
        curve = self.minimum_ebn0(kind)
        best = int(np.nan_to_num(curve, nan=np.inf).argmin())
        if not 0 < best < len(curve) - 1 or np.isnan(curve[best - 1 : best + 2]).any():
            return None
        near = slice(best - 1, best + 2)

        def vertex(rate: np.ndarray) -> tuple[float, float]:
            parabola = np.polyfit(self.esn0_db[near], self._ebn0(self.esn0_db[near], rate[near]), 2)
            esn0 = -parabola[1] / (2 * parabola[0])
            ebn0 = float(np.polyval(parabola, esn0))
            return 10 ** ((esn0 - ebn0) / 10) / self.bits_per_symbol, ebn0

        rate, ebn0 = (self._jackknife(lambda r, i=i: vertex(r)[i], kind) for i in (0, 1))  # type: ignore[misc]
        return (rate, ebn0) if rate and ebn0 else None

    def rows(self) -> list[dict[str, Any]]:
        """The rows of results.csv."""
        columns = {"esn0_db": self.esn0_db}
        for kind in self.kinds:
            columns[f"{kind}_rate"] = self.rate(kind)
            columns[f"{kind}_standard_error"] = self.standard_error(kind)
            columns[f"{kind}_min_ebn0_db"] = self.minimum_ebn0(kind)
        return [
            {name: "" if np.isnan(x) else float(x) for name, x in zip(columns, row, strict=True)}
            for row in zip(*columns.values(), strict=True)
        ]

    def _of(self, kind: str) -> np.ndarray:
        check_choice("kind", kind, self.kinds)
        return self.groups[:, :, RATES.index(kind)]

    def _ebn0(self, esn0_db: Any, rate: Any) -> np.ndarray:
        return esn0_db - 10 * np.log10(rate * self.bits_per_symbol)

    def _jackknife(self, statistic: Callable[[np.ndarray], float], kind: str) -> Estimate | None:
        """A statistic of the mean curve, with an interval from leaving out each group."""
        groups = self._of(kind)
        count, value = groups.shape[1], float(statistic(groups.mean(axis=1)))
        without = [statistic(np.delete(groups, g, axis=1).mean(axis=1)) for g in range(count)]
        margin = float(stdtrit(count - 1, 0.975) * np.std(without) * math.sqrt(count - 1))
        if math.isnan(value + margin):
            return None
        return Estimate(value, value - margin, value + margin)
