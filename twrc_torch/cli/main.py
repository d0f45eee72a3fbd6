"""The entry point: picks a command, turns errors into one line, and handles signals."""

import codecs
import contextlib
import io
import re
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from twrc_torch import __version__
from twrc_torch._activity import heartbeat
from twrc_torch._allowed import is_out_of_memory
from twrc_torch.cli.commands import COMMANDS, parse
from twrc_torch.experiments.display import surviving_closed_pipes
from twrc_torch.link.fields import recording_call, refuse_unknown
from twrc_torch.link.user_code import place_of
from twrc_torch.storage.files import NO_ROOM

_HALF_MESSAGE = 220  # characters
_SPELLINGS = {"≤": "<=", "≥": ">=", "±": "+/-", "…": "...", "µ": "u", "·": "*", "×": "x", "²": "^2"}


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 2 for an error that the user can mend."""
    spell_out_what_cannot_be_shown()
    with surviving_closed_pipes():
        try:
            return _run(list(sys.argv[1:] if arguments is None else arguments))
        except Exception as error:
            if (explanation := _explained(error)) is None:
                raise
            _complain("error", explanation)
            return 2
        except KeyboardInterrupt as stop:
            is_terminated = isinstance(stop, Terminated)
            advice = "a sweep or a training run resumes when the command is given again"
            _complain("terminated" if is_terminated else "interrupted", advice)
            return 143 if is_terminated else 130


def _run(words: list[str]) -> int:
    if not words or words[0] in ("-h", "--help"):
        print("usage: twrc COMMAND [options]\n")
        print("Receivers for the noncoherent two-way relay channel.\n")
        for name, command in COMMANDS.items():
            print(f"  {name:<10}{command.summary}")
        print("\n`twrc COMMAND --help` lists a command's options.")
        return 0
    if words[0] == "--version":
        print(f"twrc-torch {__version__}")
        return 0
    refuse_unknown(words[:1], COMMANDS, "command")
    command = COMMANDS[words[0]]
    options, positional = parse(command, words[1:])
    with warnings.catch_warnings(), sigterm_interrupts(), heartbeat(f"running twrc {command.name}"):
        warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
        with recording_call(shlex.join(["twrc", *words])):
            status = command.run(options, *positional)
    return status if isinstance(status, int) else 0


def _explained(error: Exception) -> str | None:
    """Explains an error in one line; None for a fault of ours, whose traceback is wanted."""
    if place := place_of(error):
        return f"{place}: {type(error).__name__}: {error}"
    if is_out_of_memory(error):
        # Torch starts with the place in its source.
        cause = re.sub(r"\[enforce fail.*?Allocator: ", "", str(error).partition("\n")[0])
        return f"out of memory; try smaller frames or batches{f' ({cause})' if cause else ''}"
    if isinstance(error, ModuleNotFoundError) and "twrc" not in (error.name or "twrc"):
        return f"this needs the package {error.name}, which is not installed"
    if isinstance(error, OSError) and error.strerror:
        file = f"{error.filename}: " if error.filename else ""
        advice = "; make room, and give the command again" if error.errno in NO_ROOM else ""
        return f"{file}{error.strerror}{advice}"
    return str(error) if isinstance(error, ValueError | OSError) else None


def _complain(kind: str, message: object) -> None:
    """Prints one line. A long message loses its middle, where the value that it quotes is."""
    words = " ".join(str(message).splitlines())
    if len(words) > 2 * _HALF_MESSAGE:
        words = f"{words[:_HALF_MESSAGE]} ... {words[-_HALF_MESSAGE:]}"
    print(f"twrc: {kind}: {words}", file=sys.stderr)


class Terminated(KeyboardInterrupt):
    """SIGTERM, which then leaves the same files as Ctrl-C."""


@contextlib.contextmanager
def sigterm_interrupts() -> Iterator[None]:
    """Has SIGTERM raise `Terminated` within the block, if this is the main thread."""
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
    """Has the output streams write ASCII for characters that their encoding lacks."""
    codecs.register_error("twrc", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="twrc")


def _spelled_out(error: Any) -> tuple[str, int]:
    characters = error.object[error.start : error.end]
    return "".join(_SPELLINGS.get(c, ascii(c)[1:-1]) for c in characters), error.end
