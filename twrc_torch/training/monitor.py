"""The callback that compares the learned receiver with its baselines at each validation."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from torch import Tensor

from twrc_torch import drawing
from twrc_torch._activity import doing
from twrc_torch.experiments.display import Display
from twrc_torch.experiments.tables import in_markdown
from twrc_torch.link.chain import Link
from twrc_torch.storage.model_files import digest_of, not_finite
from twrc_torch.storage.run_folder import METRICS, add_metrics
from twrc_torch.training import findings
from twrc_torch.training.board_logger import BoardLogger
from twrc_torch.training.learner import Learner
from twrc_torch.training.planning import Plan
from twrc_torch.training.task import Diverged
from twrc_torch.training.validation import Validation, measure, needed_ebn0

_FIRST_GUESS_DB = 14.0
_TRAIL_LENGTH = 100


class Monitor(Callback):
    """Measures the receivers at each validation, and prints, stores and logs the results.

    `links` holds the learned link, and then its baselines. This is the first callback, so that it
    measures before another swaps averaged weights back out.
    """

    def __init__(
        self, plan: Plan, learner: Learner, links: dict[str, Link], folder: Path, display: Display
    ) -> None:
        self.links, self.schedule, self.folder, self.display = links, plan.schedule, folder, display
        self.k, self._has_baselines = learner.link.k, bool(plan.baselines)
        self._width = max(8, *map(len, links))
        self.measured: findings.Compared = {}
        trained = set(map(id, learner.parameters))
        self._moving = [x for x, link in links.items() if trained & set(map(id, link.parameters()))]
        self._part_figures = findings.PartFigures(learner)
        self._losses, self._validated = list[Tensor](), ""
        self._masks = not_finite(links["learned"].state_dict())

    def on_sanity_check_start(self, trainer: Any, task: Any) -> None:
        """Keeps the user's callbacks out of the sanity check, which is the validation of step 0.

        They may expect a step before any validation, and Lightning has no switch that skips them.
        """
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
        self._losses.append(outputs["loss"] * trainer.accumulate_grad_batches)
        if (step := trainer.global_step) % 10 == 0:
            steps = self.schedule.steps
            self.display.progress(f"step {step} of {steps}", step / steps)
        if step % max(self.schedule.steps // _TRAIL_LENGTH, 1) == 0:
            self._part_figures.extend_trails()

    def on_validation_start(self, trainer: Trainer, task: Any) -> None:
        if spoiled := [x for x in not_finite(task.link.state_dict()) if x not in self._masks]:
            raise Diverged(f"{spoiled[0]} is not finite at step {trainer.global_step}")

    def on_validation_epoch_end(self, trainer: Trainer, task: Any) -> None:
        if trainer.is_global_zero:
            self._compare(str(trainer.global_step) if trainer.state.fn == "fit" else "final")
            own = findings.scalars(self.measured, self.k)["learned"]
            task.log_dict(own, logger=False, rank_zero_only=True)  # for callbacks to monitor

    def on_validation_end(self, trainer: Trainer, task: Any) -> None:
        if not trainer.is_global_zero:
            return
        step, rows = trainer.global_step, findings.scalars(self.measured, self.k)
        scores = trainer.callback_metrics.items()
        rows["learned"] |= {tag: float(x) for tag, x in scores if tag.startswith("val/")}
        if losses := self._losses:
            rows["learned"]["cross_entropy/training_loss"] = float(torch.stack(losses).mean())
        add_metrics(self.folder, step, rows)
        self._part_figures.extend_trails()
        for logger in trainer.loggers:
            if isinstance(logger, BoardLogger):
                for name, row in rows.items():
                    logger.of(name).log_metrics(row, step)
                text = [findings.headline(self.measured), *findings.left_out(rows)]
                logger.experiment.add_text("results", "\n\n".join(map(in_markdown, text)), step)
                last = step >= self.schedule.steps or trainer.should_stop
                logger.draw(self.measured, self.k, step, last)
                with drawing.default_style():
                    for tag, figure in self._part_figures.figures(text[0]):
                        logger.show(tag, figure, step)
            else:
                flat = {f"{tag}/{name}": x for name in rows for tag, x in rows[name].items()}
                flat |= {tag: x for tag, x in rows["learned"].items() if tag.startswith("val/")}
                logger.log_metrics({tag: x for tag, x in flat.items() if math.isfinite(x)}, step)
            logger.save()

    @property
    def is_out_of_date(self) -> bool:
        """Whether the metrics are lost, or the weights or a user's baselines may have changed."""
        has_changed = self._validated != self._weights() if self._validated else self._has_baselines
        return has_changed or not (self.folder / METRICS).exists()

    def _compare(self, label: str) -> None:
        """Measures the receivers. A baseline with no trained part is measured only once."""
        if not self.measured:
            points = "".join(f"{findings.point_name(x):>16}" for x in self.schedule.validate_ebn0)
            headings = f"{'step':>{self._width}}{points}{'FER 0.1 at':>13}"
            self.display.say(f"{headings}   (information rate, FER)")
        for name in list(self.links)[1:]:
            if name in self._moving or name not in self.measured:
                self._measure(name, name, _FIRST_GUESS_DB)
        # The result can depend on the guess, and a resumed run has no earlier validation.
        of_baselines = [x.needed_db for name, x in self.measured.items() if name != "learned"]
        self._measure("learned", label, next(filter(math.isfinite, of_baselines), _FIRST_GUESS_DB))
        self.measured = {name: self.measured[name] for name in self.links}
        self._validated = self._weights()

    def _weights(self) -> str:
        return digest_of(self.links["learned"].state_dict())

    def _measure(self, name: str, label: str, guess_db: float) -> None:
        """Validates one receiver, and prints its line under that label."""
        link, frames = self.links[name], self.schedule.validate_frames
        with doing(f"validating the {name} receiver"):
            points = {ebn0: measure(link, ebn0, frames) for ebn0 in self.schedule.validate_ebn0}
            self.measured[name] = result = Validation(points, needed_ebn0(link, frames, guess_db))
        cells = []
        for measured in points.values():
            rate = "" if measured.demapping is None else f"{measured.demapping.rate:.3f}"
            cells.append(f"{rate:>10} {measured.counts(self.k).fer.value:5.3f}")
        cells.append(f"{findings.format_needed(result.needed_db):>13}")
        self.display.say(f"{label:>{self._width}}{''.join(cells)}")
