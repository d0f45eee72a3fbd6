"""Measured quantities with their uncertainty, and the rules that judge a claim."""

import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from twrc_torch.evaluation.statistics import Estimate

RULES = (
    "Figures are in dB at BER 1e-4 unless they are rates, and ± is a 95% interval. "
    "A number holds if "
    "its interval lies within the tolerance: 0.25 dB or a tenth of the claim if that is more, and "
    "0.03 for a rate. An ordering holds if every difference is above zero. A claim fails if an "
    "interval lies wholly outside; otherwise it is unresolved."
)


@dataclass(frozen=True)
class Quantity:
    """A sum of independent estimates; one that enters twice with opposite signs cancels."""

    value: float
    margins: dict[Hashable, float]

    @staticmethod
    def of(source: Hashable, estimate: Estimate | None) -> "Quantity":
        return (
            Quantity(estimate.value, {source: estimate.margin})
            if estimate
            else Quantity(math.nan, {})
        )

    def __sub__(self, other: "Quantity") -> "Quantity":
        sources = self.margins | other.margins
        margins = {s: self.margins.get(s, 0) - other.margins.get(s, 0) for s in sources}
        return Quantity(self.value - other.value, margins)

    @property
    def margin(self) -> float:
        return math.hypot(*self.margins.values())

    def within(self, low: float, high: float) -> str:
        if low <= self.value - self.margin and self.value + self.margin <= high:
            return "holds"
        outside = self.value + self.margin < low or self.value - self.margin > high
        return "fails" if outside else "unresolved"

    def text(self, digits: int = 2) -> str:
        return (
            "not measured"
            if math.isnan(self.value)
            else f"{self.value:.{digits}f} ± {self.margin:.{digits}f}"
        )


class Finding(NamedTuple):
    figure: int
    claim: str
    claimed: str
    measured: str
    verdict: str


Judged = tuple[str, str, str, str]  # a Finding, but for its figure


def _overall(verdicts: list[str]) -> str:
    return next(verdict for verdict in ("fails", "unresolved", "holds") if verdict in verdicts)


def about(claim: str, claimed: float, *measured: Quantity, rate: bool = False) -> Judged:
    tolerance = 0.03 if rate else max(0.25, claimed / 10)
    verdicts = [q.within(claimed - tolerance, claimed + tolerance) for q in measured]
    texts = "; ".join(q.text(3 if rate else 2) for q in measured)
    return (claim, f"{claimed:g}", texts, _overall(verdicts))


def positive(claim: str, *measured: Quantity) -> Judged:
    verdicts = [q.within(0, math.inf) for q in measured]
    return (claim, "above 0", "; ".join(q.text() for q in measured), _overall(verdicts))


def ordered(claim: str, direction: str, *measured: Quantity, digits: int = 2) -> Judged:
    """`direction` is "rises" or "falls"."""
    rising = measured if direction == "rises" else measured[::-1]
    verdicts = [(b - a).within(0, math.inf) for a, b in itertools.pairwise(rising)]
    return (claim, direction, "; ".join(q.text(digits) for q in measured), _overall(verdicts))
