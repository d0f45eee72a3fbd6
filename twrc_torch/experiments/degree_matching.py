"""Degrees of a repeat-accumulate code whose EXIT curve fits a demapper's, by linear programming.

Messages inside the code are taken to be Gaussian. Those of the demapper are as measured.
"""

import bisect
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import linprog
from torch import Tensor

from twrc_torch.algorithms.limits import LLR_LIMIT
from twrc_torch.coding.repeat_accumulate import has_room, highest_degree
from twrc_torch.experiments.exit import PRIORS, Transfer, gaussian_information

BINS = np.linspace(-LLR_LIMIT, LLR_LIMIT, 601)  # of LLRs, with the sign that is right positive
LEVELS = np.r_[np.linspace(0, 0.96, 49), 0.98, 0.99]  # of information from the message bits
_DEVIATIONS = np.linspace(0, 12, 61)
_CAUTIONS = (1.42, 1.3, 1.55)  # each gives a candidate; see Model.best_shares
_LOWEST_DB, _HIGHEST_DB = -10, 60


def _deviation(information: np.ndarray) -> np.ndarray:
    """The standard deviation of Gaussian LLRs that carry so much information."""
    return np.interp(information, *gaussian_information())


def _information(deviation: np.ndarray) -> np.ndarray:
    """The information in Gaussian LLRs of that standard deviation."""
    return np.interp(deviation, *gaussian_information()[::-1])


@functools.cache
def information_with_noise() -> np.ndarray:
    """The information [bins, deviations] in an LLR plus a Gaussian message."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    message = _DEVIATIONS[:, None] ** 2 / 2 + _DEVIATIONS[:, None] * nodes
    loss = np.logaddexp(0, -(BINS[:, None, None] + message)) @ weights / weights.sum()
    return 1 - loss / math.log(2)


class Tunnel(NamedTuple):
    """The information that the checks and the message bits give out, at each of LEVELS."""

    from_checks: np.ndarray
    from_bits: np.ndarray  # [levels, degrees]; the tunnel is open where these exceed the level


class Model:
    """A code's EXIT curves, given normalised `histograms` [priors, bins] of a demapper's LLRs."""

    def __init__(self, histograms: np.ndarray, rate: float, degrees: Sequence[int]) -> None:
        table = histograms @ information_with_noise()
        # How much less likely a wrong codeword becomes with each bit, once the rest is known.
        self._bhattacharyya = float(np.sqrt(histograms[-1] * histograms[-1, ::-1]).sum())
        self._table = RegularGridInterpolator((PRIORS, _DEVIATIONS), table)
        self.rate, self.degrees = rate, np.array(degrees)

    def _of_bit(self, prior: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """The information out of a bit that hears the demapper and a Gaussian message."""
        return self._table((prior.clip(0, 1), deviation.clip(0, _DEVIATIONS[-1])))

    def tunnel(self, shares: np.ndarray) -> Tunnel:
        """The tunnel for those shares, once the accumulator and the demapper have settled."""
        on_check = shares @ self.degrees * self.rate / (1 - self.rate)
        doubt = _deviation(1 - LEVELS) ** 2  # at a check, these add
        to_parity = to_message = np.zeros_like(LEVELS)
        for _ in range(16):
            of_message = _information(np.outer(to_message, np.sqrt(self.degrees))) @ shares
            of_parity = _information(math.sqrt(2) * to_parity)
            prior = self.rate * of_message + (1 - self.rate) * of_parity
            parity_doubt = _deviation(1 - self._of_bit(prior, to_parity)) ** 2
            others = max(on_check - 1, 0) * doubt + 2 * parity_doubt
            to_parity = _deviation(1 - _information(np.sqrt(on_check * doubt + parity_doubt)))
            to_message = _deviation(1 - _information(np.sqrt(others)))
        heard = np.outer(to_message, np.sqrt(self.degrees - 1))
        return Tunnel(_information(to_message), self._of_bit(prior[:, None], heard))

    def best_shares(self, stability: float, caution: float) -> np.ndarray:
        """Returns the share of the message bits that is to have each degree.

        Args:
            stability: paths of bits of degree 2 close into light codewords. This bounds how their
                chance of being mistaken grows with each step, and so sets the error floor.
            caution: the tunnel is to be as wide as (1 - level) to this power. A frame of finite
                length strays most from the curves early on, so more than 1 does best.
        """
        branches = stability / max(self._bhattacharyya, 1e-9) - 1
        twos = float(np.clip(branches * (1 - self.rate) / (2 * self.rate), 0, 1))
        means = np.geomspace(3 - twos, min(self.degrees[-1], 10), 24).tolist()
        return max((self._widest(mean, twos, caution) for mean in means), key=lambda x: x[0])[1]

    def _widest(self, mean: float, most_twos: float, caution: float) -> tuple[float, np.ndarray]:
        """The shares of that mean degree that gain most at their worst level, and that gain."""
        size = len(self.degrees)
        shares = np.zeros(size)
        shares[-1] = (mean - self.degrees[0]) / np.ptp(self.degrees)
        shares[0] = 1 - shares[-1]
        for _ in range(3):  # the demapper's prior depends a little on the answer
            on_edges = self.tunnel(shares).from_bits * self.degrees / mean
            answer = linprog(
                np.r_[np.zeros(size), -1],
                A_ub=np.c_[-on_edges, (1 - LEVELS) ** caution],
                b_ub=-LEVELS,
                A_eq=[np.r_[np.ones(size), 0], np.r_[self.degrees, 0]],
                b_eq=[1, mean],
                bounds=[(0, most_twos if d == 2 else 1) for d in self.degrees] + [(None, None)],
            )
            if not answer.success:
                return -math.inf, shares
            shares = answer.x[:-1]
        return answer.x[-1], shares


class Candidate(NamedTuple):
    """The share of the message bits that has each degree, and the tunnel that it gives."""

    degrees: dict[int, float]
    from_checks: np.ndarray  # the two sides of its tunnel, at the model's levels
    from_bits: np.ndarray

    @property
    def text(self) -> str:
        """The degrees as the option `degrees` takes them."""
        return ",".join(f"{degree}:{share:g}" for degree, share in self.degrees.items())


class Demapper:
    """The demapper of an uncoded link, at the Eb/N0 that a code with k input bits would have."""

    def __init__(self, transfer: Transfer, k: int) -> None:
        self._transfer, link = transfer, transfer.link
        n = link.transmitter.k
        self.rate = k / n
        self._shift = 10 * math.log10((k - link.crc) / (n - link.crc))  # Eb leaves the CRC out

    def histograms(self, ebn0_db: float, priors: np.ndarray = PRIORS) -> np.ndarray:
        """The distribution [priors, bins] of the demapper's LLRs."""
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
        # The last whole number of dB at which the area falls short.
        low = high - 8 + bisect.bisect(range(high - 7, high), 0.0, key=excess)
        return low + max(excess(low) / (excess(low) - excess(low + 1)), 0)


def candidates(histograms: np.ndarray, k: int, n: int, max_degree: int) -> list[Candidate]:
    """A few good degrees. The model ignores the finite length, so a simulation must choose."""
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
    """Rounds the shares so that they still sum to 1."""
    return np.diff(np.rint(1000 * shares.clip(0).cumsum()), prepend=0) / 1000
