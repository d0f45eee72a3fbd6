"""`train`: one run from a recipe, or a grid of them that shows the spread between seeds."""

import copy
import dataclasses
import itertools
import math
import os
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, overload

from torch import nn

from twrc_torch._allowed import Row
from twrc_torch.experiments.display import Display, aligned
from twrc_torch.experiments.experiment_options import GridAxes
from twrc_torch.experiments.results import label_of, text_of
from twrc_torch.experiments.sweep import Grid, Key, details_of, folder_name
from twrc_torch.link.description import describe
from twrc_torch.link.fields import command, current_call, names_in
from twrc_torch.link.keywords import TrainKeywords
from twrc_torch.link.objects import REPLACES
from twrc_torch.link.options import Execution
from twrc_torch.receive.trained import is_trained, mark_as_trained
from twrc_torch.storage import run_folder
from twrc_torch.storage.run_folder import NEEDED, read_metrics
from twrc_torch.training.planning import options_of
from twrc_torch.training.recipe import OWN_OPTIONS, TRAIN_OPTIONS, Schedule, read_recipe

if TYPE_CHECKING:
    from lightning import Callback
    from lightning.pytorch.loggers import Logger
    from matplotlib.figure import Figure

_SUMMARISED = {NEEDED: "Eb/N0 for FER 0.1 (dB)", "val/loss": "validation loss"}
_VARIABLE = [
    x for x in (*names_in(*TRAIN_OPTIONS), *REPLACES) if x not in ("out", "devices", "baselines")
]


@dataclasses.dataclass
class TrainingGrid:
    """What `train` returns with `vary`. Printed, it is a table with a line for each setting.

    Attributes:
        varied: the names of the varied options.
        runs: the folder of each run, by its values. `load_model` and `read_metrics` take one.
        folder: holds comparison.csv and comparison.png.
        named: the varied options whose values you named. A legend shows those names alone.

    >>> import tempfile
    >>> from twrc_torch import train
    >>> small = {"k": 40, "iterations": 1, "hidden": 8, "steps": 1, "validate_frames": 4}
    >>> grid = train(**small, vary={"seed": [0, 1]}, out=tempfile.mkdtemp())
    >>> list(grid.runs), grid.rows()[0]["seeds"]
    ([(0,), (1,)], 2)
    """

    varied: tuple[str, ...]
    runs: dict[Key, Path]
    folder: Path
    named: tuple[str, ...] = ()

    def rows(self) -> list[Row]:
        """For each setting, the mean, standard deviation and range of its seeds' last results.

        The Eb/N0 is measured on frames that all runs share. Its `margin` is half the width of that
        measurement's 95% interval, and has no part in the deviation.
        """
        rows: list[Row] = []
        for setting, folders in self._by_setting().items():
            last = [_last_results(folder) for folder in folders]
            row: dict[str, Any] = dict(zip(self._settings, map(text_of, setting), strict=True))
            steps = sorted({x["step"] for x in last})
            done = " to ".join(map(str, dict.fromkeys([steps[0], steps[-1]])))
            row |= {"seeds": len(last), "steps done": done}
            for tag in _SUMMARISED:
                spread = _spread([x.get(tag, math.nan) for x in last])
                row |= {f"{tag} {name}": x for name, x in spread.items()}
            rows.append(row | {f"{NEEDED} margin": statistics.fmean(x["margin"] for x in last)})
        return rows

    def plot(self, metric: str | None = None) -> "Figure":
        """A metric against the step: a line for the mean of the seeds, and a band for their range.

        Args:
            metric: a key of `read_metrics`. By default the Eb/N0 for FER 0.1 if every run
                reaches that, and otherwise the validation loss.
        """
        from twrc_torch import drawing

        settings = {x: list(map(read_metrics, runs)) for x, runs in self._by_setting().items()}
        last = [run[-1] for histories in settings.values() for run in histories]
        metric = metric or (NEEDED if all(math.isfinite(x[NEEDED]) for x in last) else "val/loss")
        if not any(metric in row for row in last):
            raise ValueError(f"metric must be one of {', '.join(list(last[0])[2:])}; got {metric}")
        title = "the mean of the seeds, and their range" if "seed" in self.varied else ""
        axes = drawing.new_axes("step", drawing.plain(_SUMMARISED.get(metric, metric)), title)
        styles = itertools.cycle(itertools.product(("-", "--", ":"), drawing.COLOURS))
        for (setting, histories), (dashes, colour) in zip(settings.items(), styles, strict=False):
            curves = [{row["step"]: row.get(metric, math.nan) for row in run} for run in histories]
            steps = [step for step in curves[0] if all(step in curve for curve in curves)]
            spreads = [_spread([curve[step] for curve in curves]) for step in steps]
            mean, low, high = ([x[name] for x in spreads] for name in ("mean", "min", "max"))
            label = drawing.plain(label_of(self._settings, setting, self.named) or "all seeds")
            axes.plot(steps, mean, marker=".", ls=dashes, color=colour, label=label)
            axes.fill_between(steps, low, high, color=colour, alpha=0.2, linewidth=0)
        return drawing.with_legend(axes, fontsize=8)

    def __str__(self) -> str:
        names = [*self._settings, "seeds", "steps done"]
        headings = [f"{_SUMMARISED[NEEDED]}, 95% interval", "seeds' deviation"]
        headings.append("validation loss, seeds' deviation")
        lines = [names + headings]
        for row in self.rows():
            needed, margin, deviation = (row[f"{NEEDED} {x}"] for x in ("mean", "margin", "std"))
            cells = [_with_spread(needed, margin), f"{deviation:.3f}".replace("nan", "none")]
            cells.append(_with_spread(row["val/loss mean"], row["val/loss std"]))
            lines.append([str(row[name]) for name in names] + cells)
        return aligned(lines)

    @property
    def _settings(self) -> tuple[str, ...]:
        return tuple(name for name in self.varied if name != "seed")

    def _by_setting(self) -> dict[Key, list[Path]]:
        """The folder of each seed's run, by the values of the other varied options."""
        folders: dict[Key, list[Path]] = {}
        for key, folder in self.runs.items():
            setting = tuple(x for name, x in zip(self.varied, key, strict=True) if name != "seed")
            folders.setdefault(setting, []).append(folder)
        return folders


