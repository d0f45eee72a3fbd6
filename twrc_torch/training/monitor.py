"""Compares the learned receiver with its baselines, within Lightning's validation loop."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar

from twrc_torch._activity import doing
from twrc_torch.evaluation.link import Link
from twrc_torch.formats.states import digest_of, not_finite
from twrc_torch.reporting.display import Display
from twrc_torch.reporting.metrics import METRICS, add_metrics
from twrc_torch.training.board_logger import BoardLogger
from twrc_torch.training.learner import Learner
from twrc_torch.training.recipe import Schedule
from twrc_torch.training.unread import Diverged
from twrc_torch.training.validation import validate
from twrc_torch.training.validation_figures import (
    Compared,
    format_needed,
    headline,
    left_out,
    point_name,
    scalars,
)

_FIRST_GUESS_DB = 14.0
_TRAIL_LENGTH = 100


class Monitor(Callback):
    """`links` holds the learned link, and then its baselines.

    It is the first callback, so that it measures before another swaps averaged weights back out.
    """

    def __init__(
        self,
        links: dict[str, Link],
        learner: Learner,
        schedule: Schedule,
        folder: Path,
        display: Display,
    ) -> None:
        self.links, self.schedule, self.folder, self.display = links, schedule, folder, display
        self.k = links["learned"].transmitter.k
        self.measured: Compared = {}
        trained = set(map(id, learner.parameters))
        self._moving = [x for x, link in links.items() if trained & set(map(id, link.parameters()))]
        self._constellation: Any = learner.parts.get("constellation")
        self._trail: list[torch.Tensor] = []  # its points, as they were now and then
        self._losses, self._validated = list[torch.Tensor](), ""
        self._masks = not_finite(links["learned"].state_dict())

    def on_sanity_check_start(self, trainer: Any, task: Any) -> None:
        """That is the validation of step 0. Other callbacks may expect a step before theirs."""
        self._callbacks = trainer.callbacks
        trainer.callbacks = [x for x in self._callbacks if isinstance(x, Monitor | ProgressBar)]

    def on_sanity_check_end(self, trainer: Any, task: Any) -> None:
        trainer.callbacks = self._callbacks

    def on_train_epoch_start(self, trainer: Trainer, task: Any) -> None:
        self._losses = []

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        for logger in trainer.loggers:
            logger.log_hyperparams(task.trained_for() | vars(self.schedule))

    def on_train_batch_end(self, trainer: Any, task: Any, outputs: Any, *_: Any) -> None:
        if trainer.accumulate_grad_batches != trainer.train_dataloader.dataset.accumulated:
            raise ValueError("set the accumulation by accumulate or GradientAccumulationScheduler")
        self._losses.append(outputs["loss"] * trainer.accumulate_grad_batches)
        if (step := trainer.global_step) % 10 == 0:
            steps = self.schedule.steps
            self.display.progress(f"step {step} of {steps}", step / steps)
        if step % max(self.schedule.steps // _TRAIL_LENGTH, 1) == 0:
            self._note_points()

    def _note_points(self) -> None:
        if self._constellation is not None:
            self._trail.append(
                self._constellation.points.detach()[: self.links["learned"].terminals]
            )

    def on_validation_start(self, trainer: Trainer, task: Any) -> None:
        if spoiled := [x for x in not_finite(task.link.state_dict()) if x not in self._masks]:
            raise Diverged(f"{spoiled[0]} is not finite at step {trainer.global_step}")

    def on_validation_epoch_end(self, trainer: Trainer, task: Any) -> None:
        if trainer.is_global_zero:
            self._compare(str(trainer.global_step) if trainer.state.fn == "fit" else "final")
            own = scalars(self.measured, self.k)["learned"]
            task.log_dict(own, logger=False, rank_zero_only=True)  # for callbacks to monitor

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        if not trainer.is_global_zero:
            return
        step, rows = trainer.global_step, scalars(self.measured, self.k)
        scores = trainer.callback_metrics.items()
        rows["learned"] |= {tag: float(x) for tag, x in scores if tag.startswith("val/")}
        if losses := self._losses:
            rows["learned"]["cross_entropy/training_loss"] = float(torch.stack(losses).mean())
        add_metrics(self.folder, step, rows)
        self._note_points()
        for logger in trainer.loggers:
            if isinstance(logger, BoardLogger):
                for name, row in rows.items():
                    logger.of(name).log_metrics(row, step)
                text = [headline(self.measured), *left_out(rows)]
                logger.experiment.add_text("results", "\n\n".join(text), step)
                last = step >= self.schedule.steps or trainer.should_stop
                logger.draw(self.measured, self.k, step, last)
                if self._trail:
                    logger.draw_points(self._trail, headline(self.measured), step)
            else:
                flat = {f"{tag}/{name}": x for name in rows for tag, x in rows[name].items()}
                flat |= {tag: x for tag, x in rows["learned"].items() if tag.startswith("val/")}
                logger.log_metrics({tag: x for tag, x in flat.items() if math.isfinite(x)}, step)
            logger.save()

    @property
    def is_out_of_date(self) -> bool:
        """Whether the metrics are lost, or a callback has changed the weights since."""
        return self._validated not in ("", self._weights()) or not (self.folder / METRICS).exists()

    def _compare(self, label: str) -> None:
        """The frames never change, so a baseline with no trained part is measured once."""
        if not self.measured:
            points = "".join(f"{point_name(x):>16}" for x in self.schedule.validate_ebn0)
            self.display.say(f"{'step':>8}{points}{'FER 0.1 at':>13}   (information rate, FER)")
        for name in list(self.links)[1:]:
            if name in self._moving or name not in self.measured:
                self._measure(name, name)
        self._measure("learned", label)
        self.measured = {name: self.measured[name] for name in self.links}
        self._validated = self._weights()

    def _weights(self) -> str:
        return digest_of(self.links["learned"].state_dict())

    def _measure(self, name: str, label: str) -> None:
        link, schedule = self.links[name], self.schedule
        known = [x.needed_db for x in self.measured.values() if math.isfinite(x.needed_db)]
        guess = known[0] if known else _FIRST_GUESS_DB
        with doing(f"validating the {name} receiver"):
            result = validate(link, schedule.validate_ebn0, schedule.validate_frames, guess)
        self.measured[name] = result
        cells = []
        for measured in result.points.values():
            rate = "" if measured.demapping is None else f"{measured.demapping.rate:.3f}"
            cells.append(f"{rate:>10} {measured.counts(self.k).fer.value:5.3f}")
        self.display.say(f"{label:>8}{''.join(cells)}{format_needed(result.needed_db):>13}")
