"""The TensorBoard log of a training run, in which each receiver is a run of its own."""

import contextlib
import math
import shutil
import tempfile
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from matplotlib.figure import Figure

from twrc_torch import drawing
from twrc_torch._activity import is_first_process
from twrc_torch.experiments import boards
from twrc_torch.experiments.life_cycle import Pace
from twrc_torch.link.fields import fields_in
from twrc_torch.link.objects import REPLACES
from twrc_torch.storage.files import readable
from twrc_torch.storage.run_folder import NEEDED
from twrc_torch.training.findings import Compared, figures, tag_of
from twrc_torch.training.recipe import TRAIN_OPTIONS, log_name

# TensorBoard takes the HParams columns from one run, so every run lists them all.
_COLUMNS = dict.fromkeys([*REPLACES, "processes", "path"]) | {
    field.name: field.default
    for field in fields_in(*TRAIN_OPTIONS)
    if field.name not in ("out", "threads", "device", "devices", "backend", "baselines")
}


@contextlib.contextmanager
def quiet_writers() -> Iterator[None]:
    """Keeps TensorBoard's threads from printing a full disk's error, which a flush raises too."""
    usual = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        if not type(failure.thread).__module__.startswith("tensorboard."):
            usual(failure)

    threading.excepthook = hook
    try:
        yield
    finally:
        threading.excepthook = usual


class BoardLogger(TensorBoardLogger):
    """One receiver's TensorBoard log. `done` is the number of steps that an earlier log keeps."""

    def __init__(self, folder: Path, done: int, receiver: str = "learned") -> None:
        if readable(str(folder)) != str(folder):  # TensorBoard's writer takes only UTF-8 paths
            self._scratch = tempfile.TemporaryDirectory()
            (alias := Path(self._scratch.name, "run")).symlink_to(folder.resolve())
            folder = alias
        purge = done + 1 if done else None
        super().__init__(
            folder, "tensorboard", log_name(receiver), default_hp_metric=False, purge_step=purge
        )
        self._folder, self._done, self._drawing = folder, done, Pace(0.008)
        self._receivers = {receiver: self}
        if not done and is_first_process():
            shutil.rmtree(self.log_dir, ignore_errors=True)

    @property
    def log_dir(self) -> str:
        return str(Path(self.root_dir, str(self.version)))  # Lightning's would expand a $

    def of(self, receiver: str) -> "BoardLogger":
        """The log of that receiver, which is saved and closed with this one."""
        if receiver not in self._receivers:
            self._receivers[receiver] = BoardLogger(self._folder, self._done, receiver)
        return self._receivers[receiver]

    @rank_zero_only
    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        """Fills the HParams tab, without the made-up metrics that Lightning would write."""
        options = {name: params.get(name, default) for name, default in _COLUMNS.items()}
        for summary in boards.hparams(options, [NEEDED, "val/loss"]) if params else ():
            self.experiment.file_writer.add_summary(summary)

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        shown = {tag: x for tag, x in metrics.items() if tag != "epoch" and math.isfinite(x)}
        super().log_metrics(shown, step)

    def save(self) -> None:
        for writer in self._writers():
            writer.flush()

    def finalize(self, status: str) -> None:
        with contextlib.ExitStack() as stack:  # every thread must end, also on a full disk
            for writer in self._writers():
                if writer.file_writer is not None:
                    stack.callback(writer.file_writer.close)
                    stack.callback(writer.close)

    def _writers(self) -> list[Any]:
        return [x.experiment for x in self._receivers.values() if x._experiment is not None]

    def draw(self, compared: Compared, k: int, step: int, last: bool) -> None:
        """Logs histograms of the LLRs, and pictures as often as they cost little."""
        for name, validation in compared.items():
            for ebn0, (*_, demapping) in validation.points.items():
                if demapping is not None and (name == "learned" or self._drawing.is_due):
                    signed = (demapping.llrs * (2 * demapping.bits - 1)).clamp(-40, 40)
                    tag = f"toward_true_bit/{tag_of(ebn0)}"
                    self.of(name).experiment.add_histogram(tag, signed, step, bins=80)
        if last or self._drawing.is_due:
            with self._drawing.timed(), drawing.default_style():
                for name, figure in figures(compared, k).items():
                    self.show(f"curves/{name}", figure, step)

    def show(self, tag: str, figure: Figure, step: int) -> None:
        self.experiment.file_writer.add_summary(boards.picture(tag, drawing.as_card(figure)), step)
