"""Tables of points as other programs lay them out. A layout that is in doubt gets a warning."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from twrc_torch._allowed import MAX_DIMENSIONS, MAX_ORDER, warn
from twrc_torch.storage.files import read_text
from twrc_torch.storage.text_tables import Table, as_number

_SHAPES = (
    f"[2, M, D], [M, D] or [M], with M a power of two from 2 to {MAX_ORDER} and D from 1 to "
    f"{MAX_DIMENSIONS}"
)
_MAX_BYTES = 2**23
_I_AND_Q = re.compile(  # headings such as "I,Q" and "re1 im1 re2 im2"
    r"(?<![a-z])(i|re|real|in.?phase)[\W\d_]+(q|im|imag|imaginary|quadrature)(?![a-z])", re.I
)


def is_shape_of_points(shape: tuple[int, ...]) -> bool:
    """Whether the shape is [2, M, D] or [M, D], with an M and a D that are allowed."""
    order, dimensions = (0, 0, *shape)[-2:]
    is_power_of_two = 2 <= order <= MAX_ORDER and not order & order - 1
    return shape[:-2] in ((), (2,)) and is_power_of_two and 1 <= dimensions <= MAX_DIMENSIONS


def check_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Returns M and D, or refuses a shape that points cannot have."""
    if not is_shape_of_points(table := (*shape, 1) if len(shape) == 1 else shape):
        raise ValueError(f"points must have shape {_SHAPES}; got {list(shape)}")
    return table[-2:]


def points_in_text(path: Path, order: int | None) -> np.ndarray:
    """Reads a point from each line, as complex numbers or as I and Q in neighbouring columns."""
    stored, heading = _numbers_in(path)
    pairs, is_real = len(_I_AND_Q.findall(heading)), not stored.imag.any()
    if is_real and not pairs and min(stored.shape) == 2:
        stored, pairs = stored if stored.shape[1] == 2 else stored.T, 1
        warn(
            f"{path} is read as the I and Q of {len(stored)} points; to say so, write them as two "
            "columns under the headings I and Q"
        )
    rows, columns = stored.shape
    if is_real and columns == 2 * pairs:
        stored = stored[:, ::2] + 1j * stored[:, 1::2]
    elif columns > 1 and (_has_labels(stored) or (is_real and (pairs or columns % 2))):
        raise ValueError(
            f"{path} must have a complex column, or two columns I and Q, for each dimension and no "
            f"others, with the points in the order of their labels; got {columns} columns"
        )
    if rows > 1 and not is_shape_of_points(stored.shape):
        raise ValueError(f"{path} must have a line for each point, of {_SHAPES}; got {rows} lines")
    return in_our_axes(stored.real if is_real and not pairs else stored, order, path)


def _numbers_in(path: Path) -> tuple[np.ndarray, str]:
    """The table, and the last line of text above it, which may be a comment."""
    text, rows, above = read_text(path, _MAX_BYTES), list[list[complex | None]](), [""]
    table = Table(str(path), text)
    while words := table.words():
        if not rows:
            above += [x for x in text.splitlines()[: table.line - 1] if re.search("[a-zA-Z]", x)]
        rows.append([as_number(word) for word in words])
        if None in rows[-1]:
            raise table.error(f"points must be numbers, got {words[rows[-1].index(None)][:20]!r}")
    if not rows:
        raise ValueError(f"{path} must hold a point on each line, but has no numbers")
    return np.array(rows, complex), above[-1]


def _has_labels(stored: np.ndarray) -> bool:
    """Whether a column holds the numbers 0 to M - 1, or 1 to M, in any order."""
    steps = np.sort(stored, axis=0) - np.arange(len(stored))[:, None]
    return len(stored) > 2 and bool(((steps == 0).all(0) | (steps == 1).all(0)).any())


