"""Turns an input into batches of matched-filter outputs."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch.signals.frame_finder import Following, Frame, FrameFinder, Judge
from twrc_torch.signals.inputs import Input

_TABLE_ENTRIES_AT_ONCE = 2**20


class Batch(NamedTuple):
    y: Tensor  # complex [frames, symbols, M], on the file's scale
    n0: Tensor | None  # [frames], if it is given
    found: dict[str, np.ndarray]  # what the front end measured for each frame


class Source:
    """Once it has been read, its finders know what they left undecoded."""

    def __init__(self, given: Input, following: Following, judge: Judge | None = None) -> None:
        self.given, symbols, order = given, given.transmitter.symbols, given.framing.order
        self.size = max(_TABLE_ENTRIES_AT_ONCE // (symbols * min(order, 8) * order), 1)
        self.following = following if given.sampling.tracking else Following(False, False)
        self.finders = [FrameFinder(x, symbols, given.terminals, judge) for x in given.basebands]

    def __iter__(self) -> Iterator[Batch]:
        if self.given.y:
            return self._of_array(self.size)
        return self._batched(self._frames(), self.size)

    def sample(self, count: int, near: float) -> Batch | None:
        """A few frames. Preambles are looked for only around that share of the first recording."""
        if self.given.y:
            return next(self._of_array(min(count, self.size)), None)
        finder = self.finders[0]
        period = (finder.waveform.preamble_length + finder.symbols) * finder.size
        begin = max(near * finder.recording.length - 1.5 * period, finder.waveform.start)
        frames = self._frames_of(finder, begin, begin + (count + 2) * period)
        return next(self._batched(frames, min(count, self.size)), None)

    def _of_array(self, size: int) -> Iterator[Batch]:
        array, done = self.given.y, 0
        while array and len(y := array.take(size)):
            if not y.is_complex():
                raise ValueError(f"{array.place} must be complex, got real numbers")
            yield Batch(y, self._n0(done, len(y)), {})
            done += len(y)

    def _frames(self) -> Iterator[Frame]:
        for number, finder in enumerate(self.finders):
            for frame in self._frames_of(finder, finder.waveform.start, finder.recording.length):
                if len(self.finders) > 1:
                    frame.found["recording"] = number
                yield frame

    def _frames_of(self, finder: FrameFinder, begin: float, end: float) -> Iterator[Frame]:
        if finder.waveform.preambles:
            return finder.by_preamble(begin, min(end, finder.recording.length))
        return finder.by_layout(self.following)

    def _batched(self, frames: Iterator[Frame], size: int) -> Iterator[Batch]:
        while group := list(itertools.islice(frames, size)):
            names = [name for name in group[0].found if all(name in x.found for x in group)]
            found = {name: np.array([x.found[name] for x in group]) for name in names}
            yield Batch(
                torch.from_numpy(np.stack([x.y for x in group])), self._n0(0, len(group)), found
            )

    def _n0(self, first: int, count: int) -> Tensor | None:
        if self.given.n0 is None:
            return None
        n0 = torch.from_numpy(self.given.n0)
        return n0.expand(count) if len(n0) == 1 else n0.narrow(0, first, count)
