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
SPECTRUM = {  # the same, where decoding does not show it
    False: "the gains' spectrum has two peaks half a symbol rate apart; if that is a signature,",
    True: "the gains' spectrum lacks the second peak that a signature makes; if there is none,",
}
_ENOUGH_SYMBOLS = 2**16
_LEAST_RISE, _SURE = 0.15, 7.0  # of a band over the middle one; and in standard errors
# Of both terminals' energy, that carries over to the next symbol. With less, the second may have a
# signature that is too weak to show.
_BOTH_STEADY = 0.7
_LEAST_SIGNAL = 1.6  # of the 2 that are sent; a late terminal's sign flips cancel it in the sum


class SignatureEvidence:
    def __init__(self) -> None:
        self._power, self._bins = torch.zeros(2, 3, dtype=torch.float64)  # low, middle and high
        self._carried = self._signal = 0.0

    def add(self, y: Tensor, n0: Tensor) -> None:
        """Frames [frames, symbols, M] at about unit energy, and their N0 [frames, 1]."""
        if self._bins.sum() < _ENOUGH_SYMBOLS:
            sums = y.sum(-1)
            spectra = power_of(torch.fft.fft(sums)).double()
            spectra = spectra / spectra.mean(-1, keepdim=True).clamp_min(1e-300)
            cycles = torch.fft.fftfreq(y.shape[1]).abs()
            band = (cycles > 1 / 8).long() + (cycles > 3 / 8)
            self._power.index_add_(0, band, spectra.sum(0))
            self._bins += band.bincount(minlength=3) * len(y)
            self._carried += float((sums[:, 1:] * sums[:, :-1].conj()).mean(-1).abs().sum())
            signal = (power_of(sums) - y.shape[-1] * n0).mean(-1)
            self._signal += float(signal.sum().clamp_min(_LEAST_SIGNAL * len(y)))

    @property
    def seen(self) -> bool | None:
        """None if the frames do not say, as when the fading has no memory."""
        low, middle, high = self._power / self._bins
        doubt = _SURE * (1 / self._bins[0] + 1 / self._bins[1]).sqrt()
        raised, level = middle * (1 + _LEAST_RISE + doubt), middle * (1 + doubt / 2)
        if low > raised and high > raised:
            return True
        if low > raised and high < level and self._carried > _BOTH_STEADY * self._signal:
            return False
        return None
