"""Reads named arrays from .npy, .npz and .mat files, without running anything in them."""

import contextlib
import functools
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
    """An open file's variables, by their names. The one array of an .npy file is called y."""

    def __init__(self, path: Path, stack: contextlib.ExitStack) -> None:
        self.path, self._stack, self.is_matlab = path, stack, path.suffix.lower() == ".mat"
        if path.suffix.lower() not in ARRAY_SUFFIXES:
            raise ValueError(f"{path} must end in one of {', '.join(ARRAY_SUFFIXES)}")
        self._file = stack.enter_context(path.open("rb"))
        if self.is_matlab:
            _refuse_octave_formats(path)
        with self._explained():
            self._variables = matlab_variables(path, stack) if self.is_matlab else self._numpy()
        if not self.is_matlab and {"format", "shape", "data"} <= self._variables.keys():
            self._variables = {"H": self._scipy_matrix()}
        self.names = list(self._variables)
        self.is_generated = "format_version" in self.names  # by this package

    def matches(self, name: str) -> list[str]:
        """The variables of that name in any letter case or struct; the outer and exact first."""

        def rank(stored: str) -> tuple[int, bool]:
            return sum(map(stored.count, ".({")), not stored.endswith(name)

        ending = f".{name.lower()}"
        return sorted((x for x in self.names if f".{x.lower()}".endswith(ending)), key=rank)

    def shape(self, name: str) -> tuple[int, ...]:
        return self._variables[name].shape

    def is_numeric(self, name: str) -> bool:
        return self._variables[name].read is not None

    def require_numeric(self, name: str) -> None:
        if not self.is_numeric(name):
            kind = self._variables[name].kind
            raise ValueError(f"{name} in {self.path} must hold numbers, but is a {kind}")

    def read(self, name: str) -> np.ndarray:
        """A whole array of numbers, with the axes that its author saw."""
        self.require_numeric(name)
        if math.prod(self.shape(name)) * 8 > _MAX_BYTES:
            raise ValueError(
                f"{name} in {self.path} has shape {self.shape(name)}, and the limit is "
                f"{_MAX_BYTES // 8} numbers; split the file"
            )
        with self._explained():
            array = dense(self._variables[name].read())  # type: ignore[misc]
        if array.dtype.kind not in "biufc":
            raise ValueError(f"{name} in {self.path} must hold numbers, got {array.dtype}")
        return array

    def read_matrix(self, name: str) -> Any:
        """As `read`, but a sparse matrix stays sparse, and so may be much larger."""
        if self._variables[name].kind != SPARSE:
            return self.read(name)
        with self._explained():
            return verified(self._variables[name].read())  # type: ignore[misc]

    def can_stream(self, name: str) -> bool:
        """Whether `rows` works: only for NumPy arrays in C order."""
        return not self.is_matlab and not self._headers[name][2]

    def rows(self, name: str, first: int, count: int) -> np.ndarray:
        """Rows along the first axis, so that a long array is never in memory."""
        self.require_numeric(name)
        stream, offset, _, dtype = self._headers[name]
        row = self.shape(name)[1:]
        size = math.prod(row) * dtype.itemsize
        with self._explained():
            stream.seek(offset + first * size)
            return np.frombuffer(stream.read(count * size), dtype).reshape(count, *row)

    def recording(self, name: str) -> Recording:
        """A vector of samples, or I and Q as two rows or columns."""
        streamed = self.can_stream(name) and not self._zip and self.shape(name)[0] > 2
        whole = np.empty(0) if streamed else self.read(name).squeeze()
        whole = whole.T if len(whole) == 2 else whole

        def read(start: int, count: int) -> np.ndarray:
            rows = self.rows(name, start, count) if streamed else whole[start : start + count]
            parts = rows.reshape(count, -1).T
            if len(parts) == 2 and np.iscomplexobj(parts):
                raise ValueError(f"{name} in {self.path} must hold one signal, got two")
            return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]

        stretches = [Stretch(0, max(self.shape(name)), read)]
        return Recording(f"{name} in {self.path}", stretches, np.isrealobj(read(0, 1)))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """Turns whatever a library raises on this file into one clear error."""
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # NumPy, SciPy and HDF5 raise almost anything on a damaged file
            ending = self.path.suffix.lower()
            raise unreadable(self.path, ending, _STARTS[ending], error) from None

    def _scipy_matrix(self) -> Variable:
        """The one matrix of `scipy.sparse.save_npz`."""
        if (size := sum(math.prod(x.shape) for x in self._variables.values())) * 8 > _MAX_BYTES:
            raise ValueError(f"{self.path} may hold {_MAX_BYTES // 8} numbers, got {size}")
        stored = self.read("shape")
        with self._explained():
            shape = tuple(map(int, stored))
        return Variable(shape, lambda: scipy.sparse.load_npz(self.path), SPARSE)

    def _numpy(self) -> dict[str, Variable]:
        """Lists the arrays of an .npy or .npz file, from their headers alone."""
        self._zip = zipfile.ZipFile(self._file) if self.path.suffix.lower() == ".npz" else None
        # Each array's stream, the offset of its numbers, whether in Fortran order, and their type.
        self._headers: dict[str, tuple[IO[bytes], int, bool, np.dtype]] = {}
        variables, formats = {}, np.lib.format
        for member in self._zip.namelist() if self._zip else ["y.npy"]:
            if (name := member.removesuffix(".npy")) == member:
                continue
            stream = self._stack.enter_context(self._zip.open(member)) if self._zip else self._file
            is_v1 = formats.read_magic(stream) == (1, 0)
            read_header = formats.read_array_header_1_0 if is_v1 else formats.read_array_header_2_0
            shape, fortran, dtype = read_header(stream)
            self._headers[name] = stream, stream.tell(), fortran, dtype
            kind = "pickled Python object, which could run code" if dtype.hasobject else str(dtype)
            read = functools.partial(_read_numpy, stream) if dtype.kind in "biufc" else None
            variables[name] = Variable(shape, read, kind)
        return variables


