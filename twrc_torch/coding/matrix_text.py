"""Parity-check matrices in text: written out in full, or quasi-cyclic as AFF3CT has them."""

import re

import numpy as np

from twrc_torch.coding.parity_checks import MAX_EDGES, Matrix, check_size, from_ones

_SEPARATORS = str.maketrans(dict.fromkeys(',;[]"', " "))
_ZERO_OR_ONE = re.compile(r"\+?([01])(\.0*)?([eE][-+]?0+)?")


class Lines:
    """Hands out the lines that are not blank or comments, and names the last one in errors."""

    def __init__(self, name: str, text: str) -> None:
        self._name, self._number = name, 0
        lines = (re.split("[#%]", line, maxsplit=1)[0] for line in text.rstrip("\x1a").splitlines())
        words = (line.translate(_SEPARATORS).split() for line in lines)
        self._lines = ((number, line) for number, line in enumerate(words, start=1) if line)

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self._name}, line {max(self._number, 1)}: {message}")

    def words(self) -> list[str]:
        """Those of the next line; none at the end."""
        self._number, words = next(self._lines, (self._number, []))
        return words

    def take(self, what: str, count: int | None = None, least: int = 0) -> list[int]:
        if not (words := self.words()):
            raise self.error(f"the file ends here, before {what}")
        for word in words:
            digits = word.removeprefix("-")
            if not (digits.isascii() and digits.isdigit() and len(word) < 10) or int(word) < least:
                raise self.error(f"{what} must be whole numbers from {least}, got {word[:20]!r}")
        if count not in (None, len(words)):
            raise self.error(f"{what} must be {count} numbers, got {len(words)}")
        return [int(word) for word in words]

    def check_size(self, checks: int, bits: int) -> None:
        try:
            check_size(checks, bits)
        except ValueError as error:
            raise self.error(str(error)) from None


def is_binary(words: list[str]) -> bool:
    return all(map(_ZERO_OR_ONE.fullmatch, set(words)))


def one_row_a_line(text: str) -> str:
    """Matlab's and Python's notation may have several rows on a line, or wrap a row."""
    text = re.sub("[#%].*", "", text)
    if re.search(r"\[\s*\[", text):
        return " ".join(text.split()).replace("]", "\n")
    has_two_separators = re.search(r"\d[ \t,]+\d", text) or "[" in text
    return re.sub(r";[ \t]*(?=\S)", "\n", text) if has_two_separators else text


def read_dense(lines: Lines) -> Matrix:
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
        lines.check_size(len(rows), width)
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
    lines.check_size(*sorted([rows * size, columns * size]))
    table = [lines.take("the shifts of row 1", least=-1)]
    if len(table[0]) == rows:  # some writers state the rows first
        columns, rows = rows, columns
    if len(table[0]) != columns:
        raise lines.error(f"the shifts of row 1 must be {columns} numbers, got {len(table[0])}")
    table += [lines.take(f"the shifts of row {i}", columns, least=-1) for i in range(2, rows + 1)]
    lines.check_size(rows * size, columns * size)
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
