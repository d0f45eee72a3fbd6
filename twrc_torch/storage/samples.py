"""Recordings, which are read piece by piece: the types of their samples, and raw and WAV files."""

import bisect
import contextlib
import io
import math
import os
import re
import select
import signal
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from twrc_torch._allowed import datatype_name, warn
from twrc_torch.storage.files import native_name, unreadable

RAW_DATATYPES = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile", ".c64"), "cf32"),
    **dict.fromkeys((".cs16", ".ci16", ".sc16", ".c16"), "ci16"),
    **dict.fromkeys((".cs8", ".ci8", ".sc8", ".c8"), "ci8"),
    ".cu8": "cu8",
    ".cu16": "cu16",
    ".cf64": "cf64",
    ".s16": "ri16",
    ".f32": "rf32",
    **dict.fromkeys((".raw", ".iq", ".bin", ".dat"), "cf32"),
}
_ABSURD = 1e20
_SNIFFED = 2**18
_MAX_CHUNKS = 1000
_ENDLESS = 2**62
_READ_AT_ONCE, _READ_AHEAD = 2**20, 2**24  # bytes


class SampleType:
    """How a file stores one sample, from a SigMF name such as ci16_be."""

    def __init__(self, name: str) -> None:
        kind, number, bits, order = re.findall(r"(.)(.)(\d+)(_be)?", datatype_name(name))[0]
        self.part = np.dtype(f"{'>' if order else '<'}{number}{int(bits) // 8}")  # of I or Q
        self.is_real, self._full_scale = kind == "r", 2 ** (int(bits) - 1)
        self.size = self.part.itemsize * (1 if self.is_real else 2)  # in bytes

    def decode(self, data: bytes) -> np.ndarray:
        """Returns float32 or complex64 samples, with an integer's full scale as 1."""
        with np.errstate(invalid="ignore", over="ignore"):
            parts = np.frombuffer(data, self.part).astype(np.float32)
        if self.part.kind == "u":
            parts -= self._full_scale - 0.5
        if self.part.kind != "f":
            parts *= 1 / self._full_scale
        return parts if self.is_real else parts.view(np.complex64)

    def encode(self, samples: np.ndarray) -> tuple[np.ndarray, bool]:
        """Returns complex samples as the file's [samples, parts], and whether any was clipped."""
        parts = samples.astype(np.complex64).view(np.float32).reshape(-1, 2)
        parts = parts[:, :1] * 2**0.5 if self.is_real else parts
        if self.part.kind == "f":
            return parts.astype(self.part), False
        scale, centre = self._full_scale - 1, (self._full_scale - 0.5) * (self.part.kind == "u")
        levels = np.round(parts.clip(-1, 1).astype(np.float64) * scale + centre)
        return levels.astype(self.part), bool(np.abs(parts).max(initial=0) > 1)


