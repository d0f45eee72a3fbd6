"""Walks through a recording: every frame is either handed out, or named as left undecoded."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from twrc_torch.recordings.baseband import Baseband, Segment, noise_beside
from twrc_torch.recordings.detection import SHORTEST, PreambleSearch, Sighting, active_stretches
from twrc_torch.recordings.locking import Fit, Lock, carrier_of_tones, terminal_of, tone_power

_LOCKED_TOGETHER = 1024  # symbols, so that short frames lean on their neighbours
_EDGE_DOUBT, _MOST_TRIED, _TRIED_AT_ONCE = 10, 256, 32  # starts, in symbols
_MAY_BE_CUT = 0.01  # of the last frame
_OF_TERMINALS = ("terminal_delay", "terminal_carrier", "terminal_energy")  # from `terminal_of`

Judge = Callable[[np.ndarray], int | None]  # which of the y [tries, symbols, M] decodes, if any


class Frame(NamedTuple):
    """A frame's matched-filter outputs [symbols, M], and the sample at which it ends."""

    y: Any  # for unaligned terminals, the samples and what the relay is told of them
    end: float
    found: dict[str, Any]  # what was measured, by the names of the output


class Following(NamedTuple):
    """What is taken from the signal when there is no preamble."""

    clock: bool = True
    carrier: bool = True
    delay: float = 0.0  # in symbols, by which the receiver expects the second terminal to be late


