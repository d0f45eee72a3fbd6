"""Fits the symbol clock and the carrier to a stretch of FSK, and measures each terminal's own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from twrc_torch.recordings.baseband import PARTS, Segment, phasor, quarters_of_tones

_USUAL_DRIFT, _MAX_DRIFT = 100e-6, 250e-6
_MOST_SYMBOLS = 2048  # more would add nothing
_GATES = (1 / 8, 1 / 16, 1 / 32, 1 / 32)  # of a symbol
_DETUNED = 0.25  # symbol rates
_SURE = 3.5  # standard errors
_FLANK = 0.4  # of a symbol, or of a symbol rate


def tone_power(power: np.ndarray, terminals: int) -> np.ndarray:
    """Sums, from the power [M, symbols], that on each symbol's strongest tone or two."""
    top = power.max(0)
    return top + (power * (power < top)).max(0) if terminals == 2 else top


@dataclass
class Lock:
    """Corrections to the times that were expected, and the carrier; each with its error."""

    centre: float
    shift: float = 0.0  # samples, at the centre
    stretch: float = 0.0  # samples for each sample
    carrier: float = 0.0
    shift_error: float = math.inf
    stretch_error: float = math.inf
    carrier_error: float = math.inf

    def moved(self, times: np.ndarray) -> np.ndarray:
        """The corrected times."""
        return times + self.shift + self.stretch * (times - self.centre)

    def snapped(self, shift: float) -> "Lock":
        """Takes that shift with no drift, if the fit cannot tell it from its own."""
        is_near = abs(self.shift - shift) <= _SURE * self.shift_error
        is_steady = abs(self.stretch) <= _SURE * self.stretch_error
        return replace(self, shift=shift, stretch=0.0) if is_near and is_steady else self

    def tuned(self, carrier: float) -> "Lock":
        """Takes that carrier, if the fit cannot tell it from its own."""
        near = abs(self.carrier - carrier) <= min(_SURE * self.carrier_error, _DETUNED / 2)
        return replace(self, carrier=carrier) if near else self


def carrier_of_tones(segment: Segment, begin: float, symbols: int, carrier: float) -> float:
    """The carrier within reach that puts the most power on the tones, to a quarter symbol rate."""
    waveform = segment.waveform
    reach = math.ceil(PARTS * waveform.reach)
    tones = quarters_of_tones(waveform)
    lowest, count = carrier - reach / PARTS, int(tones[-1]) + 2 * reach + 1
    spectrum = np.square(segment.spectra(begin, min(symbols, _MOST_SYMBOLS), lowest, count)).sum(1)
    scores = spectrum[np.add.outer(tones, np.arange(2 * reach + 1))].sum(0)
    is_clear = scores.max() > 1.15 * scores[reach]
    return lowest + int(scores.argmax()) / PARTS if is_clear else carrier


def terminal_of(segment: Segment, times: np.ndarray, carrier: float, which: int) -> list[float]:
    """Measures terminal 0 or 1 by its own preamble, whose symbols start at those times.

    Returns its delay in samples, its carrier and its energy. The search reaches a symbol and a
    symbol rate from the frame's lock. With two tones, the energy includes the noise of a filter.
    """
    own, other = segment.waveform.preambles[which], segment.waveform.preambles[1 - which]
    alone, size = np.not_equal(own, other), segment.waveform.samples_per_symbol
    times, symbols = times[alone], np.arange(alone.sum())
    sent, others = ((np.array(tones)[alone], symbols) for tones in (own, other))

    def captured(late: float, detuned: float) -> float:
        """The power on its tones, less the noise and the leakage that an empty tone has."""
        power = segment.power(times + late * size, carrier + detuned)
        empty = (power.sum(0) - power[sent] - power[others]) / max(len(power) - 2, 1)
        return float((power[sent] - empty).mean())

    def balanced(score: Callable[[float], float]) -> float:
        """Where the flanks are level; the peak itself is flat if the gain lasts."""
        peak = max(np.linspace(-1, 1, 9), key=score)
        for step in 0.125 * 0.5 ** np.arange(7):
            peak += step if score(peak + _FLANK) > score(peak - _FLANK) else -step
        return float(peak)

    detuned = balanced(lambda x: captured(0, x))
    late = balanced(lambda x: captured(x, detuned))
    detuned = balanced(lambda x: captured(late, x))
    return [late * size, carrier + detuned, max(captured(late, detuned), 0) * segment.scale**2]


