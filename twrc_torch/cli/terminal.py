"""How the command line meets its surroundings: signals, and terminals that lack Unicode."""

import codecs
import contextlib
import io
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_SPELLINGS = {"≤": "<=", "≥": ">=", "±": "+/-", "…": "...", "µ": "u", "·": "*", "×": "x", "²": "^2"}


class Terminated(KeyboardInterrupt):
    """SIGTERM, which then leaves the same files as Ctrl-C."""


@contextlib.contextmanager
def sigterm_interrupts() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def interrupt(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler may send several
        raise Terminated

    before = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


def spell_out_what_cannot_be_shown() -> None:
    codecs.register_error("twrc", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="twrc")


def _spelled_out(error: Any) -> tuple[str, int]:
    characters = error.object[error.start : error.end]
    return "".join(_SPELLINGS.get(c, ascii(c)[1:-1]) for c in characters), error.end
