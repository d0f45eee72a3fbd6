"""Records FSK as a radio would, in NumPy. Only the tones and the preamble come from the package."""

import binascii
import ctypes
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch

from twrc_torch import Transmitter
from twrc_torch.channel.model import SignalModel
from twrc_torch.recordings.file_options import Layout
from twrc_torch.recordings.layout import waveform_of

FINE = 32  # instants in a symbol at which a modulator gives its signal


class Recorded:
    """Anything that yields the `pieces` of a recording."""

    def samples(self) -> np.ndarray:
        return np.concatenate(list(self.pieces()))

    def save(self, path: Path) -> Path:
        """As 8-bit unsigned IQ."""
        with path.open("wb") as file:
            for piece in self.pieces():
                file.write((piece.view(float) * 128 + 127.5).round().clip(0, 255).astype("u1"))
        return path

    def _gaussian(self, count: int) -> np.ndarray:
        return self.random.standard_normal(2 * count).view(complex) / 2**0.5

    def _clarke(self, doppler: float, times: np.ndarray) -> np.ndarray:
        shifts = doppler * np.cos(2 * np.pi * self.random.random(64))
        return np.exp(2j * np.pi * (np.outer(times, shifts) + self.random.random(64))).sum(1) / 8


@dataclasses.dataclass
class Radio(Recorded):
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

    def save(self, path: Path) -> Path:
        """With the true bits beside it."""
        np.savez(f"{path}.side.npz", xor_bits=self.xor)
        return super().save(path)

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
        return self._clarke(self.doppler, np.arange(count))


def cpfsk(tones: np.ndarray, order: int, bt: float = 0.0, deviation: float = 1.0) -> np.ndarray:
    """The phase in turns at `FINE` instants a symbol, for tones that are centred on 0 Hz."""
    steps = np.repeat(tones - (order - 1) / 2, FINE) * deviation / FINE
    if bt:
        from scipy.ndimage import gaussian_filter1d

        steps = gaussian_filter1d(steps, FINE * np.log(2) ** 0.5 / (2 * np.pi * bt))
    return steps.cumsum() - steps


def liquid_cpfsk(tones: np.ndarray, order: int, bt: float = 0.0) -> np.ndarray:
    """The same from liquid-dsp's `cpfskmod`, with a modulation index of 1."""
    liquid, real = ctypes.CDLL("libliquid.so.1"), ctypes.c_float
    liquid.cpfskmod_create.restype = ctypes.c_void_p
    pulse, span = 3 if bt else 0, 2  # Gaussian or square, and its reach in symbols
    made = liquid.cpfskmod_create(order.bit_length() - 1, real(1), FINE, span, real(bt or 1), pulse)
    modulator = ctypes.c_void_p(made)
    delay = liquid.cpfskmod_get_delay(modulator)
    samples = np.zeros((len(tones) + delay, FINE), np.complex64)
    for tone, row in zip(np.pad(tones, (0, delay)).tolist(), samples, strict=True):
        liquid.cpfskmod_modulate(modulator, tone, ctypes.c_void_p(row.ctypes.data))
    liquid.cpfskmod_destroy(modulator)
    turns = np.unwrap(np.angle(samples.ravel().astype(complex))) / (2 * np.pi)
    return turns[(span * FINE if bt else 0) :][: len(tones) * FINE]


@dataclasses.dataclass
class Sender:
    """A radio with a clock of its own. Its packets start at those times, in symbols."""

    starts: tuple[float, ...]
    ebn0: float = 12.0
    offset: float = 0.0
    ppm: float = 0.0
    doppler: float | None = 0.02  # 0 is a steady gain, and None a new one for each symbol
    modulator: Callable[[np.ndarray, int], np.ndarray] = cpfsk


@dataclasses.dataclass
class Collision(Recorded):
    """Two senders on one channel. With `has_crc`, each message ends in 16 bits of check."""

    senders: tuple[Sender, Sender]
    k: int = 240
    order: int = 4
    size: float = 18.375
    carrier: float = 1.2
    preamble: int = 96
    has_crc: bool = True
    labels: tuple[int, ...] | None = None
    dc: complex = 0.1
    seed: int = 0

    def __post_init__(self) -> None:
        self.random = np.random.default_rng(self.seed)
        self.transmitter = Transmitter(self.order, self.k, round(self.k * 2048 / 1229))
        self.known = self.random.integers(self.order, size=(2, self.preamble))
        self.length, self.useful = (
            self.preamble + self.transmitter.symbols,
            self.k - 16 * self.has_crc,
        )
        shapes = [(len(x.starts), self.useful) for x in self.senders]
        self.messages = [self.random.integers(2, size=x, dtype=np.uint8) for x in shapes]

    @property
    def options(self) -> dict:
        """What the user knows."""
        options = {"k": self.k, "order": self.order, "unaligned": True, "crc": 16 * self.has_crc}
        options |= {"samples_per_symbol": self.size, "carrier": self.carrier}
        options |= {"tone_labels": self.labels} if self.labels else {}
        names = "preamble_tones", "second_preamble_tones"
        return options | dict(zip(names, self.known.tolist(), strict=True))

    def pieces(self) -> Iterator[np.ndarray]:
        """At an RMS of at most 0.15."""
        packets = sorted(
            (start, who, number)
            for who, sender in enumerate(self.senders)
            for number, start in enumerate(sender.starts)
        )
        rms = (self.size + sum(map(self._energy, self.senders))) ** 0.5
        done, coming = 0, np.zeros(0, complex)
        for start, who, number in [*packets, (packets[-1][0] + self.length + 50, None, 0)]:
            count = max(int(start * self.size), 0) - done
            coming = np.pad(coming, (0, count + int((self.length + 2) * self.size) - len(coming)))
            received = coming[:count] + self._gaussian(count) * self.size**0.5
            yield 0.15 * (received / rms + self.dc)
            done, coming = done + count, coming[count:]
            if who is not None:
                times = (done + 0.5 + np.arange(len(coming))) / self.size - start
                coming += self._sent(who, number, times)

    def _energy(self, sender: Sender) -> float:
        """Of a symbol, over N0. The preamble's is not counted."""
        return 10 ** (sender.ebn0 / 10) * self.useful / self.transmitter.symbols

    def _sent(self, who: int, number: int, times: np.ndarray) -> np.ndarray:
        sender, bits = self.senders[who], self.messages[who][number]
        if self.has_crc:
            check = binascii.crc_hqx(np.packbits(np.pad(bits, (-len(bits) % 8, 0))).tobytes(), 0)
            bits = np.r_[bits, np.unpackbits(np.array([check], ">u2").view("u1"))]
        values = self.transmitter(torch.from_numpy(bits)).numpy()
        tones = np.r_[self.known[who], np.take(self.labels or range(self.order), values)]
        own, path = times * (1 + sender.ppm * 1e-6), sender.modulator(tones, self.order)
        turns = np.interp(own, np.arange(len(path)) / FINE, path)
        turns += (self.carrier + (self.order - 1) / 2 + sender.offset) * own
        if sender.doppler is None:
            gains = self._gaussian(self.length + 4)[own.astype(int)]
        elif sender.doppler:
            instants = np.arange(0, self.length + 1, 0.5)
            gains = np.interp(own, instants, self._clarke(sender.doppler, instants))
        else:
            gains = np.exp(2j * np.pi * self.random.random())
        is_on = (own >= 0) & (own < self.length)
        return self._energy(sender) ** 0.5 * gains * np.exp(2j * np.pi * turns) * is_on
