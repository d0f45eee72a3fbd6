"""The results table, which fills in live in a terminal and line by line in a log."""

import time

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from twrc_torch.reporting import Row

_HEADER = (
    f"{'Eb/N0':>6} {'frames':>9} {'frame errs':>10} {'bit errs':>9} {'FER':>9} {'BER':>9}"
    f"  {'BER, 95% interval':<18} {'time':>6}"
)


def format_rate(row: Row, metric: str) -> str:
    return f"{row[metric]:.2e}" if row[metric] else f"<{row[f'{metric}_high']:.1e}"


def format_row(row: Row) -> str:
    ebn0, seen = row["ebn0_db"], row["frame_errors"] > 0
    interval = f"{row['ber_low']:.1e} to {row['ber_high']:.1e}" if seen else "no errors"
    decibels = f"{ebn0:.2f}" if round(ebn0, 2) == ebn0 else f"{ebn0:g}"
    return (
        f"{decibels:>6} {row['frames']:>9} {row['frame_errors']:>10} {row['bit_errors']:>9} "
        f"{format_rate(row, 'fer'):>9} {format_rate(row, 'ber'):>9}  {interval:<18}"
    )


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
