"""The counts of a sweep, in memory and on disk."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from twrc_torch._allowed import ADDED_LATER, check_choice
from twrc_torch.evaluation.statistics import Counts, Estimate, crossing
from twrc_torch.reporting import run_folder
from twrc_torch.reporting.display import html_counts
from twrc_torch.reporting.drawing import load_matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(repr=False)
class Results:
    """The error counts of a sweep, for each Eb/N0 and curve.

    A curve is an iteration, counted from 1. For `exchange_sweep` it is the name of a scheme.

    Attributes:
        title: a short description of the link.
        path: a description of the back end that ran.
        curves: the iterations or the schemes.
        points: for each Eb/N0 in dB, the `Counts` of each curve.
        folder: where the run is stored, if anywhere.
        config: the options that decide the counts.
        bits_per_dimension: the message bits that a terminal sends in each complex dimension. None
            for a stored run that does not state them.

    >>> from twrc_torch import ber_sweep
    >>> results = ber_sweep(k=40, ebn0="10:18:2", iterations=4, max_frames=256)
    >>> ebn0, counts = results.curve()[0]
    >>> ebn0, counts.fer.low < counts.fer.value < counts.fer.high
    (10.0, True)
    >>> round(results.ebn0_for(fer=0.1).value)
    16
    """

    title: str
    path: str
    curves: list[Any]
    points: dict[float, list[Counts]]
    folder: Path | None = None
    config: dict[str, Any] = field(default_factory=dict, compare=False)
    bits_per_dimension: float | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        span = f" from {min(self.points):g} to {max(self.points):g} dB" if self.points else ""
        return f"<Results of {self.title}: {len(self.points)} points{span}>"

    def _repr_html_(self) -> str:
        return html_counts(self.title, curve_rows(self))

    def plot(self, metric: str = "ber", *, ax: "Axes | None" = None) -> "Figure":
        """The BER or FER with its intervals, for the schemes or for a few of the iterations.

        On the axes `ax` it draws the last curve alone, so that several sweeps can share them.
        """
        load_matplotlib()
        from twrc_torch.reporting import plots

        check_choice("metric", metric, ("ber", "fer"))
        if ax is None:
            return plots.sweep_figure(shown_curves(self), self.title, metric)
        plots.draw_errors(ax, curve_rows(self), metric, label=plots.plain(self.title), marker="o")
        ax.set(xlabel=plots.EBN0_LABEL, ylabel=metric.upper(), yscale="log")
        return plots.figure_of(ax)

    def curve(self, which: int | str | None = None) -> list[tuple[float, Counts]]:
        """(Eb/N0, counts) in order, for an iteration or scheme; by default the last."""
        if which is not None and which not in self.curves:
            known = f"{self.curves[0]} to {self.curves[-1]}" if self._by_iteration else self.curves
            raise ValueError(f"{self.title} has the curves {known}; got {which!r}")
        index = -1 if which is None else self.curves.index(which)
        return [(ebn0, self.points[ebn0][index]) for ebn0 in sorted(self.points)]

    def ebn0_for(
        self, *, ber: float | None = None, fer: float | None = None, curve: int | str | None = None
    ) -> Estimate | None:
        """The Eb/N0 in dB that reaches a BER or an FER; None if no two points bracket it."""
        target = fer if ber is None else ber
        if target is None or None not in (ber, fer):
            raise ValueError(f"give exactly one of ber and fer, got ber={ber} and fer={fer}")
        rates = [(x, counts.fer if ber is None else counts.ber) for x, counts in self.curve(curve)]
        return crossing(rates, target)

    def rows(self, *, config: bool = False) -> list[dict[str, Any]]:
        """The rows of results.csv. Intervals are 95%; with no errors, `high` is an upper bound.

        With `config` each row also has the options, so that sweeps can share a pandas table.
        """
        options = self.config if config else {}
        label = "iteration" if self._by_iteration else "scheme"
        return [
            c.row(ebn0, **{label: curve}) | options
            for ebn0 in sorted(self.points)
            for curve, c in zip(self.curves, self.points[ebn0], strict=True)
        ]

    @property
    def _by_iteration(self) -> bool:
        return isinstance(self.curves[0], int)

    @staticmethod
    def load(folder: str | Path) -> "Results":
        """Reads the folder of a sweep, finished or not."""
        folder = Path(folder).expanduser()
        file = folder / "counts.json"
        if not file.is_file():
            raise ValueError(f"{folder} holds no error counts: it has no counts.json")
        stored = run_folder.read_json(file, "title", "path", "curves", "points")
        try:
            points = {float(x): [Counts(*c) for c in cs] for x, cs in stored["points"].items()}
        except (TypeError, ValueError, AttributeError):
            raise ValueError(f"{file} is damaged") from None
        settings = folder / "config.json"
        stated = run_folder.read_json(settings, "identity") if settings.exists() else {}
        config, load = config_of(stated.get("identity", {})), stated.get("bits_per_dimension")
        return Results(
            stored["title"], stored["path"], stored["curves"], points, folder, config, load
        )


def config_of(identity: Mapping[str, Any]) -> dict[str, Any]:
    """With tuples for lists, so that a table can be grouped by any of them."""
    plain = {name: tuple(x) if isinstance(x, list) else x for name, x in identity.items()}
    return ADDED_LATER | {name: x for name, x in plain.items() if name != "path"}


def curve_rows(results: Results, which: int | str | None = None) -> list[dict[str, Any]]:
    return [counts.row(ebn0) for ebn0, counts in results.curve(which)]


def shown_curves(results: Results) -> dict[int | str, list[dict[str, Any]]]:
    """The rows of all schemes, or of a few of the iterations."""
    shown = (1, 2, 4, 10, results.curves[-1])
    return {c: curve_rows(results, c) for c in results.curves if isinstance(c, str) or c in shown}


def save_counts(results: Results, folder: Path) -> None:
    points = {x: [list(vars(c).values()) for c in cs] for x, cs in sorted(results.points.items())}
    content = {"title": results.title, "path": results.path, "curves": results.curves}
    run_folder.write_json(folder / "counts.json", {**content, "points": points}, indent=None)
