"""Writes IQ recordings piece by piece."""

import contextlib
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from twrc_torch._files import replacing
from twrc_torch.formats.recordings import RAW_SUFFIXES, SIGMF_PAIR, SIGMF_PREFIX

WRITABLE_RECORDINGS = (*SIGMF_PAIR, ".wav", *RAW_SUFFIXES)


def write_recording(
    path: Path, pieces: Iterable[Tensor], datatype: str, sample_rate: int, stated: Mapping[str, Any]
) -> None:
    """For ci16, an amplitude of 1 is full scale. Only SigMF can hold the `stated` settings."""
    suffix = path.suffix.lower()
    if suffix in RAW_SUFFIXES and datatype != "cf32":
        raise ValueError(f"a raw file must have datatype cf32, got {datatype}; use SigMF or WAV")
    with contextlib.ExitStack() as stack:
        temporary = stack.enter_context(
            replacing(path.with_suffix(SIGMF_PAIR[1]) if suffix in SIGMF_PAIR else path)
        )
        if suffix == ".wav":
            import soundfile

            subtype = "FLOAT" if datatype == "cf32" else "PCM_16"
            layout = "RF64" if stated["samples"] * 8 >= 2**31 - 2**17 else "WAV"
            write = stack.enter_context(
                soundfile.SoundFile(temporary, "w", sample_rate, 2, subtype, format=layout)
            ).write
        else:
            write = stack.enter_context(temporary.open("wb")).write
        for piece in pieces:
            parts = piece.flatten().cpu().numpy().astype("<c8").view("<f4").reshape(-1, 2)
            write(parts if datatype == "cf32" else _quantised(parts))
    if suffix in SIGMF_PAIR:
        _write_sigmf_metadata(path, datatype, sample_rate, stated)


def _quantised(parts: np.ndarray) -> np.ndarray:
    if np.abs(parts).max(initial=0) > 1:
        warnings.warn("samples were clipped at 16 bits; lower --scale", stacklevel=2)
    return np.round(parts.clip(-1, 1) * 32767).astype("<i2")


def _write_sigmf_metadata(
    path: Path, datatype: str, sample_rate: int, stated: Mapping[str, Any]
) -> None:
    import sigmf

    described = {
        "core:datatype": f"{datatype}_le",
        "core:sample_rate": sample_rate,
        "core:recorder": "twrc-torch",
        "core:extensions": [{"name": SIGMF_PREFIX[:-1], "version": "1.0.0", "optional": True}],
        **{SIGMF_PREFIX + name: value for name, value in stated.items()},
    }
    dataset = sigmf.SigMFFile(global_info=described, data_file=path.with_suffix(SIGMF_PAIR[1]))
    dataset.add_capture(0)
    dataset.validate()
    with replacing(path.with_suffix(SIGMF_PAIR[0])) as temporary:
        temporary.write_text(dataset.dumps(), encoding="utf-8")