def _last_results(folder: Path) -> Row:
    """A run's last validation, with the Eb/N0 of its final measurement if it has had one."""
    last = {**read_metrics(folder)[-1], "margin": math.nan}
    file = folder / run_folder.FINAL
    final = run_folder.read_json(file, "step", "value", "low", "high") if file.exists() else {}
    if final.get("step") == last["step"]:
        last |= {NEEDED: final["value"], "margin": (final["high"] - final["low"]) / 2}
    return last


def _spread(values: Sequence[float]) -> dict[str, float]:
    has_deviation = len(values) > 1 and all(map(math.isfinite, values))
    deviation = statistics.stdev(values) if has_deviation else math.nan
    mean = sum(values) / len(values)
    return {"mean": mean, "std": deviation, "min": min(values), "max": max(values)}


def _with_spread(mean: float, margin: float) -> str:
    if not math.isfinite(mean):
        return "not reached"
    return f"{mean:.3f}" + (f" ± {margin:.3f}" if not math.isnan(margin) else "")


def _train_grid(
    recipe: str | Path | None, options: dict[str, Any], vary: GridAxes, verbose: bool, logger: Any
) -> TrainingGrid:
    """Trains every combination. All options are parsed first, so that bad ones fail at once."""
    from twrc_torch import drawing
    from twrc_torch.training.run import train_once

    plan, display = Grid(vary, options, _VARIABLE), Display(verbose)
    varied = plan.varied
    for chosen, values in plan.combinations():
        parsed = _parsed_for_grid(recipe, options | values)
        plan.add(chosen, parsed | {"link": values.get("link")}, options | values)
    # Each run's own folder keeps runs apart, so a grid may gain or lose values, and train longer.
    out, free = parsed["out"], (*varied, *names_in(Schedule, Execution))
    plain = {k: x for k, x in parsed.items() if isinstance(x, str | int | float | tuple)}
    shared = {} if out else {name: text_of(x) for name, x in plain.items() if name not in free}
    claim = run_folder.Claim("training-grid", " ".join(varied), {"varied": varied, **shared})
    claim = claim._replace(details=details_of(options_of(recipe, options), vary))
    grid = TrainingGrid(varied, {}, run_folder.folder_for(claim, out), plan.named)
    with run_folder.claimed(grid.folder, claim, current_call.get()):
        for number, (key, own) in enumerate(plan.runs.items(), start=1):
            display.say(f"\nrun {number} of {len(plan.runs)}: {label_of(varied, key, grid.named)}")
            folder = grid.folder / "runs" / folder_name(varied, key)
            own = _copied(own) | {"out": folder}
            grid.runs[key] = train_once(recipe, own, verbose, logger, compares=True)[1]
            run_folder.write_csv(grid.folder / "comparison.csv", grid.rows())
            with drawing.default_style():
                drawing.save_figure(grid.plot(), grid.folder / "comparison.png")
    display.say(f"\n{grid}\ncomparison.csv and comparison.png are in {grid.folder}")
    return grid