def _refuse_octave_formats(path: Path) -> None:
    start = start_of(path)
    kind = "binary" if start.startswith(b"Octave-1-") else "zip" if start[:2] == b"\x1f\x8b" else ""
    if kind or start.startswith((b"# Created by Octave", b"# name:")):
        raise ValueError(
            f"{path} is in Octave's {kind or 'text'} format; save it with `save -v7 FILE ...`"
        )


def _read_numpy(stream: IO[bytes]) -> np.ndarray:
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def stored_matrix(path: Path) -> Any:
    """The variable H, or else the only matrix; dense or sparse."""
    with contextlib.ExitStack() as stack:
        file = ArrayFile(path, stack)
        matrices = [x for x in file.names if len(file.shape(x)) == 2 and file.is_numeric(x)]
        named = [x for x in file.matches("H") if x in matrices and max(file.shape(x)) > 1]
        found = named[:1] or [x for x in matrices if min(file.shape(x)) > 1]
        name = _only(file, found or [x for x in matrices if max(file.shape(x)) > 1], "matrix", "H")
        if max(shape := file.shape(name)) > MAX_CHECKS:
            raise ValueError(f"{path}: a matrix's sides may be {MAX_CHECKS} at most, got {shape}")
        return file.read_matrix(name)


def stored_points(path: Path, usual_names: Sequence[str]) -> tuple[np.ndarray, bool]:
    """Reads the first of the variables with those names, or else the only array.

    Returns the array, and whether this package wrote it, so that its axes are known.
    """
    with contextlib.ExitStack() as stack:
        file = ArrayFile(path, stack)
        arrays = [x for x in file.names if math.prod(file.shape(x)) > 1 and file.is_numeric(x)]
        named = [x for name in usual_names for x in file.matches(name) if x in arrays]
        name = _only(file, named[:1] or arrays, "array of numbers", usual_names[0])
        if math.prod(shape := file.shape(name)) > _MOST_POINTS:
            raise ValueError(f"{path}: the points may be {_MOST_POINTS} numbers, got {shape}")
        is_ours = bool(named) and file.is_generated and len(shape) == 3
        return file.read(name).T if is_ours and file.is_matlab else file.read(name), is_ours


def _only(file: ArrayFile, found: list[str], kind: str, usual_name: str) -> str:
    """The one name that was found; or else an error that lists what the file holds."""
    if len(found) != 1:
        held = listed(f"{x} {list(file.shape(x))}" for x in found or file.names) or "nothing"
        raise ValueError(
            f"{file.path} must hold one {kind}, or one named {usual_name}; it holds {held}"
        )
    return found[0]
