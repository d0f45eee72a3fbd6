"""The results table, which fills in live in a terminal and line by line in a log."""

import time

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from twrc_torch.evaluation import cluster
from twrc_torch.evaluation.statistics import Counts, Estimate

_HEADER = (
    f"{'Eb/N0':>6} {'frames':>9} {'frame errs':>10} {'bit errs':>9} {'FER':>9} {'BER':>9}"
    f"  {'BER, 95% interval':<18} {'time':>6}"
)


def format_rate(rate: Estimate) -> str:
    return f"{rate.value:.2e}" if rate.value else f"<{rate.high:.1e}"


def format_row(ebn0: float, counts: Counts) -> str:
    ber = counts.ber
    interval = f"{ber.low:.1e} to {ber.high:.1e}" if counts.frame_errors else "no errors"
    decibels = f"{ebn0:.2f}" if round(ebn0, 2) == ebn0 else f"{ebn0:g}"
    return (
        f"{decibels:>6} {counts.frames:>9} {counts.frame_errors:>10} {counts.bit_errors:>9} "
        f"{format_rate(counts.fer):>9} {format_rate(ber):>9}  {interval:<18}"
    )


def format_decibels(estimate: Estimate | None) -> str:
    if estimate is None:
        return "not bracketed by two points with errors"
    return f"{estimate.value:.2f} ± {estimate.margin:.2f} dB"


class Display:
    """Prints nothing unless `verbose`, and under torchrun only in the first process."""

    def __init__(self, verbose: bool) -> None:
        verbose = verbose and cluster.rank() == 0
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

    def show(self, ebn0: float, counts: Counts, progress: float, ended: bool) -> None:
        row = f"{format_row(ebn0, counts)} {time.monotonic() - self._since:5.1f}s"
        if self._live:
            bar = ProgressBar(total=1, completed=progress, width=len(_HEADER))
            self._live.update("" if ended else Group(Text(row, style="dim"), bar))
        if ended:
            self.say(row)
            self._since = time.monotonic()
