"""What the package is working on, so that a command which has long been silent can say so."""

import contextlib
import dataclasses
from collections.abc import Iterator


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
