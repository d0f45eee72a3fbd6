"""Reads a sweep's results.csv back, also after a spreadsheet has sorted and saved it."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

from twrc_torch._allowed import MAX_ITERATIONS, SCHEME_NAMES
from twrc_torch.experiments.results import Results, label_of
from twrc_torch.experiments.statistics import Counts
from twrc_torch.storage import run_folder
from twrc_torch.storage.files import read_text

_MAX_BYTES, _MAX_COUNT = 2**28, 10**24
_LOAD = "bits_per_dimension"
_OF_A_RUN = ("counts.json", "config.json")
_COUNTS = ("bits_per_frame", "frames", "frame_errors", "bit_errors", "squared_bit_errors")


class _Row:
    """The cells of one row, by their column. Errors name both."""

    def __init__(self, path: Path, number: int, cells: dict[str, str]) -> None:
        self.path, self.number, self.cells = path, number, cells

    def error(self, column: str, allowed: str) -> ValueError:
        got = self.cells.get(column, "")[:40]
        return ValueError(
            f"{self.path}, row {self.number}, column {column}: it must be {allowed}; got {got!r}"
        )

    def decimal(self, column: str, allowed: str) -> Decimal:
        cell = self.cells.get(column, "").replace(",", ".").replace("\N{MINUS SIGN}", "-")
        if not re.fullmatch(r"[-+]?(\d{1,40}\.?\d{0,40}|\.\d{1,40})([eE][-+]?\d{1,2})?", cell):
            raise self.error(column, allowed)
        return Decimal(cell)

    def count(self, column: str, low: int, high: int) -> int:
        allowed = f"a whole number from {low} to {high}, with no separators"
        value = self.decimal(column, allowed)
        has_separator = re.search(r"[.,]\d{3}$", self.cells[column])
        if not low <= value <= high or value != int(value) or has_separator:
            raise self.error(column, allowed)
        return int(value)

    def counts(self) -> Counts:
        bits, frames = (self.count(column, 1, _MAX_COUNT) for column in _COUNTS[:2])
        wrong_frames = self.count("frame_errors", 0, frames)
        wrong_bits = self.count("bit_errors", wrong_frames, wrong_frames * bits)
        squares = self.count("squared_bit_errors", wrong_bits, wrong_bits * bits)
        return Counts(bits, frames, wrong_frames, wrong_bits, squares)

    def curve(self, column: str) -> int | str:
        if column == "iteration":
            return self.count(column, 1, MAX_ITERATIONS)
        if not self.cells.get(column):
            raise self.error(column, "the name of a scheme")
        return self.cells[column]


def results_in(path: Path, varied: Sequence[str] = (), named: Sequence[str] = ()) -> list[Results]:
    """The sweep, or one for each combination in the `varied` columns of a grid's table.

    The order of its rows and columns does not matter.
    """
    names, rows = _table(path)
    column = "scheme" if "scheme" in names else "iteration"
    for name in ("ebn0_db", column, *_COUNTS, *varied):
        if names.count(name) != 1:
            fault = "has twice" if name in names else "lacks"
            raise ValueError(f"{path} is no results.csv: its header {fault} the column {name}")
    sweeps: dict[str, list[_Row]] = {}
    for row in rows:
        sweeps.setdefault(_label_of(row, varied, named) or path.stem, []).append(row)
    if not sweeps:
        raise ValueError(f"{path} is no results.csv: it has no rows")
    return [_sweep_of(title, own, column, path) for title, own in sweeps.items()]


def _label_of(row: _Row, varied: Sequence[str], named: Sequence[str]) -> str:
    key = [run_folder.unquoted(row.cells.get(name, "")) or None for name in varied]
    return label_of(varied, key, named)


def _sweep_of(title: str, rows: list[_Row], column: str, path: Path) -> Results:
    """The results in the rows of one sweep. `column` is the one that names the curves."""
    found: dict[tuple[float, int | str], tuple[int, Counts]] = {}
    for row in rows:
        key = float(row.decimal("ebn0_db", "a number")), row.curve(column)
        if key in found:
            raise ValueError(
                f"{path}, rows {found[key][0]} and {row.number}, columns ebn0_db and {column}: "
                f"both are {key[0]:g} and {key[1]}, so it holds more than one sweep"
            )
        found[key] = row.number, row.counts()
    curves = sorted({curve for _, curve in found}, key=_place_of)
    points: dict[float, list[Counts]] = {ebn0: [] for ebn0 in sorted({x for x, _ in found})}
    for ebn0, counts in points.items():
        for curve in curves:
            if (ebn0, curve) not in found:
                raise ValueError(f"{path} lacks the row with ebn0_db {ebn0:g} and {column} {curve}")
            counts.append(found[ebn0, curve][1])
    results = Results(title, "", curves, points)
    if all(row.cells.get("esn0_db") for row in rows):
        esn0, ebn0_db = (rows[0].decimal(name, "a number") for name in ("esn0_db", "ebn0_db"))
        results.esn0_shift = float(esn0 - ebn0_db)
    return results


def sweeps_at(path: Path) -> list[Results]:
    """The sweeps in the folder of a sweep or a grid, given it or a file in it; or in a table."""
    is_table = path.is_file() and path.suffix.lower() in (".csv", ".tsv", ".txt")
    is_of_a_run = path.name in _OF_A_RUN or path.suffix in (".png", ".pdf")
    if path.is_file() and not (is_table or is_of_a_run):
        raise ValueError(f"{path} must be the folder of a sweep, or its results as CSV")
    folder = path.parent if path.is_file() else path
    if (folder / "comparison.csv").exists() and (path.stem == "results" or not is_table):
        config = run_folder.read_json(folder / "config.json", "identity")
        varied, named = config["identity"]["varied"], config.get("named", ())
        sweeps = results_in(folder / "results.csv", varied, named)
        loads = {
            _label_of(row, varied, named): float(row.decimal(_LOAD, "a number"))
            for row in _table(folder / "comparison.csv")[1]
            if row.cells.get(_LOAD)
        }
        return [replace(x, bits_per_dimension=loads.get(x.title)) for x in sweeps]
    if not is_table:
        return [Results.load(folder)]
    (table,) = results_in(path)
    run = Results.load(folder) if (folder / "counts.json").exists() else table
    return [run if run.points == table.points else table]  # a run has a better title


def _place_of(curve: int | str) -> tuple[float, str]:
    """The order in which a sweep lists its curves."""
    if isinstance(curve, int):
        return curve, ""
    return SCHEME_NAMES.index(curve) if curve in SCHEME_NAMES else -math.inf, curve


def _table(path: Path) -> tuple[list[str], Iterator[_Row]]:
    """The columns' names and the rows. The header may be anywhere, and below a title."""
    lines = re.split(r"\r\n?|\n", read_text(path, _MAX_BYTES))
    headers = [i for i, line in enumerate(lines) if "ebn0_db" in line.lower()]
    if not headers:
        raise ValueError(f"{path} is no results.csv: it lacks a header with the column ebn0_db")
    first = max(headers, key=lambda i: "squared_bit_errors" in lines[i].lower())
    delimiter = max(",;\t", key=lines[first].count)

    def cells_of(index: int) -> list[str]:
        try:
            return [x.strip() for x in next(csv.reader([lines[index]], delimiter=delimiter), [])]
        except csv.Error as error:
            raise ValueError(f"{path}, row {index + 1}, is no row of a table: {error}") from None

    names = [name.lower() for name in cells_of(first)]

    def rows() -> Iterator[_Row]:
        for index, line in enumerate(lines):
            if line.strip(" \t,;`\x1a") and line != lines[first]:
                cells = cells_of(index)
                if index > first or sum(x[:1].isdigit() for x in cells) >= len(_COUNTS):
                    yield _Row(path, index + 1, dict(zip(names, cells, strict=False)))

    return names, rows()
