"""What every experiment goes through: it claims a folder, shows its progress, and stores results.

In TensorBoard, curves are pictures and counts are text.
As scalars they would be smoothed, against integer steps.

with Running(claim, out, save) as run:
    run.watch(title, table, figures, store)
    for each step:
        run.report(progress, done)
"""

import contextlib
import functools
import itertools
import time
from collections.abc import Callable, Collection, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from twrc_torch._activity import doing, note_progress
from twrc_torch._checks import holding
from twrc_torch.experiments import cluster
from twrc_torch.experiments.display import Display
from twrc_torch.link.description import Description
from twrc_torch.link.fields import Options, current_call
from twrc_torch.link.identity import Witness
from twrc_torch.storage import run_folder
from twrc_torch.storage.run_folder import Claim

if TYPE_CHECKING:
    from matplotlib.figure import Figure
Figures = dict[str, "Figure"]
_FIRST_PICTURE = 0.5  # seconds
_is_within_run = ContextVar("is_within_run", default=False)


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

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        """Times one go of the job, and sets when the next is due."""
        began = time.monotonic()
        yield
        ended = time.monotonic()
        for_age = min((ended - self._born) / 20, self._slowest)
        self._next = ended + max((ended - began) / self._share, for_age, self._shortest)


class LiveBoard:
    """A run's TensorBoard log, which replaces any earlier one. With no folder it does nothing.

    A run within another, such as a sweep of a grid, only saves its figures: the outer log shows it.

    Args:
        table, figures: give the results so far.
    """

    def __init__(
        self,
        folder: Path | None,
        title: str,
        table: Callable[[], str],
        figures: Callable[[], Figures],
    ) -> None:
        self._folder, self._title, self._table, self._figures = folder, title, table, figures
        self._writing, self._drawing = Pace(0.002), Pace(0.012, _FIRST_PICTURE)
        self._step, self._logs = -1, folder is not None and not _is_within_run.get()
        if folder is not None and self._logs:
            # Imported here so that `import twrc_torch` loads no plotting library.
            from twrc_torch.experiments.boards import Board

            self.board = Board(folder / "tensorboard")

    def refresh(self, progress: str, done: int) -> None:
        """Logs what is due. `done` counts the work so far, such as frames, and is the step."""
        note_progress(progress.removeprefix("running: "))
        if not self._logs:
            return
        if self._writing.is_due:
            with self._writing.timed():
                self._write(progress, done, {})
        if self._drawing.is_due:
            from twrc_torch import drawing

            with self._drawing.timed(), drawing.default_style():
                figures = self._figures()
                for figure in figures.values():
                    drawing.add_note(figure, progress)
                self._write(progress, done, {n: drawing.as_card(x) for n, x in figures.items()})

    def finish(self, progress: str, done: int, *more_formats: str) -> None:
        """Logs the final results, and saves the figures in the folder."""
        if self._folder is None:
            return
        from twrc_torch import drawing

        with doing("drawing the figures"), drawing.default_style():
            figures = self._figures()
            for name, suffix in itertools.product(figures, (".png", *more_formats)):
                drawing.save_figure(figures[name], self._folder / f"{name}{suffix}")
            if self._logs:
                self._write(progress, done, {n: drawing.as_card(x) for n, x in figures.items()})

    def _write(self, progress: str, done: int, pictures: dict[str, bytes]) -> None:
        self._step = max(done, self._step + 1)  # a browser fetches a picture once for each step
        self.board.text("results", f"{self._title}\n{progress}\n\n{self._table()}", self._step)
        for name, png in pictures.items():
            self.board.picture(f"curves/{name}", png, self._step)
        self.board.flush()


class Running:
    """A run, while it lasts. It has a folder if `out` names one, or if it is told to `save`.

    Attributes:
        folder: the same for all processes of a job.
        target: that folder for the one process that writes to it, and None for the others.
        ending: how the run is said to have ended, unless an exception ends it.
    """

    def __init__(
        self, claim: Claim, out: str | None, save: bool, witness: Witness | None = None
    ) -> None:
        self._stack, self.ending = contextlib.ExitStack(), "finished"
        self._is_watched = False
        if witness:
            claim = claim._replace(objection=functools.cache(witness.objection))

        def enter() -> Path:
            folder = run_folder.folder_for(claim, out)
            with contextlib.ExitStack() as stack:
                stack.enter_context(run_folder.claimed(folder, claim, current_call.get()))
                if witness:
                    witness.record(folder)
                self._stack = stack.pop_all()
            return folder

        self.folder = cluster.from_leader(enter) if save or out is not None else None
        self.target = self.folder if cluster.is_leader() else None

    @classmethod
    def on(
        cls,
        description: Description,
        witness: Witness,
        claim: Claim,
        plan: Options,
        save: bool,
        display: Display,
    ) -> Self:
        """A run that measures the link of the `witness`. `plan` has the command's own options."""
        dimensions = witness.link.dimensions
        options = claim.details.get("options") or description.options
        details = {
            **claim.details,
            "options": options,
            "sweep": vars(plan),
            "parts": description.parts,
        }
        details["bits_per_dimension"] = description.bits_per_dimension(dimensions)
        run = cls(claim._replace(details=details), description.run.out, save, witness)
        display.say(description.summary(dimensions, claim.title))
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
        """Starts the log. `table` and `figures` give the results so far, and `store` writes them.

        Figures are saved as PNG, and in any further `formats`.

        A run that resumes gives its `points`, a collection that grows as it works. Its results are
        stored as it goes, and when it is interrupted. Any other run stores only finished results.
        """
        self.board, self._done = LiveBoard(self.target, title, table, figures), 0
        self._points, self._store, self._formats = points, store, formats
        # Every second, unless that is over 2% of the time. So saving is linear in the work.
        self._saving = Pace(0.02, shortest_pause=1.0, slowest_pause=1.0)
        self._is_watched = True
        self._stack.enter_context(holding(_is_within_run, True))
        self.board.refresh("starting", 0)

    def report(self, progress: str, done: int) -> None:
        """Logs the progress, and saves if that is due. `done` counts work, such as frames."""
        self._done = done
        if self._points and self._saving.is_due:
            with self._saving.timed():
                self._save()
        self.board.refresh(f"running: {progress}", done)

    def _save(self) -> None:
        if self.target and (self._points or self._points is None):
            self._store(self.target)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        with self._stack:
            if self._is_watched and (error is None or self._points is not None):
                try:
                    self._save()
                finally:
                    ending = "interrupted" if error else self.ending
                    self.board.finish(ending, self._done, *self._formats)
