"""The results table, which fills in live in a terminal and line by line in a log."""

import html
import time
from collections.abc import Sequence

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from twrc_torch.reporting import Row

_COLUMNS = ("Eb/N0", "frames", "frame errs", "bit errs", "FER", "BER", "BER, 95% interval")
_LAYOUT = "{:>6} {:>9} {:>10} {:>9} {:>9} {:>9}  {:<18}"
_HEADER = f"{_LAYOUT.format(*_COLUMNS)} {'time':>6}"


def format_rate(row: Row, metric: str) -> str:
    return f"{row[metric]:.2e}" if row[metric] else f"<{row[f'{metric}_high']:.1e}"


def _cells(row: Row) -> list[str]:
    ebn0, seen = row["ebn0_db"], row["frame_errors"] > 0
    interval = f"{row['ber_low']:.1e} to {row['ber_high']:.1e}" if seen else "no errors"
    decibels = f"{ebn0:.2f}" if round(ebn0, 2) == ebn0 else f"{ebn0:g}"
    counts = [str(row[name]) for name in ("frames", "frame_errors", "bit_errors")]
    return [decibels, *counts, format_rate(row, "fer"), format_rate(row, "ber"), interval]


def format_row(row: Row) -> str:
    return _LAYOUT.format(*_cells(row))


def html_table(caption: str, rows: Sequence[Row]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    lines = [line("th", _COLUMNS), *(line("td", _cells(row)) for row in rows)]
    return f"<table><caption>{html.escape(caption)}</caption>{''.join(lines)}</table>"


class Display:
    """Prints nothing unless `verbose`."""

    def __init__(self, verbose: bool) -> None:
        self.console = Console(quiet=not verbose, markup=False, highlight=False, soft_wrap=True)
        self._live = Live(console=self.console, transient=True) if verbose else None
        self._since = time.monotonic()

    def say(self, line: str) -> None:
        self.console.print(line)

    def __enter__(self) -> "Display":
        self.console.print(_HEADER, style="bold")
        if self._live and self.console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def show(self, row: Row, progress: float, ended: bool) -> None:
        line = f"{format_row(row)} {time.monotonic() - self._since:5.1f}s"
        if self._live:
            bar = ProgressBar(total=1, completed=progress, width=len(_HEADER))
            self._live.update("" if ended else Group(Text(line, style="dim"), bar))
        if ended:
            self.say(line)
            self._since = time.monotonic()
