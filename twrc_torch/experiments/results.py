"""The counts of a sweep or of a grid of sweeps, in memory and on disk."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from twrc_torch._allowed import OWN, check_choice, snr_in
from twrc_torch.algorithms.limits import SURE_LLR
from twrc_torch.experiments.display import aligned, count_lines, html_table
from twrc_torch.experiments.experiment_options import Stopping
from twrc_torch.experiments.statistics import Counts, Estimate, crossing, format_decibels
from twrc_torch.experiments.tables import latex_table, markdown_table
from twrc_torch.link.identity import LATER_DEFAULTS
from twrc_torch.link.objects import REPLACES
from twrc_torch.storage import run_folder

if TYPE_CHECKING:
    from twrc_torch.drawing import Axes, Figure

TABLE_SUFFIXES = (".tex", ".md", ".csv")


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
        config: the options that decide the counts. `ber_sweep(**config)` has the same frames.
        bits_per_dimension: the message bits that a terminal sends in each complex dimension. None
            for a stored run that does not state them.
        esn0_shift: if the sweep was given `esn0`, by how many dB Es/N0 exceeds Eb/N0. Its tables
            and figures then show Es/N0.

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
    esn0_shift: float | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        span = f" from {min(self.points):g} to {max(self.points):g} dB" if self.points else ""
        return f"<Results of {self.title}: {len(self.points)} points{span}>"

    def _repr_html_(self) -> str:
        return html_table(self.title, count_lines(curve_rows(self)))

    def plot(self, metric: str = "ber", *, ax: "Axes | None" = None) -> "Figure":
        """The BER or FER with its intervals, for the schemes or for a few of the iterations.

        On the axes `ax` it draws the last curve alone, so that several sweeps can share them.
        """
        from twrc_torch import drawing

        check_choice("metric", metric, ("ber", "fer"))
        if ax is None:
            return drawing.error_figure(shown_curves(self), metric, self.title)
        rows, label = curve_rows(self), drawing.plain(self.title)
        drawing.draw_errors(ax, rows, metric, snr_in(rows), label=label, marker="o")
        ax.set(xlabel=drawing.SNR_LABELS[snr_in(rows)], ylabel=metric.upper(), yscale="log")
        return drawing.figure_of(ax)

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
            row_of(self, ebn0, c, **{label: curve}) | options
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
        stated = run_folder.config_in(folder, "identity")
        results = Results(stored["title"], stored["path"], stored["curves"], points, folder)
        results.config = config_of(stated.get("options", stated.get("identity", {})))
        results.bits_per_dimension = stated.get("bits_per_dimension")
        results.esn0_shift = stored.get("esn0_shift")
        return results


def config_of(options: Mapping[str, Any]) -> dict[str, Any]:
    """A run's options for `Results.config`. Lists become tuples, so tables can group by them."""
    plain = {name: tuple(x) if isinstance(x, list) else x for name, x in options.items()}
    replaced = [name for role in REPLACES if plain.get(role) == OWN for name in REPLACES[role]]
    later = {name: None if name in replaced else x for name, x in LATER_DEFAULTS.items()}
    return later | {name: x for name, x in plain.items() if name != "path"}


def row_of(results: Results, ebn0_db: float, counts: Counts, **labels: Any) -> dict[str, Any]:
    """The row for those counts of a sweep, with the Es/N0 if the sweep was given that."""
    shift = results.esn0_shift
    esn0 = {} if shift is None else {"esn0_db": round(ebn0_db + shift, 5) + 0.0}
    return counts.row(ebn0_db, **labels) | esn0


def curve_rows(results: Results, which: int | str | None = None) -> list[dict[str, Any]]:
    """A row for each Eb/N0 of one curve; by default of the last."""
    return [row_of(results, ebn0, counts) for ebn0, counts in results.curve(which)]


def shown_curves(results: Results) -> list[tuple[str, list[dict[str, Any]]]]:
    """The labels and the rows of all schemes, or of a few of the iterations."""
    few = (1, 2, 4, 10, results.curves[-1])
    shown = [c for c in results.curves if isinstance(c, str) or c in few]
    return [(c if isinstance(c, str) else f"iteration {c}", curve_rows(results, c)) for c in shown]


def stored_counts(folder: Path | None) -> tuple[dict[float, list[Counts]], float | None]:
    """A folder's points; and its fixed LLR for early stopping, which only released folders have."""
    if folder is None or not (file := folder / "counts.json").exists():
        return {}, None
    return Results.load(folder).points, run_folder.read_json(file).get("stop_llr", SURE_LLR)


def save_counts(results: Results, folder: Path, stop_llr: float | None) -> None:
    """Writes the counts.json that `Results.load` and `stored_counts` read."""
    points = {x: [list(vars(c).values()) for c in cs] for x, cs in sorted(results.points.items())}
    content = {name: getattr(results, name) for name in ("title", "path", "curves", "esn0_shift")}
    content |= {"stop_llr": stop_llr, "points": points}
    run_folder.write_json(folder / "counts.json", content, indent=None)


