"""A user's files: opening them, finding their variables, and telling which axis is which."""

import contextlib
import itertools
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch._allowed import MAX_ORDER, bits_per_symbol, listed, warn
from twrc_torch._checks import check_indices
from twrc_torch.recordings.file_options import Reading
from twrc_torch.storage import sigmf_files
from twrc_torch.storage.array_files import ARRAY_SUFFIXES, ArrayFile, Place
from twrc_torch.storage.files import in_any_case, side_file_of
from twrc_torch.storage.samples import RAW_DATATYPES, Pipe, Recording, raw_recording, wav_recording

_MOST_CANDIDATES = 4
_SIGMF = (sigmf_files.META, sigmf_files.DATA, sigmf_files.COLLECTION, *sigmf_files.ARCHIVES)
_AXES = {"ours": "frames × symbols × M", "matlab": "M × symbols × frames"}


class Opened:
    """A user's file with its side file: either `recordings`, or a `signal` among the `files`."""

    def __init__(
        self, path: Path, reading: Reading, datatype: str | None, stack: contextlib.ExitStack
    ) -> None:
        self.path, self.reading, name = path, reading, path.name.lower()
        self.recordings: list[Recording] = []
        self.signal: Place | None = None
        self.datatype = None
        describes_itself = name.endswith((*ARRAY_SUFFIXES, *_SIGMF, ".wav"))
        if datatype and describes_itself:
            raise ValueError(f"datatype {datatype} applies to raw files; {path} states its own")
        self.is_pipe = str(path) == "-"
        if self.is_pipe and not datatype:
            raise ValueError("samples from a pipe need --datatype, such as cu8 for rtl_sdr's")
        if self.is_pipe and datatype:
            self.recordings = [Pipe(datatype, stack)]
        elif name.endswith(ARRAY_SUFFIXES):
            self.signal = _signal_in(ArrayFile(path, stack), reading.variable)
        elif name.endswith(_SIGMF):
            self.recordings = sigmf_files.sigmf_recordings(path, stack)
        elif name.endswith(".wav"):
            self.recordings = [wav_recording(path, stack)]
        else:
            self.datatype = datatype or RAW_DATATYPES.get(path.suffix.lower())
            if self.datatype is None:
                raise ValueError(
                    f"{path} must end in {', '.join(ARRAY_SUFFIXES)}, .wav, a SigMF ending, or a "
                    "raw one such as .cf32, .cs16 or .cu8; for another raw file give --datatype"
                )
            self.recordings = [raw_recording(path, self.datatype, stack)]

        self.files = [self.signal.file] if self.signal else []
        if reading.side:
            self.files.insert(0, ArrayFile(Path(reading.side).expanduser(), stack))
        elif (side := in_any_case(side_file_of(path))).exists():
            self.files.append(ArrayFile(side, stack))


def _signal_in(file: ArrayFile, variable: str) -> Place:
    """The variable that holds the signal, which may lie in a struct."""
    names = [place.name for place in file.matches(variable)]
    if not names:
        raise ValueError(
            f"{file.path} has no variable {variable!r}; it holds "
            f"{listed(file.places) or 'nothing'} (--variable picks another)"
        )
    rivals = [x for x in names if x.count(".") == names[0].count(".") and not set("({") & set(x)]
    if variable not in names and len(rivals) > 1:
        raise ValueError(f"{file.path} has {listed(rivals)}; --variable picks one")
    signal = file.places[names[0]]
    within = [x for x in file.places if x.startswith((f"{signal.name}.", f"{signal.name}{{"))]
    if within and not signal.is_numeric:
        raise ValueError(f"{file.path} has {listed(within)}; --variable picks one")
    signal.require_numeric()
    return signal


class Contents:
    """The variables of several files; an earlier file takes precedence.

    They are looked for in the struct of the signal, then at the top, then in the struct of k.
    """

    def __init__(
        self, files: Sequence[ArrayFile], signal: Place | None, ignored: Collection[str] = ()
    ) -> None:
        self.files, self._ignored, self._warned = files, ignored, set[str]()
        self.path = next((file.path for file in files), "the recording")
        self._structs = [signal.struct if signal else "", ""]
        if not self.candidates("k"):
            self._structs += [x.struct for file in files for x in file.matches("k")][:1]
        self.taken: dict[str, str] = {}  # from files that others wrote: each variable, as shown

    def candidates(self, name: str) -> list[Place]:
        """The variables that may be meant by that name, the likeliest first."""
        places = [
            place
            for file in self.files
            for struct in dict.fromkeys(self._structs)
            for place in file.matches(name)
            if place.struct == struct and place.name not in self._ignored
        ]
        return places[:_MOST_CANDIDATES]

    def locate(self, name: str, fits: Callable[[Place], bool] | None = None) -> Place | None:
        """The first candidate. In a Matlab workspace, one that `fits` refuses is passed over."""
        for place in self.candidates(name):
            if fits and place.file.is_matlab and not place.file.is_generated:
                if not (place.is_numeric and fits(place)):
                    self.pass_over(place, f"it cannot be the link's {name}")
                    continue
                self.taken[place.name] = place.name
            return place
        return None

    def read(self, name: str, fits: Callable[[Place], bool] | None = None) -> np.ndarray | None:
        place = self.locate(name, fits)
        return place.read() if place else None

    def pass_over(self, place: Place, reason: str) -> None:
        """Warns, once, that a variable is ignored."""
        if str(place) not in self._warned:
            self._warned.add(str(place))
            warn(f"the variable {place} is ignored: {reason}")


