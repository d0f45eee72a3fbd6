"""Validates, checkpoints and exports the model as training goes."""

from pathlib import Path
from typing import Any

import lightning
from torch.utils.tensorboard.summary import hparams

from twrc_torch._files import replacing
from twrc_torch.evaluation.link import Link
from twrc_torch.learning.model_file import SUFFIX, save_model
from twrc_torch.reporting.display import Display
from twrc_torch.training import validation
from twrc_torch.training.recipe import Schedule
from twrc_torch.training.resuming import CHECKPOINT, Resumption
from twrc_torch.training.task import Diverged


class Monitor(lightning.Callback):
    """`links` holds the learned link and, if it can serve as a baseline, the analytic one."""

    def __init__(
        self,
        resumption: Resumption,
        links: dict[str, Link],
        schedule: Schedule,
        settings: dict[str, Any],
        folder: Path,
        display: Display,
    ) -> None:
        self.resumption, self.links, self.schedule = resumption, links, schedule
        self.settings, self.folder, self.display = settings, folder, display
        self.measured: validation.Measurements = {}

    def on_save_checkpoint(self, trainer: Any, task: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.resumption.record())

    def on_train_start(self, trainer: Any, task: Any) -> None:
        if not trainer.is_global_zero:
            return
        writer, points = trainer.logger.experiment, self.schedule.validate_ebn0
        writer.add_custom_scalars(validation.side_by_side_layout(points))
        plain = {
            k: v if isinstance(v, int | float | str) else str(v) for k, v in self.settings.items()
        }
        for summary in hparams(plain, {f"information_rate/{x:g}dB/learned": 0 for x in points}):
            writer.file_writer.add_summary(summary)
        self.display.say(
            f"{'step':>8}" + "".join(f"{f'{x:g} dB':>16}" for x in points) + "   (rate, FER)"
        )
        if "analytic" in self.links:
            self._measure("analytic", "analytic")

    def on_train_batch_end(self, trainer: Any, task: Any, *_: Any) -> None:
        step = trainer.global_step
        if step % self.schedule.validate_every and step < self.schedule.steps:
            return
        state = self.resumption.learner.model.state_dict()
        if spoiled := [name for name, x in state.items() if not x.isfinite().all()]:
            raise Diverged(f"{spoiled[0]} is not finite at step {step}")
        if trainer.is_global_zero:
            learner, trained_for = self.resumption.learner, self.settings | {"steps": step}
            save_model(learner.model, self.folder / f"model{SUFFIX}", trained_for, learner.place)
            self._measure("learned", str(step))
            ordered = {name: self.measured[name] for name in self.links}
            validation.log_validation(trainer.logger.experiment, ordered, self.settings["k"], step)
            trainer.logger.experiment.flush()
            with replacing(self.folder / CHECKPOINT) as temporary:
                trainer.save_checkpoint(temporary)
        else:  # every rank must call; only one writes
            trainer.save_checkpoint(self.folder / CHECKPOINT)

    def _measure(self, name: str, label: str) -> None:
        link, frames = self.links[name], self.schedule.validate_frames
        points = {x: validation.measure(link, x, frames) for x in self.schedule.validate_ebn0}
        self.measured[name] = points
        cells = []
        for measured in points.values():
            rate = "" if measured.demapping is None else f"{measured.demapping.rate:.3f}"
            cells.append(f"{rate:>10} {measured.counts(link.transmitter.k).fer.value:5.3f}")
        self.display.say(f"{label:>8}{''.join(cells)}")
