"""Parity-check matrices in text: written out in full, quasi-cyclic, or in MatrixMarket's format."""

import io
import re

import numpy as np
import scipy.io

from twrc_torch.coding.parity_checks import (
    MAX_EDGES,
    Matrix,
    as_parity_checks,
    check_size,
    from_ones,
)
from twrc_torch.formats.text_tables import Lines, Table

_ZERO_OR_ONE = re.compile(r"\+?([01])(\.0*)?([eE][-+]?0+)?")


def check_size_at(lines: Lines, checks: int, bits: int) -> None:
    try:
        check_size(checks, bits)
    except ValueError as error:
        raise lines.error(str(error)) from None


def is_binary(words: list[str]) -> bool:
    return all(map(_ZERO_OR_ONE.fullmatch, set(words)))


def read_matrix_market(name: str, text: str) -> Matrix:
    """As a list of the ones, with or without their values, or written out column by column."""
    lines = Lines(name, text)
    is_sparse = "coordinate" in text.lower().partition("\n")[0]
    rows, columns, *listed = lines.take("the sizes", 3 if is_sparse else 2)
    check_size_at(lines, *sorted([rows, columns]))
    try:
        if (listed[0] if listed else rows * columns // 2) > len(text):
            raise ValueError("it has fewer entries than it states")
        as_reals = text.replace("integer", "real", 1)  # or SciPy would round 0.5 down
        return as_parity_checks(scipy.io.mmread(io.BytesIO(as_reals.encode())))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{name}: {error}") from None


def read_dense(lines: Table) -> Matrix:
    """A line for each row, with or without anything between its zeros and ones."""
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
        check_size_at(lines, len(rows), width)
        if (ones := ones + len(rows[-1])) > MAX_EDGES:
            raise lines.error(f"a parity-check matrix may have at most {MAX_EDGES} ones")
    if not ones:
        raise lines.error("the file must hold a parity-check matrix, but has no ones")
    of_rows = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
    return from_ones(of_rows, np.concatenate(rows), (len(rows), width))


def read_quasi_cyclic(lines: Lines) -> tuple[Matrix, np.ndarray]:
    """The matrix, and the bits that the file marks as punctured.

    The first line has the table's columns and rows, and the size Z of a block. An entry s stands
    for the identity with its ones moved s places to the right, and -1 for zeros. A last line may
    have a 1 for each column of blocks that is sent, and a 0 for each that is not.
    """
    columns, rows, size = lines.take("the columns, the rows and the size of a block", 3, least=1)
    check_size_at(lines, *sorted([rows * size, columns * size]))
    table = [lines.take("the shifts of row 1", least=-1)]
    if len(table[0]) == rows:  # some writers state the rows first
        columns, rows = rows, columns
    if len(table[0]) != columns:
        raise lines.error(f"the shifts of row 1 must be {columns} numbers, got {len(table[0])}")
    table += [lines.take(f"the shifts of row {i}", columns, least=-1) for i in range(2, rows + 1)]
    check_size_at(lines, rows * size, columns * size)
    shifts, within = np.array(table), np.arange(size)
    row, column = np.nonzero(shifts >= 0)
    if not 1 <= len(row) * size <= MAX_EDGES:
        raise lines.error(f"the matrix must have 1 to {MAX_EDGES} ones, got {len(row) * size}")
    checks = row[:, None] * size + within
    bits = column[:, None] * size + (within + shifts[row, column][:, None]) % size

    sent = lines.words() or ["1"] * columns
    if len(sent) != columns or set(sent) - {"0", "1"} or lines.words():
        raise lines.error(f"only a puncturing pattern of {columns} zeros and ones may follow")
    matrix = from_ones(checks.ravel(), bits.ravel(), (rows * size, columns * size))
    return matrix, np.flatnonzero(np.repeat([word == "0" for word in sent], size))
