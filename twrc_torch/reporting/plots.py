"""Figures, drawn without pyplot so that they need no screen and leave no global state."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from twrc_torch._files import replacing
from twrc_torch.evaluation.results import Results
from twrc_torch.evaluation.statistics import Counts

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^PX*"
EBN0_LABEL = "$E_b/N_0$ (dB)"
_FORMATS = (".png", ".pdf", ".svg")


def plain(label: str) -> str:
    """A user's text, kept from being read as mathematics or as a hidden legend entry."""
    return label.replace("$", r"\$").replace("_", "\N{ZERO WIDTH SPACE}_", label.startswith("_"))


def new_axes(xlabel: str, ylabel: str, title: str = "", log: bool = False) -> Axes:
    axes = Figure(figsize=(7, 4.8), layout="constrained").subplots()
    axes.set(xlabel=xlabel, ylabel=ylabel, yscale="log" if log else "linear")
    axes.set_title(plain(title), fontsize=10, wrap=True)
    axes.grid(which="major", alpha=0.35)
    axes.grid(which="minor", alpha=0.1)
    return axes


def figure_of(axes: Axes) -> Figure:
    assert isinstance(axes.figure, Figure)
    return axes.figure


def draw_errors(
    axes: Axes, curve: Sequence[tuple[float, Counts]], metric: str = "ber", **style: Any
) -> None:
    """Error rates with their intervals. A point without errors is an open triangle at its bound."""
    seen = [(x, getattr(counts, metric)) for x, counts in curve if counts.frame_errors]
    bounds = [(x, getattr(counts, metric).high) for x, counts in curve if not counts.frame_errors]
    xs = [x for x, _ in seen]
    style = {"markersize": 4, "linewidth": 1.3, **style}
    (line,) = axes.plot(xs, [rate.value for _, rate in seen], **style)
    lows = [max(rate.low, rate.value / 30) for _, rate in seen]
    axes.vlines(xs, lows, [rate.high for _, rate in seen], line.get_color(), linewidth=0.7)
    if bounds:
        axes.plot(*zip(*bounds, strict=True), "v", color=line.get_color(), fillstyle="none")


def error_figure(
    curves: Sequence[tuple[str, Sequence[tuple[float, Counts]]]],
    metric: str = "ber",
    title: str = "",
) -> Figure:
    axes = new_axes(EBN0_LABEL, metric.upper(), title, log=True)
    styles = itertools.cycle(
        itertools.product(("-", "--", ":"), zip(COLOURS, MARKERS, strict=True))
    )
    for (label, curve), (dashes, (colour, marker)) in zip(curves, styles, strict=False):
        draw_errors(axes, curve, metric, label=plain(label), color=colour, marker=marker, ls=dashes)
    if any(not counts.frame_errors for _, curve in curves for _, counts in curve):
        axes.plot([], [], "kv", fillstyle="none", label="no errors: upper bound")
    if max(len(label) for label, _ in curves) > 24:
        figure_of(axes).legend(fontsize=8, loc="outside lower center", frameon=False)
    else:
        axes.legend(fontsize=8)
    return figure_of(axes)


def shown_curves(results: Results) -> list[Any]:
    """All schemes, or a few of the iterations."""
    last = results.curves[-1]
    return [c for c in results.curves if isinstance(c, str) or c in (1, 2, 4, 10, last)]


def sweep_figure(results: Results) -> Figure:
    names = {c: c if isinstance(c, str) else f"iteration {c}" for c in shown_curves(results)}
    return error_figure(
        [(name, results.curve(c)) for c, name in names.items()], "ber", results.title
    )


def save_figure(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"a figure's name must end in {', '.join(_FORMATS)}; got {path}")
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(temporary, dpi=170)
