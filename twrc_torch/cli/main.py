"""The entry point: picks a command, and turns errors into one line."""

import errno
import importlib.metadata
import sys
import warnings
from collections.abc import Sequence

from twrc_torch.cli.arguments import parse
from twrc_torch.cli.commands import COMMANDS
from twrc_torch.cli.terminal import Terminated, sigterm_interrupts, spell_out_what_cannot_be_shown
from twrc_torch.options.fields import refuse_unknown
from twrc_torch.options.user_code import place_of

_HALF_MESSAGE = 220  # characters


def main(arguments: Sequence[str] | None = None) -> int:
    spell_out_what_cannot_be_shown()
    words = list(sys.argv[1:] if arguments is None else arguments)
    if not words or words[0] in ("-h", "--help"):
        print(_overview())
        return 0
    if words[0] == "--version":
        print(f"twrc-torch {importlib.metadata.version('twrc-torch')}")
        return 0
    try:
        refuse_unknown(words[:1], COMMANDS, "command")
        command = COMMANDS[words[0]]
        options, positional = parse(command, words[1:])
        with warnings.catch_warnings(), sigterm_interrupts():
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            status = command.run(options, *positional)
    except Exception as error:
        if place := place_of(error):
            _complain("error", f"{place}: {type(error).__name__}: {error}")
        elif isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            _complain("error", f"{error.strerror}; make room, and give the command again to go on")
        elif isinstance(error, OSError) and error.filename:
            _complain("error", f"{error.filename}: {error.strerror}")
        elif isinstance(error, ValueError | MemoryError | OSError):
            _complain("error", error)
        else:
            raise
        return 2
    except KeyboardInterrupt as stop:
        kind, status = ("terminated", 143) if isinstance(stop, Terminated) else ("interrupted", 130)
        _complain(kind, "a sweep or a training run resumes when the command is given again")
    return status if isinstance(status, int) else 0


def _complain(kind: str, message: object) -> None:
    """A long message loses its middle, where the value that it quotes is."""
    words = " ".join(str(message).splitlines())
    if len(words) > 2 * _HALF_MESSAGE:
        words = f"{words[:_HALF_MESSAGE]} ... {words[-_HALF_MESSAGE:]}"
    print(f"twrc: {kind}: {words}", file=sys.stderr)


def _overview() -> str:
    lines = [f"  {name:<10}{command.summary}" for name, command in COMMANDS.items()]
    return "\n".join(
        [
            "usage: twrc COMMAND [options]\n",
            "Receivers for the noncoherent two-way relay channel.\n",
            *lines,
            "\n`twrc COMMAND --help` lists a command's options.",
        ]
    )
