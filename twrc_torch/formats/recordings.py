"""Reads IQ recordings piece by piece: SigMF, raw complex64 and WAV."""

import contextlib
import json
import tarfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from twrc_torch._files import decode_text

SIGMF_PAIR = (".sigmf-meta", ".sigmf-data")
RAW_SUFFIXES = (".cf32", ".fc32", ".cfile", ".c64", ".raw", ".iq", ".bin", ".dat")
RECORDING_SUFFIXES = (*SIGMF_PAIR, ".sigmf", ".wav", *RAW_SUFFIXES)
SIGMF_PREFIX = "twrc:"


@dataclass
class Recording:
    path: Path
    length: int
    _read: Callable[[int, int], np.ndarray]
    stated: dict[str, Any] = field(default_factory=dict)

    def read(self, start: int, count: int) -> Tensor:
        """Complex128 samples, with zeros for any that lie outside the recording."""
        out = torch.zeros(count, dtype=torch.complex128)
        first, end = max(start, 0), min(start + count, self.length)
        if first < end:
            samples = self._read(first, end - first)
            if len(samples) != end - first:
                raise ValueError(
                    f"{self.path} is truncated: it ends at sample {first + len(samples)}"
                )
            if not np.isfinite(samples).all():
                where = first + int(np.isfinite(samples).argmin())
                raise ValueError(f"{self.path}: sample {where} is NaN or infinite")
            out[first - start : end - start] = torch.from_numpy(samples)
        return out


def open_recording(path: Path, stack: contextlib.ExitStack) -> Recording:
    suffix = path.suffix.lower()
    return (_raw if suffix in RAW_SUFFIXES else _wav if suffix == ".wav" else _sigmf)(path, stack)


def _raw(path: Path, stack: contextlib.ExitStack) -> Recording:
    file, size = stack.enter_context(path.open("rb")), path.stat().st_size
    if size % 8:
        raise ValueError(
            f"{path} is truncated, or is not complex64: {size} bytes is no multiple of 8"
        )

    def read(start: int, count: int) -> np.ndarray:
        file.seek(8 * start)
        return np.fromfile(file, "<c8", count)

    return Recording(path, size // 8, read)


def _wav(path: Path, stack: contextlib.ExitStack) -> Recording:
    import soundfile

    with path.open("rb") as file:
        header = file.read(8)
    promised, size = int.from_bytes(header[4:], "little") + 8, path.stat().st_size
    if (
        header[:4] == b"RIFF" and size + 1 < promised < 2**31 - 2**16
    ):  # writers of a stream promise more
        raise ValueError(
            f"{path} is truncated: its header promises {promised} bytes, and it has {size}"
        )
    try:
        wav = stack.enter_context(soundfile.SoundFile(path))
    except soundfile.LibsndfileError as error:
        raise ValueError(
            f"{path} is truncated or damaged, or is no WAV file ({error.error_string})"
        ) from None
    if wav.channels != 2:
        raise ValueError(f"{path} must have 2 channels, I and Q; got {wav.channels}")

    def read(start: int, count: int) -> np.ndarray:
        wav.seek(start)
        return wav.read(count, "float64").view(np.complex128)[:, 0]

    return Recording(path, wav.frames, read)


def _sigmf(path: Path, stack: contextlib.ExitStack) -> Recording:
    import sigmf

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "error", "Data source"
            )  # a partial sample, or too few for the notes
            dataset = _open_sigmf(path)
    except (UserWarning, tarfile.TarError, sigmf.error.SigMFError) as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from None
    except (ValueError, KeyError, TypeError, AttributeError, StopIteration) as error:
        raise ValueError(
            f"{path} is truncated, or its SigMF metadata is not valid ({error!r})"
        ) from None
    described = dataset.get_global_info()
    if not described["core:datatype"].startswith("c") or dataset.num_channels != 1:
        raise ValueError(
            f"{path} must hold 1 channel of complex samples, "
            f"got {dataset.num_channels} of {described['core:datatype']}"
        )
    stated = {
        k.removeprefix(SIGMF_PREFIX): v for k, v in described.items() if k.startswith(SIGMF_PREFIX)
    }
    return Recording(path, dataset.sample_count, dataset.read_samples, stated)


def _open_sigmf(path: Path) -> Any:
    import sigmf

    if path.suffix.lower() == ".sigmf":  # a tar archive, read in place
        with tarfile.open(path, "r:") as archive:
            meta, data = (next(m for m in archive if m.name.endswith(end)) for end in SIGMF_PAIR)
            text = archive.extractfile(meta).read()  # type: ignore[union-attr]
        dataset = sigmf.SigMFFile(json.loads(decode_text(text)))
        dataset.set_data_file(
            path, skip_checksum=True, offset=data.offset_data, size_bytes=data.size
        )
        return dataset
    meta_file, data_file = (
        path.with_suffix(end.upper() if path.suffix.isupper() else end) for end in SIGMF_PAIR
    )
    metadata = json.loads(decode_text(meta_file.read_bytes()))
    if "core:dataset" in metadata["global"]:
        data_file = path.with_name(metadata["global"]["core:dataset"])
    data_file.stat()  # so that a missing file is named
    return sigmf.SigMFFile(metadata, data_file)
