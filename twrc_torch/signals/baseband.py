"""Cuts the band of the tones out of a recording."""

import math

import numpy as np
import torch
from torch import Tensor

from twrc_torch.formats.recordings import Recording
from twrc_torch.signals.segment import Segment, phasor
from twrc_torch.signals.waveform import Waveform

_SKIRT = 14.5  # symbol rates kept beside the tones; the energy further out is 0.03 dB
_TAPS_PER_OUTPUT, _KAISER_BETA = 9, 7.0  # 70 dB down, from three quarters of the new rate on
_SAMPLES_AT_ONCE, _MAX_SEGMENT = 2**17, 2**27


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
        """For symbols that start from `begin` to `end`, or up to two symbols outside."""
        margin = 2 * self.waveform.samples_per_symbol + (end - begin) * 3e-4 + 2 * self.factor
        first = math.floor((begin - margin) / self.factor)
        count = math.ceil((end + margin + self.waveform.samples_per_symbol) / self.factor) - first
        if count > _MAX_SEGMENT:
            raise ValueError(f"a frame may span {_MAX_SEGMENT} filtered samples, got {count}")
        step = max(_SAMPLES_AT_ONCE // self.factor, 64)
        pieces = [self._read(first + x, min(step, count - x)) for x in range(0, count, step)]
        return Segment(torch.cat(pieces).numpy(), first, self.factor, self.waveform)

    def _read(self, first: int, count: int) -> Tensor:
        extra = _TAPS_PER_OUTPUT // 2 if self.factor > 1 else 0
        raw = self.recording.read((first - extra) * self.factor, (count + 2 * extra) * self.factor)
        samples = torch.from_numpy(np.conj(raw) if self.swap_iq else raw).to(torch.complex64)
        if self.factor == 1:
            return samples
        # A polyphase filter as one product: many times as quick as scipy.signal.upfirdn.
        partial = self._taps @ samples.view(-1, self.factor).T
        return partial.as_strided((_TAPS_PER_OUTPUT, count), (partial.shape[1] + 1, 1)).sum(0)
