"""Degrees of a repeat-accumulate code whose EXIT curve fits a demapper's, by linear programming.

Messages inside the code are taken to be Gaussian. Those of the demapper are as measured.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import linprog

from twrc_torch.algorithms.limits import LLR_LIMIT
from twrc_torch.evaluation.exit_chart import PRIORS, gaussian_information

BINS = np.linspace(-LLR_LIMIT, LLR_LIMIT, 601)  # of LLRs, with the sign that is right positive
LEVELS = np.r_[np.linspace(0, 0.96, 49), 0.98, 0.99]  # of information from the message bits
_DEVIATIONS = np.linspace(0, 12, 61)
Degrees = dict[int, float]


def _deviation(information: np.ndarray) -> np.ndarray:
    return np.interp(information, *gaussian_information())


def _information(deviation: np.ndarray) -> np.ndarray:
    return np.interp(deviation, *gaussian_information()[::-1])


@functools.cache
def information_with_noise() -> np.ndarray:
    """[bins, deviations]: that of an LLR plus a Gaussian message."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    message = _DEVIATIONS[:, None] ** 2 / 2 + _DEVIATIONS[:, None] * nodes
    loss = np.logaddexp(0, -(BINS[:, None, None] + message)) @ weights / weights.sum()
    return 1 - loss / math.log(2)


class Tunnel(NamedTuple):
    """At each of LEVELS."""

    from_checks: np.ndarray
    from_bits: np.ndarray  # [levels, degrees]; the tunnel is open where these exceed the level


class Model:
    """`histograms` [priors, bins] are those of the demapper's output, each with a sum of 1."""

    def __init__(self, histograms: np.ndarray, rate: float, degrees: Sequence[int]) -> None:
        table = histograms @ information_with_noise()
        # How much less likely a wrong codeword becomes with each bit, once the rest is known.
        self._bhattacharyya = float(np.sqrt(histograms[-1] * histograms[-1, ::-1]).sum())
        self._table = RegularGridInterpolator((PRIORS, _DEVIATIONS), table)
        self.rate, self.degrees = rate, np.array(degrees)

    def _of_bit(self, prior: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        return self._table((prior.clip(0, 1), deviation.clip(0, _DEVIATIONS[-1])))

    def tunnel(self, shares: np.ndarray) -> Tunnel:
        """With the accumulator and the demapper left to settle at each level."""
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
        """Of the message bits that have each degree.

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
