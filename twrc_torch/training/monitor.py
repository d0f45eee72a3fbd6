"""Compares the learned receiver with its baselines, in numbers, pictures and TensorBoard's log."""

import contextlib
import itertools
import math
import shutil
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from matplotlib.figure import Figure
from torch import Tensor

from twrc_torch import drawing
from twrc_torch._activity import doing, is_first_process
from twrc_torch.experiments import boards
from twrc_torch.experiments.display import Display
from twrc_torch.experiments.life_cycle import Pace
from twrc_torch.experiments.tables import in_markdown
from twrc_torch.link.chain import Link
from twrc_torch.link.fields import fields_in
from twrc_torch.link.objects import REPLACES
from twrc_torch.receive.pieces import PieceLikelihood
from twrc_torch.storage.files import readable
from twrc_torch.storage.model_files import digest_of, not_finite
from twrc_torch.storage.run_folder import METRICS, NEEDED, add_metrics
from twrc_torch.training.feeds import AS_RECORDED
from twrc_torch.training.learner import Learner
from twrc_torch.training.planning import Plan
from twrc_torch.training.recipe import TRAIN_OPTIONS, log_name
from twrc_torch.training.task import Diverged
from twrc_torch.training.validation import Demapping, Validation, measure, needed_ebn0

_BINS = 10
_WHY_INFINITE: dict[str | tuple[str, ...], str] = {
    "advantage": "a receiver does not cross FER 0.1 between -10 and 40 dB",
    "log10": "there was no error",
    ("information", "cross_entropy", "val"): "the receiver ruled out what was sent",
}
Compared = dict[str, Validation]  # by receiver, the learned one first
_MOST_DIMENSIONS = 4
_FIRST_GUESS_DB = 14.0
_TRAIL_LENGTH = 100

# TensorBoard takes the HParams columns from one run, so every run lists them all.
_COLUMNS = dict.fromkeys([*REPLACES, "processes", "path"]) | {
    field.name: field.default
    for field in fields_in(*TRAIN_OPTIONS)
    if field.name not in ("out", "threads", "device", "devices", "backend", "baselines")
}


def point_name(ebn0_db: float) -> str:
    return "held out" if ebn0_db == AS_RECORDED else f"{ebn0_db:g} dB"


def tag_of(ebn0_db: float) -> str:
    """A point's name as it stands in a TensorBoard tag."""
    return point_name(ebn0_db).replace(" dB", "dB").replace(" ", "_")


def scalars(compared: Compared, k: int) -> dict[str, dict[str, float]]:
    """The metrics, by receiver and tag. A rate with no errors has the logarithm -inf."""
    rows = {name: {NEEDED: validation.needed_db} for name, validation in compared.items()}
    for name, row in rows.items():
        if name != "learned":
            rows["learned"][f"advantage/dB_ahead_of_{name}"] = row[NEEDED] - rows["learned"][NEEDED]
        entropies = []
        for ebn0, measurement in compared[name].points.items():
            counts, point = measurement.counts(k), tag_of(ebn0)
            for metric, rate in (("ber", counts.ber.value), ("fer", counts.fer.value)):
                row[f"log10_{metric}/{point}"] = math.log10(rate) if rate else -math.inf
            if demapping := measurement.demapping:
                stated, seen, share = calibration(demapping)
                row[f"information_rate/{point}"] = demapping.rate
                row[f"miscalibration/{point}"] = float(((stated - seen).abs() * share).sum())
                entropies.append(1 - demapping.rate)
        if entropies:
            row["cross_entropy/of_the_demapper"] = sum(entropies) / len(entropies)
    return rows


def left_out(rows: dict[str, dict[str, float]]) -> Iterator[str]:
    """Sentences that say why a TensorBoard card lacks a point."""
    for name, row in rows.items():
        for group, reason in _WHY_INFINITE.items():
            tags = [x for x in row if x.startswith(group) and not math.isfinite(row[x])]
            if tags:
                yield f"Left out for {name}, since {reason}: {', '.join(tags)}."


def format_needed(needed_db: float) -> str:
    if math.isfinite(needed_db):
        return f"{needed_db:.2f} dB"
    return "not reached" if needed_db > 0 else "always"


def headline(compared: Compared) -> str:
    """The Eb/N0 that the learned receiver needs, and its lead over each baseline."""
    own = compared["learned"].needed_db
    parts = [f"FER 0.1: {format_needed(own)}"]
    for name, other in list(compared.items())[1:]:
        lead = other.needed_db - own
        if math.isfinite(lead):
            parts.append(f"{abs(lead):.2f} dB {'ahead of' if lead >= 0 else 'behind'} {name}")
        else:
            parts.append(f"{name}: {format_needed(other.needed_db)}")
    return "; ".join(parts)


def calibration(measurement: Demapping) -> tuple[Tensor, Tensor, Tensor]:
    """In bins of the stated P(1): its mean, how often the bit was 1, and the share of the bits."""
    stated = measurement.llrs.double().sigmoid()
    bins = (stated * _BINS).long().clamp(max=_BINS - 1)
    size, total, ones = (bins.bincount(w, _BINS) for w in (None, stated, measurement.bits.double()))
    used = size > 0
    return (total / size)[used], (ones / size)[used], (size / size.sum())[used]


def figures(compared: Compared, k: int) -> dict[str, Figure]:
    """A validation's figures, by name. Stored frames have one point, and so no BER curve."""
    drawn = {"ber_by_iteration": _by_iteration(compared, k), "calibration": _calibration(compared)}
    if AS_RECORDED in compared["learned"].points:
        return drawn
    curves = [
        (name, [m.counts(k).row(x) for x, m in validation.points.items()])
        for name, validation in compared.items()
    ]
    return {"ber": drawing.error_figure(curves, title=headline(compared))} | drawn


