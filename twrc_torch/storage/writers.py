"""Writes arrays and recordings piece by piece."""

import contextlib
import io
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from twrc_torch._activity import doing
from twrc_torch._allowed import warn
from twrc_torch.storage.array_files import ARRAY_SUFFIXES
from twrc_torch.storage.files import FORMAT_VERSION, check_ending, native_name
from twrc_torch.storage.samples import RAW_DATATYPES, SampleType
from twrc_torch.storage.sigmf_files import DATA, META, PREFIX

_MAX_MAT_BYTES = 2**31 - 2**16
_WRITABLE = (*ARRAY_SUFFIXES, META, DATA, ".wav", *RAW_DATATYPES)
_WAV_SUBTYPES = {"f32": "FLOAT", "i16": "PCM_16"}
_MATLAB_CLASSES = {"float32": "single", "complex64": "single", "float64": "double"}
_MATLAB_COMPLEX = np.dtype([("real", "<f4"), ("imag", "<f4")])


class ArrayWriter:
    """Collects arrays whose first axis is the frame. A .mat file gets the axes reversed."""

    def __init__(self, path: Path, stack: contextlib.ExitStack, mat_version: str = "5") -> None:
        self.path, self._stack, self._mat_version = path, stack, mat_version
        self._spools: dict[str, tuple[IO[bytes], np.dtype, list[int]]] = {}

    @property
    def frames(self) -> int:
        return next((shape[0] for _, _, shape in self._spools.values()), 0)

    def append(self, **arrays: np.ndarray) -> None:
        """Adds frames to each array. They wait in temporary files until `finish`."""
        for name, array in arrays.items():
            if name not in self._spools:
                file = self._stack.enter_context(tempfile.TemporaryFile(dir=self.path.parent))  # noqa: SIM115
                self._spools[name] = file, array.dtype, [0, *array.shape[1:]]
            spool, _, shape = self._spools[name]
            spool.write(array.tobytes())
            shape[0] += len(array)
            if self.path.suffix.lower() == ".mat" and spool.tell() > _MAX_MAT_BYTES:
                raise ValueError(f"{name} passes 2 GB, the limit for {self.path.name}; use .npz")

    def read(self, name: str) -> np.ndarray:
        """All frames of that array so far; zeros if there is no such array."""
        if name not in self._spools:
            return np.zeros(self.frames)
        spool, dtype, shape = self._spools[name]
        spool.seek(0)
        return np.frombuffer(spool.read(), dtype).reshape(shape)

    @doing("writing the arrays")
    def finish(self, constants: Mapping[str, Any]) -> None:
        """Writes the file, with the arrays and the constants. An .npy file gets only y."""
        constants = {"format_version": FORMAT_VERSION, **constants}
        if self.path.suffix.lower() == ".npy":
            with self.path.open("wb") as file:
                self._write_npy("y", file)
        elif self.path.suffix.lower() == ".npz":
            self._write_npz(constants)
        elif self._mat_version == "7.3":
            _write_mat73(self.path, dict(self._matlab_variables(constants)))
        else:
            with self.path.open("wb") as file:
                scipy.io.savemat(file, dict(self._matlab_variables(constants)))

    def _write_npy(self, name: str, target: IO[bytes]) -> None:
        spool, dtype, shape = self._spools[name]
        header = {"descr": dtype.str, "fortran_order": False, "shape": tuple(shape)}
        np.lib.format.write_array_header_1_0(target, header)
        spool.seek(0)
        shutil.copyfileobj(spool, target)

    def _write_npz(self, constants: Mapping[str, Any]) -> None:
        with zipfile.ZipFile(self.path, "w") as archive:
            for name in self._spools:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    self._write_npy(name, member)
            for name, value in constants.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)

    def _matlab_variables(self, constants: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
        for name in self._spools:
            array = self.read(name).T
            yield name, np.atleast_2d(array.view(np.uint8) if array.dtype == np.bool_ else array)
        for name, value in constants.items():
            if isinstance(value, str) or np.iscomplexobj(value):
                yield name, value if isinstance(value, str) else value.T
            else:
                yield name, np.atleast_2d(np.asarray(value, np.float64))


def _write_mat73(path: Path, variables: dict[str, Any]) -> None:
    import h5py

    image = io.BytesIO()  # HDF5 does not recover from a write that fails
    with h5py.File(image, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if isinstance(value, str):
                file[name] = np.frombuffer(value.encode("utf-16-le"), np.uint16)[:, None]
                file[name].attrs["MATLAB_class"] = np.bytes_("char")
                file[name].attrs["MATLAB_int_decode"] = np.int32(2)
            else:
                stored, dtype = np.ascontiguousarray(value.T), value.dtype.name
                file[name] = stored.view(_MATLAB_COMPLEX) if np.iscomplexobj(value) else stored
                file[name].attrs["MATLAB_class"] = np.bytes_(_MATLAB_CLASSES.get(dtype, dtype))
    image.seek(0)
    image.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM")
    path.write_bytes(image.getbuffer())


def files_of(path: Path) -> list[Path]:
    """The signal's file, and then SigMF's metadata. Refuses an ending that cannot be written."""
    check_ending(path, _WRITABLE)
    if path.suffix.lower() not in (META, DATA):
        return [path]
    endings = [end.upper() if path.suffix.isupper() else end for end in (DATA, META)]
    return [path if path.suffix.lower() == x.lower() else path.with_suffix(x) for x in endings]


def datatype_for(path: Path, given: str | None) -> str:
    """The datatype to write. A raw file's ending has to name it, so that it is read back right."""
    suffix = path.suffix.lower()
    datatype = given or RAW_DATATYPES.get(suffix, "cf32")
    if RAW_DATATYPES.get(suffix, datatype) != datatype:
        endings = [end for end, name in RAW_DATATYPES.items() if name == datatype]
        raise ValueError(
            f"a {suffix} file must have datatype {RAW_DATATYPES[suffix]}, got {datatype}; "
            f"end its name in {[*endings, META][0]}"
        )
    if suffix == ".wav" and datatype[1:] not in _WAV_SUBTYPES:
        raise ValueError(f"a WAV file's datatype must be cf32, ci16, rf32 or ri16; got {datatype}")
    return datatype


def write_recording(
    path: Path,
    pieces: Iterable[np.ndarray],
    datatype: str,
    sample_rate: float,
    stated: Mapping[str, Any],
) -> None:
    """Writes the pieces as a SigMF, WAV or raw recording.

    For integers, an amplitude of 1 is full scale. Only SigMF can hold the `stated` settings.
    """
    kind, (data_file, *meta_file) = SampleType(datatype), files_of(path)
    is_wav, length = path.suffix.lower() == ".wav", stated["samples"]
    file: Any = _new_wav(path, datatype, sample_rate, length) if is_wav else data_file.open("wb")
    with file:
        for piece in pieces:
            parts, clipped = kind.encode(piece)
            if clipped:
                warn(f"samples were clipped at {8 * kind.part.itemsize} bits; lower --scale")
            file.write(parts)
    if meta_file:
        import sigmf

        little_endian = "_le" if kind.part.itemsize > 1 and "_" not in datatype else ""
        described = {
            "core:datatype": datatype + little_endian,
            "core:sample_rate": sample_rate if sample_rate % 1 else int(sample_rate),
            "core:recorder": "twrc-torch",
            "core:extensions": [{"name": PREFIX[:-1], "version": "1.0.0", "optional": True}],
            **{PREFIX + name: value for name, value in stated.items()},
        }
        dataset = sigmf.SigMFFile(global_info=described, data_file=data_file)
        dataset.add_capture(0)
        dataset.validate()
        meta_file[0].write_text(dataset.dumps(), encoding="utf-8")


def _new_wav(path: Path, datatype: str, sample_rate: float, samples: int) -> Any:
    """Opens a WAV file for writing, in the RF64 format if so many samples may need that."""
    import soundfile

    if sample_rate % 1:
        raise ValueError(f"a WAV file's sample_rate must be whole, got {sample_rate}")
    container = "RF64" if samples * 8 >= 2**31 - 2**17 else "WAV"
    channels, subtype = 1 if datatype[0] == "r" else 2, _WAV_SUBTYPES[datatype[1:]]
    name, rate = native_name(path), int(sample_rate)
    return soundfile.SoundFile(name, "w", rate, channels, subtype, format=container)
