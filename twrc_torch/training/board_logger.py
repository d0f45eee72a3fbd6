"""The TensorBoard log of `train`. Each receiver is a run, so that a card overlays them."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from twrc_torch.reporting import plots
from twrc_torch.reporting.boards import Board
from twrc_torch.reporting.drawing import default_style
from twrc_torch.reporting.pace import Pace
from twrc_torch.training.validation_figures import Compared, calibration, figures, point_name

NEEDED = "advantage/EbN0_dB_for_FER_0.1"


def scalars(compared: Compared, k: int) -> Iterator[tuple[str, str, float]]:
    """(receiver, tag, value). A rate with no errors has the logarithm -inf."""
    for name, validation in compared.items():
        yield name, NEEDED, validation.needed_db
        if name != "learned":
            lead = validation.needed_db - compared["learned"].needed_db
            yield "learned", f"advantage/dB_ahead_of_{name}", lead
        for ebn0, measurement in validation.points.items():
            counts, point = measurement.counts(k), tag_of(ebn0)
            for metric, rate in (("ber", counts.ber.value), ("fer", counts.fer.value)):
                yield name, f"log10_{metric}/{point}", math.log10(rate) if rate else -math.inf
            if measurement.demapping is not None:
                stated, seen, share = calibration(measurement.demapping)
                yield name, f"information_rate/{point}", measurement.demapping.rate
                yield name, f"miscalibration/{point}", float(((stated - seen).abs() * share).sum())


def tag_of(ebn0_db: float) -> str:
    return point_name(ebn0_db).replace(" dB", "dB").replace(" ", "_")


class BoardLogger(Logger):
    """`done` is the number of steps that an earlier log may keep."""

    def __init__(self, folder: Path, done: int) -> None:
        super().__init__()
        self._folder, self._done = folder, done
        self._boards: dict[str, Board] = {}
        self._drawing = Pace(0.008)

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    def _board(self, receiver: str = "learned") -> Board:
        if receiver not in self._boards:
            folder = self._folder / "tensorboard" / receiver
            self._boards[receiver] = Board(folder, self._done or None)
        return self._boards[receiver]

    @rank_zero_only
    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        self._board().options(params, [NEEDED])

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        board = self._board()
        for tag in metrics.keys() - {"epoch"}:
            write = board.measurement if tag.startswith("val/") else board.scalar
            write(tag, metrics[tag], step or 0)
        board.flush()

    def log_validation(self, compared: Compared, k: int, step: int) -> None:
        for name, tag, value in scalars(compared, k):
            self._board(name).measurement(tag, value, step)
        for name, validation in compared.items():
            for ebn0, (_, demapping) in validation.points.items():
                if demapping is not None and (name == "learned" or self._drawing.is_due):
                    signed = (demapping.llrs * (2 * demapping.bits - 1)).clamp(-40, 40)
                    self._board(name).histogram(f"toward_true_bit/{tag_of(ebn0)}", signed, step)
        for board in self._boards.values():
            board.flush()

    def draw(self, compared: Compared, k: int, step: int, last: bool) -> None:
        if last or self._drawing.is_due:
            with self._drawing.timed(), default_style():
                for name, figure in figures(compared, k).items():
                    self._board().picture(f"curves/{name}", plots.as_card(figure), step)
                self._board().flush()
