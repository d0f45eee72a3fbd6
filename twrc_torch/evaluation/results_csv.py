"""Reads a sweep's results.csv back, also after a spreadsheet has saved it."""

import csv
import math
from pathlib import Path
from typing import Any

from twrc_torch._files import decode_text
from twrc_torch.evaluation.results import Results
from twrc_torch.evaluation.statistics import Counts

_MAX_BYTES = 2**28
_COUNTS = ("bits_per_frame", "frames", "frame_errors", "bit_errors", "squared_bit_errors")


def results_in(path: Path) -> Results:
    """Its title is the file's name."""
    if (size := path.stat().st_size) > _MAX_BYTES:
        raise ValueError(f"{path} may hold at most {_MAX_BYTES} bytes, got {size}")
    lines = decode_text(path.read_bytes()).splitlines()
    header = next((i for i, line in enumerate(lines) if "ebn0_db" in line.lower()), 0)
    lines = [line for line in lines[header:] if line.strip(" \t,;`")] or [""]
    table = csv.reader(lines, delimiter=max(",;\t", key=lines[0].count))
    by_point: dict[float, dict[Any, Counts]] = {}
    try:
        names = [name.strip().lower() for name in next(table)]
        for cells in table:
            row = {name: cell.strip() for name, cell in zip(names, cells, strict=False)}
            curve = row["scheme"] if "scheme" in row else _whole(row["iteration"])
            counts = by_point.setdefault(_number(row["ebn0_db"]), {})
            if curve in counts:
                raise ValueError("it holds more than one sweep")
            new = counts[curve] = Counts(*(_whole(row[name]) for name in _COUNTS))
            sent = new.bits * new.frames
            if not sent or new.frame_errors > new.frames or new.bit_errors > sent:
                raise ValueError("it must count some bits, and no more errors than were sent")
        curves = list(next(iter(by_point.values()), ()))
        points = {ebn0: [counts[x] for x in curves] for ebn0, counts in by_point.items()}
    except (KeyError, ValueError, OverflowError, csv.Error) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path}, row {table.line_num}, is no results.csv: {fault}") from None
    if not points:
        raise ValueError(f"{path} is no results.csv: it has no rows")
    return Results(path.stem, "", curves, points)


def _number(cell: str) -> float:
    if not math.isfinite(value := float(cell.replace(",", "."))):
        raise ValueError(f"its numbers must be finite, got {cell!r}")
    return value


def _whole(cell: str) -> int:
    if (value := _number(cell)) < 0 or value % 1 or cell[-4:-3] in (",", "."):
        raise ValueError(f"a count must be a whole number with no separators, got {cell!r}")
    return int(value)
