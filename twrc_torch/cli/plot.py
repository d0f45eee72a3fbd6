"""`twrc plot`: overlays stored sweeps."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twrc_torch._allowed import MAX_ITERATIONS, first_line_of, warn
from twrc_torch.link.fields import Options, choice, flag, integer, option, several, text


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
    overwrite: bool = option(False, flag, "replace the output if it exists")


def plot(options: dict[str, Any], folders: list[str]) -> None:
    """Draws a curve for each sweep in those folders or files, and saves the figure."""
    from twrc_torch import drawing
    from twrc_torch.experiments.results import curve_rows
    from twrc_torch.experiments.results_csv import sweeps_at

    found = [(name, run) for name in folders for run in sweeps_at(Path(name).expanduser())]
    if len(found) == 1 and isinstance(options.get("labels"), str):
        options = options | {"labels": [options["labels"]]}  # no comma can separate two
    overlay = Overlay(**options)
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
    out = Path(overlay.out or _unused_name()).expanduser()
    if out.exists() and not overlay.overwrite:
        raise ValueError(f"{out} exists; give --overwrite, or choose another --out")
    rows = [curve_rows(run, overlay.iteration) for run in runs]
    curves = list(zip(labels, rows, strict=True))

    def draw() -> None:
        drawing.save_figure(drawing.error_figure(curves, overlay.metric, overlay.title or ""), out)

    drawing.check_figure_name(out)
    try:
        draw()
    except (RuntimeError, ValueError, MemoryError) as error:  # as when it asks for a missing LaTeX
        with drawing.default_style():
            draw()
        warn(f"your matplotlibrc was ignored, since it fails: {first_line_of(error)}")
    print(f"wrote {out}")


def _unused_name() -> Path:
    path, number = Path("runs/plot.png"), 1
    while path.exists():
        number += 1
        path = path.with_name(f"plot-{number}.png")
    return path