def in_our_axes(stored: np.ndarray, order: int | None, path: Path) -> np.ndarray:
    """The first of `_readings` that fits, as complex [2, M, D] or [M, D]."""
    stored = stored[0] if stored.ndim == 3 and len(stored) == 1 else stored
    stored = stored.reshape(-1, 1) if stored.ndim < 2 or len(stored) == 1 else stored
    fitting = [(words, x) for words, x in _readings(stored, path) if is_shape_of_points(x.shape)]
    fitting = [(words, x) for words, x in fitting if x.shape[-2] == order] or fitting
    if not fitting:
        raise ValueError(
            f"the points in {path} must have shape {_SHAPES}, or the reverse; got "
            f"{list(stored.shape)}"
        )
    (_, taken), *others = fitting
    rivals = [(words, x) for words, x in others if _merits(x) >= _merits(taken)]
    rivals = [(words, x) for words, x in rivals if not np.array_equal(x, taken)]
    if rivals and np.isfinite(taken).all():
        words, rival = max(reversed(rivals), key=lambda x: _merits(x[1]))  # I and Q in a tie
        if taken is not stored and len(orders := {x.shape[-2] for _, x in fitting}) > 1:
            raise ValueError(
                f"the array {list(stored.shape)} in {path} could hold {min(orders)} or "
                f"{max(orders)} points for each terminal; give --order"
            )
        warn(
            f"the array {list(stored.shape)} in {path} is read as {_described(taken)}, but with "
            f"{words} it would be {_described(rival)}. Complex [2, M, D] in an .npy file leaves no "
            "doubt"
        )
    return taken.astype(complex)


def _readings(stored: np.ndarray, path: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Each way that people lay out points, in words and as [2, M, D] or [M, D]."""
    yield "a point in each row", stored
    if stored.ndim == 2:
        yield "a point in each column", stored.T
        yield "a row for each terminal", stored[..., None]
        yield "a column for each terminal", stored.T[..., None]
    elif stored.ndim == 3 and (
        not is_shape_of_points(stored.shape) or path.suffix.lower() == ".mat"
    ):
        yield "Matlab's order of the axes", stored.T
        yield "the terminals on the last axis", np.moveaxis(stored, 2, 0)
    if stored.ndim == 3 and stored.shape[1] < stored.shape[2]:
        yield "a point in each column", stored.swapaxes(1, 2)
    if np.isrealobj(stored) and not _is_meant_to_be_real(stored):
        for words, x in (("columns", stored), ("rows", np.moveaxis(stored, 0, -1))):
            if x.shape[-1] % 2 == 0:
                joined = x[..., ::2] + 1j * x[..., 1::2]
                yield f"I and Q in neighbouring {words}", joined.T if len(x) == 1 else joined
            if x.shape[-1] == 2 and x.ndim > 2:
                yield "I and Q on an axis of their own", x[..., 0] + 1j * x[..., 1]


def _is_meant_to_be_real(stored: np.ndarray) -> bool:
    """Whether the array is a vector of different levels, or orthogonal signals such as FSK."""
    if stored.size == max(stored.shape):
        return len(np.unique(stored)) == stored.size
    products = stored.astype(float) @ stored.swapaxes(-1, -2)
    is_square = stored.shape[-2] == stored.shape[-1]
    return is_square and np.allclose(products, products * np.eye(stored.shape[-1]), atol=1e-3)


def _merits(points: np.ndarray) -> tuple[bool, bool, bool]:
    """What makes a reading likely, the weightiest first, so that the tuples can be compared.

    The points all differ, are no fewer than their dimensions, and have one energy.
    """
    order, dimensions = points.shape[-2:]
    energy = np.square(np.abs(points.astype(complex))).sum(-1)
    differ = all(len(np.unique(x, axis=0)) == order for x in points.reshape(-1, order, dimensions))
    return differ, order >= dimensions, bool(np.allclose(energy, energy[..., :1], 1e-3, 0))


def _described(points: np.ndarray) -> str:
    whose = "for each terminal" if points.ndim == 3 else "that the terminals share"
    return f"M={points.shape[-2]} points in D={points.shape[-1]} complex dimensions {whose}"
