"""Whether FSK frames have a signature, as far as slow fading shows it.

The sum of y over the tones holds the first gain near the frequency 0. It holds the second there
too or, with a signature, near half a cycle a symbol. Between them is only noise.
"""

import torch
from torch import Tensor

from twrc_torch.algorithms.likelihood import power_of

WRONG_SIGNATURE = {  # by what was stated
    False: "the second terminal has a signature, which was not stated",
    True: "the signal lacks the signature that was stated",
}
_ENOUGH_SYMBOLS = 2**16
_LEAST_RISE, _SURE = 0.15, 7.0  # of a band over the middle one; and in standard errors


class SignatureEvidence:
    def __init__(self) -> None:
        self._power, self._bins = torch.zeros(2, 3, dtype=torch.float64)  # low, middle and high

    def add(self, y: Tensor) -> None:
        """Frames [frames, symbols, M] at about unit energy."""
        if self._bins.sum() < _ENOUGH_SYMBOLS:
            spectra = power_of(torch.fft.fft(y.sum(-1))).double()
            spectra = spectra / spectra.mean(-1, keepdim=True).clamp_min(1e-300)
            cycles = torch.fft.fftfreq(y.shape[1]).abs()
            band = (cycles > 1 / 8).long() + (cycles > 3 / 8)
            self._power.index_add_(0, band, spectra.sum(0))
            self._bins += band.bincount(minlength=3) * len(y)

    @property
    def seen(self) -> bool | None:
        """None if the frames do not say, as when the fading has no memory."""
        low, middle, high = self._power / self._bins
        doubt = _SURE * (1 / self._bins[0] + 1 / self._bins[1]).sqrt()
        raised, level = middle * (1 + _LEAST_RISE + doubt), middle * (1 + doubt / 2)
        if low > raised and not level <= high <= raised:
            return bool(high > raised)
        return None
