"""Every number and ordering in the paper's simulation section, and the rules that judge them."""

import functools
import itertools
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from twrc_torch.experiments.paper import measurements
from twrc_torch.experiments.paper.measurements import CSI, NO_CSI, ORDERS, Measurements, Setup
from twrc_torch.experiments.statistics import Estimate

RULES = (
    "Figures are in dB at BER 1e-4 unless they are rates, and ± is a 95% interval. A number holds "
    "if its interval lies within the tolerance: 0.25 dB or a tenth of the claim if that is more, "
    "and 0.03 for a rate. An ordering holds if every difference is above zero. A claim fails if an "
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
        """An estimate, whose error is that of its `source`. None gives a quantity of NaN."""
        if estimate is None:
            return Quantity(math.nan, {})
        return Quantity(estimate.value, {source: estimate.margin})

    def __sub__(self, other: "Quantity") -> "Quantity":
        sources = self.margins | other.margins
        margins = {s: self.margins.get(s, 0) - other.margins.get(s, 0) for s in sources}
        return Quantity(self.value - other.value, margins)

    @property
    def margin(self) -> float:
        return math.hypot(*self.margins.values())

    def within(self, low: float, high: float) -> str:
        """The verdict on the claim that the quantity lies between those bounds."""
        if low <= self.value - self.margin and self.value + self.margin <= high:
            return "holds"
        outside = self.value + self.margin < low or self.value - self.margin > high
        return "fails" if outside else "unresolved"

    def text(self, digits: int = 2) -> str:
        if math.isnan(self.value):
            return "not measured"
        return f"{self.value:.{digits}f} ± {self.margin:.{digits}f}"


class Finding(NamedTuple):
    """A row of the table of claims."""

    figure: int
    claim: str
    claimed: str
    measured: str
    verdict: str


def _overall(verdicts: list[str]) -> str:
    """The worst of the verdicts."""
    return next(verdict for verdict in ("fails", "unresolved", "holds") if verdict in verdicts)


def about(claim: str, claimed: float, *measured: Quantity, rate: bool = False) -> Judged:
    """Judges that each quantity is near the claimed number: a gain in dB, or a `rate`."""
    tolerance = 0.03 if rate else max(0.25, claimed / 10)
    verdicts = [q.within(claimed - tolerance, claimed + tolerance) for q in measured]
    texts = "; ".join(q.text(3 if rate else 2) for q in measured)
    return (claim, f"{claimed:g}", texts, _overall(verdicts))


def positive(claim: str, *measured: Quantity) -> Judged:
    """Judges that each quantity is above zero."""
    verdicts = [q.within(0, math.inf) for q in measured]
    return (claim, "above 0", "; ".join(q.text() for q in measured), _overall(verdicts))


def ordered(claim: str, direction: str, *measured: Quantity, digits: int = 2) -> Judged:
    """Judges that the quantities are in order. `direction` is "rises" or "falls"."""
    rising = measured if direction == "rises" else measured[::-1]
    verdicts = [(b - a).within(0, math.inf) for a, b in itertools.pairwise(rising)]
    return (claim, direction, "; ".join(q.text(digits) for q in measured), _overall(verdicts))


class Claims:
    """The paper's claims, figure by figure. Gains and leads are differences of Eb/N0 in dB."""

    def __init__(self, measured: Measurements) -> None:
        self.measured = measured

    def findings(self) -> list[Finding]:
        figures = self._figure_1(), self._figure_2(), self._figure_3(), self._figure_4()
        return [Finding(number, *x) for number, own in enumerate(figures, 1) for x in own]

    def needed(
        self, order: int, csi: str, feedback: bool, iterations: int = 30, rate: float = 0.6
    ) -> Quantity:
        """The Eb/N0 at which a setup reaches TARGET_BER."""
        setup = Setup(order, csi, feedback, iterations, rate).distinct()
        return Quantity.of(setup, self.measured.sweeps[setup].ebn0_for(ber=measurements.TARGET_BER))

    def feedback_gain(self, order: int, csi: str, rate: float = 0.6) -> Quantity:
        return self.needed(order, csi, False, 30, rate) - self.needed(order, csi, True, 30, rate)

    def csi_gain(
        self, order: int, feedback: bool, iterations: int = 30, rate: float = 0.6
    ) -> Quantity:
        rest = (feedback, iterations, rate)
        return self.needed(order, NO_CSI, *rest) - self.needed(order, CSI, *rest)

    def feedback_over_csi(self, order: int, rate: float = 0.6) -> Quantity:
        """How much more BICM without CSI gains from feedback than from CSI."""
        return self.feedback_gain(order, NO_CSI, rate) - self.csi_gain(order, False, 30, rate)

    def _figure_1(self) -> Iterator[Judged]:
        more = self.needed(4, NO_CSI, True) - self.needed(*measurements.MANY_ITERATIONS)
        yield about("Gain of 100 iterations over 30 (M=4, no CSI, BICM-ID)", 0, more)
        for order, claimed in ((2, 4), (4, 2)):
            lower = functools.partial(self.needed, order, CSI)
            higher = functools.partial(self.needed, 2 * order, CSI)
            for feedback, receiver in RECEIVERS.items():
                claim = f"Gain of M={2 * order} over {order}, {receiver}, at 1, 10, 30 iterations"
                gains = [lower(feedback, i) - higher(feedback, i) for i in (1, 10, 30)]
                yield about(claim, claimed, *gains)
            claim = f"Lead of M={order} at 10, 30 iterations over M={2 * order} at 1, BICM"
            yield positive(claim, *(higher(False, 1) - lower(False, i) for i in (10, 30)))
        for order, claimed_gain in ((4, 0.5), (8, 0.7)):
            gain = self.feedback_gain(order, CSI)
            yield about(f"Gain of BICM-ID, M={order}, CSI", claimed_gain, gain)

    def _figure_2(self) -> Iterator[Judged]:
        others = ((2, False), (4, True), (8, False), (8, True))
        differences = [self.csi_gain(*other) - self.csi_gain(4, False) for other in others]
        claim = "Gain of CSI, less that for M=4 BICM: M=2; M=4 BICM-ID; M=8 BICM, BICM-ID"
        yield about(claim, 0, *differences)
        claimed_gains = {(4, NO_CSI): 0.75, (4, CSI): 0.5, (8, NO_CSI): 0.9, (8, CSI): 0.6}
        for (order, csi), claimed in claimed_gains.items():
            gain = self.feedback_gain(order, csi)
            yield about(f"Gain of BICM-ID, M={order}, {KNOWLEDGE[csi]}", claimed, gain)
        for csi, known in KNOWLEDGE.items():
            gains = [self.feedback_gain(order, csi) for order in (4, 8)]
            yield ordered(f"Gain of BICM-ID, {known}, for M=4, 8", "rises", *gains)
        for order in (4, 8):
            gains = [self.feedback_gain(order, csi) for csi in (CSI, NO_CSI)]
            yield ordered(f"Gain of BICM-ID, M={order}, with CSI and without", "rises", *gains)
        leads = [self.feedback_over_csi(order) for order in (4, 8)]
        yield positive("Lead of BICM-ID without CSI over BICM with it, M=4, 8", *leads)

    def _figure_3(self) -> Iterator[Judged]:
        for feedback, receiver in RECEIVERS.items():
            gains = [self.csi_gain(4, feedback, i) for i in (1, 2, 4, 30)]
            yield ordered(f"Gain of CSI, {receiver}, at 1, 2, 4, 30 iterations", "falls", *gains)
        yield about("Gain of CSI at 1 iteration", 2, self.csi_gain(4, False, 1))
        for feedback, receiver in RECEIVERS.items():
            gain = self.csi_gain(4, feedback)
            yield about(f"Gain of CSI at 30 iterations, {receiver}", 0.5, gain)
        leads = [self.needed(4, CSI, f, 2) - self.needed(4, NO_CSI, True, 4) for f in RECEIVERS]
        yield positive("Lead of no CSI, BICM-ID, 4 iterations over CSI at 2: BICM, BICM-ID", *leads)
        best = self.needed(4, NO_CSI, True)
        leads = [self.needed(4, CSI, f, i) - best for f, i in ((False, 4), (True, 4), (False, 30))]
        claim = "Lead of no CSI, BICM-ID, 30 iterations over CSI: BICM and BICM-ID at 4, BICM at 30"
        yield positive(claim, *leads)
        lead = self.csi_gain(4, True)
        yield positive("Lead of CSI, BICM-ID, 30 iterations over the same without CSI", lead)

    def _figure_4(self) -> Iterator[Judged]:
        rates, least = {}, {}
        for key, curves in self.measured.rates.items():
            rate, ebn0 = curves.most_efficient() or (None, None)
            rates[key] = Quantity.of(("rate", key), rate)
            least[key] = Quantity.of(("least", key), ebn0)
        for csi, known in KNOWLEDGE.items():
            limits = [least[m, csi] for m in ORDERS]
            yield ordered(f"Least Eb/N0, {known}, for M=2, 4, 8", "falls", *limits)
            best = [rates[m, csi] for m in ORDERS]
            yield ordered(f"Most efficient rate, {known}, for M=2, 4, 8", "rises", *best, digits=3)
        gaps = [least[m, NO_CSI] - least[m, CSI] for m in ORDERS]
        yield ordered("Gain of CSI in the least Eb/N0, for M=2, 4, 8", "rises", *gaps)
        for order, claimed in zip(ORDERS, (0.2, 0.26, 0.3), strict=True):
            both = [rates[order, csi] for csi in KNOWLEDGE]
            yield about(f"Most efficient rate, M={order}: no CSI, CSI", claimed, *both, rate=True)
        for order, feedback in ((2, False), (4, False), (4, True), (8, False), (8, True)):
            gains = [self.csi_gain(order, feedback, 30, rate) for rate in measurements.CODE_RATES]
            claim = f"Gain of CSI, M={order}, {RECEIVERS[feedback]}, at rates 0.4, 0.6, 0.9"
            yield ordered(claim, "rises", *gains)
        for order in (4, 8):
            for csi, known in KNOWLEDGE.items():
                gains = [self.feedback_gain(order, csi, rate) for rate in measurements.CODE_RATES]
                claim = f"Gain of BICM-ID, M={order}, {known}, at rates 0.4, 0.6, 0.9"
                yield positive(claim, *gains)
                yield ordered(claim, "rises", *gains)
        for code_rate in (0.4, 0.6):
            leads = [self.feedback_over_csi(order, code_rate) for order in (4, 8)]
            claim = f"Lead of BICM-ID without CSI over BICM with it, rate {code_rate}, M=4, 8"
            yield positive(claim, *leads)
        leads = [
            self.csi_gain(m, False, 30, 0.9) - self.feedback_gain(m, NO_CSI, 0.9) for m in (4, 8)
        ]
        yield positive("Lead of BICM with CSI over BICM-ID without it, rate 0.9, M=4, 8", *leads)
