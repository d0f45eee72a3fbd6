"""What every experiment goes through: it claims a folder, shows its progress, and stores results.

with Running(claim, out, save, display) as run:
    run.watch(table, figures, store)
    for each step:
        run.report(progress, done)
"""

import contextlib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from twrc_torch.evaluation import cluster
from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.stored_run import Witness
from twrc_torch.options.request import Request
from twrc_torch.options.titles import describe_load
from twrc_torch.reporting import run_folder
from twrc_torch.reporting.display import Display
from twrc_torch.reporting.live_board import Figures, LiveBoard
from twrc_torch.reporting.pace import Pace

_PROBED_AT = (10.0,)  # dB, for a run that has no points of its own


class Running:
    """A run, while it lasts. It has a folder if `out` names one, or if it is told to `save`.

    Attributes:
        folder: the same for all processes of a job.
        target: that folder for the one process that writes to it, and None for the others.
        ending: how the run is said to have ended, unless an exception ends it.
    """

    def __init__(
        self,
        claim: run_folder.Claim,
        out: str | None,
        save: bool,
        details: Mapping[str, Any] | None = None,
        witness: Witness | None = None,
    ) -> None:
        self._stack, self._witness, self.ending = contextlib.ExitStack(), witness, "finished"
        self._claim = claim._replace(objection=witness.objection) if witness else claim

        def enter() -> Path:
            folder = run_folder.folder_for(self._claim, out)
            self._stack.enter_context(run_folder.claimed(folder, self._claim, details or {}))
            return folder

        self.folder = cluster.from_leader(enter) if save or out is not None else None
        self.target = self.folder if cluster.is_leader() else None
        self._finish: Callable[[bool], None] = lambda _: None

    @classmethod
    def on(
        cls,
        link: Link,
        request: Request,
        claim: run_folder.Claim,
        save: bool,
        display: Display,
        details: Mapping[str, Any] | None = None,
        n0_at: Callable[[float], float] | None = None,
        reproduces: Callable[[Path, Collection[float]], bool] = lambda *_: True,
        asked: Request | None = None,
    ) -> Self:
        """A run that measures one link. `n0_at` and `reproduces` are those of `Witness`.

        `asked` has the link's code, if that was taken out of the `request`.
        """
        load = (asked or request).bits_per_dimension(link)
        details = {**(details or {}), "bits_per_dimension": load}
        witness = Witness(link, request.has_objects, n0_at or link.noise_density, reproduces)
        run = cls(claim, request.run.out, save, details, witness)
        display.say(f"{claim.title}\n{describe_load(load)}\npath: {request.runtime.describe()}")
        return run

    def watch(
        self,
        title: str,
        table: Callable[[], str],
        figures: Callable[[], Figures],
        store: Callable[[Path], None],
        points: Collection[Any] | None = None,
        formats: tuple[str, ...] = (),
    ) -> None:
        """The three functions give and write the results so far.

        A run that resumes gives its `points`, a collection that grows as it works. Its results are
        stored as it goes, and when it is interrupted. Any other run stores only finished results.
        """
        self.board, self._done = LiveBoard(self.target, title, table, figures), 0
        self._points, self._store, self._saving = points, store, Pace.for_saving()

        def finish(has_failed: bool) -> None:
            if not has_failed or points is not None:
                try:
                    self._save()
                finally:
                    self.board.finish(
                        "interrupted" if has_failed else self.ending, self._done, *formats
                    )

        self._finish = finish
        self.board.refresh("starting", 0)
        if self._witness and points is None:
            self._witness.record(self.target, _PROBED_AT)

    def report(self, progress: str, done: int) -> None:
        """`done` counts the work so far, such as frames."""
        self._done = done
        if self._witness and self._points:
            self._witness.observe(self.target, self._points)
        if self._points and self._saving.is_due:
            with self._saving.timed():
                self._save()
        self.board.refresh(f"running: {progress}", done)

    def _save(self) -> None:
        if self.target and (self._points or self._points is None):
            if self._witness:
                self._witness.record(self.target, self._points or ())
            self._store(self.target)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: object, trace: TracebackType | None) -> None:
        with self._stack:
            self._finish(kind is not None)
