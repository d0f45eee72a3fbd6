"""Finds a frame's start and carrier from a known run of tones that both terminals send."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from twrc_torch._allowed import MAX_PREAMBLE, MIN_PREAMBLE
from twrc_torch._randomness import Draws
from twrc_torch.demodulation.observation import power_of
from twrc_torch.formats.recordings import Recording

MAX_CARRIER_ERROR = 2  # in tone spacings
_PARTS = 4  # the coarse search steps by a quarter of a symbol and of a tone spacing
_NATS = 18.0  # noise or data passes the threshold with probability below e^-18


def preamble_tones(order: int, length: int) -> list[int]:
    return (Draws("preamble", range(1), backend="torch").words("tones", length)[0] % order).tolist()


def rotation(frequency: float, start: int, count: int, samples_per_symbol: int) -> Tensor:
    """An oscillator that runs on from sample 0 of the recording, in complex128."""
    turns = (torch.arange(start, start + count, dtype=torch.float64) + 0.5) * (
        frequency / samples_per_symbol
    )
    return torch.polar(torch.ones_like(turns), 2 * math.pi * turns.frac())


class Synchroniser:
    """Every symbol may have its own gain and phase, so powers are summed, never amplitudes."""

    def __init__(
        self, tones: Sequence[int], order: int, samples_per_symbol: int, carrier: float
    ) -> None:
        if not MIN_PREAMBLE <= len(tones) <= MAX_PREAMBLE or max(tones) >= order:
            raise ValueError(
                f"a preamble must have {MIN_PREAMBLE} to {MAX_PREAMBLE} tones, each below {order}; "
                f"got {len(tones)}, up to {max(tones)}"
            )
        self.tones, self.order, self.carrier = torch.tensor(tones), order, carrier
        self.size, self.length = samples_per_symbol, len(tones) * samples_per_symbol
        self.hop = max(self.size // _PARTS, 1)
        reach = min(_PARTS * MAX_CARRIER_ERROR + 1, _PARTS * self.size // 2 - 1)  # short of aliases
        self.shifts = torch.arange(-reach, reach + 1)
        self.threshold = _chernoff_threshold(1 / order, len(tones))

    def next_frame(self, recording: Recording, position: int) -> tuple[int, float] | None:
        """The sample at which the first preamble from `position` on starts, and its carrier."""
        starts = self.length // self.hop
        while position + self.length <= recording.length + self.size:
            score = self._scores(
                self._baseband(recording, position, 2 * self.length + 2 * self.size), starts
            )
            when, shift = divmod(int(score.argmax()), len(self.shifts))
            found = bool(score[when, shift] >= self.threshold)
            if found and when < starts - 2 * _PARTS:
                return self._refine(
                    recording, position + when * self.hop, int(self.shifts[shift]) / _PARTS
                )
            # A peak at the very end may still be rising: look again with it in the middle.
            position += (starts // 2 if found else starts) * self.hop
        return None

    def _baseband(self, recording: Recording, start: int, count: int) -> Tensor:
        samples = recording.read(start, count) * rotation(-self.carrier, start, count, self.size)
        return (samples / power_of(samples).amax().sqrt().clamp_min(1e-300)).to(torch.complex64)

    def _scores(self, samples: Tensor, starts: int) -> Tensor:
        """For each start and shift: the mean share of a symbol's power on the right tone."""
        spectra = power_of(
            torch.fft.fft(samples.unfold(0, self.size, self.hop), _PARTS * self.size)
        )
        bins = (_PARTS * torch.arange(self.order)[:, None] + self.shifts) % (_PARTS * self.size)
        power = spectra.T[bins]  # [tone, shift, time]
        shares = power / power.sum(0).clamp_min(1e-30)
        score = torch.zeros(len(self.shifts), starts)
        for symbol, tone in enumerate(self.tones.tolist()):
            score += shares[tone].narrow(1, round(symbol * self.size / self.hop), starts)
        return score.T / len(self.tones)

    def _refine(self, recording: Recording, start: int, offset: float) -> tuple[int, float]:
        """Maximises the power on the right tones, over samples and a fine grid of carriers."""
        margin, step = 3 * self.size, self.hop
        samples, origin = (
            self._baseband(recording, start - margin, self.length + 2 * margin),
            start - margin,
        )
        time = 2 * math.pi * torch.arange(self.size) / self.size
        unmodulate = torch.exp(-1j * self.tones[:, None] * time)
        offsets = offset + torch.linspace(-0.4, 0.4, 161)
        filters = torch.exp(-1j * time[:, None] * offsets)
        while True:
            step = max(step // 3, 1)
            candidates = range(start - 4 * step, start + 4 * step + 1, step)
            symbols = torch.stack([samples.narrow(0, c - origin, self.length) for c in candidates])
            power = power_of((symbols.unflatten(1, (-1, self.size)) * unmodulate) @ filters).sum(1)
            when, which = divmod(int(power.argmax()), len(offsets))
            start = candidates[when]
            if step == 1:
                return start, self.carrier + float(offsets[which])


def _chernoff_threshold(chance: float, symbols: int) -> float:
    """The least mean of that many shares in [0, 1], each of mean `chance`, that is e^-NATS rare."""
    level = torch.linspace(chance, 0.999, 1000)
    divergence = level * (level / chance).log() + (1 - level) * ((1 - level) / (1 - chance)).log()
    return float(level[symbols * divergence >= _NATS][0])
