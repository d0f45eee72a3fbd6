"""Cuts the band of the tones out of a recording, and runs matched filters at any time and carrier.

Times are in the recording's samples, and sample n covers the time from n to n + 1.
"""

import functools
import math

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from twrc_torch.recordings.layout import Waveform
from twrc_torch.storage.samples import Recording

PARTS = 4  # coarse searches step by a quarter of a symbol, and of a symbol rate
_FEW_TONES = 8  # with more, the mean of one is too small to disturb a search
_SKIRT = 14.5  # symbol rates kept beside the tones; the energy further out is 0.03 dB
_TAPS_PER_OUTPUT, _KAISER_BETA = 9, 7.0  # 70 dB down, from three quarters of the new rate on
_MOST_DC = 1.5  # no sample of a segment is as large
_SAMPLES_AT_ONCE, _MAX_SEGMENT = 2**17, 2**27


def phasor(turns: np.ndarray) -> np.ndarray:
    """exp(2πj · turns) in single precision, which stays accurate after many turns."""
    angles = ((turns - np.floor(turns)) * (2 * math.pi)).astype(np.float32)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).view(np.complex64)[..., 0]


def quarters_of_tones(waveform: Waveform) -> np.ndarray:
    """Each tone's row in spectra that start at tone 0."""
    return (np.arange(waveform.order) * (PARTS * waveform.spacing)).round().astype(int)


