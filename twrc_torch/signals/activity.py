"""Tells where a recording holds tones rather than noise, at any level."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from twrc_torch.signals.baseband import Baseband
from twrc_torch.signals.segment import PARTS

SHORTEST = 32  # symbols
_GUARD = 3  # symbols that are left at each end, so that a strong frame beside it has no say
_LONG, _AT_ONCE = 256, 2048  # symbols; a weak signal shows only in the longer run
_MARGIN, _LONG_MARGIN = 0.5, 0.2  # nats, about six standard deviations of noise


def active_stretches(baseband: Baseband, begin: float, end: float) -> Iterator[tuple[float, float]]:
    """The first and last samples of each, to about 16 symbols."""
    size, since = baseband.waveform.samples_per_symbol, None
    position = first = begin + _GUARD * size
    middle = SHORTEST / 2 * size
    while (symbols := min(int((end - position) / size) - _GUARD, _AT_ONCE)) >= SHORTEST:
        for index, is_active in enumerate(_windows(baseband, position, symbols).tolist()):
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


def _windows(baseband: Baseband, begin: float, symbols: int) -> np.ndarray:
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
