"""Finds where a recording holds tones rather than noise, and where it holds a known preamble."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from twrc_torch.recordings.baseband import PARTS, Baseband, quarters_of_tones

SHORTEST = 32  # symbols
_GUARD = 3  # symbols that are left at each end, so that a strong frame beside it has no say
_LONG, _AT_ONCE = 256, 2048  # symbols; a weak signal shows only in the longer run
_MARGIN, _LONG_MARGIN = 0.5, 0.2  # nats, about six standard deviations of noise
_NATS = 18.0  # noise or data passes the threshold with probability below e^-18
_NEARLY = 0.6  # between the power caught 1/4 and 1/2 of a symbol rate from a tone: 0.81 and 0.41
_FIRST_LOOK, _LONGEST_LOOK = 64, 1024  # symbols


def active_stretches(baseband: Baseband, begin: float, end: float) -> Iterator[tuple[float, float]]:
    """Yields the first and last sample of each stretch that holds tones, to about 16 symbols."""
    size, since = baseband.waveform.samples_per_symbol, None
    position = first = begin + _GUARD * size
    middle = SHORTEST / 2 * size
    while (symbols := min(int((end - position) / size) - _GUARD, _AT_ONCE)) >= SHORTEST:
        for index, is_active in enumerate(_active_windows(baseband, position, symbols).tolist()):
            at = position + index * size
            if is_active and since is None:
                since = begin if at == first else at + middle
            elif not is_active and since is not None:
                if at + middle - since >= middle:
                    yield since, at + middle
                since = None
        position += (symbols - SHORTEST + 1) * size
        if since is None:
            position = baseband.recording.next_recorded(position)
    if since is not None:
        yield since, end


def _active_windows(baseband: Baseband, begin: float, symbols: int) -> np.ndarray:
    """Whether, in each run of symbols, the strongest frequency stands out more than in noise."""
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    waveform = baseband.waveform
    band = min(waveform.span + 2 * waveform.reach + 5, waveform.samples_per_symbol)
    bins, lowest = int(band), waveform.carrier + (waveform.span - band + 1) / 2
    segment = baseband.segment(begin, begin + (symbols - 1) * waveform.samples_per_symbol)
    logs = np.log(segment.spectra(begin, symbols, lowest, PARTS * bins) + 1e-9)
    logs = logs.reshape(bins, PARTS, symbols, PARTS)
    peaks = logs.max(0) - logs.mean(0)  # for each part of a symbol rate, and of a symbol
    excess = sliding_window_view(peaks, SHORTEST, axis=1).mean(-1) - _in_noise(bins)
    is_active = excess > _MARGIN
    if excess.shape[1] >= _LONG:  # but not near a strong signal, which it would spread
        is_weak = maximum_filter1d(excess.max((0, 2)), _LONG)[:, None] < 2 * _MARGIN
        is_active |= is_weak & (uniform_filter1d(excess, _LONG, axis=1) > _LONG_MARGIN)
    return is_active.any((0, 2))


def _in_noise(bins: int) -> float:
    """The mean log of the largest of that many exponentials, less the mean log of one."""
    levels = (np.arange(1000) + 0.5) / 1000
    return float(np.log(-np.log1p(-(levels ** (1 / bins)))).mean()) + np.euler_gamma


class Sighting(NamedTuple):
    """Where a preamble was seen."""

    start: float  # to a quarter symbol
    carrier: float  # to a quarter symbol rate


class PreambleSearch:
    """Looks for the preambles at every quarter symbol, and at every carrier within reach."""

    def __init__(self, baseband: Baseband) -> None:
        self.baseband, self.waveform = baseband, baseband.waveform
        self.sent = [set(tones) for tones in zip(*self.waveform.preambles, strict=True)]
        self.telling = [(i, x) for i, x in enumerate(self.sent) if len(x) < self.waveform.order]
        if len(self.telling) < 8:
            raise ValueError("the two preambles together must leave a tone empty in 8 symbols")
        chance = float(np.mean([len(tones) for _, tones in self.telling])) / self.waveform.order
        self.threshold = _chernoff_threshold(chance, len(self.telling))
        self.echo = 3 + _longest_echo(np.array(self.waveform.preambles[0]), chance, self.threshold)
        self.reach = math.ceil(PARTS * self.waveform.reach) + 1

    def first(self, begin: float, end: float) -> Sighting | None:
        """The first preamble that starts between those samples."""
        size, look = self.waveform.samples_per_symbol, _FIRST_LOOK
        while (begin := self._skipping_gaps(begin)) < end:
            power = self._power(begin, look + self.echo)
            score = self._scores(power, look + self.echo)
            passed = np.flatnonzero(score[:, : PARTS * look].max(0) >= self.threshold)
            if len(passed):
                peak = score[:, passed[0] : passed[0] + PARTS * self.echo]
                when = int(passed[0] + peak.max(0).argmax())
                shift = self._best_shift(score[:, when], power[:, when::PARTS])
                start = begin + when * size / PARTS
                carrier = self.waveform.carrier + (shift - self.reach) / PARTS
                return Sighting(start, carrier) if start < end else None
            begin, look = begin + look * size, min(4 * look, _LONGEST_LOOK)
        return None

    def _skipping_gaps(self, sample: float) -> float:
        """Moves on over lost samples, to the first start of a preamble that reaches past them."""
        length = len(self.sent) * self.waveform.samples_per_symbol
        return self.baseband.recording.next_recorded(sample + length) - length

    def _power(self, begin: float, starts: int) -> np.ndarray:
        """The tones' power [M, quarter symbols, shifts], for preambles at that many starts."""
        waveform, symbols = self.waveform, starts + len(self.sent)
        tones, shifts = quarters_of_tones(waveform), 2 * self.reach + 1
        segment = self.baseband.segment(begin, begin + symbols * waveform.samples_per_symbol)
        lowest = waveform.carrier - self.reach / PARTS
        spectra = segment.spectra(begin, symbols, lowest, int(tones[-1]) + shifts).T
        return np.stack([spectra[:, tone : tone + shifts].copy() for tone in tones])

    def _scores(self, power: np.ndarray, starts: int) -> np.ndarray:
        """For each shift and start: the mean share of a symbol's power on the right tones."""
        power = np.square(power / (power.max(0) + 1e-30))  # so that close tones stand apart too
        shares = power / (power.sum(0) + 1e-30)
        score = np.zeros((PARTS * starts, power.shape[-1]), np.float32)
        for symbol, sent in self.telling:
            for tone in sent:
                score += shares[tone, PARTS * symbol : PARTS * (symbol + starts)]
        return score.T / len(self.telling)

    def _best_shift(self, score: np.ndarray, power: np.ndarray) -> int:
        """Of the shifts with nearly the most power on the preamble, that with the best score.

        A score alone would not do. With little noise, a wrong carrier can put a side lobe on the
        right tone and nulls on the others, unless the spacing is a whole number.
        """
        on_preamble = [power[tone, symbol] for symbol, sent in self.telling for tone in sent]
        caught = np.sum(on_preamble, 0) * (score >= self.threshold)
        return int((score * (caught >= _NEARLY * caught.max())).argmax())


def _chernoff_threshold(chance: float, symbols: int) -> float:
    """The least mean of that many shares in [0, 1], each of mean `chance`, that is e^-NATS rare."""
    level = np.linspace(chance, 0.999, 1000)
    divergence = level * np.log(level / chance) + (1 - level) * np.log((1 - level) / (1 - chance))
    return float(level[divergence >= min(_NATS / symbols, 0.85 * divergence[-1])][0])


def _longest_echo(tones: np.ndarray, chance: float, threshold: float) -> int:
    """How many symbols before its peak a preamble that repeats itself may pass the threshold."""
    lags = np.arange(len(tones))
    matches = np.array([(tones[lag:] == tones[: len(tones) - lag]).sum() for lag in lags])
    return int(lags[(matches + lags * chance) / len(tones) > (chance + threshold) / 2].max())