def noise_beside(pieces: np.ndarray, size: int, order: int) -> float:
    """N0 from pieces [count, samples] of `Segment.resampled`, which has `size` samples a symbol.

    It shows beside the tones, where a smooth window keeps their leakage out.
    """
    window = np.hanning(pieces.shape[1] + 2)[1:-1].astype(np.float32)
    spectrum = _power(np.fft.fft(pieces * window, 4 * size)).mean(0)
    near = np.sort(spectrum[np.arange(-20, 4 * order + 16)])
    return float(near[len(near) // 4] / (window @ window)) + 1e-30


def _power(z: np.ndarray) -> np.ndarray:
    return np.square(z.real) + np.square(z.imag)


class Segment:
    """A piece of a baseband, scaled to at most unit size, and roughly without its DC."""

    def __init__(self, samples: np.ndarray, first: int, factor: int, waveform: Waveform) -> None:
        self.waveform, self._first, self._factor = waveform, first, factor
        self._size = waveform.samples_per_symbol / factor
        self.scale = float(np.abs(samples.view(np.float32)).max())  # 0 in silence
        self._heard = (samples != 0).astype(np.complex64)
        samples = samples * np.float32(1 / max(self.scale, 1e-38))
        self._dc = complex(samples.sum()) / (int(np.count_nonzero(samples)) or 1)
        self._samples = samples - np.complex64(self._dc) * self._heard
        if own := self._mean_of_the_signal():
            self._dc -= own
            self._samples += np.complex64(own) * self._heard

    def power(self, times: np.ndarray, carrier: float) -> np.ndarray:
        """The tones' power [M, symbols], for symbols that start at those times."""
        return _power(self._on_tones(self._samples, times, carrier))

    def spectra(self, begin: float, symbols: int, lowest: float, count: int) -> np.ndarray:
        """Power [count, PARTS · symbols], at every quarter symbol rate and quarter symbol."""
        times = begin + np.arange(PARTS * symbols) * (self.waveform.samples_per_symbol / PARTS)
        return _power(self._filtered(self._samples, times, lowest, 1 / PARTS, count))

    def outputs(self, times: np.ndarray, carrier: float) -> np.ndarray:
        """y [symbols, M], on the recording's scale and without its DC."""
        places = times / self._factor
        whole, tones = np.floor(places), self.waveform.spacing * np.arange(self.waveform.order)
        # A tone starts each symbol at phase zero, and the carrier runs on from sample 0.
        turned = phasor((np.outer(tones, places - whole) - carrier * whole) / self._size)
        y, dc = (self._on_tones(x, times, carrier) * turned for x in (self._samples, self._heard))
        # Where DC hardly reaches the tones, the fit can mistake a steady tone for a huge DC level.
        if abs(multiple := _multiple_in(y, dc, -self._dc)) < _MOST_DC:
            y -= np.complex64(multiple) * dc
        return np.ascontiguousarray(_decorrelated(y.T, self.waveform.spacing)) * self.scale

    def resampled(self, edges: np.ndarray) -> np.ndarray:
        """The signal between each two of those times, with tone 0 at DC and a sample's noise."""
        waveform, places = self.waveform, edges / self._factor - self._first
        numbers, half = self._first + 0.5 + np.arange(len(self._samples)), waveform.span / 2
        centred = self._samples * phasor(-(waveform.carrier + half) / self._size * numbers)
        sums = np.interp(
            places, np.arange(len(centred) + 1), np.append(0, centred.cumsum(dtype=complex))
        )
        back = phasor(half / waveform.samples_per_symbol * (edges[1:] + edges[:-1]) / 2)
        # Neighbours share the samples that an edge cuts, which dulls the band's ends. Undo that.
        step, cut = float(places[1] - places[0]), places % 1
        shared = 0.7 * float((cut * (1 - cut)).mean()) / max(step, 1)
        sharpened = np.convolve(np.diff(sums), [-shared, 1 + 2 * shared, -shared])[1:-1]
        return sharpened.astype(np.complex64) * back / step**0.5

    def _mean_of_the_signal(self) -> complex:
        """The part of the samples' mean that is signal: a tone at DC whose gain lasts.

        That tone is absent where other tones are loudest.
        """
        waveform, count = self.waveform, int(2 * len(self._samples) / self._size) - 3
        low = math.floor(waveform.carrier - waveform.reach)
        high = math.ceil(waveform.carrier + waveform.span + waveform.reach)
        if not low <= 0 <= high or waveform.order > _FEW_TONES or count < 64:
            return 0
        times = (self._first + np.arange(count) * self._size / 2) * self._factor
        rows = self._filtered(self._samples, times, low, 1, high - low + 1)
        is_other = np.abs((np.arange(low, high + 1) + 0.5) % self._size - 0.5) > 0.5
        loudest = np.argpartition(_power(rows[is_other]).max(0), -count // 4)[-count // 4 :]
        means = rows[-low, loudest] / self._size**0.5
        is_clear = len(means) * abs(means.mean()) ** 2 > 9 * means.var()
        return -complex(means.mean()) if is_clear else 0

    def _on_tones(self, samples: np.ndarray, times: np.ndarray, carrier: float) -> np.ndarray:
        return self._filtered(samples, times, carrier, self.waveform.spacing, self.waveform.order)

    def _filtered(
        self, samples: np.ndarray, times: np.ndarray, lowest: float, step: float, count: int
    ) -> np.ndarray:
        """Correlates the symbols at those times with `count` frequencies, as [count, symbols].

        The samples at a symbol's edges count by the part of them that is within it.
        """
        places, length = times / self._factor - self._first, math.ceil(self._size) + 1
        starts = places.astype(int).clip(0, len(samples) - length)
        windows = sliding_window_view(samples, length)[starts]
        late = (places - starts).astype(np.float32)
        windows[:, 0] *= 1 - late
        windows[:, -2] *= np.minimum(late + np.float32(self._size - length + 2), 1)
        windows[:, -1] *= np.maximum(late + np.float32(self._size - length + 1), 0)
        return (_filters(self._size, lowest, step, count) @ torch.from_numpy(windows).T).numpy()


@functools.lru_cache(6)
def _filters(size: float, lowest: float, step: float, count: int) -> torch.Tensor:
    frequencies, middles = lowest + step * np.arange(count), np.arange(math.ceil(size) + 1) + 0.5
    return torch.from_numpy(phasor(-np.outer(frequencies, middles) / size)) / size**0.5


def _multiple_in(y: np.ndarray, dc: np.ndarray, none: complex) -> complex:
    """The multiple of `dc` that y [M, symbols] holds; `none` is that of a recording with no DC.

    A mean would not do: a gain that lasts puts a mean on every tone, and one of them may be at DC.
    """
    norms = _power(dc).sum(-1)
    if norms.max() < 1e-6 * y.shape[1]:
        return 0
    nearest = norms.argmax()
    excess = y[nearest] - (y.sum(0) - y[nearest]) / (len(y) - 1)  # over the other tones
    multiple = rough = np.vdot(dc[nearest], excess) / norms[nearest]
    doubt = 3 * (_power(excess - rough * dc[nearest]).mean() / norms[nearest]) ** 0.5

    def left(multiple: complex) -> np.ndarray:
        return _power(y - np.complex64(multiple) * dc)

    for _ in range(3):  # least squares that trusts the tones which look empty
        power = left(multiple)
        low = np.partition(power.ravel(), power.size // 6)[power.size // 6]
        noise = 4 * low + 1e-9 * power.mean() + 1e-20
        weighted = dc / (power + noise)
        multiple = np.vdot(weighted, y) / np.vdot(weighted, dc)
    if noise > power.mean() / 4:  # too many of those are not
        return none if abs(none - rough) < doubt else rough
    if abs(none - rough) < doubt < abs(multiple - rough) / 2:
        return none  # the fit has gone to a level that two equal, steady gains share
    gained = np.log((left(none) + noise) / (left(multiple) + noise)).sum()
    return none if gained < 4 and abs(none - rough) < 1.5 * doubt else multiple


def _decorrelated(y: np.ndarray, spacing: float) -> np.ndarray:
    """Undoes the leakage between tones that are no whole number of symbol rates apart."""
    if abs(spacing - round(spacing)) < 1e-3:
        return y
    tones = spacing * np.arange(y.shape[-1])
    apart = np.subtract.outer(tones, tones)
    overlap = phasor(apart / 2) * np.sinc(apart)
    usual_n0 = 0.03 * np.linalg.eigvalsh(overlap)[0] + 1e-4  # closer tones need a cleaner signal
    inverse = np.linalg.inv(overlap + usual_n0 * np.eye(len(tones)))
    return y @ (inverse / (overlap @ inverse).diagonal()).astype(y.dtype)


class Baseband:
    """Filters and decimates without mixing, so each frequency, and DC, stays what it was."""

    def __init__(self, recording: Recording, waveform: Waveform, swap_iq: bool = False) -> None:
        self.recording, self.waveform, self.swap_iq = recording, waveform, swap_iq
        size, half = waveform.samples_per_symbol, waveform.span / 2
        self.factor = max(int(size / max(4 * (half + waveform.reach), 2 * (half + _SKIRT))), 1)
        if self.factor > 1:
            length = _TAPS_PER_OUTPUT * self.factor
            offsets = np.arange(length) - (length - 1) / 2
            low_pass = np.sinc(offsets / self.factor) * np.kaiser(length, _KAISER_BETA)
            low_pass *= self.factor**0.5 / low_pass.sum()  # which keeps a sample's noise
            taps = low_pass * phasor(-(waveform.carrier + half) / size * offsets)
            self._taps = torch.from_numpy(taps.astype(np.complex64)).view(-1, self.factor)

    def segment(self, begin: float, end: float) -> Segment:
        """The segment for symbols that start from `begin` to `end`, or up to two outside."""
        margin = 2 * self.waveform.samples_per_symbol + (end - begin) * 3e-4 + 2 * self.factor
        first = math.floor((begin - margin) / self.factor)
        count = math.ceil((end + margin + self.waveform.samples_per_symbol) / self.factor) - first
        if count > _MAX_SEGMENT:
            raise ValueError(f"a frame may span {_MAX_SEGMENT} filtered samples, got {count}")
        step = max(_SAMPLES_AT_ONCE // self.factor, 64)
        pieces = [self._decimated(first + x, min(step, count - x)) for x in range(0, count, step)]
        return Segment(torch.cat(pieces).numpy(), first, self.factor, self.waveform)

    def raw(self, start: int, count: int) -> Tensor:
        """The recording's samples, unfiltered, with I and Q exchanged if that was asked for."""
        samples = self.recording.read(start, count)
        return torch.from_numpy(np.conj(samples) if self.swap_iq else samples)

    def _decimated(self, first: int, count: int) -> Tensor:
        extra = _TAPS_PER_OUTPUT // 2 if self.factor > 1 else 0
        raw = self.raw((first - extra) * self.factor, (count + 2 * extra) * self.factor)
        samples = raw.to(torch.complex64)
        if self.factor == 1:
            return samples
        # A polyphase filter as one product: many times as quick as scipy.signal.upfirdn.
        partial = self._taps @ samples.view(-1, self.factor).T
        return partial.as_strided((_TAPS_PER_OUTPUT, count), (partial.shape[1] + 1, 1)).sum(0)
