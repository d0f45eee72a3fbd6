"""Says what is going on whenever a command has shown nothing for some seconds."""

import contextlib
import os
import threading
import time
from collections.abc import Iterator

from twrc_torch._activity import current_activity, doing

FIRST_SILENCE, _LONGEST_SILENCE = 5.0, 600.0  # seconds; each line doubles the wait for the next
_beating = threading.Lock()
_last_output = 0.0


def is_first_process() -> bool:
    """Under torchrun, or under the launcher of `train`, which sets only LOCAL_RANK."""
    is_alone = int(os.environ.get("WORLD_SIZE") or 1) <= 1  # a job array may set RANK by itself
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
