"""Writes recordings piece by piece."""

import contextlib
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from twrc_torch.storage.files import native_name
from twrc_torch.storage.samples import RAW_DATATYPES, SampleType
from twrc_torch.storage.sigmf_files import DATA, META, PREFIX

WRITABLE_RECORDINGS = (META, DATA, ".wav", *RAW_DATATYPES)
_WAV_SUBTYPES = {"f32": "FLOAT", "i16": "PCM_16"}


def files_of(path: Path) -> list[Path]:
    """The samples' file, and then SigMF's metadata."""
    if path.suffix.lower() not in (META, DATA):
        return [path]
    endings = [end.upper() if path.suffix.isupper() else end for end in (DATA, META)]
    return [path if path.suffix.lower() == x.lower() else path.with_suffix(x) for x in endings]


def datatype_for(path: Path, given: str | None) -> str:
    """A file must be read back as it was written, so a raw one's ending has to name its type."""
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
    """For integers, an amplitude of 1 is full scale. Only SigMF can hold the `stated` settings."""
    kind, (data_file, *meta_file) = SampleType.named(datatype), files_of(path)
    with contextlib.ExitStack() as stack:
        if path.suffix.lower() == ".wav":
            import soundfile

            if sample_rate % 1:
                raise ValueError(f"a WAV file's sample_rate must be whole, got {sample_rate}")
            wav = soundfile.SoundFile(
                native_name(data_file),
                "w",
                samplerate=int(sample_rate),
                channels=1 if kind.is_real else 2,
                subtype=_WAV_SUBTYPES[datatype[1:]],
                format="RF64" if stated["samples"] * 8 >= 2**31 - 2**17 else "WAV",
            )
            write = stack.enter_context(wav).write
        else:
            write = stack.enter_context(data_file.open("wb")).write
        for piece in pieces:
            parts, clipped = kind.encode(piece)
            if clipped:
                bits = 8 * kind.part.itemsize
                warnings.warn(f"samples were clipped at {bits} bits; lower --scale", stacklevel=2)
            write(parts)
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
