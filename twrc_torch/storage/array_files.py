"""Reads named arrays from .npy, .npz and .mat files, without running anything in them."""

import contextlib
import math
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from twrc_torch._allowed import MAX_CHECKS, MAX_DIMENSIONS, MAX_ORDER, listed
from twrc_torch.storage.files import start_of, unreadable
from twrc_torch.storage.matlab_files import SPARSE, Variable, dense, matlab_variables, verified
from twrc_torch.storage.samples import Recording, Stretch

_STARTS = {".npy": (b"\x93NUMPY",), ".npz": (b"PK",), ".mat": (b"MATLAB", b"\x89HDF")}
ARRAY_SUFFIXES = tuple(_STARTS)
_MAX_BYTES = 2**32
_MOST_POINTS = 2 * MAX_ORDER * MAX_DIMENSIONS


class ArrayFile:
    """An open file, with a `Place` for each variable. The one array of an .npy file is called y."""

    def __init__(self, path: Path, stack: contextlib.ExitStack) -> None:
        self.path, self.ending = path, path.suffix.lower()
        self.is_matlab = self.ending == ".mat"
        if self.ending not in ARRAY_SUFFIXES:
            raise ValueError(f"{path} must end in one of {', '.join(ARRAY_SUFFIXES)}")
        file = stack.enter_context(path.open("rb"))
        if self.is_matlab:
            _refuse_octave_formats(path)
        with self.explained():
            stored = matlab_variables(path, stack) if self.is_matlab else self._numpy(file, stack)
        self.places = {name: Place(self, name, variable) for name, variable in stored.items()}
        if not self.is_matlab and {"format", "shape", "data"} <= self.places.keys():
            self.places = {"H": Place(self, "H", self._scipy_matrix())}
        self.is_generated = "format_version" in self.places  # by this package

    def matches(self, name: str) -> list["Place"]:
        """The variables of that name in any letter case or struct; the outer and exact first."""

        def rank(place: Place) -> tuple[int, bool]:
            return sum(map(place.name.count, ".({")), not place.name.endswith(name)

        ending, places = f".{name.lower()}", self.places.values()
        return sorted((x for x in places if f".{x.name.lower()}".endswith(ending)), key=rank)

    @contextlib.contextmanager
    def explained(self) -> Iterator[None]:
        """Turns whatever a library raises on this file into one clear error."""
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # NumPy, SciPy and HDF5 raise almost anything on a damaged file
            raise unreadable(self.path, self.ending, _STARTS[self.ending], error) from None

    def _scipy_matrix(self) -> Variable:
        """The one matrix of `scipy.sparse.save_npz`."""
        if (size := sum(x.size for x in self.places.values())) * 8 > _MAX_BYTES:
            raise ValueError(f"{self.path} may hold {_MAX_BYTES // 8} numbers, got {size}")
        stored = self.places["shape"].read()
        with self.explained():
            shape = tuple(map(int, stored))
        return Variable(shape, lambda: scipy.sparse.load_npz(self.path), SPARSE)

    def _numpy(self, file: IO[bytes], stack: contextlib.ExitStack) -> dict[str, Variable]:
        """Lists the arrays of an .npy or .npz file."""
        if self.ending == ".npy":
            return {"y": _numpy_variable(file)}
        archive = zipfile.ZipFile(file)
        names = [x.removesuffix(".npy") for x in archive.namelist() if x.endswith(".npy")]
        return {x: _numpy_variable(stack.enter_context(archive.open(f"{x}.npy"))) for x in names}


