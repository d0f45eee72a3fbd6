"""Finds known runs of tones. Every symbol may have its own gain, so only powers are summed."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch.signals.baseband import PARTS, Baseband, Segment
from twrc_torch.signals.waveform import Preamble

_NATS = 18.0  # noise or data passes the threshold with probability below e^-18
_LONGEST_LOOK = 1024  # symbols


class Sighting(NamedTuple):
    start: float  # to a quarter symbol
    carrier: float  # to a quarter symbol rate


class PreambleSearch:
    def __init__(self, baseband: Baseband) -> None:
        self.baseband, self.waveform = baseband, baseband.waveform
        self.sent = [set(tones) for tones in zip(*self.waveform.preambles, strict=True)]
        self.telling = [(i, x) for i, x in enumerate(self.sent) if len(x) < self.waveform.order]
        if len(self.telling) < 8:
            raise ValueError("the two preambles together must leave a tone empty in 8 symbols")
        chance = np.mean([len(tones) for _, tones in self.telling]) / self.waveform.order
        self.threshold = _chernoff_threshold(float(chance), len(self.telling))

    def first(self, begin: float, end: float) -> Sighting | None:
        """The first preamble that starts between those samples."""
        size, length = self.waveform.samples_per_symbol, len(self.sent)
        look = length
        while (begin := self._skipping_gaps(begin)) < end:
            score, shifts = self._scores(begin, look + length)
            passed = (score.amax(-1) >= self.threshold).nonzero().flatten()
            if len(passed) and passed[0] < PARTS * look:
                # A preamble that repeats itself passes some symbols before its peak.
                first = int(passed[0])
                peak = score[first : first + PARTS * length]
                when, shift = divmod(int(peak.argmax()), len(shifts))
                start = begin + (first + when) * size / PARTS
                carrier = self.waveform.carrier + float(shifts[shift])
                return Sighting(start, carrier) if start < end else None
            begin, look = begin + look * size, max(min(2 * look, _LONGEST_LOOK), length)
        return None

    def _skipping_gaps(self, sample: float) -> float:
        length = len(self.sent) * self.waveform.samples_per_symbol
        return self.baseband.recording.next_recorded(sample + length) - length

    def _scores(self, begin: float, starts: int) -> tuple[Tensor, Tensor]:
        """For each start and shift: the mean share of a symbol's power on the right tones."""
        waveform, symbols = self.waveform, starts + len(self.sent)
        reach = math.ceil(PARTS * waveform.reach) + 1
        tones = (torch.arange(waveform.order) * (PARTS * waveform.spacing)).round().long().tolist()
        segment = self.baseband.segment(begin, begin + symbols * waveform.samples_per_symbol)
        lowest, shifts = waveform.carrier - reach / PARTS, 2 * reach + 1
        spectra = segment.spectra(begin, symbols, lowest, tones[-1] + shifts)
        power = torch.stack([spectra.narrow(1, tone, shifts) for tone in tones])
        shares = (power / power.sum(0).clamp_min(1e-30)).numpy()
        score = np.zeros((PARTS * starts, shifts), np.float32)
        for symbol, sent in self.telling:
            for tone in sent:
                score += shares[tone, PARTS * symbol : PARTS * (symbol + starts)]
        return torch.from_numpy(score) / len(self.telling), torch.arange(-reach, reach + 1) / PARTS


def _chernoff_threshold(chance: float, symbols: int) -> float:
    """The least mean of that many shares in [0, 1], each of mean `chance`, that is e^-NATS rare."""
    level = torch.linspace(chance, 0.999, 1000)
    divergence = level * (level / chance).log() + (1 - level) * ((1 - level) / (1 - chance)).log()
    reachable = min(_NATS / symbols, 0.85 * float(divergence[-1]))
    return float(level[divergence >= reachable][0])


class Terminal(NamedTuple):
    delay: float  # in samples
    carrier: float
    energy: float  # and a filter's noise


def terminal_of(
    segment: Segment, times: Tensor, carrier: float, own: Preamble, other: Preamble
) -> Terminal:
    """What one terminal's preamble shows, within a symbol and a symbol rate of the frame's lock."""
    tones = torch.tensor(own).unsqueeze(-1)
    alone = tones.squeeze(-1) != torch.tensor(other)
    times, tones, size = times[alone], tones[alone], segment.waveform.samples_per_symbol

    def captured(late: float, detuned: float) -> float:
        return float(segment.power(times + late * size, carrier + detuned).gather(1, tones).mean())

    late = detuned = 0.0
    for step in (1 / 4, 1 / 16, 1 / 64):
        around = [step * x for x in range(-3, 4)]
        late = max((late + x for x in around), key=lambda x: captured(x, detuned))
        detuned = max((detuned + x for x in around), key=lambda x: captured(late, x))
    return Terminal(late * size, carrier + detuned, captured(late, detuned) * segment.scale**2)
