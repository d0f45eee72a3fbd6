"""A recording that is read piece by piece, and its simplest kind: a raw file."""

import bisect
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from twrc_torch.formats.samples import SampleType, integers_taken_for_floats

_SNIFFED = 2**18


class Run(NamedTuple):
    """Samples that follow each other in the file."""

    start: int
    length: int
    read: Callable[[int, int], np.ndarray]  # from the run's start


@dataclass
class Recording:
    """Its samples are numbered as they came from the radio, so that lost ones leave a gap."""

    name: str
    runs: Sequence[Run]
    is_real: bool
    stated: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._ends = [run.start + run.length for run in self.runs]
        self.length = self._ends[-1] if self.runs else 0

    def read(self, start: int, count: int) -> np.ndarray:
        """Float32 or complex64, with zeros for any samples that were not recorded."""
        out = np.zeros(count, np.float32 if self.is_real else np.complex64)
        for index in range(bisect.bisect_right(self._ends, start), len(self.runs)):
            run = self.runs[index]
            first, end = max(start, run.start), min(start + count, self._ends[index])
            if first >= start + count:
                break
            samples = run.read(first - run.start, end - first)
            if len(samples) != end - first:
                raise ValueError(
                    f"{self.name} is truncated: it ends at sample {first + len(samples)}"
                )
            out[first - start : end - start] = samples
        if not np.isfinite(out.view(np.float32)).all():
            where = start + int(np.isfinite(out).argmin())
            raise ValueError(f"{self.name}: sample {where} is NaN or infinite")
        return out

    def next_recorded(self, sample: float) -> float:
        """That sample or, if it was lost, the first after it that was not."""
        index = bisect.bisect_right(self._ends, sample)
        return max(sample, self.runs[index].start) if index < len(self.runs) else sample


def reader_at(file: IO[bytes], offset: int, kind: SampleType) -> Callable[[int, int], np.ndarray]:
    def read(start: int, count: int) -> np.ndarray:
        file.seek(offset + start * kind.size)
        data = file.read(count * kind.size)
        return kind.decode(data[: len(data) // kind.size * kind.size])

    return read


def whole_samples(name: str, size: int, kind: SampleType) -> int:
    if size % kind.size:
        warnings.warn(
            f"{name} is truncated within its last sample; {size % kind.size} bytes were left out",
            stacklevel=2,
        )
    return size // kind.size


def raw_recording(path: Path, file: IO[bytes], datatype: str) -> Recording:
    kind, size = SampleType.named(datatype), path.stat().st_size
    if kind.part == "<f4":
        file.seek(max(size // 2 - _SNIFFED, 0) // 16 * 16)
        if likely := integers_taken_for_floats(file.read(_SNIFFED)):
            held = "doubles" if likely == "cf64" else "integer samples"
            raise ValueError(
                f"{path} seems to hold {held}, since as 32-bit floats its values are absurd; "
                f"give --datatype, probably {likely}"
            )
    run = Run(0, whole_samples(str(path), size, kind), reader_at(file, 0, kind))
    return Recording(str(path), [run], kind.is_real)
