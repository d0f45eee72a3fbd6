"""Reads a parity-check matrix from any of the files that people keep them in, and writes alist."""

import contextlib
import io
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import scipy.io

from twrc_torch._activity import doing
from twrc_torch._allowed import as_ranges, warn
from twrc_torch.coding import parity_checks
from twrc_torch.coding.parity_checks import MAX_EDGES, Matrix, as_parity_checks, check_size
from twrc_torch.storage.array_files import ARRAY_SUFFIXES, stored_matrix
from twrc_torch.storage.files import read_bytes, read_text
from twrc_torch.storage.text_tables import Lines, Table

_MAX_BYTES = 2**28
UNSENT_BITS = "marks bits as punctured"  # in a warning
_ZERO_OR_ONE = re.compile(r"\+?([01])(\.0*)?([eE][-+]?0+)?")


def read_matrix(path: Path) -> Matrix:
    """The file's matrix with a row for each check, whichever way round the file has it."""
    ending = Path(path.name.lower().removesuffix(".gz")).suffix
    with doing(f"reading {path}"):
        read = _from_arrays if ending in ARRAY_SUFFIXES else _from_text
        return _upright(read(path, ending), path)


def _from_text(path: Path, ending: str) -> Matrix:
    """Reads any text format. Without a telling ending, the first line shows which it is."""
    text = read_text(path, _MAX_BYTES)
    name, first = str(path), Lines(str(path), text).words()
    if text.lstrip().lower().startswith("%%matrixmarket"):
        return _read_matrix_market(name, text.lstrip())
    if ending not in (".alist", ".qc"):
        is_binary = all(map(_ZERO_OR_ONE.fullmatch, set(first)))
        if is_binary or len(first) not in (2, 3) or not "".join(first).isdecimal():
            return _read_dense(Table(name, text))
        ending = ".alist" if len(first) == 2 else ".qc"
        name += f" (taken for {ending} by its first line)"
    lines = Lines(name, text)
    return _read_alist(lines) if ending == ".alist" else _read_quasi_cyclic(lines, path)


def _from_arrays(path: Path, ending: str) -> Matrix:
    """Reads an array file. Errors name the user's file, and not its unpacked copy."""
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
    """Turns the matrix if it seems transposed.

    A matrix with more rows than columns is transposed, or else has very many redundant rows.
    """
    rows, columns = matrix.shape
    if rows <= columns:
        return matrix
    try:
        turned = as_parity_checks(matrix.T)
        rank = rows - len(parity_checks.encoding_for(turned).message_positions)
    except ValueError:  # past a limit, that way round
        return matrix
    if not parity_checks.seems_transposed(rows, columns, columns - rank):
        return matrix
    if rank < columns:
        warn(
            f"{path} is taken to be transposed, which gives k={rows - rank} and n={rows}; as it "
            f"stands it would give k={columns - rank} and n={columns}"
        )
    return turned


