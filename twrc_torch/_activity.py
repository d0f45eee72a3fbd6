"""What the package is working on, so that a command which has long been silent can say so."""

import contextlib
import dataclasses
import os
import threading
import time
from collections.abc import Iterator

FIRST_SILENCE, _LONGEST_SILENCE = 5.0, 600.0  # seconds; each line doubles the wait for the next
_beating = threading.Lock()
_last_output = 0.0


@dataclasses.dataclass(eq=False)
class Activity:
    """`progress` may be updated as the work goes on."""

    what: str
    progress: str = ""


_under_way: list[Activity] = []


@contextlib.contextmanager
def doing(what: str) -> Iterator[Activity]:
    """Names the work of a block or a function, in words such as "reading code.alist"."""
    _under_way.append(activity := Activity(what))
    try:
        yield activity
    finally:
        _under_way.remove(activity)


def note_progress(progress: str) -> None:
    """Says how far the innermost activity has come."""
    for activity in _under_way[-1:]:
        activity.progress = progress


def current_activity() -> str | None:
    innermost = _under_way[-1:]  # a copy, since another thread may end it
    return next((": ".join(filter(None, (x.what, x.progress))) for x in innermost), None)


def process_count() -> int:
    """Of the whole job, if torchrun or the launcher of `train` started this one."""
    return int(os.environ.get("WORLD_SIZE") or 1)


def is_first_process() -> bool:
    """Under torchrun, or under the launcher of `train`, which sets only LOCAL_RANK."""
    is_alone = process_count() <= 1  # a job array may set RANK by itself
    return is_alone or int(os.environ.get("RANK") or os.environ.get("LOCAL_RANK") or 0) == 0


def note_output() -> None:
    """The user has just been shown something."""
    global _last_output
    _last_output = time.monotonic()


@contextlib.contextmanager
def heartbeat(what: str, shown: bool = True) -> Iterator[None]:
    """`what` is said where no inner activity has a name. Of several processes, the first speaks."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(doing(what))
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
    since, due = _last_output, FIRST_SILENCE
    while not ended.wait(FIRST_SILENCE / 20):
        if since != _last_output:
            since, due = _last_output, FIRST_SILENCE
        if (silence := time.monotonic() - since) >= due:
            with contextlib.suppress(OSError, ValueError):  # nobody is reading
                print(f"... {current_activity()} ({silence:.0f} s)", flush=True)
            due += min(due, _LONGEST_SILENCE)
