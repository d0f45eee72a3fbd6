"""Reads named arrays from .npy, .npz and .mat files, without running anything in them."""

import contextlib
import math
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
MAX_BYTES = 2**32


class ArrayFile:
    """Names are matched in any letter case. The one array of an .npy file is called y."""

    def __init__(self, path: Path, stack: contextlib.ExitStack) -> None:
        self.path, self._stack, self.is_matlab = path, stack, path.suffix.lower() == ".mat"
        if path.suffix.lower() not in ARRAY_SUFFIXES:
            raise ValueError(f"{path} must end in one of {', '.join(ARRAY_SUFFIXES)}")
        self._file = stack.enter_context(path.open("rb"))
        self._streams: dict[str, IO[bytes]] = {}
        with self._explained():
            self._shapes = self._matlab_shapes() if self.is_matlab else self._numpy_shapes()
        self.names = list(self._shapes)

    def find(self, name: str) -> str | None:
        matches = [stored for stored in self.names if stored.lower() == name.lower()]
        if len(matches) > 1 and name not in matches:
            raise ValueError(
                f"{self.path} has both {' and '.join(matches)}; name one of them {name}"
            )
        return name if name in matches else next(iter(matches), None)

    def shape(self, name: str) -> tuple[int, ...]:
        return self._shapes[name]

    def read(self, name: str) -> np.ndarray:
        """A whole array of numbers, with the axes that its author saw."""
        if math.prod(self.shape(name)) * 8 > MAX_BYTES:
            raise ValueError(
                f"{name} in {self.path} has shape {self.shape(name)}, and the limit is "
                f"{MAX_BYTES // 8} numbers; split the file"
            )
        if self.is_matlab:
            with self._explained():
                array = self._read_matlab(name)
            self._require_numbers(name, array.dtype)
            return array
        self.require_numeric(name)
        with self._explained():
            stream = self._open_numpy(name)[0]
            stream.seek(0)
            return np.lib.format.read_array(stream, allow_pickle=False)

    def require_numeric(self, name: str) -> None:
        """As far as the header tells."""
        if not self.is_matlab:
            self._require_numbers(name, self._dtypes[name])

    def can_stream(self, name: str) -> bool:
        """Whether `rows` works: only for NumPy arrays in C order."""
        return not self.is_matlab and not self._open_numpy(name)[2]

    def rows(self, name: str, count: int) -> np.ndarray:
        """The next rows along the first axis, so that a long array is never in memory."""
        if name not in self._streams:
            self.require_numeric(name)
            self._streams[name] = self._open_numpy(name)[0]
        shape, dtype = (count, *self.shape(name)[1:]), self._dtypes[name]
        with self._explained():
            data = self._streams[name].read(math.prod(shape) * dtype.itemsize)
            return np.frombuffer(data, dtype).reshape(shape)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        from scipy.io.matlab import MatReadError

        faults = (OSError, EOFError, ValueError, TypeError, IndexError, KeyError, RuntimeError)
        try:
            yield
        except (*faults, zipfile.BadZipFile, zlib.error, MatReadError) as error:
            raise ValueError(
                f"{self.path} is truncated or damaged, or is no {self.path.suffix} file ({error})"
            ) from None

    def _require_numbers(self, name: str, dtype: np.dtype) -> None:
        if dtype.hasobject:
            what = (
                "a cell array or struct"
                if self.is_matlab
                else "pickled Python objects, which could run code"
            )
            raise ValueError(f"{name} in {self.path} holds {what}; save it as a numeric array")
        if dtype.kind not in "biufc":
            raise ValueError(f"{name} in {self.path} must hold numbers, got {dtype}")

    def _numpy_shapes(self) -> dict[str, tuple[int, ...]]:
        self._zip = zipfile.ZipFile(self._file) if self.path.suffix.lower() == ".npz" else None
        members = self._zip.namelist() if self._zip else ["y.npy"]
        headers = {m[:-4]: self._open_numpy(m[:-4]) for m in members if m.endswith(".npy")}
        self._dtypes = {name: header[3] for name, header in headers.items()}
        return {name: header[1] for name, header in headers.items()}

    def _open_numpy(self, name: str) -> tuple[IO[bytes], tuple[int, ...], bool, np.dtype]:
        """A stream just after the header, and the shape, Fortran order and dtype."""
        stream = self._stack.enter_context(
            self._zip.open(f"{name}.npy") if self._zip else self.path.open("rb")
        )
        first = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        return stream, *read(stream)

    def _matlab_shapes(self) -> dict[str, tuple[int, ...]]:
        import h5py
        import scipy.io

        self._hdf5: Any = None
        if not h5py.is_hdf5(self.path):
            shapes = {name: shape for name, shape, _ in scipy.io.whosmat(self._file)}
            self._require_whole_v5()
            return shapes
        self._hdf5 = self._stack.enter_context(h5py.File(self.path, "r"))
        local = [
            n for n in self._hdf5 if isinstance(self._hdf5.get(n, getlink=True), h5py.HardLink)
        ]
        return {
            name: getattr(self._hdf5[name], "shape", ())[::-1] for name in local if name[0] != "#"
        }

    def _require_whole_v5(self) -> None:
        """A cut file lists its first variables as if there were no more."""
        self._file.seek(126)
        order = {b"IM": "little", b"MI": "big"}.get(self._file.read(2))
        size, position = self.path.stat().st_size, 128
        while order and position < size:
            self._file.seek(position + 4)
            position += 8 + int.from_bytes(self._file.read(4), order)  # type: ignore[arg-type]
        if order and position > size:
            raise EOFError(f"it needs {position} bytes and has {size}")

    def _read_matlab(self, name: str) -> np.ndarray:
        import scipy.io

        if self._hdf5 is None:
            return np.asarray(scipy.io.loadmat(self._file, variable_names=[name])[name])
        stored = self._hdf5[name]
        if not hasattr(stored, "shape"):
            return np.array(None)
        if stored.external or stored.is_virtual:
            raise ValueError(f"{name} points to data in other files")
        array = np.asarray(stored[()])
        if array.dtype.names == ("real", "imag"):
            array = array["real"] + 1j * array["imag"]
        return array.T  # HDF5 holds Matlab's axes reversed
