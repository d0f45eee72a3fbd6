"""TensorBoard logs of a run's curves."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from twrc_torch.evaluation.results import Results
from twrc_torch.reporting.plots import save_figure, shown_curves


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


def log_error_rates(writer: SummaryWriter, results: Results) -> None:
    for curve in shown_curves(results):
        name = curve if isinstance(curve, str) else f"iteration_{curve:02d}"
        for ebn0, counts in results.curve(curve):
            for metric, rate in (("ber", counts.ber), ("fer", counts.fer)):
                if counts.frame_errors:
                    writer.add_scalar(
                        f"log10_{metric}/{name}", math.log10(rate.value), step_of(ebn0)
                    )
                else:
                    tag = f"log10_{metric}_upper_bound/{name}"
                    writer.add_scalar(tag, math.log10(rate.high), step_of(ebn0))
