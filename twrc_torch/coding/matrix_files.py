"""Reads a parity-check matrix from any of the files that people keep them in."""

import contextlib
import tempfile
import warnings
from pathlib import Path

from twrc_torch._activity import doing
from twrc_torch._files import read_bytes, read_text
from twrc_torch._ranges import as_ranges
from twrc_torch.coding.alist import read_alist
from twrc_torch.coding.elimination import encoding_for
from twrc_torch.coding.matrix_text import (
    is_binary,
    read_dense,
    read_matrix_market,
    read_quasi_cyclic,
)
from twrc_torch.coding.parity_checks import Matrix, as_parity_checks, seems_transposed
from twrc_torch.formats.array_files import ARRAY_SUFFIXES
from twrc_torch.formats.lone_arrays import stored_matrix
from twrc_torch.formats.text_tables import Lines, Table

_MAX_BYTES = 2**28
UNSENT_BITS = "marks bits as punctured"  # in a warning


def read_matrix(path: Path) -> Matrix:
    """With a row for each check, whichever way round the file has it."""
    ending = Path(path.name.lower().removesuffix(".gz")).suffix
    with doing(f"reading {path}"):
        read = _from_arrays if ending in ARRAY_SUFFIXES else _from_text
        return _upright(read(path, ending), path)


def _from_text(path: Path, ending: str) -> Matrix:
    """Without a telling ending, the first line shows the format."""
    text = read_text(path, _MAX_BYTES)
    name, first = str(path), Lines(str(path), text).words()
    if text.lstrip().lower().startswith("%%matrixmarket"):
        return read_matrix_market(name, text.lstrip())
    if ending not in (".alist", ".qc"):
        if is_binary(first) or len(first) not in (2, 3) or not "".join(first).isdecimal():
            return read_dense(Table(name, text))
        ending = ".alist" if len(first) == 2 else ".qc"
        name += f" (taken for {ending} by its first line)"
    lines = Lines(name, text)
    if ending == ".alist":
        return read_alist(lines)
    matrix, punctured = read_quasi_cyclic(lines)
    if len(punctured):
        warnings.warn(
            f"{path} {UNSENT_BITS}, but they are sent unless you give --puncture "
            f"{as_ranges(punctured.tolist())}",
            stacklevel=2,
        )
    return matrix


def _from_arrays(path: Path, ending: str) -> Matrix:
    with contextlib.ExitStack() as stack:
        unpacked = None
        if path.suffix.lower() == ".gz":
            unpacked = Path(stack.enter_context(tempfile.TemporaryDirectory()), f"matrix{ending}")
            unpacked.write_bytes(read_bytes(path, _MAX_BYTES))
        try:
            return as_parity_checks(stored_matrix(unpacked or path))
        except ValueError as error:
            message = str(error).replace(str(unpacked or path), str(path))
            raise ValueError(message if str(path) in message else f"{path}: {message}") from None


def _upright(matrix: Matrix, path: Path) -> Matrix:
    """A matrix with more rows than columns is transposed, or else has very many redundant rows."""
    rows, columns = matrix.shape
    if rows <= columns:
        return matrix
    try:
        turned = as_parity_checks(matrix.T)
        rank = rows - len(encoding_for(turned).message_positions)
    except ValueError:  # past a limit, that way round
        return matrix
    if not seems_transposed(rows, columns, columns - rank):
        return matrix
    if rank < columns:
        warnings.warn(
            f"{path} is taken to be transposed, which gives k={rows - rank} and n={rows}; as it "
            f"stands it would give k={columns - rank} and n={columns}",
            stacklevel=2,
        )
    return turned
