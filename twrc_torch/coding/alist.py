"""MacKay's alist format for parity-check matrices, with or without its padding of zeros."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from twrc_torch._files import decode_text
from twrc_torch.coding.parity_checks import MAX_EDGES, Matrix, check_size, from_ones, members

_MAX_BYTES = 2**28


def alist_text(matrix: Matrix) -> str:
    """Padded, as most readers need."""
    sides = members(matrix.T), members(matrix)
    widest = [max(map(len, side)) for side in sides]
    lines = [[len(side) for side in sides], widest, *([*map(len, side)] for side in sides)]
    for side, width in zip(sides, widest, strict=True):
        lines += [[i + 1 for i in ones] + [0] * (width - len(ones)) for ones in side]
    return "".join(" ".join(map(str, line)) + "\n" for line in lines)


def read_alist(path: Path) -> Matrix:
    with path.open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise ValueError(f"{path}: an alist file may hold at most {_MAX_BYTES} bytes")
    try:
        lines = _Lines(path, decode_text(data))
    except UnicodeError:
        raise ValueError(f"{path} is not text in UTF-8 or UTF-16, or is cut short") from None
    bits, checks = lines.take("the numbers of columns and of rows", 2)
    try:
        check_size(checks, bits)
    except ValueError as error:
        raise lines.error(str(error)) from None
    widest = lines.take("the largest weights of a column and of a row", 2)
    column_weights = lines.weights("column", bits, min(widest[0], checks))
    row_weights = lines.weights("row", checks, min(widest[1], bits))
    if sum(column_weights) != sum(row_weights):
        raise lines.error(
            f"the rows' weights add up to {sum(row_weights)}, but the columns' to "
            f"{sum(column_weights)}"
        )

    expected: list[list[int]] = [[] for _ in range(checks)]
    for column, rows in lines.lists("column", column_weights, checks):
        for row in rows:
            expected[row - 1].append(column)
    for row, columns in lines.lists("row", row_weights, bits):
        if odd := set(columns) ^ set(expected[row - 1]):
            raise lines.error(
                f"row {row} and column {min(odd)} disagree about whether they meet in a one"
            )
    lines.finish()
    ones = np.repeat(np.arange(checks), row_weights), [i - 1 for row in expected for i in row]
    return from_ones(*ones, (checks, bits))


class _Lines:
    """Hands out the lines that are not blank or comments, and names the last one in errors."""

    def __init__(self, path: Path, text: str) -> None:
        self._path, self._number, self._may_be_empty = path, 0, 0
        words = (line.partition("#")[0].split() for line in text.rstrip("\x1a").splitlines())
        self._lines = ((number, line) for number, line in enumerate(words, start=1) if line)

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self._path}, line {max(self._number, 1)}: {message}")

    def take(self, what: str, count: int | None = None) -> list[int]:
        self._number, words = next(self._lines, (self._number, []))
        if not words:
            raise self.error(f"the file ends here, before {what}")
        for word in words:
            if not (word.isascii() and word.isdigit() and len(word) < 10):
                raise self.error(f"{what} must be whole numbers from 0, got {word[:20]!r}")
        if count not in (None, len(words)):
            raise self.error(f"{what} must be {count} numbers, got {len(words)}")
        return [int(word) for word in words]

    def weights(self, kind: str, count: int, most: int) -> list[int]:
        weights = self.take(f"the weights of the {kind}s", count)
        if max(weights) > most:
            raise self.error(f"a {kind}'s weight must be at most {most}, got {max(weights)}")
        if not 1 <= sum(weights) <= MAX_EDGES:
            raise self.error(f"the weights must add up to 1 to {MAX_EDGES}, got {sum(weights)}")
        return weights

    def lists(self, kind: str, weights: list[int], size: int) -> Iterator[tuple[int, list[int]]]:
        """Those with no ones are skipped, since without padding their lines are blank."""
        for place, weight in enumerate(weights, start=1):
            if not weight:
                self._may_be_empty += 1
                continue
            what = f"the ones of {kind} {place}"
            while not (ones := [i for i in self.take(what) if i]) and self._may_be_empty:
                self._may_be_empty -= 1
            self._may_be_empty = 0
            if len(set(ones)) != weight or len(ones) != weight:
                raise self.error(
                    f"{kind} {place} has weight {weight}, but lists {len(ones)} places, "
                    f"{len(set(ones))} of them different"
                )
            if max(ones) > size:
                raise self.error(f"{what} must be from 1 to {size}, got {max(ones)}")
            yield place, ones

    def finish(self) -> None:
        for number, words in self._lines:
            if set(words) != {"0"}:
                self._number = number
                raise self.error("the matrix is complete, but the file goes on")
