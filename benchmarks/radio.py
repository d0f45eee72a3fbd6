"""Records FSK as a radio would, in NumPy. Only the tones and the preamble come from the package."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from twrc_torch import Transmitter
from twrc_torch.channel.model import SignalModel
from twrc_torch.recordings.file_options import Layout
from twrc_torch.recordings.layout import waveform_of


@dataclasses.dataclass
class Radio:
    """Frequencies are in symbol rates and times in symbols; `start` and `size` are in samples."""

    frames: int = 3
    k: int = 240
    order: int = 4
    ebn0: float = 22.0
    size: float = 16.0  # of a symbol, by the receiver's clock
    ppm: float = 0.0
    start: float = 700.0
    gap: float = 40.0
    preamble: int = 64
    own_preambles: bool = False
    carrier: float = 0.0
    spacing: float = 1.0
    continuous_phase: bool = False
    signature: bool = False
    amplitudes: tuple[float, ...] = (1.0, 1.0)
    offsets: tuple[float, float] = (0.0, 0.0)
    delays: tuple[float, float] = (0.0, 0.0)
    doppler: float | None = None  # None is a new gain for each symbol
    phases: tuple[float, ...] | None = (
        None  # in turns, between static gains; a frame takes the next
    )
    dc: complex = 0.0  # over the RMS
    seed: int = 0

    def __post_init__(self) -> None:
        self.random = np.random.default_rng(self.seed)
        transmitter = Transmitter(self.order, self.k, round(self.k * 2048 / 1229))
        self.bits = self.random.integers(2, size=(self.frames, len(self.amplitudes), self.k))
        self.xor = self.bits.sum(1) % 2
        self.tones = transmitter(torch.from_numpy(self.bits)).numpy()
        self.n0 = transmitter.noise_density(self.ebn0)
        self.period = self.preamble + transmitter.symbols + self.gap
        layout = Layout(self.order, preamble=self.preamble, own_preambles=self.own_preambles)
        self.known = waveform_of(layout, self.order, SignalModel(), None).preambles or [()]
        self.symbol = self.size / (1 + self.ppm * 1e-6)
        self.starts = self.start + self.period * self.symbol * np.arange(self.frames + 1)

    @property
    def options(self) -> dict:
        """What the user knows."""
        return {
            "k": self.k,
            "order": self.order,
            "terminals": len(self.amplitudes),
            "samples_per_symbol": self.size,
            "tone_spacing": self.spacing,
            "preamble": self.preamble,
            "own_preambles": self.own_preambles,
        } | ({"signature": True} if self.signature else {})

    def samples(self) -> np.ndarray:
        return np.concatenate(list(self.pieces()))

    def save(self, path: Path) -> Path:
        """As 8-bit unsigned IQ, with the true bits beside it."""
        with path.open("wb") as file:
            for piece in self.pieces():
                file.write((piece.view(float) * 128 + 127.5).round().clip(0, 255).astype("u1"))
        np.savez(f"{path}.side.npz", xor_bits=self.xor)
        return path

    def pieces(self) -> Iterator[np.ndarray]:
        """A frame at a time, at an RMS of 0.15."""
        noise = self.n0 * self.size
        rms = (noise + np.square(self.amplitudes).sum()) ** 0.5
        edges = [0, *(self.starts[1:] - self.gap / 2 * self.symbol).astype(int)]
        edges[-1] = int(self.starts[-1] + 0.5)
        for frame in range(self.frames):
            middles = np.arange(edges[frame], edges[frame + 1]) + 0.5
            received = self._gaussian(len(middles)) * noise**0.5
            for who in range(len(self.amplitudes)):
                received += self._sent(frame, who, middles)
            yield 0.15 * (received / rms + self.dc)

    def _sent(self, frame: int, who: int, middles: np.ndarray) -> np.ndarray:
        known = self.known[who % len(self.known)]
        frequencies = np.r_[known, self.tones[frame, who]] * self.spacing
        time = (middles - self.starts[frame]) / self.symbol - self.delays[who]
        index = time.astype(int).clip(0, len(frequencies) - 1)
        turns = frequencies[index] * (time - index)
        turns += (self.carrier + self.offsets[who]) * middles / self.symbol
        if self.continuous_phase:
            turns += (frequencies.cumsum() - frequencies)[index]
        if self.signature and who == 1:
            turns += (index - len(known)) / 2
        gains = self._gains(frame, who, len(frequencies))[index] * self.amplitudes[who]
        return gains * np.exp(2j * np.pi * turns) * ((time >= 0) & (time < len(frequencies)))

    def _gains(self, frame: int, who: int, count: int) -> np.ndarray:
        if self.phases is not None:
            return np.full(count, np.exp(2j * np.pi * who * self.phases[frame % len(self.phases)]))
        if self.doppler is None:
            return self._gaussian(count)
        shifts = self.doppler * np.cos(2 * np.pi * self.random.random(64))  # Clarke's model
        turns = np.outer(np.arange(count), shifts) + self.random.random(64)
        return np.exp(2j * np.pi * turns).sum(1) / 8

    def _gaussian(self, count: int) -> np.ndarray:
        return self.random.standard_normal(2 * count).view(complex) / 2**0.5
