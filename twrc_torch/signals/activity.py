"""Tells where a recording holds tones rather than noise, at any level."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from twrc_torch.signals.baseband import PARTS, Baseband

SHORTEST = 32  # symbols
_AT_ONCE = 1024  # symbols
_MARGIN = 0.5  # nats, which is over six standard deviations of noise


def active_stretches(baseband: Baseband, begin: float, end: float) -> Iterator[tuple[float, float]]:
    """The first and last samples of each, to about 16 symbols."""
    size, since = baseband.waveform.samples_per_symbol, None
    position, middle = begin, SHORTEST / 2 * size
    while (symbols := min(int((end - position) / size), _AT_ONCE)) >= SHORTEST:
        for index, is_active in enumerate(_windows(baseband, position, symbols).tolist()):
            at = position + index * size
            if is_active and since is None:
                since = begin if at == begin else at + middle
            elif not is_active and since is not None:
                if at + middle - since >= middle:
                    yield since, at + middle
                since = None
        position += (symbols - SHORTEST + 1) * size
        if since is None:
            position = baseband.recording.next_recorded(position)
    if since is not None:
        yield since, end


def _windows(baseband: Baseband, begin: float, symbols: int) -> Tensor:
    """Whether, in each run of symbols, the strongest frequency stands out more than in noise."""
    waveform = baseband.waveform
    band = min(waveform.span + 2 * waveform.reach + 5, waveform.samples_per_symbol)
    bins, lowest = int(band), waveform.carrier + (waveform.span - band + 1) / 2
    segment = baseband.segment(begin, begin + (symbols - 1) * waveform.samples_per_symbol)
    logs = (segment.spectra(begin, symbols, lowest, PARTS * bins) + 1e-9).log()
    logs = logs.view(symbols, PARTS, bins, PARTS)
    peaks = (logs.amax(2) - logs.mean(2)).flatten(1)  # for each part of a symbol and of a bin
    return peaks.unfold(0, SHORTEST, 1).mean(-1).amax(-1) > _in_noise(bins) + _MARGIN


def _in_noise(bins: int) -> float:
    """The mean log of the largest of that many exponentials, less the mean log of one."""
    levels = (torch.arange(1000) + 0.5) / 1000
    largest = -torch.log1p(-(levels.double() ** (1 / bins)))
    return float(largest.log().mean()) + math.log(1.781)
