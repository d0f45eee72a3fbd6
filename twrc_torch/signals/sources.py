"""Turns a file into batches of matched-filter outputs."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch._allowed import MAX_ORDER
from twrc_torch.formats.array_files import ArrayFile
from twrc_torch.formats.recordings import Recording
from twrc_torch.modulation.waveform import MatchedFilterBank
from twrc_torch.signals.contents import Contents, PerFrame, frames_in
from twrc_torch.signals.options import Layout
from twrc_torch.signals.preamble import MAX_CARRIER_ERROR, Synchroniser, rotation

_AXES = {"ours": "frames × symbols × M", "matlab": "M × symbols × frames"}


class Batch(NamedTuple):
    y: Tensor  # complex128 [frames, symbols, M]
    found: dict[str, np.ndarray]  # what the synchroniser measured for each frame


def read_axes(
    file: ArrayFile,
    name: str,
    beside: Contents,
    order: int | None,
    k: int,
    n: int,
    axes: str | None,
) -> tuple[str, int]:
    """The one (axes, order) that fits y and, if that leaves a choice, the arrays beside it."""
    orders = [order] if order else [2**bits for bits in range(1, MAX_ORDER.bit_length())]
    shapes = {m: (-(-n // (m.bit_length() - 1)), m) for m in orders}
    shape = file.shape(name)
    fits = [
        (a, m)
        for a in ([axes] if axes else _AXES)
        for m in orders
        if frames_in(shape, shapes[m], a)
    ]
    if not fits:
        wanted = f"(frames, {shapes[order][0]}, {order})" if order else "(frames, n / log2 M, M)"
        raise ValueError(
            f"{name} in {file.path} has shape {shape}, but n={n} needs {wanted}"
            f"{f' read as {_AXES[axes]}' if axes else ' or the reverse'}; check --order, "
            "--k and --n"
        )
    for other in ("gains", "xor_bits", "bits"):
        if len(fits) > 1 and (place := beside.locate(other)):
            fits = [
                (a, m)
                for a, m in fits
                if frames_in(
                    place[0].shape(place[1]), (shapes[m][0], 2) if other == "gains" else (k,), a
                )
                == frames_in(shape, shapes[m], a)
            ] or fits
    if len(fits) == 1:
        return fits[0]
    readings = " or as ".join(_AXES.values())
    doubt = f"the axes of {name} in {file.path}, {shape}, could be read as {readings}"
    if not file.is_matlab:
        raise ValueError(f"{doubt}; give --axes ours or --axes matlab")
    warnings.warn(
        f"{doubt}; taking the second, as it is a .mat file (--axes overrides)", stacklevel=2
    )
    return fits[-1]


def array_batches(y: PerFrame, size: int) -> Iterator[Batch]:
    while len(frames := y.take(size)):
        if not frames.is_complex():
            raise ValueError(f"{y.name} in {y.file.path} must be complex, got real numbers")
        yield Batch(frames, {})


def recording_batches(
    recording: Recording, layout: Layout, order: int, symbols: int, size: int
) -> Iterator[Batch]:
    if layout.samples_per_symbol is None:
        raise ValueError(
            f"{recording.path} does not state samples_per_symbol; give --samples-per-symbol"
        )
    bank = MatchedFilterBank(order, layout.samples_per_symbol).double()
    length = symbols * bank.samples_per_symbol
    frames: list[tuple[Tensor, int, float]] = []

    def batch() -> Batch:
        y, starts, carriers = zip(*frames, strict=True)
        frames.clear()
        return Batch(torch.stack(y), {"start": np.array(starts), "carrier": np.array(carriers)})

    for start, data, carrier in _frame_places(recording, layout, bank, length):
        samples = recording.read(data, length) * rotation(
            -carrier, data, length, bank.samples_per_symbol
        )
        frames.append((bank(samples), start, carrier))
        if len(frames) == size:
            yield batch()
    if frames:
        yield batch()


def _frame_places(
    recording: Recording, layout: Layout, bank: MatchedFilterBank, length: int
) -> Iterator[tuple[int, int, float]]:
    """For each whole frame: where it starts, where its data starts, and its carrier."""
    tones, size = layout.tones(bank.order, 0), bank.samples_per_symbol
    synchroniser = Synchroniser(tones, bank.order, size, layout.carrier) if tones else None
    position, count = layout.start, 0
    while position < recording.length:
        found = (
            synchroniser.next_frame(recording, position - size)
            if synchroniser
            else (position, layout.carrier)
        )
        if found is None:
            break
        data = found[0] + len(tones) * size
        if data + length > recording.length + (size // 2 if tones else 0):
            cut = (
                f"{recording.path} is truncated: the frame at sample {found[0]} needs "
                f"{data + length - recording.length} more samples"
            )
            if not count:
                raise ValueError(cut)
            warnings.warn(f"{cut}, and was left out", stacklevel=2)
            return
        yield found[0], data, found[1]
        position, count = data + length + (0 if tones else layout.gap), count + 1
    if not count:
        raise ValueError(
            f"found no frame in the {recording.length} samples of {recording.path}; check --start, "
            "--preamble and --samples-per-symbol, "
            f"and that --carrier is within {MAX_CARRIER_ERROR} tone spacings"
        )
