"""Works out which axis of the matched-filter outputs is which."""

import warnings

from twrc_torch._allowed import MAX_ORDER, bits_per_symbol
from twrc_torch.signals.contents import Contents, Place, frames_in

_AXES = {"ours": "frames × symbols × M", "matlab": "M × symbols × frames"}


def is_vector(shape: tuple[int, ...]) -> bool:
    """Of samples: one long axis, and perhaps another for I and Q."""
    sizes = sorted(size for size in shape if size != 1)
    return len(sizes) == 1 or (len(sizes) == 2 and sizes[0] == 2)


def readings_of(
    shape: tuple[int, ...],
    order: int | None,
    n: int,
    axes: str | None,
    dimensions: int | None = None,
) -> list[tuple[str, int]]:
    """Each (axes, order) that fits. FSK has as many `dimensions` as its order."""
    orders = [order] if order else [2**bits for bits in range(1, MAX_ORDER.bit_length())]
    return [
        (a, m)
        for a in ([axes] if axes else _AXES)
        for m in orders
        if frames_in(shape, (_symbols(n, m), dimensions or m), a)
    ]


def _symbols(n: int, order: int) -> int:
    return -(-n // bits_per_symbol(order))


def read_axes(
    y: Place,
    beside: Contents,
    order: int | None,
    k: int,
    n: int,
    axes: str | None,
    dimensions: int | None,
) -> tuple[str, int]:
    """The one (axes, order) that fits y and, if that leaves a choice, the arrays beside it."""
    shape, fits = y.shape, readings_of(y.shape, order, n, axes, dimensions)
    if not fits and is_vector(shape):
        raise ValueError(
            f"{y} is a flat vector, of shape {shape}. Samples need --symbol-rate or "
            f"--samples-per-symbol; matched-filter outputs must be reshaped to "
            f"{_AXES['matlab' if y.file.is_matlab else 'ours']}"
        )
    if not fits:
        wanted = (
            f"(frames, {_symbols(n, order)}, {dimensions or order})"
            if order
            else "(frames, n / log2 M, M)"
        )
        raise ValueError(
            f"{y} has shape {shape}, but n={n} needs {wanted}"
            f"{f' read as {_AXES[axes]}' if axes else ' or the reverse'}; check "
            "--puncture, --order, --k and --n"
        )
    for other in ("gains", "xor_bits", "bits"):
        if len(fits) > 1 and (place := beside.locate(other)):
            fits = [
                (a, m)
                for a, m in fits
                if frames_in(place.shape, (_symbols(n, m), 2) if other == "gains" else (k,), a)
                == frames_in(shape, (_symbols(n, m), dimensions or m), a)
            ] or fits
    if len(fits) == 1:
        return fits[0]
    readings = " or as ".join(_AXES.values())
    doubt = f"the axes of {y}, {shape}, could be read as {readings}"
    if not y.file.is_matlab:
        raise ValueError(f"{doubt}; give --axes ours or --axes matlab")
    warnings.warn(
        f"{doubt}; taking the second, as it is a .mat file (--axes overrides)", stacklevel=2
    )
    return fits[-1]
