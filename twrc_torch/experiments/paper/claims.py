"""Every number and ordering in the paper's simulation section, and the rules that judge them."""

import itertools
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from twrc_torch.experiments.paper.measurements import (
    CODE_RATES,
    CSI,
    MANY_ITERATIONS,
    NO_CSI,
    ORDERS,
    TARGET_BER,
    Measurements,
    Setup,
)
from twrc_torch.experiments.statistics import Estimate

RULES = (
    "Figures are in dB at BER 1e-4 unless they are rates, and ± is a 95% interval. "
    "A number holds if "
    "its interval lies within the tolerance: 0.25 dB or a tenth of the claim if that is more, and "
    "0.03 for a rate. An ordering holds if every difference is above zero. A claim fails if an "
    "interval lies wholly outside; otherwise it is unresolved."
)
Judged = tuple[str, str, str, str]  # a Finding, but for its figure
KNOWLEDGE = {NO_CSI: "no CSI", CSI: "CSI"}
RECEIVERS = {False: "BICM", True: "BICM-ID"}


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


class Claims:
    def __init__(self, measured: Measurements) -> None:
        self.measured = measured

    def findings(self) -> list[Finding]:
        figures = self._figure_1(), self._figure_2(), self._figure_3(), self._figure_4()
        return [Finding(number, *x) for number, own in enumerate(figures, 1) for x in own]

    def needed(
        self, order: int, csi: str, feedback: bool, iterations: int = 30, rate: float = 0.6
    ) -> Quantity:
        setup = Setup(order, csi, feedback, iterations, rate).distinct()
        return Quantity.of(setup, self.measured.sweeps[setup].ebn0_for(ber=TARGET_BER))

    def feedback_gain(self, order: int, csi: str, rate: float = 0.6) -> Quantity:
        return self.needed(order, csi, False, 30, rate) - self.needed(order, csi, True, 30, rate)

    def csi_gain(
        self, order: int, feedback: bool, iterations: int = 30, rate: float = 0.6
    ) -> Quantity:
        rest = (feedback, iterations, rate)
        return self.needed(order, NO_CSI, *rest) - self.needed(order, CSI, *rest)

    def feedback_over_csi(self, order: int, rate: float = 0.6) -> Quantity:
        return self.feedback_gain(order, NO_CSI, rate) - self.csi_gain(order, False, 30, rate)

    def _figure_1(self) -> Iterator[Judged]:
        more = self.needed(4, NO_CSI, True) - self.needed(*MANY_ITERATIONS)
        yield about("Gain of 100 iterations over 30 (M=4, no CSI, BICM-ID)", 0, more)
        for order, claimed in ((2, 4), (4, 2)):
            for feedback, receiver in RECEIVERS.items():
                gains = [
                    self.needed(order, CSI, feedback, i) - self.needed(2 * order, CSI, feedback, i)
                    for i in (1, 10, 30)
                ]
                yield about(
                    f"Gain of M={2 * order} over {order}, {receiver}, at 1, 10, 30 iterations",
                    claimed,
                    *gains,
                )
            leads = [
                self.needed(2 * order, CSI, False, 1) - self.needed(order, CSI, False, i)
                for i in (10, 30)
            ]
            yield positive(
                f"Lead of M={order} at 10, 30 iterations over M={2 * order} at 1, BICM", *leads
            )
        for order, claimed_gain in ((4, 0.5), (8, 0.7)):
            yield about(
                f"Gain of BICM-ID, M={order}, CSI", claimed_gain, self.feedback_gain(order, CSI)
            )

    def _figure_2(self) -> Iterator[Judged]:
        others = ((2, False), (4, True), (8, False), (8, True))
        differences = [self.csi_gain(*other) - self.csi_gain(4, False) for other in others]
        yield about(
            "Gain of CSI, less that for M=4 BICM: M=2; M=4 BICM-ID; M=8 BICM, BICM-ID",
            0,
            *differences,
        )
        for order, csi, claimed in (
            (4, NO_CSI, 0.75),
            (4, CSI, 0.5),
            (8, NO_CSI, 0.9),
            (8, CSI, 0.6),
        ):
            yield about(
                f"Gain of BICM-ID, M={order}, {KNOWLEDGE[csi]}",
                claimed,
                self.feedback_gain(order, csi),
            )
        for csi, known in KNOWLEDGE.items():
            yield ordered(
                f"Gain of BICM-ID, {known}, for M=4, 8",
                "rises",
                *(self.feedback_gain(m, csi) for m in (4, 8)),
            )
        for order in (4, 8):
            gains = [self.feedback_gain(order, csi) for csi in (CSI, NO_CSI)]
            yield ordered(f"Gain of BICM-ID, M={order}, with CSI and without", "rises", *gains)
        yield positive(
            "Lead of BICM-ID without CSI over BICM with it, M=4, 8",
            *map(self.feedback_over_csi, (4, 8)),
        )

    def _figure_3(self) -> Iterator[Judged]:
        for feedback, receiver in RECEIVERS.items():
            gains = [self.csi_gain(4, feedback, i) for i in (1, 2, 4, 30)]
            yield ordered(f"Gain of CSI, {receiver}, at 1, 2, 4, 30 iterations", "falls", *gains)
        yield about("Gain of CSI at 1 iteration", 2, self.csi_gain(4, False, 1))
        for feedback, receiver in RECEIVERS.items():
            yield about(
                f"Gain of CSI at 30 iterations, {receiver}", 0.5, self.csi_gain(4, feedback)
            )
        leads = [self.needed(4, CSI, f, 2) - self.needed(4, NO_CSI, True, 4) for f in RECEIVERS]
        yield positive("Lead of no CSI, BICM-ID, 4 iterations over CSI at 2: BICM, BICM-ID", *leads)
        best = self.needed(4, NO_CSI, True)
        leads = [self.needed(4, CSI, f, i) - best for f, i in ((False, 4), (True, 4), (False, 30))]
        yield positive(
            "Lead of no CSI, BICM-ID, 30 iterations over CSI: BICM and BICM-ID at 4, BICM at 30",
            *leads,
        )
        yield positive(
            "Lead of CSI, BICM-ID, 30 iterations over the same without CSI", self.csi_gain(4, True)
        )

    def _figure_4(self) -> Iterator[Judged]:
        rates, least = {}, {}
        for key, curves in self.measured.rates.items():
            rate, ebn0 = curves.most_efficient() or (None, None)
            rates[key], least[key] = (
                Quantity.of(("rate", key), rate),
                Quantity.of(("least", key), ebn0),
            )
        for csi, known in KNOWLEDGE.items():
            yield ordered(
                f"Least Eb/N0, {known}, for M=2, 4, 8", "falls", *(least[m, csi] for m in ORDERS)
            )
            yield ordered(
                f"Most efficient rate, {known}, for M=2, 4, 8",
                "rises",
                *(rates[m, csi] for m in ORDERS),
                digits=3,
            )
        gaps = [least[m, NO_CSI] - least[m, CSI] for m in ORDERS]
        yield ordered("Gain of CSI in the least Eb/N0, for M=2, 4, 8", "rises", *gaps)
        for order, claimed in zip(ORDERS, (0.2, 0.26, 0.3), strict=True):
            both = [rates[order, csi] for csi in KNOWLEDGE]
            yield about(f"Most efficient rate, M={order}: no CSI, CSI", claimed, *both, rate=True)
        for order, feedback in ((2, False), (4, False), (4, True), (8, False), (8, True)):
            gains = [self.csi_gain(order, feedback, 30, rate) for rate in CODE_RATES]
            yield ordered(
                f"Gain of CSI, M={order}, {RECEIVERS[feedback]}, at rates 0.4, 0.6, 0.9",
                "rises",
                *gains,
            )
        for order in (4, 8):
            for csi, known in KNOWLEDGE.items():
                gains = [self.feedback_gain(order, csi, rate) for rate in CODE_RATES]
                claim = f"Gain of BICM-ID, M={order}, {known}, at rates 0.4, 0.6, 0.9"
                yield positive(claim, *gains)
                yield ordered(claim, "rises", *gains)
        for code_rate in (0.4, 0.6):
            leads = [self.feedback_over_csi(order, code_rate) for order in (4, 8)]
            yield positive(
                f"Lead of BICM-ID without CSI over BICM with it, rate {code_rate}, M=4, 8", *leads
            )
        leads = [
            self.csi_gain(m, False, 30, 0.9) - self.feedback_gain(m, NO_CSI, 0.9) for m in (4, 8)
        ]
        yield positive("Lead of BICM with CSI over BICM-ID without it, rate 0.9, M=4, 8", *leads)
