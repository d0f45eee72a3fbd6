"""Information rates against Es/N0, and the least Eb/N0 that they allow."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from twrc_torch._allowed import check_choice
from twrc_torch.evaluation.information import RATES
from twrc_torch.evaluation.statistics import Estimate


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
        """Of the rate at each Es/N0."""
        return self._of(kind).std(axis=1, ddof=1) / math.sqrt(self.groups.shape[1])

    def minimum_ebn0(self, kind: str = "binary") -> np.ndarray:
        """In dB, at each point; NaN where the rate is not clearly above zero."""
        rate = self.rate(kind)
        return self._ebn0(
            self.esn0_db, np.where(rate > 3 * self.standard_error(kind), rate, np.nan)
        )

    def limit(self, code_rate: float, kind: str = "binary") -> Estimate | None:
        """The Eb/N0 in dB at which the rate first reaches `code_rate`; None if not on the grid."""

        def crossing(rate: np.ndarray) -> float:
            after = int(np.argmax(rate >= code_rate))
            if after == 0:
                return math.nan
            around = slice(after - 1, after + 1)
            return float(
                self._ebn0(np.interp(code_rate, rate[around], self.esn0_db[around]), code_rate)
            )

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
            {
                name: "" if np.isnan(values[i]) else float(values[i])
                for name, values in columns.items()
            }
            for i in range(len(self.esn0_db))
        ]

    def _of(self, kind: str) -> np.ndarray:
        check_choice("kind", kind, self.kinds)
        return self.groups[:, :, RATES.index(kind)]

    def _ebn0(self, esn0_db: Any, rate: Any) -> np.ndarray:
        return esn0_db - 10 * np.log10(rate * self.bits_per_symbol)

    def _jackknife(self, statistic: Callable[[np.ndarray], float], kind: str) -> Estimate | None:
        groups = self._of(kind)
        count, value = groups.shape[1], float(statistic(groups.mean(axis=1)))
        without = [statistic(np.delete(groups, g, axis=1).mean(axis=1)) for g in range(count)]
        margin = float(stdtrit(count - 1, 0.975) * np.std(without) * math.sqrt(count - 1))
        return (
            None if math.isnan(value + margin) else Estimate(value, value - margin, value + margin)
        )
