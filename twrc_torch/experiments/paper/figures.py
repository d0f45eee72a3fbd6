"""The paper's four result figures."""

from collections.abc import Mapping
from typing import Any

from twrc_torch import drawing
from twrc_torch.drawing import Axes, Figure, Line2D
from twrc_torch.experiments.paper import measurements as m
from twrc_torch.experiments.paper.claims import KNOWLEDGE, RECEIVERS
from twrc_torch.experiments.results import curve_rows

Style = dict[str, Any]  # keywords of a matplotlib line
Styles = dict[Any, tuple[Style, str]]  # for each value of a field of Setup: its style and its label
Encoding = dict[str, Styles]  # for each field that a figure varies


def _iterations(counts: tuple[int, ...], keyword: str, values: Any) -> Styles:
    """Tells those numbers of iterations apart by the `values` of one keyword."""
    pairs = zip(counts, values, strict=False)
    return {i: ({keyword: value}, f"{i} iteration{'s' * (i > 1)}") for i, value in pairs}


_ORDER: Styles = {
    o: ({"color": c}, f"M = {o}") for o, c in zip(m.ORDERS, drawing.COLOURS, strict=False)
}
_FEEDBACK: Styles = {f: ({"ls": "--" if f else "-"}, name) for f, name in RECEIVERS.items()}
_CSI: Styles = {
    m.NO_CSI: ({"marker": "o", "mfc": "white"}, KNOWLEDGE[m.NO_CSI]),
    m.CSI: ({"marker": "s"}, KNOWLEDGE[m.CSI]),
}
_ITERATION_MARKERS = _iterations((1, 10, 30), "marker", "^so")
_ITERATION_COLOURS = _iterations((1, 2, 4, 30), "color", drawing.COLOURS)

# The sweeps of each figure, and how it tells them apart besides by _FEEDBACK.
ERROR_FIGURES: dict[str, tuple[list[m.Setup], Encoding]] = {
    "1-order-and-iterations": (
        m.BY_ORDER_AND_ITERATIONS,
        {"order": _ORDER, "iterations": _ITERATION_MARKERS},
    ),
    "2-order-and-csi": (m.BY_ORDER_AND_CSI, {"order": _ORDER, "csi": _CSI}),
    "3-iterations-and-csi": (
        m.BY_ITERATIONS_AND_CSI,
        {"iterations": _ITERATION_COLOURS, "csi": _CSI},
    ),
}
RATE_FIGURE = "4-information-rate"
NAMES = [*ERROR_FIGURES, RATE_FIGURE]


def drawn(measured: m.Measurements, name: str) -> Figure:
    """That figure, with the sweeps that have been run so far."""
    if name == RATE_FIGURE:
        return _rate_figure(measured)
    setups, encoding = ERROR_FIGURES[name]
    axes = drawing.new_axes(drawing.EBN0_LABEL, "BER", log=True)
    encoding = encoding | {"feedback": _FEEDBACK}
    for setup in filter(measured.sweeps.__contains__, setups):
        style: Style = {}
        for field, styles in encoding.items():
            style |= styles[getattr(setup, field)][0]
        drawing.draw_errors(axes, curve_rows(measured.sweeps[setup]), **style)
    axes.set_ylim(1e-5, 0.3)
    entries = {label: style for styles in encoding.values() for style, label in styles.values()}
    return _with_legend(axes, entries)


def _rate_figure(measured: m.Measurements) -> Figure:
    """The least Eb/N0 for each code rate, and what the turbo code needs at three rates."""
    axes = drawing.new_axes("code rate", drawing.EBN0_LABEL)
    lines = {m.NO_CSI: "--", m.CSI: "-"}
    for (order, csi), rates in measured.rates.items():
        axes.plot(rates.rate(), rates.minimum_ebn0(), lines[csi], lw=1.3, **_ORDER[order][0])

    def marker(csi: str, feedback: bool) -> Style:
        filling = {} if csi == m.CSI else {"mfc": "white"}
        return {"ls": "", "marker": "^" if feedback else "o", "ms": 5, **filling}

    for setup in filter(measured.sweeps.__contains__, m.BY_RATE):
        if needed := measured.sweeps[setup].ebn0_for(ber=m.TARGET_BER):
            style = marker(setup.csi, setup.feedback) | _ORDER[setup.order][0]
            axes.plot(setup.rate, needed.value, **style)
    axes.set_xlim(0, 1)
    entries = {label: style for style, label in _ORDER.values()}
    entries |= {f"limit, {KNOWLEDGE[csi]}": {"ls": dashes} for csi, dashes in lines.items()}
    for csi, known in KNOWLEDGE.items():
        for feedback, receiver in RECEIVERS.items():
            entries[f"BER $10^{{-4}}$, {receiver}, {known}"] = marker(csi, feedback)
    return _with_legend(axes, entries, columns=3)


def _with_legend(axes: Axes, entries: Mapping[str, Style], columns: int = 4) -> Figure:
    """The axes' figure, with a legend above it that has a line of each style."""
    lines = []
    for label, style in entries.items():
        neutral: Style = {"color": "0.2", "ms": 4, "ls": "" if "marker" in style else "-"}
        lines.append(Line2D([], [], **neutral | style, label=label))
    figure = drawing.figure_of(axes)
    figure.legend(
        handles=lines, loc="outside upper center", ncols=columns, frameon=False, fontsize=9
    )
    return figure
