"""Finds the parity-check matrix in a .mat, .npy or .npz file."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from twrc_torch._allowed import MAX_CHECKS, listed
from twrc_torch.formats.array_files import ArrayFile

_MOST_SECONDS = 120


def stored_matrix(path: Path) -> Any:
    """The variable H, or else the only matrix; dense or sparse, as it is stored."""
    if path.suffix.lower() == ".mat":
        _rehearse(path)
    return _read(path)


def _read(path: Path) -> Any:
    with contextlib.ExitStack() as stack:
        file = ArrayFile(path, stack)
        matrices = [x for x in file.names if len(file.shape(x)) == 2 and file.is_numeric(x)]
        named = [x for x in file.matches("H") if x in matrices and max(file.shape(x)) > 1]
        found = named[:1] or [x for x in matrices if min(file.shape(x)) > 1]
        found = found or [x for x in matrices if max(file.shape(x)) > 1]
        if len(found) != 1:
            held = listed(f"{x} {list(file.shape(x))}" for x in found or file.names) or "nothing"
            raise ValueError(f"{path} must hold one matrix, or one named H; it holds {held}")
        if max(shape := file.shape(found[0])) > MAX_CHECKS:
            raise ValueError(f"{path}: a matrix's sides may be {MAX_CHECKS} at most, got {shape}")
        return file.read_matrix(found[0])


def _rehearse(path: Path) -> None:
    """SciPy and HDF5 can crash on a damaged file, so another process reads it first."""
    command = [sys.executable, "-P", "-m", __name__, str(path)]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    try:
        child = subprocess.run(command, env=environment, capture_output=True, timeout=_MOST_SECONDS)
    except subprocess.TimeoutExpired:
        raise ValueError(f"{path} is damaged: reading it takes over {_MOST_SECONDS} s") from None
    if child.returncode not in (0, 1):  # 1 is an exception, which this process will get too
        raise ValueError(f"{path} is damaged: the library that reads it crashes")


if __name__ == "__main__":
    _read(Path(sys.argv[1]))