class PerFrame:
    """An array, handed out a few frames at a time in our axes."""

    def __init__(self, place: Place, frame_shape: Sequence[int], axes: str | None) -> None:
        self.place, shape = place, place.shape
        usual = ["matlab", "ours"] if place.file.is_matlab else ["ours", "matlab"]
        fitting = (a for a in [axes, *usual] if a and place.frames(frame_shape, a) is not None)
        axes = next(fitting, None)
        if axes is None:
            raise ValueError(
                f"{place} must have shape (frames, {', '.join(map(str, frame_shape))}) "
                f"or the reverse, got {shape}"
            )
        self.frames, self._taken, self._whole = place.frames(frame_shape, axes) or 0, 0, None
        if axes != "ours" or shape[1:] != tuple(frame_shape) or not place.can_stream:
            array = place.read()
            self._whole = (array if axes == "ours" else array.T).reshape(-1, *frame_shape)

    def take(self, count: int) -> Tensor:
        """The next frames, or as many as are left; in double precision unless they are single."""
        count, first = min(count, self.frames - self._taken), self._taken
        self._taken += count
        if self._whole is None:
            rows = self.place.rows(first, count)
        else:
            rows = self._whole[first : first + count]
        wide = np.complex128 if rows.dtype.kind == "c" else np.float64
        rows = np.array(rows, rows.dtype if rows.dtype in ("=c8", "=f4") else wide, order="C")
        if not np.isfinite(rows.view(rows.real.dtype)).all():
            frame = first + int(np.argwhere(~np.isfinite(rows))[0, 0])
            raise ValueError(f"{self.place} is NaN or infinite in frame {frame}, counting from 0")
        return torch.from_numpy(rows)


class TrueBits:
    """The XOR or each message, as 0 and 1 or as ±1; -1 is then read as a 1."""

    def __init__(self, array: PerFrame, k: int) -> None:
        self.array, self.frames, self.k = array, array.frames, k
        self.is_signed: bool | None = None

    def take(self, count: int) -> Tensor:
        """The next frames' bits, as uint8 [frames, 1 or 2, k]."""
        values = self.array.take(count).real
        if self.is_signed is None:
            self.is_signed = bool((values == -1).any())
        if self.is_signed and not (values.abs() == 1).all():
            other = float(values[values.abs() != 1][0])
            raise ValueError(f"{self.array.place} must be 0 and 1, or ±1; got -1 and {other:g}")
        bits = (1 - values) / 2 if self.is_signed else values
        check_indices(self.array.place.name, bits, 2)
        terminals = bits.shape[1] if bits.dim() == 3 else 1
        return bits.to(torch.uint8).reshape(len(bits), terminals, self.k)


class Outputs(NamedTuple):
    """Matched-filter outputs, whose shape is to tell which axis is which, and the order."""

    y: Place
    axes: str | None  # if the user gave them
    dimensions: int | None  # None for FSK, which has as many as its order

    def readings(self, order: int | None, n: int) -> list[tuple[str, int]]:
        """Each (axes, order) with which y holds frames of n bits."""
        orders = [order] if order else [2**bits for bits in range(1, MAX_ORDER.bit_length())]
        readings = itertools.product([self.axes] if self.axes else _AXES, orders)
        return [(a, m) for a, m in readings if self.y.frames(self._frame_shape(m, n), a)]

    def reading(self, beside: Contents, order: int | None, k: int, n: int) -> tuple[str, int]:
        """The one (axes, order) that fits y and, if that leaves a choice, the arrays beside it.

        `k` counts the bits of a stored message, which has no CRC.
        """
        y, fits = self.y, self.readings(order, n)
        if not fits:
            raise ValueError(self._misfit(order, n))

        def has_as_many_frames(other: Place, name: str, axes: str, order: int) -> bool:
            symbols, dimensions = self._frame_shape(order, n)
            frames = other.frames((symbols, 2) if name == "gains" else (k,), axes)
            return frames == y.frames((symbols, dimensions), axes)

        for name in ("gains", "xor_bits", "bits"):
            if len(fits) > 1 and (other := beside.locate(name)):
                fits = [x for x in fits if has_as_many_frames(other, name, *x)] or fits
        if len(fits) == 1 or y.size == max(y.shape):  # one frame of scalars reads alike both ways
            return fits[0]
        doubt = f"the axes of {y}, {y.shape}, could be read as {' or as '.join(_AXES.values())}"
        if not y.file.is_matlab:
            raise ValueError(f"{doubt}; give --axes ours or --axes matlab")
        warn(f"{doubt}; taking the second, as it is a .mat file (--axes overrides)")
        return fits[-1]

    def _frame_shape(self, order: int, n: int) -> tuple[int, int]:
        return -(-n // bits_per_symbol(order)), self.dimensions or order

    def _misfit(self, order: int | None, n: int) -> str:
        """Says why no reading fits."""
        y = self.y
        if y.is_vector:
            return (
                f"{y} is a flat vector, of shape {y.shape}. Samples need --symbol-rate or "
                f"--samples-per-symbol; matched-filter outputs must be reshaped to "
                f"{_AXES['matlab' if y.file.is_matlab else 'ours']}"
            )
        symbols, dimensions = self._frame_shape(order, n) if order else ("n / log2 M", "M")
        how = f"read as {_AXES[self.axes]}" if self.axes else "or the reverse"
        return (
            f"{y} has shape {y.shape}, but n={n} needs (frames, {symbols}, {dimensions}) {how}; "
            "check --puncture, --order, --k and --n"
        )