def _read_matrix_market(name: str, text: str) -> Matrix:
    """Reads a list of the ones, with or without their values, or all entries column by column."""
    lines = Lines(name, text)
    is_sparse = "coordinate" in text.lower().partition("\n")[0]
    rows, columns, *listed = lines.take("the sizes", 3 if is_sparse else 2)
    check_size(min(rows, columns), max(rows, columns), lines.error)
    try:
        if (listed[0] if listed else rows * columns // 2) > len(text):
            raise ValueError("it has fewer entries than it states")
        as_reals = text.replace("integer", "real", 1)  # or SciPy would round 0.5 down
        return as_parity_checks(scipy.io.mmread(io.BytesIO(as_reals.encode())))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{name}: {error}") from None


def _read_dense(lines: Table) -> Matrix:
    """Reads a line for each row, with or without anything between its zeros and ones."""
    rows: list[np.ndarray] = []
    width = ones = 0
    while words := lines.words():
        entries = list(words[0]) if len(words) == 1 and words[0].isdecimal() else words
        values = {word: _ZERO_OR_ONE.fullmatch(word) for word in set(entries)}
        if None in values.values():
            column, word = next((i, x) for i, x in enumerate(entries, 1) if not values[x])
            raise lines.error(
                f"column {column} must be 0 or 1, got {word[:20]!r}; a table of shifts needs a "
                "first line with its columns, its rows and the size of a block"
            )
        if len(entries) != (width := width or len(entries)):
            raise lines.error(f"every row must have {width} entries, got {len(entries)}")
        is_one = {word: bool(found and found[1] == "1") for word, found in values.items()}
        rows.append(np.flatnonzero([is_one[word] for word in entries]))
        check_size(len(rows), width, lines.error)
        if (ones := ones + len(rows[-1])) > MAX_EDGES:
            raise lines.error(f"a parity-check matrix may have at most {MAX_EDGES} ones")
    if not ones:
        raise lines.error("the file must hold a parity-check matrix, but has no ones")
    of_rows = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
    return parity_checks.from_ones(of_rows, np.concatenate(rows), (len(rows), width))


def _read_quasi_cyclic(lines: Lines, path: Path) -> Matrix:
    """Reads a table of shifts, and warns of any bits that the file marks as punctured.

    The first line has the table's columns and rows, and the size Z of a block. An entry s stands
    for the identity with its ones moved s places to the right, and -1 for zeros. A last line may
    have a 1 for each column of blocks that is sent, and a 0 for each that is not.
    """
    columns, rows, size = lines.take("the columns, the rows and the size of a block", 3, least=1)
    check_size(min(rows, columns) * size, max(rows, columns) * size, lines.error)
    table = [lines.take("the shifts of row 1", least=-1)]
    if len(table[0]) == rows:  # some writers state the rows first
        columns, rows = rows, columns
    if len(table[0]) != columns:
        raise lines.error(f"the shifts of row 1 must be {columns} numbers, got {len(table[0])}")
    table += [lines.take(f"the shifts of row {i}", columns, least=-1) for i in range(2, rows + 1)]
    check_size(rows * size, columns * size, lines.error)
    shifts, within = np.array(table), np.arange(size)
    row, column = np.nonzero(shifts >= 0)
    if not 1 <= len(row) * size <= MAX_EDGES:
        raise lines.error(f"the matrix must have 1 to {MAX_EDGES} ones, got {len(row) * size}")
    checks = row[:, None] * size + within
    bits = column[:, None] * size + (within + shifts[row, column][:, None]) % size

    sent = lines.words() or ["1"] * columns
    if len(sent) != columns or set(sent) - {"0", "1"} or lines.words():
        raise lines.error(f"only a puncturing pattern of {columns} zeros and ones may follow")
    if punctured := np.flatnonzero(np.repeat([word == "0" for word in sent], size)).tolist():
        warn(
            f"{path} {UNSENT_BITS}, but they are sent unless you give --puncture "
            f"{as_ranges(punctured)}"
        )
    return parity_checks.from_ones(checks.ravel(), bits.ravel(), (rows * size, columns * size))


def _read_alist(lines: Lines) -> Matrix:
    """Reads the columns first, as MacKay has it. A file with rows first gives the transpose."""
    bits, checks = lines.take("the numbers of columns and of rows", 2)
    check_size(checks, bits, lines.error)
    widest = lines.take("the largest weights of a column and of a row", 2)
    column_weights = _weights(lines, "column", bits, min(widest[0], checks))
    row_weights = _weights(lines, "row", checks, min(widest[1], bits))
    if sum(column_weights) != sum(row_weights):
        raise lines.error(
            f"the rows' weights add up to {sum(row_weights)}, but the columns' to "
            f"{sum(column_weights)}"
        )

    expected: list[list[int]] = [[] for _ in range(checks)]
    sides = ("column", column_weights, checks), ("row", row_weights, bits)
    for kind, place, ones in _lists(lines, sides):
        if kind == "column":
            for row in ones:
                expected[row - 1].append(place)
        elif odd := set(ones) ^ set(expected[place - 1]):
            raise lines.error(
                f"row {place} and column {min(odd)} disagree about whether they meet in a one"
            )
    while words := lines.words():
        if set(words) != {"0"}:
            raise lines.error("the matrix is complete, but the file goes on")
    rows = np.repeat(np.arange(checks), row_weights)
    return parity_checks.from_ones(rows, [i - 1 for row in expected for i in row], (checks, bits))


def _weights(lines: Lines, kind: str, count: int, most: int) -> list[int]:
    """The next line's weights of `count` rows or columns, checked."""
    weights = lines.take(f"the weights of the {kind}s", count)
    if max(weights) > most:
        raise lines.error(f"a {kind}'s weight must be at most {most}, got {max(weights)}")
    if not 1 <= sum(weights) <= MAX_EDGES:
        raise lines.error(f"the weights must add up to 1 to {MAX_EDGES}, got {sum(weights)}")
    return weights


def _lists(
    lines: Lines, sides: Iterable[tuple[str, list[int], int]]
) -> Iterator[tuple[str, int, list[int]]]:
    """The ones of each column and row. A side is its name, its weights and the other's size.

    Those with no ones are skipped, since without padding their lines are blank.
    """
    may_be_empty = 0
    for kind, weights, size in sides:
        for place, weight in enumerate(weights, start=1):
            if not weight:
                may_be_empty += 1
                continue
            what = f"the ones of {kind} {place}"
            while not (ones := [i for i in lines.take(what) if i]) and may_be_empty:
                may_be_empty -= 1
            may_be_empty = 0
            if len(set(ones)) != weight or len(ones) != weight:
                raise lines.error(
                    f"{kind} {place} has weight {weight}, but lists {len(ones)} places, "
                    f"{len(set(ones))} of them different"
                )
            if max(ones) > size:
                raise lines.error(f"{what} must be from 1 to {size}, got {max(ones)}")
            yield kind, place, ones


def alist_text(matrix: Matrix) -> str:
    """The matrix in MacKay's alist format, padded with zeros as most readers need."""
    sides = parity_checks.members(matrix.T), parity_checks.members(matrix)
    widest = [max(map(len, side)) for side in sides]
    lines = [[len(side) for side in sides], widest, *([*map(len, side)] for side in sides)]
    for side, width in zip(sides, widest, strict=True):
        lines += [[i + 1 for i in ones] + [0] * (width - len(ones)) for ones in side]
    return "".join(" ".join(map(str, line)) + "\n" for line in lines)
