"""What the package is working on, so that a command which has long been silent can say so.

Of the processes of one job only the first speaks, so this module also knows which that is.
`holding` is here because modules that must load without torch use it.
"""

import contextlib
import dataclasses
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

_Value = TypeVar("_Value")
FIRST_SILENCE, _LONGEST_SILENCE = 5.0, 600.0  # seconds; each line doubles the wait for the next
_beating = threading.Lock()
_last_output = 0.0
_in_place: Callable[[str], None] | None = None


@dataclasses.dataclass(eq=False)
class _Activity:
    """A piece of work, whose `progress` is updated as it goes on."""

    what: str
    progress: str = ""


_under_way: list[_Activity] = []


@contextlib.contextmanager
def holding(variable: ContextVar[_Value], value: _Value) -> Iterator[None]:
    """The variable has that value within the block, and its earlier one afterwards."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def doing(what: str) -> Iterator[None]:
    """Names the work of a block or a function, in words such as "reading code.alist"."""
    _under_way.append(activity := _Activity(what))
    try:
        yield
    finally:
        _under_way.remove(activity)


def note_progress(progress: str) -> None:
    """Says how far the innermost activity has come."""
    for activity in _under_way[-1:]:
        activity.progress = progress


def process_count() -> int:
    """How many processes the job has, if torchrun or the launcher of `train` started it."""
    return int(os.environ.get("WORLD_SIZE") or 1)


def rank() -> int:
    """This process's number within the job. The launcher of `train` sets only LOCAL_RANK."""
    is_alone = process_count() <= 1  # a job array may set RANK by itself
    return 0 if is_alone else int(os.environ.get("RANK") or os.environ.get("LOCAL_RANK") or 0)


def is_first_process() -> bool:
    return rank() == 0


def note_output(in_place: Callable[[str], None] | None = None) -> None:
    """Notes that the user has just been shown something.

    If a long silence follows, the heartbeat gives its line to `in_place` and does not print it.
    """
    global _last_output, _in_place
    _last_output, _in_place = time.monotonic(), in_place


@contextlib.contextmanager
def heartbeat(what: str, shown: bool = True) -> Iterator[None]:
    """Prints the innermost activity, or else `what`, whenever the block has long been silent."""
    with doing(what), contextlib.ExitStack() as stack:
        if shown and is_first_process() and _beating.acquire(blocking=False):
            stack.callback(_beating.release)
            note_output()
            ended = threading.Event()
            thread = threading.Thread(target=_beat, args=(ended,), daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(ended.set)
        yield


def _beat(ended: threading.Event) -> None:
    """Runs in a thread of its own until the heartbeat has ended."""
    since, due = _last_output, FIRST_SILENCE
    while not ended.wait(FIRST_SILENCE / 20):
        if since != _last_output:
            since, due = _last_output, FIRST_SILENCE
        if (silence := time.monotonic() - since) >= due:
            innermost = _under_way[-1]  # the heartbeat's own activity outlasts this thread
            what = ": ".join(filter(None, (innermost.what, innermost.progress)))
            show = _in_place or functools.partial(print, flush=True)
            with contextlib.suppress(OSError, ValueError):  # nobody is reading
                show(f"... {what} ({silence:.0f} s)")
            due += min(due, _LONGEST_SILENCE)
