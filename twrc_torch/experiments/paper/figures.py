"""The paper's four result figures."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from twrc_torch import drawing
from twrc_torch.drawing import Axes
from twrc_torch.experiments.paper import measurements as m
from twrc_torch.experiments.paper.claims import KNOWLEDGE, RECEIVERS
from twrc_torch.experiments.results import curve_rows

# For each field of a Setup that a figure varies: the style and legend entry of each value.
Encoding = dict[str, dict[Any, tuple[dict[str, Any], str]]]

_ORDER: dict[int, tuple[dict[str, Any], str]] = {
    o: ({"color": c}, f"M = {o}") for o, c in zip(m.ORDERS, drawing.COLOURS, strict=False)
}
_FEEDBACK = {f: ({"ls": "--" if f else "-"}, name) for f, name in RECEIVERS.items()}
_CSI_MARKER = {
    m.NO_CSI: ({"marker": "o", "mfc": "white"}, KNOWLEDGE[m.NO_CSI]),
    m.CSI: ({"marker": "s"}, KNOWLEDGE[m.CSI]),
}


def _iterations(counts: tuple[int, ...], key: str, values: Any) -> dict[Any, Any]:
    return {
        i: ({key: v}, f"{i} iteration{'s' * (i > 1)}") for i, v in zip(counts, values, strict=False)
    }


ERROR_FIGURES: dict[str, tuple[list[m.Setup], Encoding]] = {
    "1-order-and-iterations": (
        m.BY_ORDER_AND_ITERATIONS,
        {
            "order": _ORDER,
            "iterations": _iterations((1, 10, 30), "marker", "^so"),
            "feedback": _FEEDBACK,
        },
    ),
    "2-order-and-csi": (
        m.BY_ORDER_AND_CSI,
        {"order": _ORDER, "csi": _CSI_MARKER, "feedback": _FEEDBACK},
    ),
    "3-iterations-and-csi": (
        m.BY_ITERATIONS_AND_CSI,
        {
            "iterations": _iterations((1, 2, 4, 30), "color", drawing.COLOURS),
            "csi": _CSI_MARKER,
            "feedback": _FEEDBACK,
        },
    ),
}
RATE_FIGURE = "4-information-rate"


def all_figures(measured: m.Measurements) -> dict[str, Figure]:
    """With the sweeps that have been run so far."""
    figures = {name: _error_figure(measured, *parts) for name, parts in ERROR_FIGURES.items()}
    return figures | {RATE_FIGURE: _rate_figure(measured)}


def _error_figure(measured: m.Measurements, setups: list[m.Setup], encoding: Encoding) -> Figure:
    axes = drawing.new_axes(drawing.EBN0_LABEL, "BER", log=True)
    for setup in filter(measured.sweeps.__contains__, setups):
        style = {
            k: v for field, by in encoding.items() for k, v in by[getattr(setup, field)][0].items()
        }
        drawing.draw_errors(axes, curve_rows(measured.sweeps[setup]), **style)
    axes.set_ylim(1e-5, 0.3)
    return _with_legend(
        axes, {label: style for by in encoding.values() for style, label in by.values()}
    )


def _rate_figure(measured: m.Measurements) -> Figure:
    axes = drawing.new_axes("code rate", drawing.EBN0_LABEL)
    lines = {m.NO_CSI: "--", m.CSI: "-"}
    for (order, csi), rates in measured.rates.items():
        axes.plot(rates.rate(), rates.minimum_ebn0(), lines[csi], lw=1.3, **_ORDER[order][0])

    def marker(csi: str, feedback: bool) -> dict[str, Any]:
        return {"ls": "", "marker": "^" if feedback else "o", "ms": 5} | (
            {} if csi == m.CSI else {"mfc": "white"}
        )

    for setup in filter(measured.sweeps.__contains__, m.BY_RATE):
        if needed := measured.sweeps[setup].ebn0_for(ber=m.TARGET_BER):
            axes.plot(
                setup.rate,
                needed.value,
                **marker(setup.csi, setup.feedback),
                **_ORDER[setup.order][0],
            )
    axes.set_xlim(0, 1)
    entries = {label: style for style, label in _ORDER.values()}
    entries |= {f"limit, {KNOWLEDGE[csi]}": {"ls": dashes} for csi, dashes in lines.items()}
    for csi, known in KNOWLEDGE.items():
        entries |= {
            f"BER $10^{{-4}}$, {name}, {known}": marker(csi, f) for f, name in RECEIVERS.items()
        }
    return _with_legend(axes, entries, columns=3)


def _with_legend(axes: Axes, entries: Mapping[str, dict[str, Any]], columns: int = 4) -> Figure:
    handles = [
        Line2D(
            [],
            [],
            **{"color": "0.2", "ms": 4, "ls": "" if "marker" in style else "-", **style},
            label=label,
        )
        for label, style in entries.items()
    ]
    figure = drawing.figure_of(axes)
    figure.legend(
        handles=handles, loc="outside upper center", ncols=columns, frameon=False, fontsize=9
    )
    return figure
