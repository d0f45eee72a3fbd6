"""The results of a grid of sweeps."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from twrc_torch._allowed import check_choice
from twrc_torch.evaluation.results import Results, curve_rows
from twrc_torch.evaluation.statistics import format_decibels
from twrc_torch.reporting.display import html_table
from twrc_torch.reporting.drawing import load_matplotlib

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(repr=False)
class Comparison(Mapping[Any, Results]):
    """The results of a grid of sweeps, which `ber_sweep` returns when it is given `vary`.

    It maps each combination to its `Results`: `grid[8]`, or with two options `grid[8, "none"]`.

    Attributes:
        title: a short description of what the sweeps share.
        varied: the names of the varied options. In a key, an object appears by its name.
        sweeps: the results, by a tuple with a value for each of those options.
        target_ber: the BER for which the summary gives each sweep's Eb/N0.
        folder: where the comparison is stored, if anywhere.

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

    def __getitem__(self, key: Any) -> Results:
        return self.sweeps[(key,) if len(self.varied) == 1 else key]

    def __iter__(self) -> Iterator[Any]:
        return (key[0] if len(self.varied) == 1 else key for key in self.sweeps)

    def __len__(self) -> int:
        return len(self.sweeps)

    def __repr__(self) -> str:
        return f"<Comparison of {len(self)} sweeps over {', '.join(self.varied)}>"

    def _repr_html_(self) -> str:
        return html_table(self.title, summary_lines(self))

    def plot(self, metric: str = "ber") -> "Figure":
        """The BER or FER of each sweep's last curve, with its intervals."""
        load_matplotlib()
        from twrc_torch.reporting import plots

        check_choice("metric", metric, ("ber", "fer"))
        curves = [(label_of(self.varied, key), curve_rows(x)) for key, x in self.sweeps.items()]
        return plots.error_figure(curves, metric, self.title)

    def rows(self, *, config: bool = False) -> list[dict[str, Any]]:
        """The rows of all sweeps, each with the varied options; with `config`, with all of them."""
        rows = []
        for key, results in self.sweeps.items():
            values = dict(zip(self.varied, key, strict=True))
            rows += [values | row | values for row in results.rows(config=config)]
        return rows


def text_of(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(text_of, value))})"
    if isinstance(value, float):
        return f"{value:.12g}"
    return "default" if value is None else str(value)


def label_of(varied: tuple[str, ...], key: tuple[Any, ...]) -> str:
    pairs = zip(varied, key, strict=True)
    label = ", ".join(f"{name.replace('_', ' ')} {text_of(value)}" for name, value in pairs)
    return label.replace("demapper default", "demapper analytic")


def summary_lines(comparison: Comparison) -> list[list[str]]:
    """Headings, then the Eb/N0 that each sweep needs."""
    target = comparison.target_ber
    lines = [[*comparison.varied, "Eb/N0 for FER 0.1", f"Eb/N0 for BER {target:g}"]]
    loads = [f"{x.bits_per_dimension or 0:.4g}" for x in comparison.sweeps.values()]
    for key, results in comparison.sweeps.items():
        needed = results.ebn0_for(fer=0.1), results.ebn0_for(ber=target)
        cells = [format_decibels(x) if x else "not bracketed" for x in needed]
        lines.append([*map(text_of, key), *cells])
    if len(set(loads)) > 1:  # then Eb/N0 alone is no fair comparison
        for line, load in zip(lines, ["bits per dimension", *loads], strict=True):
            line.append(load)
    return lines


def summary_rows(comparison: Comparison) -> list[dict[str, Any]]:
    rows = []
    for key, results in comparison.sweeps.items():
        row: dict[str, Any] = dict(zip(comparison.varied, key, strict=True))
        for metric, target in (("fer", 0.1), ("ber", comparison.target_ber)):
            names = [f"ebn0_db_for_{metric}_{target:g}{end}" for end in ("", "_low", "_high")]
            needed = results.ebn0_for(**{metric: target}) or ("", "", "")  # type: ignore[arg-type]
            row |= zip(names, needed, strict=True)
        rows.append(row | {"bits_per_dimension": results.bits_per_dimension})
    return rows
