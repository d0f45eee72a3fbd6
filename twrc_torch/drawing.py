"""Figures, drawn without pyplot so that they need no screen and leave no global state."""

import contextlib
import io
import itertools
import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from twrc_torch._allowed import Row, snr_in
from twrc_torch.storage.files import readable, replacing

# Jupyter passes MPLBACKEND to every command that it starts, and matplotlib refuses to be imported
# if that back end is not installed. Our figures need none, so import this module before any other
# that imports matplotlib.
_backend = None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
try:
    import matplotlib.style
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
    from matplotlib.lines import Line2D as Line2D
finally:
    os.environ.update({"MPLBACKEND": _backend} if _backend else {})
if _backend:
    with contextlib.suppress(ValueError):
        matplotlib.rcParams["backend"] = _backend

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^PX*"
EBN0_LABEL = "$E_b/N_0$ (dB)"
SNR_LABELS = {"ebn0_db": EBN0_LABEL, "esn0_db": "$E_s/N_0$ (dB)"}
_FORMATS = (".png", ".pdf", ".svg")


@contextlib.contextmanager
def default_style() -> Iterator[None]:
    """Ignores a matplotlibrc, which may ask for LaTeX or for fonts that this machine lacks."""
    with matplotlib.style.context("default"):
        yield


class ShownFigure(Figure):
    """A figure that shows itself in a notebook, and that is saved in a form fit to publish."""

    def _repr_png_(self) -> bytes:
        """A notebook would show a figure only after pyplot has been imported."""
        return _png_of(self, 100)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """With TrueType fonts, since publishers refuse matplotlib's default, Type 3."""
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)


def _png_of(figure: Figure, dpi: int) -> bytes:
    figure.savefig(image := io.BytesIO(), format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    return image.getvalue()


def as_card(figure: Figure) -> bytes:
    """Returns a PNG of the figure, shrunk so that its text can be read in a TensorBoard card.

    A card is 225 pixels high.
    """
    if not figure.legends:  # one outside the axes needs the room
        figure.set_size_inches(5.8, 3)
        figure.set_layout_engine(None)  # which would draw it twice
        figure.subplots_adjust(left=0.15, right=0.98, bottom=0.16, top=0.87)
    for axes in figure.axes:  # minor ticks and mathematics take most of the time
        axes.set(xlabel=_unformatted(axes.get_xlabel()), ylabel=_unformatted(axes.get_ylabel()))
        low, high = axes.get_ylim()
        if axes.get_yscale() == "log" and high > 30 * low:
            axes.minorticks_off()
            axes.yaxis.set_major_formatter("{x:.0e}")
    return _png_of(figure, 150)


def _unformatted(label: str) -> str:
    return label.replace("$", "").replace("_", "")


def plain(label: str) -> str:
    """A user's text, kept from being read as mathematics or as a hidden legend entry."""
    label = re.sub(r"[\0-\x09\x0b-\x1f\x7f]", lambda x: ascii(x[0])[1:-1], readable(label))
    return label.replace("$", r"\$").replace("_", "\N{ZERO WIDTH SPACE}_", label.startswith("_"))


def new_axes(xlabel: str, ylabel: str, title: str = "", log: bool = False) -> Axes:
    """Returns the axes of a new figure, with a grid."""
    axes = ShownFigure(figsize=(7, 4.8), layout="constrained").subplots()
    axes.set(xlabel=xlabel, ylabel=ylabel, yscale="log" if log else "linear")
    axes.set_title(plain(title), fontsize=10, wrap=True, y=1)  # finding a place is slow
    axes.grid(which="major", alpha=0.35)
    axes.grid(which="minor", alpha=0.1)
    return axes


def figure_of(axes: Axes) -> Figure:
    figure = axes.figure.figure  # the root, if the axes are in a subfigure
    assert isinstance(figure, Figure)
    return figure


def with_legend(axes: Axes, **options: Any) -> Figure:
    """Gives the axes a legend, and returns their figure."""
    axes.legend(**options)
    return figure_of(axes)


def add_note(figure: Figure, note: str) -> None:
    """Writes a note in the lower left corner of the figure's first axes."""
    axes, box = figure.axes[0], {"facecolor": "white", "edgecolor": "0.7", "alpha": 0.8}
    axes.text(
        0.02, 0.03, plain(note), transform=axes.transAxes, bbox=box, fontsize=9, in_layout=False
    )


def draw_errors(
    axes: Axes, curve: Sequence[Row], metric: str = "ber", snr: str = "ebn0_db", **style: Any
) -> None:
    """Error rates with their intervals. A point without errors is an open triangle at its bound."""
    seen = [row for row in curve if row["frame_errors"]]
    bounds = [(row[snr], row[f"{metric}_high"]) for row in curve if not row["frame_errors"]]
    xs = [row[snr] for row in seen]
    style = {"markersize": 4, "linewidth": 1.3, **style}
    span = [row for row in curve if xs and xs[0] <= row[snr] <= xs[-1]]
    rates = [row[metric] if row["frame_errors"] else math.nan for row in span]  # NaN breaks a line
    (line,) = axes.plot([row[snr] for row in span], rates, **style)
    lows = [max(row[f"{metric}_low"], row[metric] / 30) for row in seen]
    axes.vlines(xs, lows, [row[f"{metric}_high"] for row in seen], line.get_color(), linewidth=0.7)
    if bounds:
        axes.plot(*zip(*bounds, strict=True), "v", color=line.get_color(), fillstyle="none")


def error_figure(
    curves: Sequence[tuple[str, Sequence[Row]]], metric: str = "ber", title: str = ""
) -> Figure:
    """Draws labelled curves of the bit or the frame error rate against Eb/N0, or Es/N0."""
    snr = snr_in([row for _, curve in curves for row in curve])
    axes = new_axes(SNR_LABELS[snr], metric.upper(), title, log=True)
    looks = itertools.product(("-", "--", ":"), zip(COLOURS, MARKERS, strict=True))
    for (label, curve), (dashes, (colour, marker)) in zip(curves, itertools.cycle(looks)):
        style = {"color": colour, "marker": marker, "ls": dashes}
        draw_errors(axes, curve, metric, snr, label=plain(label), **style)
    if any(not row["frame_errors"] for _, curve in curves for row in curve):
        axes.plot([], [], "kv", fillstyle="none", label="no errors: upper bound")
    if max(len(label) for label, _ in curves) <= 24:
        return with_legend(axes, fontsize=8)
    figure_of(axes).legend(fontsize=8, loc="outside lower center", frameon=False)
    return figure_of(axes)


def check_figure_name(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"a figure's name must end in {', '.join(_FORMATS)}; got {path}")


def save_figure(figure: Figure, path: Path) -> None:
    check_figure_name(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path, is_for_viewing=True) as temporary:
        figure.savefig(temporary, dpi=170)
