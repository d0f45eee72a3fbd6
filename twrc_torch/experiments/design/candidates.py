"""Measures a link's demapper, and proposes degrees for it."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch.algorithms.limits import LLR_LIMIT
from twrc_torch.coding.repeat_accumulate import has_room, highest_degree
from twrc_torch.evaluation.exit_chart import PRIORS, Transfer
from twrc_torch.experiments.design.matching import BINS, Model, information_with_noise

_CAUTIONS = (1.42, 1.3, 1.55)
_LOWEST_DB, _HIGHEST_DB = -10, 60


class Candidate(NamedTuple):
    degrees: dict[int, float]
    from_checks: np.ndarray  # the two sides of its tunnel, at the model's levels
    from_bits: np.ndarray

    @property
    def text(self) -> str:
        """As the option `degrees` takes them."""
        return ",".join(f"{degree}:{share:g}" for degree, share in self.degrees.items())


class Demapper:
    """Of an uncoded link, at the Eb/N0 that a code of this rate would have."""

    def __init__(self, transfer: Transfer, rate: float) -> None:
        self._transfer, self._shift = transfer, 10 * math.log10(rate)
        self.rate = rate

    def histograms(self, ebn0_db: float, priors: np.ndarray = PRIORS) -> np.ndarray:
        signs = 2 * self._transfer.bits - 1

        def counted(messages: Tensor) -> np.ndarray:
            place = (messages.squeeze(-1) * signs / LLR_LIMIT + 1) * (len(BINS) // 2)
            counts = torch.bincount(place.round().long().flatten(), minlength=len(BINS))
            return counts.cpu().numpy() / place.numel()

        used = priors if self._transfer.loop.feedback else 0 * priors
        return self._transfer.demapped(ebn0_db + self._shift, used, counted)

    def limit(self) -> float:
        """The Eb/N0 at which the area under its curve reaches the rate."""
        nodes, weights = np.polynomial.legendre.leggauss(2)

        @functools.cache
        def excess(ebn0_db: int) -> float:
            information = self.histograms(ebn0_db, (nodes + 1) / 2) @ information_with_noise()[:, 0]
            return float(information @ weights / 2 - self.rate)

        # From below, since a mismatched likelihood gets worse again.
        high = next((x for x in range(_LOWEST_DB + 8, _HIGHEST_DB, 8) if excess(x) > 0), None)
        if high is None:
            raise ValueError(
                f"no code of rate {self.rate:.3g} can work on this link up to {_HIGHEST_DB} dB; "
                "lower the rate, or use a likelihood that fits the channel"
            )
        low = high - 8
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if excess(middle) > 0 else (middle, high)
        return low + max(excess(low) / (excess(low) - excess(high)), 0)


def candidates(histograms: np.ndarray, k: int, n: int, max_degree: int) -> list[Candidate]:
    """The model knows nothing of a finite length, so a simulation is to choose among these."""
    found, stability = {}, float(np.clip(1 - 8 / math.sqrt(n - k), 0.5, 0.85))
    for caution in _CAUTIONS:
        highest = max(min(max_degree, highest_degree(n - k)), 3)
        while True:
            model = Model(histograms, k / n, range(2, highest + 1))
            shares = _in_thousandths(model.best_shares(stability, caution))
            degrees = {int(d): float(x) for d, x in zip(model.degrees, shares, strict=True) if x}
            if highest == 3 or has_room(k, n, degrees):
                break
            highest = max(highest * 3 // 4, 3)
        tunnel, on_edges = model.tunnel(shares), shares * model.degrees
        from_bits = tunnel.from_bits @ on_edges / on_edges.sum()
        candidate = Candidate(degrees, tunnel.from_checks, from_bits)
        found[candidate.text] = candidate
    return list(found.values())


def _in_thousandths(shares: np.ndarray) -> np.ndarray:
    return np.diff(np.rint(1000 * shares.clip(0).cumsum()), prepend=0) / 1000
