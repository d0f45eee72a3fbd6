"""What a user's files state: settings, positions, and arrays with a row for each frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from twrc_torch._checks import check_indices
from twrc_torch.formats.array_files import ArrayFile
from twrc_torch.formats.array_writer import FORMAT_VERSION

_SETTINGS = (
    *("format_version", "order", "k", "n", "uncoded", "interleaver_seed", "frames", "samples"),
    *("samples_per_symbol", "carrier", "start", "gap", "preamble", "preamble_tones"),
)


class Contents:
    """The variables of several files; an earlier file takes precedence."""

    def __init__(self, files: Sequence[ArrayFile]) -> None:
        self.files = files

    def locate(self, name: str) -> tuple[ArrayFile, str] | None:
        return next(((file, stored) for file in self.files if (stored := file.find(name))), None)

    def read(self, name: str) -> np.ndarray | None:
        place = self.locate(name)
        return place[0].read(place[1]) if place else None

    def settings(self, overriding: dict[str, Any]) -> dict[str, Any]:
        stated = {
            name: value.squeeze().tolist()
            for name in _SETTINGS
            if (value := self.read(name)) is not None
        }
        stated |= {name: value for name, value in overriding.items() if name in _SETTINGS}
        if (version := stated.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
            raise ValueError(
                f"the file has format version {version}; this release reads {FORMAT_VERSION}"
            )
        if stated.get("uncoded") in (0, 1):
            stated["uncoded"] = bool(stated["uncoded"])
        return stated


def zero_based(positions: np.ndarray, k: int, length: int, base: int | None) -> Tensor:
    """Positions may count from 0 or from 1. If the ends do not tell, the systematic bits do."""
    if positions.squeeze().ndim != 1 or positions.dtype.kind == "c":
        raise ValueError(
            f"positions must be a vector of indices, got {positions.dtype} {positions.shape}"
        )
    values = torch.from_numpy(positions.ravel().astype(np.float64))
    if base is None:
        bases = [b for b in (0, 1) if values.min() >= b and values.max() < length + b] or [0]
        if len(bases) == 2:
            bases = [b for b in bases if torch.isin(3 * torch.arange(k) + b, values).all()]
        if len(bases) != 1:
            raise ValueError("positions could count from 0 or from 1; give --positions-base")
        base = bases[0]
    check_indices(f"positions, less their base {base},", values - base, length)
    return values.long() - base


def frames_in(shape: Sequence[int], frame_shape: Sequence[int], axes: str) -> int | None:
    """How many frames of that shape an array holds with those axes; None if it does not fit."""
    sizes = list(shape if axes == "ours" else reversed(shape))
    if len(frame_shape) == 1 and sizes == [frame_shape[0], 1]:
        return 1  # a lone vector, as a row or a column
    if len(sizes) > len(frame_shape) + 1 or sizes[-len(frame_shape) :] != list(frame_shape):
        return None
    return sizes[0] if len(sizes) > len(frame_shape) else 1


class PerFrame:
    """An array, handed out a few frames at a time in our axes."""

    def __init__(
        self, place: tuple[ArrayFile, str], frame_shape: Sequence[int], axes: str | None
    ) -> None:
        (self.file, self.name), self.frame_shape = place, frame_shape
        shape = self.file.shape(self.name)
        usual = ["matlab", "ours"] if self.file.is_matlab else ["ours", "matlab"]
        axes = next(
            (a for a in [axes, *usual] if a and frames_in(shape, frame_shape, a) is not None), None
        )
        if axes is None:
            raise ValueError(
                f"{self.name} in {self.file.path} must have shape (frames, "
                f"{', '.join(map(str, frame_shape))}) "
                f"or the reverse, got {shape}"
            )
        self.frames, self._taken, self._whole = frames_in(shape, frame_shape, axes) or 0, 0, None
        if axes != "ours" or shape[1:] != tuple(frame_shape) or not self.file.can_stream(self.name):
            array = self.file.read(self.name)
            self._whole = (array if axes == "ours" else array.T).reshape(-1, *frame_shape)

    def take(self, count: int) -> Tensor:
        """The next frames, or as many as are left, in double precision."""
        count, first = min(count, self.frames - self._taken), self._taken
        self._taken += count
        rows = (
            self.file.rows(self.name, count)
            if self._whole is None
            else self._whole[first : first + count]
        )
        if not np.isfinite(rows).all():
            frame = first + int(np.argwhere(~np.isfinite(rows))[0, 0])
            raise ValueError(
                f"{self.name} in {self.file.path} is NaN or infinite in frame {frame}, "
                "counting from 0"
            )
        return torch.from_numpy(
            np.array(rows, np.complex128 if rows.dtype.kind == "c" else np.float64, order="C")
        )