def _middle(validation: Validation) -> float:
    """The Eb/N0 in the middle of the points."""
    return list(validation.points)[len(validation.points) // 2]


def _by_iteration(compared: Compared, k: int) -> Figure:
    ebn0 = _middle(compared["learned"])
    axes = drawing.new_axes("iteration", "BER", point_name(ebn0), log=True)
    for (name, validation), colour in zip(compared.items(), itertools.cycle(drawing.COLOURS)):
        errors = validation.points[ebn0].errors
        ber = errors.double().mean(0) / k
        style: Any = {"color": colour, "label": drawing.plain(name)}
        axes.plot(range(1, len(ber) + 1), ber.where(ber > 0, torch.nan), ".-", **style)
    axes.set_ylim(0.5 / k / len(errors), 1)
    return drawing.with_legend(axes)


def _calibration(compared: Compared) -> Figure:
    ebn0 = _middle(compared["learned"])
    axes = drawing.new_axes(
        "P(1) stated by the demapper", "share of those bits that are 1", point_name(ebn0)
    )
    axes.plot([0, 1], [0, 1], "k:", label="calibrated")
    for (name, validation), colour in zip(compared.items(), itertools.cycle(drawing.COLOURS)):
        if demapping := validation.points[ebn0].demapping:
            axes.plot(*calibration(demapping)[:2], "o-", c=colour, label=drawing.plain(name))
    return drawing.with_legend(axes)


def constellation_figure(history: Sequence[Tensor], title: str = "") -> Figure:
    """The first dimensions of each terminal's points as complex planes, with their trails.

    `history` holds the points [terminals, M, D] at each time. A point has one colour in all panels.
    """
    paths = torch.stack([*history]).detach().cpu()[..., :_MOST_DIMENSIONS]
    _, terminals, _, dimensions = paths.shape
    size = max(2.4 * dimensions, 4.8), 2.4 * terminals + 0.6
    figure, reach = Figure(figsize=size, layout="constrained"), 1.15 * float(paths.abs().max())
    panels = figure.subplots(terminals, dimensions, sharex=True, sharey=True, squeeze=False)
    for terminal, row in enumerate(panels):
        row[0].set_ylabel(f"terminal {terminal + 1}")
        for dimension, axes in enumerate(row):
            for q, path in enumerate(paths[:, terminal, :, dimension].T):
                end, colour = complex(path[-1]), f"C{q % 10}"
                axes.plot(path.real, path.imag, color=colour, lw=0.6, alpha=0.4)
                axes.plot(end.real, end.imag, "os"[q // 10 % 2], color=colour, ms=4)
            axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
            axes.grid(alpha=0.3)
    for dimension, axes in enumerate(panels[-1]):
        axes.set_xlabel(f"dimension {dimension + 1}")
    figure.suptitle(drawing.plain(title), fontsize=10, wrap=True)
    return figure


def shapes_figure(likelihood: PieceLikelihood, title: str) -> Figure:
    """How each learned tone differs from plain FSK in the course of a symbol."""
    times = torch.linspace(0, 1, 65)
    shapes = likelihood.shapes(times.to(likelihood.weights)).detach().cpu().T
    figure = Figure(figsize=(7, 4.8), layout="constrained")
    curves = {"amplitude": shapes.abs(), "phase (turns)": shapes.angle() / math.tau}
    for axes, (label, values) in zip(figure.subplots(2, sharex=True), curves.items(), strict=True):
        axes.plot(times, values, label=[f"tone {q}" for q in range(likelihood.order)])
        axes.set_ylabel(label)
    axes.set_xlabel("time (symbols)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(drawing.plain(title), fontsize=10, wrap=True)
    return figure


class Monitor(Callback):
    """Measures the receivers at each validation, and prints, stores and logs the results.

    `links` holds the learned link, and then its baselines. This is the first callback, so that it
    measures before another swaps averaged weights back out.
    """

    def __init__(
        self, plan: Plan, learner: Learner, links: dict[str, Link], folder: Path, display: Display
    ) -> None:
        self.links, self.schedule, self.folder, self.display = links, plan.schedule, folder, display
        self.k, self._has_baselines = learner.link.transmitter.k, bool(plan.baselines)
        self._width = max(8, *map(len, links))
        self.measured: Compared = {}
        trained = set(map(id, learner.parameters))
        self._moving = [x for x, link in links.items() if trained & set(map(id, link.parameters()))]
        self._model = learner.model
        self._constellation: Any = learner.parts.get("constellation")
        self._trail: list[Tensor] = []  # its points, as they were now and then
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
            self._note_points()

    def _note_points(self) -> None:
        if self._constellation is not None:
            terminals = self.links["learned"].terminals
            self._trail.append(self._constellation.points.detach()[:terminals])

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
                logger.experiment.add_text("results", "\n\n".join(map(in_markdown, text)), step)
                last = step >= self.schedule.steps or trainer.should_stop
                logger.draw(self.measured, self.k, step, last)
                with drawing.default_style():
                    if self._trail:
                        points = constellation_figure(self._trail, text[0])
                        logger.show("constellation/points", points, step)
                    if isinstance(self._model, PieceLikelihood):
                        logger.show("shapes/tones", shapes_figure(self._model, text[0]), step)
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
            points = "".join(f"{point_name(x):>16}" for x in self.schedule.validate_ebn0)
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
        cells.append(f"{format_needed(result.needed_db):>13}")
        self.display.say(f"{label:>{self._width}}{''.join(cells)}")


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
            for ebn0, (_, demapping) in validation.points.items():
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
