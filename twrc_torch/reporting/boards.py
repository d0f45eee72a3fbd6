"""TensorBoard logs of a run's curves."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from twrc_torch.reporting import Row
from twrc_torch.reporting.plots import save_figure


@contextlib.contextmanager
def fresh_board(folder: Path) -> Iterator[SummaryWriter]:
    """A log that replaces the run's earlier ones, so that a resumed run shows each point once."""
    for old in (folder / "tensorboard").glob("events.out.tfevents.*"):
        old.unlink()
    with SummaryWriter(str(folder / "tensorboard")) as writer:
        yield writer


def step_of(ebn0_db: float) -> int:
    """TensorBoard's steps are integers, so they count hundredths of a decibel."""
    return round(100 * ebn0_db)


def log_figure(writer: SummaryWriter, tag: str, figure: Figure, step: int = 0) -> None:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")


def save_figures(
    folder: Path, figures: dict[str, Figure], writer: SummaryWriter, *formats: str
) -> None:
    for name, figure in figures.items():
        for suffix in formats or (".png",):
            save_figure(figure, folder / f"{name}{suffix}")
        log_figure(writer, f"curves/{name}", figure)


def log_error_rates(writer: SummaryWriter, curves: Mapping[int | str, Sequence[Row]]) -> None:
    for curve, rows in curves.items():
        name = curve if isinstance(curve, str) else f"iteration_{curve:02d}"
        for row, metric in itertools.product(rows, ("ber", "fer")):
            kind, column = (
                ("", metric) if row["frame_errors"] else ("_upper_bound", f"{metric}_high")
            )
            tag = f"log10_{metric}{kind}/{name}"
            writer.add_scalar(tag, math.log10(row[column]), step_of(row["ebn0_db"]))
