"""Validates, checkpoints and exports the model as training goes."""

import math
from pathlib import Path
from typing import Any

import lightning

from twrc_torch._activity import doing
from twrc_torch._files import replacing
from twrc_torch.evaluation.link import Link
from twrc_torch.learning.model_file import SUFFIX, write_model
from twrc_torch.reporting.display import Display
from twrc_torch.training.board_logger import BoardLogger, scalars
from twrc_torch.training.recipe import Schedule
from twrc_torch.training.resuming import CHECKPOINT, Resumption
from twrc_torch.training.stepwise import LOG_EVERY
from twrc_torch.training.task import Diverged
from twrc_torch.training.validation import validate
from twrc_torch.training.validation_figures import Compared, format_needed, headline, point_name

_FIRST_GUESS_DB = 14.0


class Monitor(lightning.Callback):
    """`links` holds the learned link, and then its baselines."""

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
        self.measured: Compared = {}
        self._saved_step = 0

    def on_save_checkpoint(self, trainer: Any, task: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.resumption.record())

    def on_train_start(self, trainer: Any, task: Any) -> None:
        self._saved_step = trainer.global_step
        if not trainer.is_global_zero:
            return
        for logger in trainer.loggers:
            logger.log_hyperparams(self.settings)
        points = "".join(f"{point_name(x):>16}" for x in self.schedule.validate_ebn0)
        self.display.say(f"{'step':>8}{points}{'FER 0.1 at':>13}   (rate, FER)")

    def on_train_batch_end(self, trainer: Any, task: Any, *_: Any) -> None:
        step, steps = trainer.global_step, self.schedule.steps
        if step % LOG_EVERY == 0:
            self.display.progress(f"step {step} of {steps}", step / steps)
        if step % self.schedule.validate_every == 0 or step >= steps:
            self._save(trainer)

    def on_train_end(self, trainer: Any, task: Any) -> None:
        if trainer.global_step != self._saved_step:  # a callback ended the run
            self._save(trainer)
        if "learned" in self.measured:
            self.display.say(headline(self._compared))

    @property
    def _compared(self) -> Compared:
        return {name: self.measured[name] for name in self.links}

    def _save(self, trainer: Any) -> None:
        learner, step = self.resumption.learner, trainer.global_step
        state, self._saved_step = learner.model.state_dict(), step
        if spoiled := [name for name, x in state.items() if not x.isfinite().all()]:
            raise Diverged(f"{spoiled[0]} is not finite at step {step}")
        if not trainer.is_global_zero:  # every rank must call; only one writes
            trainer.save_checkpoint(self.folder / CHECKPOINT)
            return
        for name in list(self.links)[1:]:
            if name not in self.measured:
                self._measure(name, name)
        self._measure("learned", str(step))
        trained_for = self.settings | {"steps": step}
        write_model(learner.model, self.folder / f"model{SUFFIX}", trained_for, learner.place)
        with replacing(self.folder / CHECKPOINT) as temporary:
            trainer.save_checkpoint(temporary)
        self._log(trainer, step)

    def _log(self, trainer: Any, step: int) -> None:
        compared, k = self._compared, self.settings["k"]
        for logger in trainer.loggers:
            if isinstance(logger, BoardLogger):
                logger.log_validation(compared, k, step)
                logger.draw(compared, k, step, step >= self.schedule.steps or trainer.should_stop)
            else:
                logger.log_metrics(
                    {f"{tag}/{who}": x for who, tag, x in scalars(compared, k)}, step
                )

    def _measure(self, name: str, label: str) -> None:
        link, schedule = self.links[name], self.schedule
        known = [x.needed_db for x in self.measured.values() if math.isfinite(x.needed_db)]
        guess = known[-1] if known else _FIRST_GUESS_DB
        with doing(f"validating the {name} receiver"):
            result = validate(link, schedule.validate_ebn0, schedule.validate_frames, guess)
        self.measured[name] = result
        cells = []
        for measured in result.points.values():
            rate = "" if measured.demapping is None else f"{measured.demapping.rate:.3f}"
            cells.append(f"{rate:>10} {measured.counts(link.transmitter.k).fer.value:5.3f}")
        self.display.say(f"{label:>8}{''.join(cells)}{format_needed(result.needed_db):>13}")
