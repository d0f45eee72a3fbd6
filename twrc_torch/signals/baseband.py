"""Cuts the band of the tones out of a recording, and filters any symbol in it.

Times are in the recording's samples, and sample n covers the time from n to n + 1.
"""

import math

import numpy as np
import torch
from torch import Tensor

from twrc_torch.demodulation.observation import power_of
from twrc_torch.formats.recordings import Recording
from twrc_torch.signals.waveform import Waveform

PARTS = 4  # coarse searches step by a quarter of a symbol, and of a symbol rate
_SKIRT = 14.5  # symbol rates kept beside the tones; the energy further out is 0.03 dB
_TAPS_PER_OUTPUT, _KAISER_BETA = 9, 7.0  # 70 dB down, from three quarters of the new rate on
_SAMPLES_AT_ONCE, _MAX_SEGMENT = 2**18, 2**27


def phasor(turns: Tensor) -> Tensor:
    angles = (turns.frac() * (2 * math.pi)).float()
    return torch.complex(angles.cos(), angles.sin())


class Baseband:
    """Filters and decimates without mixing, so each frequency, and DC, stays what it was."""

    def __init__(self, recording: Recording, waveform: Waveform, swap_iq: bool = False) -> None:
        self.recording, self.waveform, self.swap_iq = recording, waveform, swap_iq
        size, half = waveform.samples_per_symbol, waveform.span / 2
        self.factor = max(int(size / max(4 * (half + waveform.reach), 2 * (half + _SKIRT))), 1)
        if self.factor > 1:
            from scipy.signal import firwin

            length = _TAPS_PER_OUTPUT * self.factor
            low_pass = firwin(length, 1 / self.factor, window=("kaiser", _KAISER_BETA))
            offsets = torch.arange(length, dtype=torch.float64) - (length - 1) / 2
            taps = torch.from_numpy(low_pass * self.factor**0.5).float()  # keeps a sample's noise
            taps = taps * phasor(-(waveform.carrier + half) / size * offsets)
            self._taps = taps.view(_TAPS_PER_OUTPUT, self.factor)

    def segment(self, begin: float, end: float) -> "Segment":
        """For symbols that start from `begin` to `end`, or up to two symbols outside."""
        margin = 2 * self.waveform.samples_per_symbol + (end - begin) * 3e-4 + 2 * self.factor
        first = math.floor((begin - margin) / self.factor)
        count = math.ceil((end + margin + self.waveform.samples_per_symbol) / self.factor) - first
        if count > _MAX_SEGMENT:
            raise ValueError(f"a frame may span {_MAX_SEGMENT} filtered samples, got {count}")
        step = max(_SAMPLES_AT_ONCE // self.factor, 64)
        pieces = [self._read(first + x, min(step, count - x)) for x in range(0, count, step)]
        return Segment(torch.cat(pieces), first, self.factor, self.waveform)

    def _read(self, first: int, count: int) -> Tensor:
        extra = _TAPS_PER_OUTPUT // 2 if self.factor > 1 else 0
        raw = self.recording.read((first - extra) * self.factor, (count + 2 * extra) * self.factor)
        samples = torch.from_numpy(np.conj(raw) if self.swap_iq else raw).to(torch.complex64)
        if self.factor == 1:
            return samples
        # A polyphase filter as one product: ten times as quick as scipy.signal.upfirdn.
        partial = self._taps @ samples.view(-1, self.factor).T
        return partial.as_strided((_TAPS_PER_OUTPUT, count), (partial.shape[1] + 1, 1)).sum(0)


class Segment:
    """Filtered samples of at most unit size, less their mean."""

    def __init__(self, samples: Tensor, first: int, factor: int, waveform: Waveform) -> None:
        self.waveform, self._first, self._factor = waveform, first, factor
        self._size = waveform.samples_per_symbol / factor
        self.scale = float(torch.view_as_real(samples).abs().max()) or 1.0
        samples, self._heard = samples / self.scale, samples != 0
        self._mean = samples.sum() / self._heard.sum().clamp_min(1)
        self._samples = samples - self._mean * self._heard

    def power(self, times: Tensor, carrier: float) -> Tensor:
        """[symbols, M], of the matched filters for symbols that start at those times."""
        return power_of(self._windows(self._samples, times) @ self._filters(carrier))

    def outputs(self, times: Tensor, carrier: float) -> Tensor:
        """The matched filters' y [symbols, M], on the recording's scale and without its DC."""
        filters, tones = self._filters(carrier), self._tones(0.0)
        y = self._windows(self._samples, times) @ filters
        constant = self._windows(self._heard.to(y.dtype), times) @ filters
        # A tone starts each symbol at phase zero, and the carrier runs on from sample 0.
        places = (times / self._factor).unsqueeze(-1)
        whole = places.floor()
        turned = phasor((tones * (places - whole) - carrier * whole) / self._size)
        y, constant = y * turned, constant * turned
        y = y - _constant_in(y, constant, -self._mean) * constant
        return y * self.scale

    def spectra(self, begin: float, symbols: int, lowest: float, count: int) -> Tensor:
        """Power [PARTS · symbols, count], at every quarter symbol and quarter symbol rate."""
        length = round(self._size)
        steps = torch.arange(PARTS * symbols, dtype=torch.float64) * (self._size / PARTS)
        starts = (begin / self._factor + steps).round().long() - self._first
        mixer = phasor(-lowest / self._size * torch.arange(length, dtype=torch.float64))
        spectra = torch.fft.fft(self._samples.unfold(0, length, 1)[starts] * mixer, PARTS * length)
        bins = (torch.arange(count) * (length / self._size)).round().long() % (PARTS * length)
        return power_of(spectra.index_select(1, bins))

    def _tones(self, carrier: float) -> Tensor:
        tones = torch.arange(self.waveform.order, dtype=torch.float64)
        return carrier + self.waveform.spacing * tones

    def _filters(self, carrier: float) -> Tensor:
        middles = torch.arange(math.ceil(self._size) + 1, dtype=torch.float64) + 0.5
        return phasor(-middles.outer(self._tones(carrier)) / self._size) / self._size**0.5

    def _windows(self, samples: Tensor, times: Tensor) -> Tensor:
        """Each symbol's samples, those at its edges weighted by the part that is within it."""
        places, length = times / self._factor - self._first, math.ceil(self._size) + 1
        starts = places.floor().clamp(0, len(samples) - length)
        windows = samples.unfold(0, length, 1).index_select(0, starts.long())
        late = (places - starts).float()
        windows[:, 0] *= (1 - late).clamp(0, 1)
        windows[:, -2] *= (late + (self._size - length + 2)).clamp(0, 1)
        windows[:, -1] *= (late + (self._size - length + 1)).clamp(0, 1)
        return windows


def _constant_in(y: Tensor, constant: Tensor, none: Tensor) -> Tensor:
    """The multiple of `constant` that y holds; `none` is the one for a recording with no DC.

    A mean would not do: a gain that lasts puts a mean on every tone, and one of them may be at DC.
    """
    nearest = int(power_of(constant).sum(0).argmax())
    y_there, there = y[:, nearest], constant[:, nearest]
    if (norm := power_of(there).sum()) < 1e-6 * len(y):
        return torch.zeros_like(none)
    others = (y.sum(-1) - y_there) / (y.shape[-1] - 1)
    multiple = torch.vdot(there, y_there - others) / norm

    def left(multiple: Tensor) -> Tensor:
        return power_of(y - multiple * constant)

    for _ in range(3):  # least squares that trusts the tones which look empty
        power = left(multiple)
        noise = 4 * power.flatten().kthvalue(power.numel() // 6 + 1).values + 1e-9 * power.mean()
        weighted = (constant / (power + noise + 1e-30)).flatten()
        multiple = torch.vdot(weighted, y.flatten()) / torch.vdot(weighted, constant.flatten())
    gained = ((left(none) + noise + 1e-30) / (left(multiple) + noise + 1e-30)).log().sum()
    return multiple if gained > 4 else none


def decorrelated(y: Tensor, spacing: float) -> Tensor:
    """Tones that are no whole number of symbol rates apart reach each other's filters."""
    if abs(spacing - round(spacing)) < 1e-3:
        return y
    tones = spacing * torch.arange(y.shape[-1], dtype=torch.float64)
    apart = tones.unsqueeze(-1) - tones
    overlap = phasor(apart / 2) * torch.sinc(apart).float()
    inverse = torch.linalg.inv(overlap + 0.02 * torch.eye(len(tones)))  # a usual N0
    return y @ (inverse / (overlap @ inverse).diagonal())