def _variance(x: np.ndarray) -> float:
    """What each term adds to that of a sum; much of it cancels between neighbours."""
    run = min(max(len(x) // 16, 1), 16)
    return float(np.convolve(x, np.ones(run), "valid").var(ddof=min(run, len(x) - 1))) / run + 1e-12


class Fit:
    """Improves a lock step by step, by the power on the strongest tones of each symbol.

    `delay` is the second terminal's, in symbols. The lock is on the first, as in a simulation.
    """

    def __init__(
        self, segment: Segment, times: np.ndarray, carrier: float, terminals: int, delay: float
    ) -> None:
        times = times[:: -(-len(times) // _MOST_SYMBOLS)]
        self.segment, self.times, self.terminals = segment, times, terminals
        self.size, self.delays = segment.waveform.samples_per_symbol, {0, delay}
        self.lock = Lock(float(times.mean()), carrier=carrier)
        self.from_centre = times - self.lock.centre
        self.usual = float(tone_power(segment.power(times, carrier), terminals).mean()) + 1e-20

    def run(self, retunes: bool = True, is_sighted: bool = False, clearness: float = 8.0) -> Lock:
        """Corrects times and a carrier that are within half a symbol and half a symbol rate.

        Where it sees no symbols, it leaves them as they are.

        Args:
            is_sighted: the times are right to a quarter symbol, so it goes on without seeing them.
            clearness: noise is taken for symbols with a probability of e^-clearness.
        """
        lock, times = self.lock, self.times
        if self.find_edges(clearness) or is_sighted:
            for _ in range(4 if retunes else 0):
                if abs(self.retune()) < 0.02:
                    break
            for gate in _GATES:
                before = lock.moved(times)
                if not self.centre_gate(gate):
                    break
                step = np.abs(lock.moved(times) - before).max()
                if gate == _GATES[-1] and step < gate / 8 * self.size:
                    break
        # The symbols all look alike, so it is the first whose time was known.
        lock.shift -= round(float(lock.moved(times)[0] - times[0]) / self.size) * self.size
        return lock

    def score(self, late: float = 0.0, detuned: float = 0.0) -> np.ndarray:
        """Each symbol's power on its tones, compressed so that no burst outweighs the rest."""
        times = (self.lock.moved(self.times) + (late + x) * self.size for x in self.delays)
        powers = (self.segment.power(x, self.lock.carrier + detuned) for x in times)
        scores = [np.log1p(tone_power(x, self.terminals) / self.usual) for x in powers]
        return np.mean(scores, 0, float)

    def find_edges(self, clearness: float) -> bool:
        """The score peaks once in each symbol; the phase of that line is the timing."""
        scores = [self.score(part / 4) for part in range(4)]
        line = scores[0] - scores[2] + 1j * (scores[1] - scores[3])
        symbols = self.from_centre / self.size
        step = 0.4 / max(float(symbols[-1] - symbols[0]), 1)
        drifts = step * np.arange(-int(_MAX_DRIFT / step), int(_MAX_DRIFT / step) + 1)
        sums = (phasor(-np.outer(drifts, symbols)) * line).sum(1)
        best = int(np.abs(sums).argmax())
        spread = len(line) * _variance(line * phasor(-drifts[best] * symbols))
        if (height := abs(sums[best])) ** 2 <= clearness * spread:
            return False
        self.lock.shift = float(np.angle(sums[best])) / (2 * math.pi) * self.size
        self.lock.shift_error = math.sqrt(spread / 2) / height / (2 * math.pi) * self.size
        self.lock.stretch = float(drifts[best])
        return True

    def retune(self) -> float:
        """Moves the carrier towards the peak of the score, and returns the step."""
        below, here, above = (self.score(detuned=x * _DETUNED) for x in (-1, 0, 1))
        rise, bend = above - below, max(float((2 * here - above - below).mean()), 1e-9)
        step = min(max(_DETUNED * float(rise.mean()) / (2 * bend), -_DETUNED), _DETUNED)
        self.lock.carrier += step
        self.lock.carrier_error = _DETUNED * (_variance(rise) / len(rise)) ** 0.5 / (2 * bend)
        return step

    def centre_gate(self, gate: float) -> bool:
        """One early-late step for the shift and the stretch, unless this gate would do harm.

        A narrow gate is the more exact where the gains jump, and sees nothing where they last.
        """
        early, here, late = (self.score(x * gate) for x in (-1, 0, 1))
        bends, count = 2 * here - early - late, len(here)
        if float(bends.mean()) <= 3 * (_variance(bends) / count) ** 0.5:
            return False
        # Between the steps that suit a parabola, 1/2, and a pointed peak, 1.
        errors = (late - early) * (0.75 * gate * self.size / float(bends.mean()))
        variance = _variance(errors)
        if (shift_error := (variance / count) ** 0.5) > 2 * self.lock.shift_error:
            return False
        weight = float(np.square(self.from_centre).sum()) / variance + _USUAL_DRIFT**-2
        pull = float(errors @ self.from_centre) / variance - self.lock.stretch * _USUAL_DRIFT**-2
        limit = gate * self.size
        self.lock.shift += min(max(float(errors.mean()), -limit), limit)
        self.lock.stretch = min(max(self.lock.stretch + pull / weight, -_MAX_DRIFT), _MAX_DRIFT)
        self.lock.shift_error, self.lock.stretch_error = shift_error, weight**-0.5
        return True
