"""What every experiment goes through: it claims a folder, shows its progress, and stores results.

In TensorBoard, curves are pictures and counts are text.
As scalars they would be smoothed, against integer steps.

with Running(claim, out, save) as run:
    run.watch(table, figures, store)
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

from twrc_torch._activity import doing, holding, is_first_process, note_progress
from twrc_torch._checks import check_call
from twrc_torch.experiments import cluster
from twrc_torch.experiments.display import Display
from twrc_torch.experiments.results import Results
from twrc_torch.link.description import Description
from twrc_torch.link.fields import Options, current_call
from twrc_torch.link.identity import Witness
from twrc_torch.storage import run_folder
from twrc_torch.storage.run_folder import Claim

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from twrc_torch.experiments.boards import Board
Figures = dict[str, "Figure"]
Callback = Callable[[Results], object]
_FIRST_PICTURE = 0.5  # seconds
_is_within_run = ContextVar("is_within_run", default=False)


class Pace:
    """Holds a recurring job to a share of the time.

    Args:
        first_after: in seconds.
        pauses: the shortest in seconds, and up to how many the pause grows with the age of the run.
    """

    def __init__(
        self, share: float, first_after: float = 0.0, pauses: tuple[float, float] = (2.0, 300.0)
    ) -> None:
        self._share = share
        self._shortest, self._slowest = pauses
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


class Audience(Display):
    """Where a run's results go: to the screen, and perhaps to a folder and to a callback."""

    def __init__(
        self, save: bool = False, verbose: bool = False, callback: Callback | None = None
    ) -> None:
        if callback is not None:
            check_call("callback", callback, "results")
        super().__init__(verbose)
        self.save, self.verbose, self._callback = save, verbose, callback

    def stops(self, results: Results) -> bool:
        """Calls the callback, and returns whether it stops the sweep in any process."""
        return self._callback is not None and any(cluster.gather(bool(self._callback(results))))

    def say_where(self, files: str, folder: Path | None) -> None:
        if folder:
            self.say(f"{files} are in {folder}")


class Running(contextlib.ExitStack):
    """A run, while it lasts. It has a folder if `out` names one, or if it is told to `save`.

    Attributes:
        folder: the same for all processes of a job.
        target: that folder for the one process that writes to it, and None for the others.
        board: its TensorBoard log. A run within another, such as a sweep of a grid, has none: the
            outer log shows it.
        title: what that log calls it.
        ending: how the run is said to have ended, unless an exception ends it.
    """

    def __init__(
        self, claim: Claim, out: str | None, save: bool, witness: Witness | None = None
    ) -> None:
        super().__init__()
        self.title, self.ending = claim.title, "finished"
        self.board: Board | None = None
        if witness:
            claim = claim._replace(objection=functools.cache(witness.objection))

        def enter() -> Path:
            folder = run_folder.folder_for(claim, out)
            with contextlib.ExitStack() as stack:
                stack.enter_context(run_folder.claimed(folder, claim, current_call.get()))
                if witness:
                    witness.record(folder)
                self.push(stack.pop_all())
            return folder

        self.folder = cluster.from_leader(enter) if save or out is not None else None
        self.target = self.folder if is_first_process() else None

    @classmethod
    def on(
        cls, asked: Description, witness: Witness, claim: Claim, plan: Options, audience: Audience
    ) -> Self:
        """A run that measures the link of the `witness`. `plan` has the command's own options."""
        dimensions = witness.link.dimensions
        options = claim.details.get("options") or asked.options
        details = {**claim.details, "options": options, "sweep": vars(plan), "parts": asked.parts}
        details["bits_per_dimension"] = asked.bits_per_dimension(dimensions)
        run = cls(claim._replace(details=details), asked.run.out, audience.save, witness)
        audience.say(asked.summary(dimensions, claim.title))
        return run

    def watch(
        self,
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
        self._table, self._figures, self._store = table, figures, store
        self._points, self._formats, self._done, self._step = points, formats, 0, -1
        # Every second, unless that is over 2% of the time. So saving is linear in the work.
        self._saving = Pace(0.02, pauses=(1.0, 1.0))
        self._open_board()
        self.enter_context(holding(_is_within_run, True))
        self.push(self._end)
        self._refresh("starting")

    def report(self, progress: str, done: int) -> None:
        """Logs the progress, and saves if that is due. `done` counts work, such as frames."""
        self._done = done
        if self.target and self._points and self._saving.is_due:
            with self._saving.timed():
                self._store(self.target)
        self._refresh(f"running: {progress}")

    @property
    def _has_results(self) -> bool:
        return self._points is None or bool(self._points)

    def _open_board(self) -> None:
        self._writing, self._drawing = Pace(0.002), Pace(0.012, _FIRST_PICTURE)
        if self.target and not _is_within_run.get():
            # Imported here so that `import twrc_torch` loads no plotting library.
            from twrc_torch.experiments import boards

            self.board = boards.Board(self.target / "tensorboard")

    def _refresh(self, progress: str) -> None:
        """Logs what is due."""
        note_progress(progress.removeprefix("running: "))
        if self.board and self._writing.is_due:
            with self._writing.timed():
                self._log(self.board, progress, {})
        if self.board and self._drawing.is_due:
            from twrc_torch import drawing

            with self._drawing.timed(), drawing.default_style():
                figures = self._figures() if self._has_results else {}
                for figure in figures.values():
                    drawing.add_note(figure, progress)
                self._log(self.board, progress, {n: drawing.as_card(x) for n, x in figures.items()})

    def _end(self, error: type | None, *_: object) -> None:
        if self.target and (error is None or self._points is not None):
            try:
                if self._has_results:
                    self._store(self.target)
            finally:
                self._finish(self.target, "interrupted" if error else self.ending)

    def _finish(self, folder: Path, ending: str) -> None:
        """Saves the figures in the folder, and logs the final results."""
        from twrc_torch import drawing

        with doing("drawing the figures"), drawing.default_style():
            figures = self._figures() if self._has_results else {}
            for name, suffix in itertools.product(figures, (".png", *self._formats)):
                drawing.save_figure(figures[name], folder / f"{name}{suffix}")
            if self.board:
                self._log(self.board, ending, {n: drawing.as_card(x) for n, x in figures.items()})

    def _log(self, board: "Board", progress: str, pictures: dict[str, bytes]) -> None:
        # A browser fetches a picture once for each step.
        self._step = max(self._done, self._step + 1)
        board.text("results", f"{self.title}\n{progress}\n\n{self._table()}", self._step)
        for name, png in pictures.items():
            board.picture(f"curves/{name}", png, self._step)
        board.flush()
