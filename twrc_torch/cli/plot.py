"""`twrc plot`: overlays stored sweeps, or tabulates the Eb/N0 that they need."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from twrc_torch._allowed import MAX_ITERATIONS, first_line_of, warn
from twrc_torch.experiments.experiment_options import Targets
from twrc_torch.link.fields import Options, choice, distribute, flag, integer, option, several, text

if TYPE_CHECKING:
    from twrc_torch.experiments.results import Comparison, Results


def _texts(value: Any) -> tuple[str, ...]:
    """Parses one text or a list of them, without splitting at commas."""
    return several(text)([value] if isinstance(value, str) else value)


@dataclass(frozen=True)
class Overlay(Options):
    """figure"""

    metric: str = option("ber", choice(("ber", "fer")), "the error rate to show")
    iteration: int | None = option(
        None, integer(1, MAX_ITERATIONS), "the iteration to show (default: each run's last)"
    )
    labels: tuple[str, ...] | None = option(None, several(text), "a legend entry for each run")
    label: tuple[str, ...] | None = option(
        None, _texts, "one run's entry, which may hold commas; repeat it", "TEXT", repeats=True
    )
    title: str | None = option(None, text, "the figure's title", "TEXT")
    out: str | None = option(
        None, text, "a .png, .pdf or .svg file (default: a new runs/plot*.png)", "FILE"
    )
    table: str | None = option(
        None,
        text,
        "write the Eb/N0 needed to a .tex, .md or .csv file; add out for a figure too",
        "FILE",
    )
    overwrite: bool = option(False, flag, "replace the output if it exists")


def plot(options: dict[str, Any], folders: list[str]) -> None:
    """Saves a figure or a table, with a curve or a row for each sweep in those folders or files."""
    from twrc_torch import drawing
    from twrc_torch.experiments.results import curve_rows
    from twrc_torch.experiments.results_csv import sweeps_at

    found = [(name, run) for name in folders for run in sweeps_at(Path(name).expanduser())]
    if len(found) == 1 and isinstance(options.get("labels"), str):
        options = options | {"labels": [options["labels"]]}  # no comma can separate two
    overlay, targets = distribute(options, Overlay, Targets)
    if overlay.label and overlay.labels:
        raise ValueError("label and labels do the same; give only one of them")
    runs, titles = [run for _, run in found], [run.title for _, run in found]
    usual = [x.title + f" ({name})" * (titles.count(x.title) > 1) for name, x in found]
    labels = overlay.label or overlay.labels or usual
    if len(labels) != len(runs):
        raise ValueError(
            f"labels must name each of the {len(runs)} runs, got {len(labels)}; "
            "for entries with commas, give --label once for each run"
        )
    for name in filter(None, (overlay.out, overlay.table)):
        if Path(name).expanduser().exists() and not overlay.overwrite:
            raise ValueError(f"{name} exists; give --overwrite, or choose another name")
    out = Path(overlay.out or _unused_name()).expanduser()
    drawing.check_figure_name(out)
    curves = list(zip(labels, [curve_rows(run, overlay.iteration) for run in runs], strict=True))
    if overlay.table:
        print(f"wrote {_compared(labels, runs, overlay, targets).save_table(overlay.table)}")
        if not overlay.out:
            return

    def draw() -> None:
        drawing.save_figure(drawing.error_figure(curves, overlay.metric, overlay.title or ""), out)

    try:
        draw()
    except (RuntimeError, ValueError, MemoryError) as error:  # as when it asks for a missing LaTeX
        with drawing.default_style():
            draw()
        warn(f"your matplotlibrc was ignored, since it fails: {first_line_of(error)}")
    print(f"wrote {out}")


def _compared(
    labels: Sequence[str], runs: Sequence["Results"], overlay: Overlay, targets: Targets
) -> "Comparison":
    """The runs by their labels, each with only the curve that is shown."""
    from twrc_torch.experiments.results import Comparison

    if len(set(labels)) < len(labels):
        raise ValueError(f"a table needs a different label for each run, got {', '.join(labels)}")
    sweeps: dict[tuple[Any, ...], Results] = {}
    for label, run in zip(labels, runs, strict=True):
        points = {ebn0: [counts] for ebn0, counts in run.curve(overlay.iteration)}
        sweeps[label,] = replace(run, curves=["shown"], points=points)
    return Comparison("", ("run",), sweeps, targets.target_ber, target_fer=targets.target_fer)


def _unused_name() -> Path:
    numbered = (Path(f"runs/plot-{number}.png") for number in itertools.count(2))
    return next(x for x in itertools.chain([Path("runs/plot.png")], numbered) if not x.exists())
