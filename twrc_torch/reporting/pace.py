"""Keeps saving and drawing from slowing the work that they show."""

import contextlib
import time
from collections.abc import Iterator


class Pace:
    """Holds a recurring job to a share of the time.

    Args:
        first_after, shortest_pause: in seconds.
        slowest_pause: the pause grows with the age of the run, up to so many seconds.
    """

    def __init__(
        self,
        share: float,
        first_after: float = 0.0,
        shortest_pause: float = 2.0,
        slowest_pause: float = 300.0,
    ) -> None:
        self._share, self._shortest, self._slowest = share, shortest_pause, slowest_pause
        self._born = time.monotonic()
        self._next = self._born + first_after

    @classmethod
    def for_saving(cls) -> "Pace":
        """Every second, unless that is over 2% of the time. So saving is linear in the work."""
        return cls(0.02, shortest_pause=1.0, slowest_pause=1.0)

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        ended = time.monotonic()
        for_age = min((ended - self._born) / 20, self._slowest)
        self._next = ended + max((ended - began) / self._share, for_age, self._shortest)