def _is_absurd_as_floats(data: bytes) -> bool:
    """Integers or doubles that are read as float32 give values that no radio would."""
    data = data[: len(data) // 16 * 16]
    sizes = np.abs(SampleType("rf32").decode(data))
    sizes = sizes[sizes != 0]
    if len(sizes) < 64 or np.isnan(sizes).all():
        return False
    huge = (sizes > _ABSURD) & np.isfinite(sizes)
    return bool(huge.mean() >= 0.005 or (sizes < 1 / _ABSURD).mean() >= 0.9)


class Stretch(NamedTuple):
    """Samples that follow each other in the file."""

    start: int
    length: int
    read: Callable[[int, int], np.ndarray]  # takes a first sample within the stretch, and a count


@dataclass
class Recording:
    """One signal, with the settings that its file states.

    Its samples are numbered as they came from the radio, so that lost ones leave a gap.
    """

    name: str
    stretches: Sequence[Stretch]
    is_real: bool
    stated: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._ends = [stretch.start + stretch.length for stretch in self.stretches]
        self.length = self._ends[-1] if self.stretches else 0

    def read(self, start: int, count: int) -> np.ndarray:
        """Returns float32 or complex64 samples, with zeros for any that were not recorded."""
        out = np.zeros(count, np.float32 if self.is_real else np.complex64)
        for index in range(bisect.bisect_right(self._ends, start), len(self.stretches)):
            stretch = self.stretches[index]
            first, end = max(start, stretch.start), min(start + count, self._ends[index])
            if first >= start + count:
                break
            samples = stretch.read(first - stretch.start, end - first)
            if len(samples) != end - first:
                last = first + len(samples)
                raise ValueError(f"{self.name} is truncated: it ends at sample {last}")
            out[first - start : end - start] = samples
        if not np.isfinite(out.view(np.float32)).all():
            where = start + int(np.isfinite(out).argmin())
            raise ValueError(f"{self.name}: sample {where} is NaN or infinite")
        return out

    def hold(self, begin: float, end: float) -> float:
        """Makes sure that those samples can be read. Returns how far one can then read."""
        return math.inf

    def next_recorded(self, sample: float) -> float:
        """That sample or, if it was lost, the first after it that was not."""
        index = bisect.bisect_right(self._ends, sample)
        return max(sample, self.stretches[index].start) if index < len(self.stretches) else sample


class Pipe(Recording):
    """Raw samples from the standard input. Only those that it was last told to `hold` can be read.

    It seems endless until the input closes. Ctrl-C closes it.
    """

    def __init__(self, datatype: str, stack: contextlib.ExitStack) -> None:
        self._kind, self._first, self._data = SampleType(datatype), 0, bytearray()
        super().__init__("the standard input", [], self._kind.is_real)
        self.length = _ENDLESS
        with contextlib.suppress(ValueError):  # only the main thread gets signals
            usual = signal.signal(signal.SIGINT, self._close)
            stack.callback(signal.signal, signal.SIGINT, usual)

    def _close(self, *_: object) -> None:
        """A read that is under way starts again, and finds the end. A second Ctrl-C interrupts."""
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with Path(os.devnull).open("rb") as nothing:
            os.dup2(nothing.fileno(), sys.stdin.fileno())

    def hold(self, begin: float, end: float) -> float:
        """It also takes what has piled up, since many frames at once are decoded much faster."""
        size, since = self._kind.size, time.monotonic()
        dropped = min(max(int(begin) - self._first, 0), len(self._data) // size)
        self._first, self._data = self._first + dropped, self._data[dropped * size :]
        wanted = (int(end) - self._first) * size
        while self.length == _ENDLESS and (
            len(self._data) < wanted
            or (len(self._data) < wanted + _READ_AHEAD and _is_piling_up(since))
        ):
            self._data += (more := sys.stdin.buffer.read1(_READ_AT_ONCE))  # type: ignore[union-attr]
            self._ends = [self._first + len(self._data) // size]
            self.length = _ENDLESS if more else self._ends[0]
        read = reader_at(io.BytesIO(self._data), 0, self._kind)
        self.stretches = [Stretch(self._first, len(self._data) // size, read)]
        return self._ends[0] if self.length == _ENDLESS else math.inf


def _is_piling_up(since: float) -> bool:
    with contextlib.suppress(OSError):  # Windows cannot tell
        return time.monotonic() < since + 0.1 and bool(select.select([sys.stdin], [], [], 2e-3)[0])
    return False


def reader_at(file: IO[bytes], offset: int, kind: SampleType) -> Callable[[int, int], np.ndarray]:
    """The `read` of a stretch whose first sample is at that byte of the file."""

    def read(start: int, count: int) -> np.ndarray:
        file.seek(offset + start * kind.size)
        data = file.read(count * kind.size)
        return kind.decode(data[: len(data) // kind.size * kind.size])

    return read


def whole_samples(name: str, size: int, kind: SampleType) -> int:
    """How many samples `size` bytes hold, with a warning if the last one is cut."""
    if size % kind.size:
        warn(f"{name} is truncated within its last sample; {size % kind.size} bytes were left out")
    return size // kind.size


def raw_recording(path: Path, datatype: str, stack: contextlib.ExitStack) -> Recording:
    """Opens a file that holds nothing but samples of that type."""
    file = stack.enter_context(path.open("rb"))
    kind, size = SampleType(datatype), path.stat().st_size
    if kind.part == "<f4":
        file.seek(max(size // 2 - _SNIFFED, 0) // 16 * 16)
        if _is_absurd_as_floats(file.read(_SNIFFED)):
            raise ValueError(
                f"{path} seems to hold integer samples or doubles, since as 32-bit floats its "
                "values are absurd; give --datatype, such as cu8, ci8, ci16 or cf64"
            )
    stretch = Stretch(0, whole_samples(str(path), size, kind), reader_at(file, 0, kind))
    return Recording(str(path), [stretch], kind.is_real)


def wav_recording(path: Path, stack: contextlib.ExitStack) -> Recording:
    """Opens a WAV file of audio or of I and Q, even one whose header was never finished."""
    import soundfile

    file = stack.enter_context(path.open("rb"))
    try:
        wav = stack.enter_context(soundfile.SoundFile(native_name(path)))
        if (offset := _unfinished_data(file, path.stat().st_size)) is not None:
            warn(
                f"{path} is truncated, or its header was never finished; all that it holds is read"
            )
            like = {name: getattr(wav, name) for name in ("samplerate", "channels", "subtype")}
            raw = soundfile.SoundFile(_Tail(file, offset), format="RAW", endian="LITTLE", **like)
            wav = stack.enter_context(raw)
    except soundfile.LibsndfileError as error:
        raise unreadable(path, "WAV", (b"RIFF", b"RF64"), error.error_string) from None
    if wav.channels > 2:
        raise ValueError(f"{path} must have 1 channel of audio, or I and Q; got {wav.channels}")

    def read(start: int, count: int) -> np.ndarray:
        wav.seek(start)
        samples = wav.read(count, "float32")
        return samples if wav.channels == 1 else samples.view(np.complex64)[:, 0]

    stretches = [Stretch(0, wav.frames, read)]
    return Recording(str(path), stretches, wav.channels == 1, {"sample_rate": wav.samplerate})


def _unfinished_data(file: IO[bytes], size: int) -> int | None:
    """Where the samples start, if the header does not say truly where they end."""
    if file.read(12)[:4] != b"RIFF":
        return None
    for _ in range(_MAX_CHUNKS):
        name, length = file.read(4), int.from_bytes(file.read(4), "little")
        start = file.tell()
        end = file.seek(start + length + length % 2)
        if name == b"data":
            name, more = file.read(4), int.from_bytes(file.read(4), "little")
            a_chunk_follows = name.replace(b" ", b"").isalnum() and end + 8 + more <= size
            return None if start + length <= size < end + 8 or a_chunk_follows else start
    return None


class _Tail:
    """A file from an offset on."""

    def __init__(self, file: IO[bytes], offset: int) -> None:
        self.file, self.offset = file, offset
        self.seek(0)

    def seek(self, position: int, whence: int = io.SEEK_SET) -> int:
        position += self.offset if whence == io.SEEK_SET else 0
        return self.file.seek(position, whence) - self.offset

    def tell(self) -> int:
        return self.file.tell() - self.offset

    def readinto(self, buffer: Any) -> int:
        return self.file.readinto(buffer)  # type: ignore[attr-defined]
