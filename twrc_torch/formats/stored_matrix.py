"""Finds the parity-check matrix in a .mat, .npy or .npz file."""

import contextlib
import io
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from twrc_torch._allowed import MAX_CHECKS, listed
from twrc_torch.formats.array_files import ArrayFile

_MOST_SECONDS, _REFUSED = 120, 2


def stored_matrix(path: Path) -> Any:
    """The variable H, or else the only matrix; dense or sparse."""
    return _read_elsewhere(path) if path.suffix.lower() == ".mat" else _read(path)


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


def _read_elsewhere(path: Path) -> Any:
    """SciPy and HDF5 can crash on a damaged file, so another process reads it."""
    command = [sys.executable, "-P", "-m", __name__, str(path)]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    try:
        child = subprocess.run(command, env=environment, capture_output=True, timeout=_MOST_SECONDS)
    except subprocess.TimeoutExpired:
        raise ValueError(f"{path} is damaged: reading it takes over {_MOST_SECONDS} s") from None
    if child.returncode:
        refusal = os.fsdecode(child.stdout) if child.returncode == _REFUSED else None
        raise ValueError(refusal or f"{path} is damaged: the library that reads it crashes")
    return scipy.sparse.load_npz(io.BytesIO(child.stdout))


def _send(path: Path) -> int:
    """Writes the matrix to the standard output, or else the reason why not."""
    try:
        matrix = _read(path)
        entries = scipy.sparse.coo_array(matrix.astype(np.result_type(matrix.dtype, "f4").char))
    except (ValueError, OSError, MemoryError) as error:
        sys.stdout.buffer.write(os.fsencode(str(error)))
        return _REFUSED
    scipy.sparse.save_npz(sys.stdout.buffer, entries, compressed=False)
    return 0


if __name__ == "__main__":
    sys.exit(_send(Path(sys.argv[1])))
