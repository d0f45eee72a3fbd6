"""Measures the FSK in a recording, trusting nothing but its number of tones."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.recordings.baseband import Baseband, phasor

_PROBES, _SYMBOLS, _MOST_SAMPLES = 128, 3000, 2**23
_SYMBOL_GUESSES = (1, 1 / 2, 2, 1 / 4, 4, 1 / 8, 8)  # times the length that was given
_HOPS, _PADDING = 6, 8
_CLEAR_LINE = 30.0  # times the usual power around it


class Survey(NamedTuple):
    """Frequencies are in the symbol rate that was measured."""

    samples_per_symbol: float
    carrier: float
    spacing: float


def liveliest(baseband: Baseband) -> float:
    """The share of the recording at which its spectrum has the highest peak."""
    recording, size = baseband.recording, round(baseband.waveform.samples_per_symbol)
    length = min(16, _MOST_SAMPLES // _PROBES // size + 1) * size
    starts = np.linspace(0, max(recording.length - length, 0), _PROBES).astype(int)
    heights = [
        float(_spectra(_read(baseband, start, length), size, size).amax(-1).mean())
        for start in starts
    ]
    lively = np.array(heights) >= max(heights) / 2
    return int(starts[lively.argmax()]) / max(recording.length, 1)


def survey(baseband: Baseband, near: float) -> Survey | None:
    recording, given = baseband.recording, baseband.waveform.samples_per_symbol
    length = min(int(_SYMBOLS * max(given, 64)), _MOST_SAMPLES, recording.length)
    samples = _read(baseband, min(int(near * recording.length), recording.length - length), length)
    samples = samples / (samples.abs().max() + 1e-30) if length else samples
    lines = [_symbol_line(samples, round(given * guess)) for guess in _SYMBOL_GUESSES]
    clear = [(size, first) for clearness, size, first in lines if clearness >= _CLEAR_LINE]
    if not clear:
        return None
    clearest = max(lines)[1]  # which may be a harmonic
    size, first = max(
        x for x in clear if abs(x[0] / clearest - round(x[0] / clearest)) < 0.003 < x[0] / clearest
    )
    tones = _tones(samples, size, first, baseband.waveform.order, recording.is_real)
    if tones is None:
        return None
    spacing, carrier = np.polyfit(np.arange(len(tones)), tones, 1)
    return Survey(size, float(carrier), float(spacing))


def _read(baseband: Baseband, start: int, count: int) -> Tensor:
    samples = torch.from_numpy(baseband.recording.read(start, count)).to(torch.complex128)
    samples = samples - samples.mean()
    return samples.conj().resolve_conj() if baseband.swap_iq else samples


def _spectra(samples: Tensor, window: int, hop: int) -> Tensor:
    return power_of(torch.fft.fft(samples.unfold(0, window, hop), 2 * window))


def _pieces(windows: Tensor) -> Iterator[Tensor]:
    return (x.to(torch.complex64) for x in windows.split(max(2**18 // windows.shape[-1], 1)))


def _symbol_line(samples: Tensor, window: int) -> tuple[float, float, float]:
    """A window's highest peak is highest where it holds one symbol, and so swells once in each.

    Gives how clear that period is, its samples, and where a symbol starts.
    """
    from scipy.ndimage import median_filter

    if not 3 <= window <= len(samples) / 64 or not samples.any():
        return 0.0, 0.0, 0.0
    hop = max(window // _HOPS, 1)
    windows = samples[: _SYMBOLS * 2 * window].unfold(0, window, hop)
    peaks = torch.cat([torch.fft.fft(x, 2 * window).abs().amax(-1) for x in _pieces(windows)])
    peaks, count = (peaks - peaks.mean()).double(), len(peaks)
    spectrum = power_of(torch.fft.rfft(peaks * torch.hann_window(count), 2 * count)).numpy()
    coarse = median_filter(spectrum[::2], 61, mode="nearest")
    clearness = spectrum / (np.repeat(coarse, 2)[: len(spectrum)] + 1e-30)
    rates = np.arange(len(spectrum)) / (2 * count * hop)
    best = int(np.where((rates * window > 0.4) & (rates * window < 1.5), clearness, 0).argmax())
    close = np.linspace(-0.6, 0.6, 25) / (2 * count * hop) + rates[best]
    middles = np.arange(count) * hop + window / 2
    sums = (phasor(-np.outer(close, middles)) * peaks.float().numpy()).sum(1)
    size = 1 / float(close[np.abs(sums).argmax()])
    middle = -float(np.angle(sums[np.abs(sums).argmax()])) / (2 * np.pi) * size
    return float(clearness[best]), size, (middle - size / 2) % size


def _tones(
    samples: Tensor, size: float, first: float, order: int, is_real: bool
) -> np.ndarray | None:
    """The frequencies on which the symbols' peaks gather."""
    from scipy.ndimage import gaussian_filter1d
    from scipy.signal import find_peaks

    window, bins = int(size), _PADDING * int(size)
    starts = torch.arange(first, len(samples) - window, size, dtype=torch.float64)[:_SYMBOLS].long()
    counts = torch.zeros(bins)
    for piece in _pieces(samples.unfold(0, window, 1)[starts]):
        height, place = torch.fft.fft(piece, bins).abs()[:, : bins // (1 + is_real)].max(-1)
        counts.index_add_(0, place, height)
    smooth = gaussian_filter1d(np.fft.fftshift(counts.numpy()), 1.0)
    places = find_peaks(smooth, distance=_PADDING // 2)[0]
    places = np.sort(places[smooth[places].argsort()[-order:]])
    if len(places) < order or smooth[places].min() < smooth.max() / 10:
        return None
    below, here, above = (smooth[places + x] for x in (-1, 0, 1))
    exact = places + (above - below) / (2 * (2 * here - above - below))
    return (exact - bins // 2) * size / bins
