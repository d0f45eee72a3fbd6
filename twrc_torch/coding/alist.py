"""MacKay's alist format for parity-check matrices, with or without its padding of zeros."""

from collections.abc import Iterable, Iterator

import numpy as np

from twrc_torch.coding.matrix_text import check_size_at
from twrc_torch.coding.parity_checks import MAX_EDGES, Matrix, from_ones, members
from twrc_torch.formats.text_tables import Lines


def alist_text(matrix: Matrix) -> str:
    """Padded, as most readers need."""
    sides = members(matrix.T), members(matrix)
    widest = [max(map(len, side)) for side in sides]
    lines = [[len(side) for side in sides], widest, *([*map(len, side)] for side in sides)]
    for side, width in zip(sides, widest, strict=True):
        lines += [[i + 1 for i in ones] + [0] * (width - len(ones)) for ones in side]
    return "".join(" ".join(map(str, line)) + "\n" for line in lines)


def read_alist(lines: Lines) -> Matrix:
    """Columns first, as MacKay has it. A file with the rows first gives the transpose."""
    bits, checks = lines.take("the numbers of columns and of rows", 2)
    check_size_at(lines, checks, bits)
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
    return from_ones(rows, [i - 1 for row in expected for i in row], (checks, bits))


def _weights(lines: Lines, kind: str, count: int, most: int) -> list[int]:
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