class FrameFinder:
    """Finds one recording's frames by their preambles, by their data, or by the layout."""

    def __init__(
        self, baseband: Baseband, symbols: int, terminals: int, judge: Judge | None, delay: float
    ) -> None:
        self.baseband, self.recording = baseband, baseband.recording
        self.waveform, self.size = baseband.waveform, baseband.waveform.samples_per_symbol
        self.symbols, self.terminals, self.judge = symbols, terminals, judge
        self.length = (self.waveform.preamble_length + symbols) * self.size  # of a frame
        self.delay, self.rate = delay, 4 * max(self.waveform.order, 4)  # of resampled symbols
        self.fit = functools.partial(Fit, terminals=terminals, delay=delay)
        self.stride = math.inf  # the most samples that are worked on at once
        self.undecoded: list[tuple[int, int]] = []
        self.truncation: str | None = None
        self.padded = 0  # samples, at the end of the last frame

    def by_preamble(self, begin: float, end: float) -> Iterator[Frame]:
        """Frames whose preambles start between those samples, and any between them that decode."""
        search = PreambleSearch(self.baseband)
        position, last_data = begin, None
        while True:
            seen = search.first(position - self.size, end)
            until = min(seen.start if seen else end, self.recording.length)
            if last_data and next(active_stretches(self.baseband, position, until), None):
                # If samples were dropped, the next preamble is within what passed for data.
                seen = search.first(last_data, position - self.size) or seen
                until = min(seen.start if seen else end, until)
            yield from self.by_data(position, until)
            if seen is None or self._is_cut(seen.start):
                return
            frame = self._sighted_frame(seen)
            yield frame
            position, last_data = frame.end, frame.end - self.symbols * self.size

    def by_data(self, begin: float, end: float) -> Iterator[Frame]:
        """Frames whose preamble was not seen, as when two copies of it cancel."""
        for first, last in active_stretches(self.baseband, begin, end):
            while last - first > self.symbols * self.size / 2 and (
                frame := self._judged_frame(max(begin, first - SHORTEST * self.size), end)
            ):
                self.note_undecoded(first, frame.found["start"])
                yield frame
                begin = first = frame.end
            if first > begin:
                self.undecoded.append((round(first), round(last)))
            else:
                self.note_undecoded(begin, last)

    def by_layout(self, following: Following) -> Iterator[Frame]:
        """Frames at a steady period from the start that was given."""
        waveform, length = self.waveform, self.length
        period, together = length + waveform.gap, -(-_LOCKED_TOGETHER // self.symbols)
        together = together if waveform.gap < 4 * length else 1
        position, rate, carrier, is_locked = float(waveform.start), 1.0, waveform.carrier, False
        while position + min(4 * self.size, length / 2) < self.recording.length:
            lost = self.recording.next_recorded(position) - position
            position += (lost + waveform.gap) // period * period * rate
            if self._is_cut(position):
                return
            count = min(together, int((self._room(position) - length) / (period * rate)) + 1)
            times = position + rate * np.add.outer(period * np.arange(count), self._times(0.0))
            segment = self.baseband.segment(position, float(times[-1, -1]))
            lock = Lock(position, carrier=carrier)
            if following.clock:
                if following.carrier and not is_locked:
                    carrier = carrier_of_tones(segment, position, self.symbols * count, carrier)
                seen = self.fit(segment, times.ravel(), carrier).run(retunes=following.carrier)
                if is_locked := math.isfinite(seen.shift_error):
                    lock = seen.snapped(0.0).tuned(lock.carrier)
            rate, carrier = rate * (1 + lock.stretch), lock.carrier
            for frame_times in (times := lock.moved(times)):
                if self.recording.next_recorded(frame_times[0]) < frame_times[-1]:
                    yield self._frame(segment, frame_times, carrier, rate)
            position = float(times[-1, 0]) + period * rate

    def note_undecoded(self, begin: float, end: float) -> None:
        """Notes any signal between those samples as undecoded."""
        stretches = active_stretches(self.baseband, begin, end)
        self.undecoded += [(round(first), round(last)) for first, last in stretches]

    def _times(self, start: float, before: int = 0) -> np.ndarray:
        """When each symbol starts, for a frame with so many more symbols before it."""
        return start + self.size * np.arange(before + self.symbols)

    def _room(self, start: float) -> float:
        """The samples that are left, and those that a frame can do without."""
        return self.recording.length - start + self.size * (0.5 + _MAY_BE_CUT * self.symbols)

    def _is_cut(self, start: float) -> bool:
        """Whether the recording ends too soon for a frame from `start`, which is then noted."""
        if self.length > self._room(start):
            self.undecoded.append((round(start), self.recording.length))
            self.truncation = (
                f"{self.recording.name} is truncated: the frame at sample {round(start)} needs "
                f"{round(start + self.length - self.recording.length)} more samples"
            )
        return self.truncation is not None

    def _locked(self, times: np.ndarray, carrier: float | None) -> tuple[Segment, np.ndarray, Lock]:
        """Returns the symbols' segment, their corrected times, and the lock.

        The carrier is that of a preamble's sighting, or None if there was none.
        """
        begin = float(times[0])
        segment = self.baseband.segment(begin, float(times[-1]))
        if carrier is None:  # a guess will do, since the decoder checks it
            carrier = carrier_of_tones(segment, begin, len(times), self.waveform.carrier)
            lock = self.fit(segment, times, carrier).run(clearness=2)
        else:
            lock = self.fit(segment, times, carrier).run(is_sighted=True)
        lock = lock.snapped(round(begin + lock.shift) - begin).tuned(self.waveform.carrier)
        return segment, lock.moved(times), lock

    def _sighted_frame(self, seen: Sighting) -> Frame:
        known, preambles = self.waveform.preamble_length, self.waveform.preambles
        segment, times, lock = self._locked(self._times(seen.start, known), seen.carrier)
        frame = self._frame(segment, times[known:], lock.carrier, 1 + lock.stretch)
        if len(preambles) == 2:
            both = [terminal_of(segment, times[:known], lock.carrier, which) for which in (0, 1)]
            frame.found.update(zip(_OF_TERMINALS, np.array(both).T, strict=True))
        return frame

    def _judged_frame(self, begin: float, end: float) -> Frame | None:
        """A frame near `begin`. The signal's edges say roughly where, and the decoder exactly."""
        doubt = self.waveform.preamble_length + 2 * SHORTEST
        extra = min(int((end - begin) / self.size) + 2 - self.symbols, doubt)
        if self.judge is None or extra < 0:
            return None
        segment, times, lock = self._locked(self._times(begin - self.size, extra + 1), None)
        if not math.isfinite(lock.shift_error):
            return None
        level = tone_power(segment.power(times, lock.carrier), self.terminals)
        level = np.minimum(level / (np.sort(level)[-self.symbols // 2] + 1e-30), 1)
        filled = sliding_window_view(level, self.symbols).sum(-1)
        likely = (filled > filled.max() - _EDGE_DOUBT).sum()
        starts = np.argsort(-filled)[: min(likely, _MOST_TRIED)]
        y = segment.outputs(times, lock.carrier)
        for tried in np.split(starts, range(_TRIED_AT_ONCE, len(starts), _TRIED_AT_ONCE)):
            if (which := self.judge(y[np.add.outer(tried, np.arange(self.symbols))])) is not None:
                times = times[tried[which] :][: self.symbols]
                frame = self._frame(segment, times, lock.carrier, 1 + lock.stretch)
                frame.found["from_data"] = True
                return frame
        return None

    def _frame(self, segment: Segment, times: np.ndarray, carrier: float, rate: float) -> Frame:
        """The frame whose data symbols start at those times, each `rate` times the usual length."""
        size, waveform = self.size * rate, self.waveform
        found: dict[str, Any] = {
            "start": round(float(times[0]) - waveform.preamble_length * size),
            "carrier": carrier,
            "drift_ppm": (1 / rate - 1) * 1e6,
            "from_data": False,
        }
        if len(waveform.preambles) == 2:
            found |= {name: np.full(2, np.nan) for name in _OF_TERMINALS}
        if self.delay:  # which leaks into every filter, so N0 is measured between the edges
            edges = times[0] + np.arange(len(times) * self.rate + 1) * (size / self.rate)
            rows, cut = segment.resampled(edges).reshape(-1, self.rate), self.delay * self.rate
            longer = rows[:, math.ceil(cut) :] if self.delay < 0.5 else rows[:, : int(cut)]
            found["n0"] = noise_beside(longer, self.rate, waveform.order) * segment.scale**2
        if (end := float(times[-1]) + size) > self.recording.length + size / 2:
            self.padded = round(end - self.recording.length)
        return Frame(segment.outputs(times, carrier), end, found)