@dataclass(repr=False)
class Comparison(Mapping[Any, Results]):
    """The results of a grid of sweeps, which `ber_sweep` returns when it is given `vary`.

    It maps each combination to its `Results`: `grid[8]`, or with two options `grid[8, "none"]`.
    Printed, it is a table of the Eb/N0 that each sweep needs.

    Attributes:
        title: a short description of what the sweeps share.
        varied: the names of the varied options. In a key, an object appears by its name.
        sweeps: the results, by a tuple with a value for each of those options.
        target_ber, target_fer: the error rates for which the table gives each sweep's Eb/N0.
        folder: where the comparison is stored, if anywhere.
        named: the varied options whose values you named. A legend shows those names alone.

    >>> from twrc_torch import ber_sweep
    >>> grid = ber_sweep(k=40, ebn0=14, max_frames=64, vary={"order": [2, 8]})
    >>> grid[8].curve()[0][1].frame_errors < grid[2].curve()[0][1].frame_errors
    True
    """

    title: str
    varied: tuple[str, ...]
    sweeps: dict[tuple[Any, ...], Results]
    target_ber: float
    folder: Path | None = None
    target_fer: float = 0.1
    named: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Results:
        return self.sweeps[(key,) if len(self.varied) == 1 else key]

    def __iter__(self) -> Iterator[Any]:
        return (key[0] if len(self.varied) == 1 else key for key in self.sweeps)

    def __len__(self) -> int:
        return len(self.sweeps)

    def __repr__(self) -> str:
        return f"<Comparison of {len(self)} sweeps over {', '.join(self.varied)}>"

    def __str__(self) -> str:
        return aligned(summary_lines(self))

    def _repr_html_(self) -> str:
        return html_table(self.title, summary_lines(self))

    def save_table(self, path: str | Path) -> Path:
        """Writes the table, with its 95% intervals, to a .tex, .md or .csv file."""
        path = Path(path).expanduser()
        check_choice("the ending of a table's name", suffix := path.suffix.lower(), TABLE_SUFFIXES)
        path.parent.mkdir(parents=True, exist_ok=True)
        if suffix == ".csv":
            run_folder.write_csv(path, summary_rows(self))
        else:
            table_of = latex_table if suffix == ".tex" else markdown_table
            run_folder.write_text(path, table_of(summary_lines(self)))
        return path

    def plot(self, metric: str = "ber") -> "Figure":
        """The BER or FER of each sweep's last curve, with its intervals."""
        from twrc_torch import drawing

        check_choice("metric", metric, ("ber", "fer"))
        labels = (label_of(self.varied, key, self.named) for key in self.sweeps)
        curves = list(zip(labels, map(curve_rows, self.sweeps.values()), strict=True))
        return drawing.error_figure(curves, metric, self.title)

    def rows(self, *, config: bool = False) -> list[dict[str, Any]]:
        """The rows of all sweeps, each with the varied options; with `config`, with all of them."""
        rows = []
        for key, results in self.sweeps.items():
            values = dict(zip(self.varied, key, strict=True))
            rows += [values | row | values for row in results.rows(config=config)]
        return rows


def text_of(value: Any) -> str:
    """A varied option's value, as tables and legends show it."""
    if isinstance(value, tuple):
        return f"({', '.join(map(text_of, value))})"
    if isinstance(value, float):
        return f"{value:.12g}"
    return "default" if value is None else str(value)


def label_of(varied: Sequence[str], key: Sequence[Any], named: Collection[str] = ()) -> str:
    """Names one combination of a grid, as in "order 8, csi none". A `named` value stands alone."""
    parts = (
        text_of(value) if name in named else f"{name.replace('_', ' ')} {text_of(value)}"
        for name, value in zip(varied, key, strict=True)
    )
    return ", ".join(parts).replace("demapper default", "demapper analytic")


def needed_by(
    results: Results, limits: Comparison | Stopping, curve: str | None = None
) -> dict[str, Estimate | None]:
    """The Eb/N0 for the `target_fer` and the `target_ber` of the limits, by words for each."""
    return {
        f"FER {limits.target_fer:g}": results.ebn0_for(fer=limits.target_fer, curve=curve),
        f"BER {limits.target_ber:g}": results.ebn0_for(ber=limits.target_ber, curve=curve),
    }


def summary_lines(comparison: Comparison) -> list[list[str]]:
    """Headings, then the Eb/N0 that each sweep needs."""
    targets = f"FER {comparison.target_fer:g}", f"BER {comparison.target_ber:g}"
    lines = [[*comparison.varied, *(f"Eb/N0 for {target}" for target in targets)]]
    loads = [x.bits_per_dimension for x in comparison.sweeps.values()]
    for key, results in comparison.sweeps.items():
        needed = needed_by(results, comparison).values()
        cells = [format_decibels(x) if x else "not bracketed" for x in needed]
        lines.append([*map(text_of, key), *cells])
    if len({f"{x:.4g}" for x in loads if x}) > 1:  # then Eb/N0 alone is no fair comparison
        cells = ["bits per dimension", *(f"{x:.4g}" if x else "not stated" for x in loads)]
        lines = [[*line, cell] for line, cell in zip(lines, cells, strict=True)]
    return lines


def summary_rows(comparison: Comparison) -> list[dict[str, Any]]:
    """The rows of comparison.csv: the Eb/N0 that each sweep needs, with its interval."""
    rows = []
    for key, results in comparison.sweeps.items():
        row: dict[str, Any] = dict(zip(comparison.varied, key, strict=True))
        for target, needed in needed_by(results, comparison).items():
            name = f"ebn0_db_for_{target.lower().replace(' ', '_')}"
            row |= zip((name, f"{name}_low", f"{name}_high"), needed or ("", "", ""), strict=True)
        rows.append(row | {"bits_per_dimension": results.bits_per_dimension})
    return rows
