"""Writes arrays that grow batch by batch, spooling them to disk."""

import contextlib
import io
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from twrc_torch._activity import doing

FORMAT_VERSION = 1
_MAX_MAT_BYTES = 2**31 - 2**16


class ArrayWriter:
    """Collects arrays whose first axis is the frame. A .mat file gets the axes reversed."""

    def __init__(self, path: Path, stack: contextlib.ExitStack, mat_version: str = "5") -> None:
        self.path, self._stack, self._mat_version = path, stack, mat_version
        self._spools: dict[str, tuple[IO[bytes], np.dtype, list[int]]] = {}

    @property
    def frames(self) -> int:
        return next((shape[0] for _, _, shape in self._spools.values()), 0)

    def append(self, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            if name not in self._spools:
                file = tempfile.TemporaryFile(dir=self.path.parent)  # noqa: SIM115
                self._spools[name] = (
                    self._stack.enter_context(file),
                    array.dtype,
                    [0, *array.shape[1:]],
                )
            spool, _, shape = self._spools[name]
            spool.write(array.tobytes())
            shape[0] += len(array)
            if self.path.suffix.lower() == ".mat" and spool.tell() > _MAX_MAT_BYTES:
                raise ValueError(f"{name} passes 2 GB, the limit for {self.path.name}; use .npz")

    @doing("writing the arrays")
    def finish(self, constants: Mapping[str, Any]) -> None:
        constants = {"format_version": FORMAT_VERSION, **constants}
        if self.path.suffix.lower() == ".npy":
            with self.path.open("wb") as file:
                self._copy("y", file)
        elif self.path.suffix.lower() == ".npz":
            self._write_npz(constants)
        else:
            write = _write_mat73 if self._mat_version == "7.3" else _write_mat5
            write(self.path, dict(self._matlab_variables(constants)))

    def _copy(self, name: str, target: IO[bytes]) -> None:
        spool, dtype, shape = self._spools[name]
        header = {"descr": dtype.str, "fortran_order": False, "shape": tuple(shape)}
        np.lib.format.write_array_header_1_0(target, header)
        spool.seek(0)
        shutil.copyfileobj(spool, target)

    def _write_npz(self, constants: Mapping[str, Any]) -> None:
        with zipfile.ZipFile(self.path, "w") as archive:
            for name in [*self._spools, *constants]:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    if name in constants:
                        np.lib.format.write_array(
                            member, np.asarray(constants[name]), allow_pickle=False
                        )
                    else:
                        self._copy(name, member)

    def _matlab_variables(self, constants: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
        for name, (spool, dtype, shape) in self._spools.items():
            spool.seek(0)
            array = np.frombuffer(spool.read(), dtype).reshape(shape).T
            yield name, np.atleast_2d(array.view(np.uint8) if dtype == np.bool_ else array)
        for name, value in constants.items():
            if isinstance(value, str) or np.iscomplexobj(value):
                yield name, value if isinstance(value, str) else value.T
            else:
                yield name, np.atleast_2d(np.asarray(value, np.float64))


def _write_mat5(path: Path, variables: dict[str, Any]) -> None:
    import scipy.io

    with path.open("wb") as file:
        scipy.io.savemat(file, variables)


def _write_mat73(path: Path, variables: dict[str, Any]) -> None:
    import h5py

    classes = {"float32": "single", "complex64": "single", "float64": "double"}
    image = io.BytesIO()  # HDF5 does not recover from a write that fails
    with h5py.File(image, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if isinstance(value, str):
                file[name] = np.frombuffer(value.encode("utf-16-le"), np.uint16)[:, None]
                file[name].attrs.update(
                    MATLAB_class=np.bytes_("char"), MATLAB_int_decode=np.int32(2)
                )
                continue
            stored = np.ascontiguousarray(value.T)
            file[name] = (
                stored.view([("real", "<f4"), ("imag", "<f4")])
                if value.dtype.kind == "c"
                else stored
            )
            file[name].attrs["MATLAB_class"] = np.bytes_(
                classes.get(value.dtype.name, value.dtype.name)
            )
    image.seek(0)
    image.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM")
    path.write_bytes(image.getbuffer())
