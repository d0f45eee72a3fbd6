"""Sample formats, under the names that SigMF gives them and the names that radios' tools do."""

import re
from typing import NamedTuple

import numpy as np

from twrc_torch._allowed import datatype_name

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


class SampleType(NamedTuple):
    part: np.dtype  # of I or Q
    is_real: bool

    @staticmethod
    def named(name: str) -> "SampleType":
        kind, number, bits, order = re.findall(r"(.)(.)(\d+)(_be)?", datatype_name(name))[0]
        return SampleType(np.dtype(f"{'>' if order else '<'}{number}{int(bits) // 8}"), kind == "r")

    @property
    def size(self) -> int:
        return self.part.itemsize * (1 if self.is_real else 2)

    def decode(self, data: bytes) -> np.ndarray:
        """Float32 or complex64, with an integer's full scale as 1."""
        with np.errstate(invalid="ignore", over="ignore"):
            parts = np.frombuffer(data, self.part).astype(np.float32)
        if self.part.kind == "u":
            parts -= self._full_scale - 0.5
        if self.part.kind != "f":
            parts *= 1 / self._full_scale
        return parts if self.is_real else parts.view(np.complex64)

    def encode(self, samples: np.ndarray) -> tuple[np.ndarray, bool]:
        """Complex samples as [samples, parts], and whether any was clipped."""
        parts = samples.astype(np.complex64).view(np.float32).reshape(-1, 2)
        parts = parts[:, :1] * 2**0.5 if self.is_real else parts
        if self.part.kind == "f":
            return parts.astype(self.part), False
        scale, centre = self._full_scale - 1, (self._full_scale - 0.5) * (self.part.kind == "u")
        levels = np.round(parts.clip(-1, 1).astype(np.float64) * scale + centre)
        return levels.astype(self.part), bool(np.abs(parts).max(initial=0) > 1)

    @property
    def _full_scale(self) -> int:
        return 2 ** (8 * self.part.itemsize - 1)


def integers_taken_for_floats(data: bytes) -> str | None:
    """The likely datatype of bytes that make no sense as float32."""
    data = data[: len(data) // 16 * 16]
    sizes = np.abs(SampleType.named("rf32").decode(data))
    sizes = sizes[sizes != 0]
    if len(sizes) < 64 or np.isnan(sizes).all():
        return None
    huge = (sizes > _ABSURD) & np.isfinite(sizes)
    if huge.mean() < 0.005 and (sizes < 1 / _ABSURD).mean() < 0.9:
        return None
    doubles = np.abs(np.frombuffer(data, "<f8"))
    if ((doubles == 0) | ((doubles > 1 / _ABSURD) & (doubles < _ABSURD))).all():
        return "cf64"
    # A wrong reading scatters the samples over the whole range. That of ci8 as ci16 does not.
    handicaps = {"cu8": 1, "ci8": 1, "ci16": 1.2}
    return min(
        handicaps, key=lambda name: SampleType.named(name).decode(data).std() * handicaps[name]
    )
