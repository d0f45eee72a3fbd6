"""The points that a name or a file stands for."""

import functools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch._allowed import bits_per_symbol
from twrc_torch.formats.array_files import ARRAY_SUFFIXES
from twrc_torch.formats.model_files import (
    MODEL,
    SUFFIX,
    explained,
    is_model_file,
    read_stored,
    shipped_models,
)
from twrc_torch.modulation.point_tables import check_shape, in_our_axes, points_in_text


class Named(NamedTuple):
    points: Tensor | np.ndarray
    equal_energy: bool = False
    trained_for: dict[str, Any] = {}


def fsk_points(order: int) -> Tensor:
    return torch.eye(order, dtype=torch.complex128)


def chirp_points(order: int) -> Tensor:
    """FSK, but the second terminal multiplies the M samples of each symbol by exp(jπ t² / M).

    That spreads its tone evenly over all the filters, and leaves the samples' size as it was.
    """
    time = torch.arange(order, dtype=torch.float64)
    waveforms = torch.exp(1j * math.pi * (2 * time.outer(time) + time**2) / order)
    return torch.stack([fsk_points(order), torch.fft.fft(waveforms) / order])


def psk_points(order: int) -> Tensor:
    """In one dimension. Neighbours differ in one bit, and the point 0 is at phase 0."""
    place = torch.arange(order)
    phases = 2 * math.pi / order * (place ^ place >> 1).argsort().double()
    return torch.exp(1j * phases).unsqueeze(-1)


FORMULAS = {"fsk": fsk_points, "chirp": chirp_points, "psk": psk_points}


def named_points(name: str | Path, order: int | None) -> Named:
    if order is not None:
        bits_per_symbol(order)
    if formula := FORMULAS.get(str(name).strip().lower()):
        with torch.device("cpu"):
            return Named(formula(order or 4).numpy())
    path = _find(name)
    status = path.stat()
    version = status.st_ino, status.st_ctime_ns, status.st_size
    if path.suffix.lower() in ARRAY_SUFFIXES:
        return Named(in_our_axes(_from_arrays(path, version), order, path))
    return _from_model(path, version) if is_model_file(path) else Named(points_in_text(path, order))


def _find(name: str | Path) -> Path:
    path, shipped = Path(name).expanduser(), shipped_models()
    beside_another = path / f"constellation{SUFFIX}"  # from a run that trained several parts
    for candidate in (path, shipped.get(str(name).lower()), beside_another, path / MODEL):
        if candidate and candidate.is_file():
            return candidate
    own = [x for x in shipped if read_stored(shipped[x]).description["kind"] == "constellation"]
    raise ValueError(
        f"no constellation {str(name)!r}: give a file, or one of {', '.join([*FORMULAS, *own])}"
    )


@functools.lru_cache(8)
def _from_arrays(path: Path, version: tuple[int, ...]) -> np.ndarray:
    from twrc_torch.formats.lone_arrays import stored_points

    return stored_points(path)


@functools.lru_cache(8)
def _from_model(path: Path, version: tuple[int, ...]) -> Named:
    try:
        state, description = read_stored(path)
        if description.get("kind") != "constellation":
            raise ValueError(f"{path} holds a {description.get('class')}, not a Constellation")
    except ValueError as error:
        raise ValueError(f"{error}; plain points go in a .npy, .npz, .mat or text file") from None
    with explained(path):
        settings, table = description["settings"], state["table"]
        points = torch.view_as_complex(table) if settings["layout"] == "parts" else table
        check_shape(tuple(points.shape))
        return Named(points, bool(settings["equal_energy"]), dict(description["trained_for"]))
