"""One terminal's packet in a recording: finding it by its preamble, and locking on to it.

Both rest on one idea. Multiplied by the conjugate of the tones that were sent, the samples hold the
terminal's gain, turning with its carrier. So the products of neighbours add up, whatever the gain
is, and their phase is the carrier. Times are in symbols, and frequencies in symbol rates.
"""

import cmath
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.algorithms.waveforms import sampled_tones
from twrc_torch.recordings.baseband import phasor
from twrc_torch.recordings.layout import Waveform

NO_MEMORY = 2.0  # the Doppler frequency that stands for a new gain in every symbol
_USUAL_DOPPLER, _USUAL_DRIFT = 0.02, 1e-4
# For gains that last and for gains that do not: how many symbols they are taken to last, the steps
# in which carriers are tried, and the standard deviations that a sighting needs.
_SEARCHES = ((6.25, 1 / 16, 8.5), (1.0, 1 / 4, 5.5))
_REACH = 2  # of the search for the carrier
_BEYOND_DOUBT = 2.0  # a preamble so clear that no other is looked for within its packet
Reader = Callable[[np.ndarray], np.ndarray]  # gives the samples that have those numbers


@dataclasses.dataclass(eq=False)
class Packet:
    """What is known of a packet. `offset` is that of its carrier from the one that was given."""

    terminal: int
    start: float
    offset: float
    clearness: float  # of its preamble, over the least that counts
    drift: float = 0.0  # how much too fast its clock runs
    energy: float = 0.0
    doppler: float = _USUAL_DOPPLER
    first_sample: int = 0
    # Its part in the samples from the first on, as far as its tones are known.
    signal: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, np.complex64))

    def time_of(self, symbol: Any) -> Any:
        return self.start + symbol / (1 + self.drift)

    def rows(self, symbols: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of those symbols' samples [symbols, size], and how late each symbol is."""
        first = np.ceil(self.time_of(symbols) * size - 0.5).astype(int)
        return first[:, None] + np.arange(size), self.time_of(symbols) - first / size

    def lock_on(self, tones: np.ndarray, read: Reader, size: int) -> None:
        """Improves all the estimates by its first tones, which may be partly wrong."""
        numbers, times = np.arange(len(tones)), (np.arange(size, dtype=np.float32) + 0.5) / size
        for _ in range(2):
            places, late = self.rows(numbers, size)
            each = phasor(np.outer(np.arange(tones.max() + 1) + self.offset, times))
            turned = phasor(self.offset * numbers - (tones + self.offset) * late)
            wave = each[tones] * turned[:, None]
            halves = np.einsum("nhs->hn", (read(places) * wave.conj()).reshape(-1, 2, size // 2))
            self._improve(halves / size**0.5, tones)
        gains = halves.sum(0)[:, None] / size
        if self.doppler != NO_MEMORY:
            length = 1 << (len(tones) + 100).bit_length()
            low_pass = 1 / (1 + (np.fft.fftfreq(length) / (3 * self.doppler + 0.01)) ** 4)
            spectra = np.fft.fft([gains[:, 0], np.ones(len(tones))], length) * low_pass
            smooth = np.divide(*np.fft.ifft(spectra)[:, : len(tones), None]).astype(np.complex64)
            gains = smooth + np.gradient(smooth, axis=0) * (times - 0.5)
        self.first_sample = int(places[0, 0])
        self.signal = np.zeros(places[-1, -1] + 1 - self.first_sample, np.complex64)
        self.signal[places - self.first_sample] = wave * gains

    def _improve(self, halves: np.ndarray, tones: np.ndarray) -> None:
        """One step, from the matched filter's outputs for both halves of each symbol."""
        early, late = halves
        gains, within = early + late, complex(np.vdot(early, late)) / len(tones)
        steps, self.energy = gains[1:] * gains[:-1].conj(), 4 * abs(within) + 1e-30
        if abs(kept := complex(steps.mean())) < 0.4 * self.energy:
            imbalance = float((np.abs(late) ** 2 - np.abs(early) ** 2).mean()) / self.energy
            self.start += min(max(imbalance, -0.2), 0.2)
            self.offset, self.doppler = self.offset + cmath.phase(within) / math.pi, NO_MEMORY
            return
        # A delay turns the phase with each change of tone, and a drift does so ever more.
        turns = (steps / kept).imag / math.tau
        causes = -np.diff(tones) * np.array([np.ones(len(turns)), np.arange(len(turns))])
        doubts = float(turns.var()) * np.array([100, _USUAL_DRIFT**-2]) + 1e-9
        pull = causes @ turns + doubts * [0, self.drift]
        delay, slowness = np.linalg.solve(causes @ causes.T + np.diag(doubts), pull).tolist()
        self.start, self.drift = self.start + delay, self.drift - slowness
        self.offset, self.energy = self.offset + cmath.phase(kept) / math.tau, abs(kept)
        # Clarke's correlation over l symbols is about exp(-(π · doppler · l)²).
        lasting = abs(complex((gains[5:] * gains[:-5].conj()).mean()) / kept)
        self.doppler = math.sqrt(-math.log(min(max(lasting, 0.1), 0.995)) / 24) / math.pi


class PacketSearch:
    """Looks for each terminal's preamble at every second sample, and at every carrier in reach."""

    def __init__(self, waveform: Waveform, size: int, whole: int) -> None:
        """A symbol has `size` samples, and a packet has `whole` symbols."""
        self.size, self.lags, self.span = size, 3 * size // 2, waveform.preamble_length * size // 2
        self.block, self.whole = max(1 << (4 * self.span - 1).bit_length(), 4096), whole
        tones = torch.tensor(waveform.preambles, dtype=torch.float64)
        times = (torch.arange(0, 2 * self.span, 2).expand(2, -1) + 0.5) / size
        products = self._products(sampled_tones(tones, torch.ones(tones.shape), times))
        # Without their means, they answer neither to other data on those tones nor to a carrier.
        self.known = torch.fft.fft(products - products.mean(-1, True), self.block).conj_physical()
        away = torch.fft.fftfreq(2 * self.block, 1 / size) - (waveform.order - 1) / 2
        self.band = (away + size / 4) % size < size / 2

    def __call__(self, read: Reader, begin: float, end: float) -> Iterator[Packet]:
        """The preambles that start between those times, or a sample beside them."""
        margin, rate = self.span // 2, self.size // 2
        first, last = math.floor(begin * rate), math.ceil(end * rate)
        useful = self.block - 4 * margin
        free = [first, first]  # from when each terminal can send again
        while first < last:
            samples = torch.from_numpy(read(np.arange(2 * self.block) + 2 * (first - margin)))
            x = torch.fft.ifft(torch.fft.fft(samples) * self.band)[::2]
            # At an even level, a loud stretch counts no more than a quiet one.
            level = _averaged(power_of(x).numpy(), 4 * rate)
            x = x / torch.from_numpy(np.sqrt(level + 1e-6 * level.mean() + 1e-30))
            sums = torch.fft.ifft(torch.fft.fft(self._products(x)) * self.known)
            for terminal, own in enumerate(sums[..., : useful + 2 * margin]):
                for at, offset, clearness in self._peaks(own, margin, min(useful, last - first)):
                    yield Packet(terminal, (first + at) / rate, offset, clearness)
                    if clearness > _BEYOND_DOUBT and at < useful - rate:
                        free[terminal] = first + at + (self.whole - 2) * rate
            first = max(first + useful, min(free))

    def _peaks(self, sums: Tensor, margin: int, count: int) -> Iterator[tuple[int, float, float]]:
        """The place, the carrier and the clearness of the peaks in `count` places after `margin`.

        `sums` is [lags, places]. Carriers are tried only where those are large.
        """
        lags = np.arange(1, self.lags + 1, dtype=np.float32) * 4 / self.size
        power = power_of(sums).numpy()
        for memory, step, needed in _SEARCHES:
            weights, offsets = (1 - lags / memory).clip(0), np.arange(-_REACH, _REACH, step)
            variance = np.einsum("l,lt->t", weights**2 / 2, power)  # of a score, over all carriers
            usual, tried = _averaged(variance, self.span).clip(1e-3), -(-count // 32)
            places = (variance / usual)[margin:][:count].argpartition(-tried)[-tried:]
            turned = torch.from_numpy(weights * phasor(-np.outer(offsets, lags)))
            scores = (turned @ sums[:, margin + places]).real.numpy()
            clearness = scores.max(0) / np.sqrt(usual[margin + places]) / needed
            peaks = np.flatnonzero(clearness >= 1)
            best = {places[x] // self.span: x for x in peaks[clearness[peaks].argsort()]}
            for x in best.values():
                yield int(places[x]), float(offsets[scores[:, x].argmax()]), float(clearness[x])

    def _products(self, x: Tensor) -> Tensor:
        """Each sample's later ones times its conjugate, as [..., lags, samples]."""
        later = torch.nn.functional.pad(x, (0, 2 * self.lags)).unfold(-1, x.shape[-1], 2)
        return later[..., 1:, :] * x.unsqueeze(-2).conj()


def _averaged(x: np.ndarray, length: int) -> np.ndarray:
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(x, length).clip(0)