def _parsed_for_grid(recipe: str | Path | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """The parsed value of every option of one run."""
    user_link, *groups = describe(options_of(recipe, options), *OWN_OPTIONS)
    if groups[-1].devices > 1 or os.environ.get("WORLD_SIZE"):
        raise ValueError("vary trains in one process; leave out devices or torchrun")
    groups += [user_link.scenario, user_link.run, user_link.runtime]
    return {name: value for group in groups for name, value in vars(group).items()}


def _copied(options: dict[str, Any]) -> dict[str, Any]:
    """Copies all but the data. Training changes modules, optimizers and callbacks."""
    copies = options | copy.deepcopy({k: x for k, x in options.items() if k != "data"})
    for name, given in options.items():
        if isinstance(given, nn.Module):
            for part, its_copy in zip(given.modules(), copies[name].modules(), strict=True):
                if is_trained(part):
                    mark_as_trained(its_copy)
    return copies


class _Keywords(TrainKeywords, total=False):
    verbose: bool
    callbacks: "Callback | Sequence[Callback] | None"
    logger: "Logger | Sequence[Logger] | bool | None"


@overload
def train(
    recipe: str | Path | None = ..., *, vary: None = ..., **options: Unpack[_Keywords]
) -> nn.Module: ...
@overload
def train(
    recipe: str | Path | None = ..., *, vary: GridAxes, **options: Unpack[_Keywords]
) -> TrainingGrid: ...


@command("training", TRAIN_OPTIONS)
def train(
    recipe: str | Path | None = None,
    *,
    verbose: bool = False,
    callbacks: "Callback | Sequence[Callback] | None" = None,
    logger: "Logger | Sequence[Logger] | bool | None" = True,
    vary: GridAxes | None = None,
    **options: Unpack[TrainKeywords],
) -> nn.Module | TrainingGrid:
    """Trains parts of a link and validates it against its baselines, as `twrc train` does.

    By default it makes a new `NeuralLikelihood`. A module that you pass as `demapper`, `weights` or
    `receiver` is trained in place, and so are the trainable parameters of a `constellation`,
    `transmitter` or `channel`. The run is stored in `out`, or under runs/, and resumes there.

    The analytic receiver is always a baseline, and `baselines={"name": part}` adds likelihoods or
    receivers of your own.

    Args:
        recipe: a YAML file of options, or the name of a shipped model. Keywords override it.
        verbose: print each validation.
        callbacks: Lightning's, for its Trainer.
        logger: True for the run's own TensorBoard log, False for none, or Lightning's loggers.
        vary: trains for every combination, as in `{"hidden": [32, 64], "seed": [0, 1, 2]}`. Each
            run then gets its own copy of your modules and callbacks.

    Returns:
        A `receiver` that you passed, or else the trained part: a likelihood, weights or a
        `Constellation`. With `vary`, a `TrainingGrid`.

    >>> import tempfile
    >>> from twrc_torch import train
    >>> small = {"k": 40, "iterations": 2, "validate_ebn0": 14, "validate_frames": 4}
    >>> model = train(**small, hidden=8, steps=5, out=tempfile.mkdtemp())
    >>> type(model).__name__
    'NeuralLikelihood'
    """
    # Imported here so that `import twrc_torch` loads neither Lightning nor matplotlib.
    import twrc_torch.drawing  # noqa: F401
    from twrc_torch.training.run import train_once

    given = {**options, "callbacks": callbacks}
    vary = read_recipe(recipe).get("vary") if vary is None else vary
    if vary is None:
        return train_once(recipe, given, verbose, logger)[0]
    return _train_grid(recipe, given, vary, verbose, logger)
