"""Error counts, their confidence intervals, and where a curve crosses a target."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from scipy.special import betaincinv, stdtrit

Z_95 = 1.959964


class Estimate(NamedTuple):
    """A value with its 95% confidence interval."""

    value: float
    low: float
    high: float

    @property
    def margin(self) -> float:
        """Half the width of the interval."""
        return (self.high - self.low) / 2


def format_decibels(estimate: Estimate | None) -> str:
    """An Eb/N0 that `crossing` gave, with its margin."""
    if estimate is None:
        return "not bracketed by two points with errors"
    return f"{estimate.value:.2f} ± {estimate.margin:.2f} dB"


@dataclass(frozen=True)
class Counts:
    """Errors in `frames` frames of `bits` bits each."""

    bits: int
    frames: int
    frame_errors: int
    bit_errors: int
    squared_bit_errors: int  # summed over frames: it shows how the errors bunch

    @property
    def fer(self) -> Estimate:
        """The frame error rate, with Clopper and Pearson's interval."""
        return _clopper_pearson(self.frame_errors / self.frames, self.frames)

    @property
    def ber(self) -> Estimate:
        """Bit errors come in bursts, so the frames are the independent trials.

        The interval is that of Korn and Graubard: Clopper-Pearson for the number of independent
        bits that would give the variance seen between frames. With no errors, or too few to show
        a variance, it falls back on the worst case, in which a frame is wrong as a whole.
        """
        ber = self.bit_errors / (self.frames * self.bits)
        spread = self.frames * self.squared_bit_errors - self.bit_errors**2
        if self.frame_errors < 2 or spread == 0:
            return _clopper_pearson(ber, self.frames)
        variance = spread / ((self.frames * self.bits) ** 2 * (self.frames - 1))
        # The variance itself is known only from the wrong frames.
        variance *= (float(stdtrit(self.frame_errors - 1, 0.975)) / Z_95) ** 2
        trials = min(max(ber * (1 - ber) / variance, self.frames), self.frames * self.bits)
        return _clopper_pearson(ber, trials)

    def row(self, ebn0_db: float, **labels: Any) -> dict[str, Any]:
        """The counts and rates as a plain row, for files and figures."""
        return (
            {"ebn0_db": ebn0_db, **labels, "frames": self.frames}
            | {"frame_errors": self.frame_errors, "bit_errors": self.bit_errors}
            | dict(zip(("ber", "ber_low", "ber_high"), self.ber, strict=True))
            | dict(zip(("fer", "fer_low", "fer_high"), self.fer, strict=True))
            | {"bits_per_frame": self.bits, "squared_bit_errors": self.squared_bit_errors}
        )


def _clopper_pearson(rate: float, trials: float) -> Estimate:
    hits = rate * trials
    low = betaincinv(hits, trials - hits + 1, 0.025) if rate > 0 else 0.0
    high = betaincinv(hits + 1, trials - hits, 0.975) if rate < 1 else 1.0
    return Estimate(rate, float(low), float(high))


def crossing(curve: Sequence[tuple[float, Estimate]], target: float) -> Estimate | None:
    """The Eb/N0 at which a falling error rate last passes `target`, linear in its logarithm.

    None unless two neighbouring points with errors bracket the target: it never extrapolates.
    """
    for (left, above), (right, below) in reversed(list(itertools.pairwise(curve))):
        if above.value >= target >= below.value > 0 and above.value > below.value:
            fall = math.log(above.value / below.value)
            share = math.log(above.value / target) / fall
            error = math.hypot((1 - share) * _log_margin(above), share * _log_margin(below))
            value, margin = left + share * (right - left), error * (right - left) / fall
            return Estimate(value, value - margin, value + margin)
    return None


def _log_margin(rate: Estimate) -> float:
    """Half the interval's width on a log scale, from the upper limit if the lower is near zero."""
    upward = math.log(rate.high / rate.value)
    return (upward + min(math.log(rate.value / max(rate.low, 1e-300)), 2 * upward)) / 2
