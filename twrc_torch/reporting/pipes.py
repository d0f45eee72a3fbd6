"""Lets a run go on when the reader of its output has gone, as after `| head`."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO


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
    """For all that is printed, by a user's own parts too."""
    with contextlib.ExitStack() as stack:
        redirects = {"stdout": contextlib.redirect_stdout, "stderr": contextlib.redirect_stderr}
        for name, redirect in redirects.items():
            if stream := getattr(sys, name):
                stack.callback(stack.enter_context(redirect(Surviving(stream))).flush)
        yield
