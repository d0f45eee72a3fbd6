"""Tables and progress, which update in place in a terminal or a notebook, and by line in a log."""

import contextlib
import html
import os
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any, TextIO, cast

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from twrc_torch._activity import is_first_process, note_output, note_progress
from twrc_torch._allowed import Row, snr_in
from twrc_torch.storage.files import readable

_SNR_NAMES = {"ebn0_db": "Eb/N0", "esn0_db": "Es/N0"}
_COLUMNS = ("frames", "frame errs", "bit errs", "FER", "BER", "BER, 95% interval")
_LAYOUT = "{:>6} {:>9} {:>10} {:>9} {:>9} {:>9}  {:<18}"
_BAR_WIDTH = 84
_SECONDS_BETWEEN_UPDATES = 0.2  # in a notebook


def format_rate(row: Row, metric: str) -> str:
    """A row's "ber" or "fer"; with no errors, its upper bound."""
    return f"{row[metric]:.2e}" if row[metric] else f"<{row[f'{metric}_high']:.1e}"


def _cells(row: Row) -> list[str]:
    snr, seen = row[snr_in([row])], row["frame_errors"] > 0
    interval = f"{row['ber_low']:.1e} to {row['ber_high']:.1e}" if seen else "no errors"
    decibels = f"{snr:.2f}" if round(snr, 2) == snr else f"{snr:g}"
    counts = [str(row[name]) for name in ("frames", "frame_errors", "bit_errors")]
    return [decibels, *counts, format_rate(row, "fer"), format_rate(row, "ber"), interval]


def count_lines(rows: Sequence[Row]) -> list[Sequence[str]]:
    """The headings of a table of error counts, and then the cells of each row."""
    return [(_SNR_NAMES[snr_in(rows)], *_COLUMNS), *map(_cells, rows)]


def text_table(rows: Sequence[Row]) -> str:
    """A table of error counts, in columns of fixed width."""
    return "\n".join(_LAYOUT.format(*cells) for cells in count_lines(rows))


def aligned(lines: Sequence[Sequence[str]]) -> str:
    """A table of any cells, with each column as wide as its longest cell."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def html_table(caption: str, lines: Sequence[Sequence[str]]) -> str:
    """A table for a notebook. The first line holds the headings."""

    def row(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    rows = [row("th", lines[0]), *(row("td", line) for line in lines[1:])]
    return f"<table><caption>{html.escape(caption)}</caption>{''.join(rows)}</table>"


class _Terminal:
    """The standard output, which gets a progress bar only if it is a terminal."""

    def __init__(self, quiet: bool) -> None:
        self._console = Console(
            file=cast(TextIO, Surviving()) if sys.stdout else None,
            quiet=quiet,
            markup=False,
            highlight=False,
            soft_wrap=True,
            force_jupyter=False,
        )
        self._live = Live(console=self._console, transient=True)

    def say(self, line: str, style: str | None) -> None:
        self._console.print(line, style=style)
        if not self._console.quiet:
            note_output()

    def progress(self, line: str, share: float) -> None:
        if self._console.is_terminal and not self._console.quiet:
            bar = ProgressBar(total=1, completed=share, width=_BAR_WIDTH)
            self._live.update(Group(Text(line, style="dim"), bar))
            self._live.start()
            note_output()

    def end_progress(self) -> None:
        self._live.stop()


class _Notebook:
    """One output of the cell, which is rewritten."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._handle: Any = None
        self._updated = 0.0

    def say(self, line: str, style: str | None) -> None:
        self._lines.append(line)
        self._show()

    def progress(self, line: str, share: float) -> None:
        if time.monotonic() - self._updated > _SECONDS_BETWEEN_UPDATES:
            self._show(line, f"[{'#' * round(40 * share):<40}] {share:.0%}")

    def end_progress(self) -> None:
        self._show()

    def _show(self, *passing: str) -> None:
        self._rewrite(*passing)
        note_output(self._rewrite)

    def _rewrite(self, *passing: str) -> None:
        """Shows the lines so far, and below them the `passing` ones until the next call."""
        from IPython.display import display

        content = {"text/plain": "\n".join([*self._lines, *passing])}
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)
        self._updated = time.monotonic()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class Display(contextlib.AbstractContextManager["Display"]):
    """Prints only if `verbose`, and in one process. As a context it ends its progress bar."""

    def __init__(self, verbose: bool) -> None:
        verbose = verbose and is_first_process()
        self._screen = _Notebook() if verbose and _in_notebook() else _Terminal(quiet=not verbose)
        self._since = time.monotonic()

    def __exit__(self, *_: object) -> None:
        self._screen.end_progress()

    def say(self, line: str, style: str | None = None) -> None:
        self._screen.say(readable(line), style)

    def progress(self, line: str, share: float) -> None:
        """Shows a passing line, with a bar that is filled to that share."""
        note_progress(" ".join(line.split()))
        self._screen.progress(line, share)

    def begin_counts(self, snr: str) -> None:
        """Prints the headings of a table of error counts, and starts its clock."""
        self.say(f"{_LAYOUT.format(snr, *_COLUMNS)} {'time':>6}", style="bold")
        self._since = time.monotonic()

    def show_counts(self, row: Row, share: float, ended: bool) -> None:
        """Shows a point's row: as progress, or for good once the point has ended."""
        line = f"{_LAYOUT.format(*_cells(row))} {time.monotonic() - self._since:5.1f}s"
        if ended:
            self.progress("", 0)
            self.say(line)
            self._since = time.monotonic()
        else:
            self.progress(line, share)


class Surviving:
    """A stream whose text is dropped once its pipe is closed. By default, the standard output."""

    def __init__(self, stream: TextIO | None = None) -> None:
        self._given = stream

    @property
    def _stream(self) -> TextIO:
        # While a progress bar is shown, rich stands in for the standard output.
        return self._given or getattr(sys.stdout, "rich_proxied_file", sys.stdout)

    def write(self, text: str) -> int:
        with self._dropping():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._dropping():
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextlib.contextmanager
    def _dropping(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            # What is still buffered would fail again when Python exits.
            with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextlib.contextmanager
def surviving_closed_pipes() -> Iterator[None]:
    """Makes both standard streams `Surviving`, for what a user's own parts print too."""
    with contextlib.ExitStack() as stack:
        redirects = {"stdout": contextlib.redirect_stdout, "stderr": contextlib.redirect_stderr}
        for name, redirect in redirects.items():
            if stream := getattr(sys, name):
                stack.callback(stack.enter_context(redirect(Surviving(stream))).flush)
        yield
