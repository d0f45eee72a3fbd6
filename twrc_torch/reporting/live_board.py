"""Shows a running measurement in TensorBoard.

Curves are pictures and counts are text: as scalars they would be smoothed, against integer steps.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from twrc_torch._activity import doing, note_progress
from twrc_torch.reporting.drawing import default_style, load_matplotlib
from twrc_torch.reporting.pace import Pace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Figures = dict[str, "Figure"]
_FIRST_PICTURE = 0.5  # seconds


class LiveBoard:
    """Replaces the folder's earlier log. With no folder it does nothing.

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
        self._step = -1
        if folder is not None:
            # Imported here so that `import twrc_torch` loads no plotting library.
            from twrc_torch.reporting.boards import Board

            self.board = Board(folder / "tensorboard")

    def refresh(self, progress: str, done: int) -> None:
        """`done` counts the work so far, such as frames, and becomes the step."""
        note_progress(progress.removeprefix("running: "))
        if self._folder is None:
            return
        if self._writing.is_due:
            with self._writing.timed():
                self._write(progress, done, {})
        if self._drawing.is_due:
            load_matplotlib()
            from twrc_torch.reporting import plots

            with self._drawing.timed(), default_style():
                figures = self._figures()
                for figure in figures.values():
                    plots.add_note(figure, progress)
                self._write(progress, done, {n: plots.as_card(x) for n, x in figures.items()})

    def finish(self, progress: str, done: int, *more_formats: str) -> None:
        """Also saves the figures in the folder."""
        if self._folder is None:
            return
        pictures = {}
        with doing("drawing the figures"), default_style():
            from twrc_torch.reporting import plots

            for name, figure in self._figures().items():
                for suffix in (".png", *more_formats):
                    plots.save_figure(figure, self._folder / f"{name}{suffix}")
                pictures[name] = plots.as_card(figure)
        self._write(progress, done, pictures)

    def _write(self, progress: str, done: int, pictures: dict[str, bytes]) -> None:
        self._step = max(done, self._step + 1)  # a browser fetches a picture once for each step
        self.board.text("results", f"{self._title}\n{progress}\n\n{self._table()}", self._step)
        for name, png in pictures.items():
            self.board.picture(f"curves/{name}", png, self._step)
        self.board.flush()
