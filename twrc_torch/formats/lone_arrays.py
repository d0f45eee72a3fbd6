"""Finds the one array that matters in a .mat, .npy or .npz file: a matrix, or a table of points."""

import contextlib
import io
import math
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from twrc_torch._allowed import MAX_CHECKS, MAX_DIMENSIONS, MAX_ORDER, listed
from twrc_torch.formats.array_files import ArrayFile

_MOST_SECONDS, _REFUSED = 120, 2
_MOST_ENTRIES = 2 * MAX_ORDER * MAX_DIMENSIONS  # of a constellation


def stored_matrix(path: Path) -> Any:
    """The variable H, or else the only matrix; dense or sparse."""
    if path.suffix.lower() != ".mat":
        return _read("matrix", path)
    return scipy.sparse.load_npz(_read_elsewhere("matrix", path))


def stored_points(path: Path) -> np.ndarray:
    """The variable `points` or `constellation`, or else the only array."""
    if path.suffix.lower() != ".mat":
        return _read("points", path)
    return np.load(_read_elsewhere("points", path), allow_pickle=False)


def _read(kind: str, path: Path) -> Any:
    with contextlib.ExitStack() as stack:
        return (_matrix_in if kind == "matrix" else _points_in)(ArrayFile(path, stack))


def _matrix_in(file: ArrayFile) -> Any:
    matrices = [x for x in file.names if len(file.shape(x)) == 2 and file.is_numeric(x)]
    named = [x for x in file.matches("H") if x in matrices and max(file.shape(x)) > 1]
    found = named[:1] or [x for x in matrices if min(file.shape(x)) > 1]
    name = _only(file, found or [x for x in matrices if max(file.shape(x)) > 1], "matrix", "H")
    if max(shape := file.shape(name)) > MAX_CHECKS:
        raise ValueError(f"{file.path}: a matrix's sides may be {MAX_CHECKS} at most, got {shape}")
    return file.read_matrix(name)


def _points_in(file: ArrayFile) -> np.ndarray:
    arrays = [x for x in file.names if math.prod(file.shape(x)) > 1 and file.is_numeric(x)]
    named = [x for name in ("points", "constellation") for x in file.matches(name) if x in arrays]
    name = _only(file, named[:1] or arrays, "array of numbers", "points")
    if math.prod(shape := file.shape(name)) > _MOST_ENTRIES:
        raise ValueError(f"{file.path}: the points may be {_MOST_ENTRIES} numbers, got {shape}")
    return file.read(name)


def _only(file: ArrayFile, found: list[str], kind: str, usual_name: str) -> str:
    if len(found) != 1:
        held = listed(f"{x} {list(file.shape(x))}" for x in found or file.names) or "nothing"
        raise ValueError(
            f"{file.path} must hold one {kind}, or one named {usual_name}; it holds {held}"
        )
    return found[0]


def _read_elsewhere(kind: str, path: Path) -> io.BytesIO:
    """SciPy and HDF5 can crash on a damaged file, so another process reads it."""
    command = [sys.executable, "-P", "-m", __name__, kind, str(path)]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    try:
        child = subprocess.run(command, env=environment, capture_output=True, timeout=_MOST_SECONDS)
    except subprocess.TimeoutExpired:
        raise ValueError(f"reading {path} must take at most {_MOST_SECONDS} s") from None
    if child.returncode:
        refusal = os.fsdecode(child.stdout) if child.returncode == _REFUSED else None
        raise ValueError(refusal or f"{path} is damaged: the library that reads it crashes")
    return io.BytesIO(child.stdout)


def _send(kind: str, path: Path) -> int:
    """Writes the array to the standard output, or else the reason why not."""
    content = io.BytesIO()
    try:
        array = _read(kind, path)
        if kind == "matrix":
            entries = scipy.sparse.coo_array(array.astype(np.result_type(array.dtype, "f4").char))
            scipy.sparse.save_npz(content, entries, compressed=False)
        else:
            np.save(content, array)
    except (ValueError, OSError, MemoryError) as error:
        sys.stdout.buffer.write(os.fsencode(str(error)))
        return _REFUSED
    sys.stdout.buffer.write(content.getbuffer())
    return 0


if __name__ == "__main__":
    sys.exit(_send(sys.argv[1], Path(sys.argv[2])))