class Place:
    """A variable, and the file that holds it. Its `shape` has the axes that its author saw."""

    def __init__(self, file: ArrayFile, name: str, variable: Variable) -> None:
        self.file, self.name, self._variable = file, name, variable
        self.struct = name.rpartition(".")[0]  # empty at the top of the file
        self.shape, self.size = variable.shape, math.prod(variable.shape)
        self.is_numeric, self.can_stream = bool(variable.read), bool(variable.rows)

    def __str__(self) -> str:
        return f"{self.name} in {self.file.path}"

    @property
    def is_vector(self) -> bool:
        """Whether it may hold samples: one long axis, and perhaps another for I and Q."""
        sizes = sorted(size for size in self.shape if size != 1)
        return len(sizes) == 1 or (len(sizes) == 2 and sizes[0] == 2)

    def frames(self, frame_shape: Sequence[int], axes: str) -> int | None:
        """How many frames of that shape it holds with those axes; None if it does not fit."""
        sizes = list(self.shape if axes == "ours" else reversed(self.shape))
        if len(frame_shape) == 1 and sizes == [frame_shape[0], 1]:
            return 1  # a lone vector, as a row or a column
        if len(sizes) > len(frame_shape) + 1 or sizes[-len(frame_shape) :] != list(frame_shape):
            is_optional = frame_shape[1:] == (1,) and len(sizes) == 2  # a last axis of one
            return self.frames(frame_shape[:1], axes) if is_optional else None
        return sizes[0] if len(sizes) > len(frame_shape) else 1

    def require_numeric(self) -> None:
        if not self.is_numeric:
            raise ValueError(f"{self} must hold numbers, but is a {self._variable.kind}")

    def read(self) -> np.ndarray:
        """The whole array of numbers."""
        self.require_numeric()
        if self.size * 8 > _MAX_BYTES:
            raise ValueError(
                f"{self} has shape {self.shape}, and the limit is {_MAX_BYTES // 8} numbers; "
                "split the file"
            )
        with self.file.explained():
            array = dense(self._variable.read())  # type: ignore[misc]
        if array.dtype.kind not in "biufc":
            raise ValueError(f"{self} must hold numbers, got {array.dtype}")
        return array

    def read_matrix(self) -> Any:
        """As `read`, but a sparse matrix stays sparse, and so may be much larger."""
        if self._variable.kind != SPARSE:
            return self.read()
        with self.file.explained():
            return verified(self._variable.read())  # type: ignore[misc]

    def rows(self, first: int, count: int) -> np.ndarray:
        """Rows along the first axis if it `can_stream`, so that a long array is never in memory."""
        with self.file.explained():
            return self._variable.rows(first, count)  # type: ignore[misc]

    def recording(self) -> Recording:
        """A vector of samples, or I and Q as two rows or columns."""
        streamed = self.can_stream and self.file.ending == ".npy" and self.shape[0] > 2
        whole = np.empty(0) if streamed else self.read().squeeze()
        whole = whole.T if len(whole) == 2 else whole

        def read(start: int, count: int) -> np.ndarray:
            rows = self.rows(start, count) if streamed else whole[start : start + count]
            parts = rows.reshape(count, -1).T
            if len(parts) == 2 and np.iscomplexobj(parts):
                raise ValueError(f"{self} must hold one signal, got two")
            return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]

        return Recording(str(self), [Stretch(0, max(self.shape), read)], np.isrealobj(read(0, 1)))


def _refuse_octave_formats(path: Path) -> None:
    start = start_of(path)
    kind = "binary" if start.startswith(b"Octave-1-") else "zip" if start[:2] == b"\x1f\x8b" else ""
    if kind or start.startswith((b"# Created by Octave", b"# name:")):
        raise ValueError(
            f"{path} is in Octave's {kind or 'text'} format; save it with `save -v7 FILE ...`"
        )


def _numpy_variable(stream: IO[bytes]) -> Variable:
    """An array in the .npy format, from its header alone."""
    formats = np.lib.format
    is_v1 = formats.read_magic(stream) == (1, 0)
    read_header = formats.read_array_header_1_0 if is_v1 else formats.read_array_header_2_0
    shape, is_fortran, dtype = read_header(stream)
    if dtype.kind not in "biufc":
        kind = "pickled Python object, which could run code" if dtype.hasobject else str(dtype)
        return Variable(shape, None, kind)
    offset, row_bytes = stream.tell(), math.prod(shape[1:]) * dtype.itemsize

    def read() -> np.ndarray:
        stream.seek(0)
        return formats.read_array(stream, allow_pickle=False)

    def rows(first: int, count: int) -> np.ndarray:
        stream.seek(offset + first * row_bytes)
        return np.frombuffer(stream.read(count * row_bytes), dtype).reshape(count, *shape[1:])

    return Variable(shape, read, rows=None if is_fortran else rows)


def stored_matrix(path: Path) -> Any:
    """The variable H, or else the only matrix; dense or sparse."""
    with contextlib.ExitStack() as stack:
        file = ArrayFile(path, stack)
        arrays = [x for x in file.places.values() if len(x.shape) == 2 and x.is_numeric]
        named = [x for x in file.matches("H") if x in arrays and max(x.shape) > 1]
        found = named[:1] or [x for x in arrays if min(x.shape) > 1]
        place = _only(file, found or [x for x in arrays if max(x.shape) > 1], "matrix", "H")
        if max(shape := place.shape) > MAX_CHECKS:
            raise ValueError(f"{path}: a matrix's sides may be {MAX_CHECKS} at most, got {shape}")
        return place.read_matrix()


def stored_points(path: Path, usual_names: Sequence[str]) -> tuple[np.ndarray, bool]:
    """Reads the first of the variables with those names, or else the only array.

    Returns the array, and whether this package wrote it, so that its axes are known.
    """
    with contextlib.ExitStack() as stack:
        file = ArrayFile(path, stack)
        arrays = [x for x in file.places.values() if x.size > 1 and x.is_numeric]
        named = [x for name in usual_names for x in file.matches(name) if x in arrays]
        place = _only(file, named[:1] or arrays, "array of numbers", usual_names[0])
        if place.size > _MOST_POINTS:
            raise ValueError(f"{path}: the points may be {_MOST_POINTS} numbers, got {place.shape}")
        is_ours = bool(named) and file.is_generated and len(place.shape) == 3
        return place.read().T if is_ours and file.is_matlab else place.read(), is_ours


def _only(file: ArrayFile, found: list[Place], kind: str, usual_name: str) -> Place:
    """The one variable that was found; or else an error that lists what the file holds."""
    if len(found) != 1:
        places = found or file.places.values()
        held = listed(f"{x.name} {list(x.shape)}" for x in places) or "nothing"
        raise ValueError(
            f"{file.path} must hold one {kind}, or one named {usual_name}; it holds {held}"
        )
    return found[0]
