"""The proof that a folder's results are this link's."""

import functools
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from twrc_torch.evaluation.held_numbers import Holdings, Record
from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.probe import StoredProbe, difference, probe
from twrc_torch.reporting import run_folder

_PROBES = "probes.json"


class Witness:
    """Keeps a probe of the link with each stored point, and compares them before a run resumes.

    Args:
        needed: whether any part came as an object or as code. Options say all about the others.
        n0_at: the noise density of a point.
        reproduces: for points that were stored without a probe. It gets a folder and the points
            that have one, measures one of the others again, and says whether the two agree.
    """

    def __init__(
        self,
        link: Link,
        needed: bool,
        n0_at: Callable[[float], float],
        reproduces: Callable[[Path, Collection[float]], bool],
    ) -> None:
        self.link, self.needed = link, needed
        self._probe = functools.cache(lambda point: probe(link, n0_at(point)))
        self._stored: dict[float, StoredProbe] | None = None
        self._is_saved, self._at_start = True, Holdings(link) if needed else None
        self._moved_before: dict[tuple[float, str], list[Record]] = {}
        self._reproduces = functools.cache(reproduces)

    def objection(self, folder: Path) -> str | None:
        stored = _read(folder)
        for point, then in stored.items():
            now = self._probe(point)
            try:
                if found := difference(self.link, then, now) or self._moved_elsewhere(then):
                    return found
            except (KeyError, TypeError, ValueError, AttributeError):
                raise ValueError(f"{folder / _PROBES} is damaged") from None
        if self.needed and not self._reproduces(folder, frozenset(stored)):
            return "its stored results are not what these parts give"
        return None

    def _moved_elsewhere(self, stored: StoredProbe) -> str | None:
        """A number that moved in a run must be as that run found it, or as it left it."""
        for path, records in stored.get("moved", {}).items():
            held = self._at_start.get(path) if self._at_start else None
            if held and not any(map(held.matches, records)):
                return f"{path} has changed"
        return None

    def observe(self, folder: Path | None, points: Iterable[float]) -> None:
        """Probes the link at those of the points that have no probe yet."""
        if folder is None:
            return
        if self._stored is None:
            self._stored = _read(folder)
        if self.needed or self._stored:
            for point in sorted(set(points) - self._stored.keys()):
                self._stored[point], self._is_saved = self._probe(point).stored(), False

    def record(self, folder: Path | None, points: Iterable[float]) -> None:
        """To be called before the results of those points are stored."""
        self.observe(folder, points)
        self._note_moves()
        if folder is not None and not self._is_saved:
            run_folder.write_json(folder / _PROBES, {"points": self._stored}, indent=None)
            self._is_saved = True

    def _note_moves(self) -> None:
        """A callback may edit a number, and a counter of rare events may move in no probe."""
        if not (self._stored and self._at_start):
            return
        now = Holdings(self.link)
        changed = self._at_start.changed_in(now)
        for point, stored in self._stored.items():
            held, moved = stored.get("held", {}), stored.get("moved", {})
            for path in sorted(changed & held.keys() | moved.keys()):
                held.pop(path, None)
                records = [*self._moved_before.setdefault((point, path), moved.get(path, []))]
                for end in (self._at_start.get(path), now.get(path)):
                    if end and end.record not in records:
                        records.append(end.record)
                if records != moved.get(path):
                    stored.setdefault("moved", {})[path], self._is_saved = records, False


def _read(folder: Path) -> dict[float, StoredProbe]:
    return run_folder.read_points(folder / _PROBES)
