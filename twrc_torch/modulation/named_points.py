"""The points that a name or a file stands for."""

import functools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch._allowed import MAX_DIMENSIONS, MAX_ORDER, bits_per_symbol
from twrc_torch.formats.array_files import ARRAY_SUFFIXES
from twrc_torch.formats.model_files import MODEL, SUFFIX, explained, read_stored, shipped_models

_SHAPES = (
    f"[2, M, D] or [M, D], with M a power of two from 2 to {MAX_ORDER} and D from 1 to "
    f"{MAX_DIMENSIONS}"
)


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
    named = _from_file(path, (status.st_ino, status.st_ctime_ns, status.st_size))
    if isinstance(named.points, np.ndarray):
        named = named._replace(points=in_our_axes(named.points, order, path))
    if order not in (None, own := named.points.shape[-2]):
        raise ValueError(f"the constellation {name} has order {own}, got {order}; leave it out")
    return named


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
def _from_file(path: Path, version: tuple[int, ...]) -> Named:
    if path.suffix.lower() in ARRAY_SUFFIXES:
        from twrc_torch.formats.lone_arrays import stored_points

        return Named(stored_points(path))
    state, description = read_stored(path)
    if description.get("kind") != "constellation":
        raise ValueError(f"{path} holds a {description.get('class')}, not a Constellation")
    with explained(path):
        settings, table = description["settings"], state["table"]
        points = torch.view_as_complex(table) if settings["layout"] == "parts" else table
        check_shape(tuple(points.shape))
        return Named(points, bool(settings["equal_energy"]), dict(description["trained_for"]))


def is_shape_of_points(shape: tuple[int, ...]) -> bool:
    order, dimensions = (0, 0, *shape)[-2:]
    is_power_of_two = 2 <= order <= MAX_ORDER and not order & order - 1
    return shape[:-2] in ((), (2,)) and is_power_of_two and 1 <= dimensions <= MAX_DIMENSIONS


def check_shape(shape: tuple[int, ...]) -> None:
    if not is_shape_of_points(shape):
        raise ValueError(f"points must have shape {_SHAPES}; got {list(shape)}")


def in_our_axes(stored: np.ndarray, order: int | None, source: object) -> np.ndarray:
    """As they stand if that fits; or else reversed, or with the terminals on the last axis."""
    stored = stored[0] if stored.ndim == 3 and len(stored) == 1 else np.atleast_2d(stored)
    readings = [stored, stored.T, *([np.moveaxis(stored, 2, 0)] if stored.ndim == 3 else [])]
    fitting = [x for x in readings if is_shape_of_points(x.shape)]
    fitting = [x for x in fitting if x.shape[-2] == order] or fitting
    if not fitting:
        raise ValueError(
            f"the points in {source} must have shape {_SHAPES}, or the reverse; got "
            f"{list(stored.shape)}"
        )
    orders = sorted({x.shape[-2] for x in fitting})
    if fitting[0] is not stored and len(orders) > 1:
        raise ValueError(
            f"the array {list(stored.shape)} in {source} could hold {orders[0]} or {orders[1]} "
            "points for each terminal; give --order"
        )
    return fitting[0]
