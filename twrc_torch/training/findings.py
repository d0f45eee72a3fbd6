"""What a validation found, as metrics, sentences and figures."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from twrc_torch import drawing
from twrc_torch.receive.pieces import PieceLikelihood
from twrc_torch.storage.run_folder import NEEDED
from twrc_torch.training.feeds import AS_RECORDED
from twrc_torch.training.learner import Learner
from twrc_torch.training.validation import Demapping, Validation

_BINS = 10
_WHY_INFINITE: dict[str | tuple[str, ...], str] = {
    "advantage": "a receiver does not cross FER 0.1 between -10 and 40 dB",
    "log10": "there was no error",
    ("information", "cross_entropy", "val"): "the receiver ruled out what was sent",
}
Compared = dict[str, Validation]  # by receiver, the learned one first
_MOST_DIMENSIONS = 4


def point_name(ebn0_db: float) -> str:
    return "held out" if ebn0_db == AS_RECORDED else f"{ebn0_db:g} dB"


def tag_of(ebn0_db: float) -> str:
    """A point's name as it stands in a TensorBoard tag."""
    return point_name(ebn0_db).replace(" dB", "dB").replace(" ", "_")


def scalars(compared: Compared, k: int) -> dict[str, dict[str, float]]:
    """The metrics, by receiver and tag. A rate with no errors has the logarithm -inf."""
    rows = {name: {NEEDED: validation.needed_db} for name, validation in compared.items()}
    for name, row in rows.items():
        if name != "learned":
            rows["learned"][f"advantage/dB_ahead_of_{name}"] = row[NEEDED] - rows["learned"][NEEDED]
        entropies = []
        for ebn0, measurement in compared[name].points.items():
            counts, point = measurement.counts(k), tag_of(ebn0)
            for metric, rate in (("ber", counts.ber.value), ("fer", counts.fer.value)):
                row[f"log10_{metric}/{point}"] = math.log10(rate) if rate else -math.inf
            if demapping := measurement.demapping:
                stated, seen, share = calibration(demapping)
                row[f"information_rate/{point}"] = demapping.rate
                row[f"miscalibration/{point}"] = float(((stated - seen).abs() * share).sum())
                entropies.append(1 - demapping.rate)
        if entropies:
            row["cross_entropy/of_the_demapper"] = sum(entropies) / len(entropies)
    return rows


def left_out(rows: dict[str, dict[str, float]]) -> Iterator[str]:
    """Sentences that say why a TensorBoard card lacks a point."""
    for name, row in rows.items():
        for group, reason in _WHY_INFINITE.items():
            tags = [x for x in row if x.startswith(group) and not math.isfinite(row[x])]
            if tags:
                yield f"Left out for {name}, since {reason}: {', '.join(tags)}."


def format_needed(needed_db: float) -> str:
    if math.isfinite(needed_db):
        return f"{needed_db:.2f} dB"
    return "not reached" if needed_db > 0 else "always"


def headline(compared: Compared) -> str:
    """The Eb/N0 that the learned receiver needs, and its lead over each baseline."""
    own = compared["learned"].needed_db
    parts = [f"FER 0.1: {format_needed(own)}"]
    for name, other in list(compared.items())[1:]:
        lead = other.needed_db - own
        if math.isfinite(lead):
            parts.append(f"{abs(lead):.2f} dB {'ahead of' if lead >= 0 else 'behind'} {name}")
        else:
            parts.append(f"{name}: {format_needed(other.needed_db)}")
    return "; ".join(parts)


def calibration(measurement: Demapping) -> tuple[Tensor, Tensor, Tensor]:
    """In bins of the stated P(1): its mean, how often the bit was 1, and the share of the bits."""
    stated = measurement.llrs.double().sigmoid()
    bins = (stated * _BINS).long().clamp(max=_BINS - 1)
    size, total, ones = (bins.bincount(w, _BINS) for w in (None, stated, measurement.bits.double()))
    used = size > 0
    return (total / size)[used], (ones / size)[used], (size / size.sum())[used]


def figures(compared: Compared, k: int) -> dict[str, Figure]:
    """A validation's figures, by name. Stored frames have one point, and so no BER curve."""
    drawn = {"ber_by_iteration": _by_iteration(compared, k), "calibration": _calibration(compared)}
    if AS_RECORDED in compared["learned"].points:
        return drawn
    curves = [
        (name, [m.counts(k).row(x) for x, m in validation.points.items()])
        for name, validation in compared.items()
    ]
    return {"ber": drawing.error_figure(curves, title=headline(compared))} | drawn


def _middle(validation: Validation) -> float:
    """The Eb/N0 in the middle of the points."""
    return list(validation.points)[len(validation.points) // 2]


def _by_iteration(compared: Compared, k: int) -> Figure:
    ebn0 = _middle(compared["learned"])
    axes = drawing.new_axes("iteration", "BER", point_name(ebn0), log=True)
    for (name, validation), colour in zip(compared.items(), itertools.cycle(drawing.COLOURS)):
        last, errors, _ = validation.points[ebn0]
        ber = errors.double().mean(0) / k
        style: Any = {"color": colour, "label": drawing.plain(name)}
        axes.plot(
            range(last - len(ber) + 1, last + 1), ber.where(ber > 0, torch.nan), ".-", **style
        )
    axes.set_ylim(0.5 / k / len(errors), 1)
    return drawing.with_legend(axes)


def _calibration(compared: Compared) -> Figure:
    ebn0 = _middle(compared["learned"])
    axes = drawing.new_axes(
        "P(1) stated by the demapper", "share of those bits that are 1", point_name(ebn0)
    )
    axes.plot([0, 1], [0, 1], "k:", label="calibrated")
    for (name, validation), colour in zip(compared.items(), itertools.cycle(drawing.COLOURS)):
        if demapping := validation.points[ebn0].demapping:
            axes.plot(*calibration(demapping)[:2], "o-", c=colour, label=drawing.plain(name))
    return drawing.with_legend(axes)


class PartFigures:
    """Draws the trained parts that have a picture: points with their trails, and tones' shapes."""

    def __init__(self, learner: Learner) -> None:
        self._learner, self._trail = learner, list[Tensor]()

    def extend_trails(self) -> None:
        """Notes where any trained points are now."""
        link = self._learner.link
        if link.constellation is not None and "constellation" in self._learner.parts:
            self._trail.append(link.constellation.points.detach()[: link.terminals])

    def figures(self, title: str) -> Iterator[tuple[str, Figure]]:
        """Each picture with its tag."""
        if self._trail:
            yield "constellation/points", constellation_figure(self._trail, title)
        if isinstance(self._learner.model, PieceLikelihood):
            yield "shapes/tones", shapes_figure(self._learner.model, title)


def constellation_figure(history: Sequence[Tensor], title: str = "") -> Figure:
    """The first dimensions of each terminal's points as complex planes, with their trails.

    `history` holds the points [terminals, M, D] at each time. A point has one colour in all panels.
    """
    paths = torch.stack([*history]).detach().cpu()[..., :_MOST_DIMENSIONS]
    _, terminals, _, dimensions = paths.shape
    size = max(2.4 * dimensions, 4.8), 2.4 * terminals + 0.6
    figure, reach = Figure(figsize=size, layout="constrained"), 1.15 * float(paths.abs().max())
    panels = figure.subplots(terminals, dimensions, sharex=True, sharey=True, squeeze=False)
    for terminal, row in enumerate(panels):
        row[0].set_ylabel(f"terminal {terminal + 1}")
        for dimension, axes in enumerate(row):
            for q, path in enumerate(paths[:, terminal, :, dimension].T):
                end, colour = complex(path[-1]), f"C{q % 10}"
                axes.plot(path.real, path.imag, color=colour, lw=0.6, alpha=0.4)
                axes.plot(end.real, end.imag, "os"[q // 10 % 2], color=colour, ms=4)
            axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
            axes.grid(alpha=0.3)
    for dimension, axes in enumerate(panels[-1]):
        axes.set_xlabel(f"dimension {dimension + 1}")
    figure.suptitle(drawing.plain(title), fontsize=10, wrap=True)
    return figure


def shapes_figure(likelihood: PieceLikelihood, title: str) -> Figure:
    """How each learned tone differs from plain FSK in the course of a symbol."""
    times = torch.linspace(0, 1, 65)
    shapes = likelihood.shapes(times.to(likelihood.weights)).detach().cpu().T
    figure = Figure(figsize=(7, 4.8), layout="constrained")
    curves = {"amplitude": shapes.abs(), "phase (turns)": shapes.angle() / math.tau}
    for axes, (label, values) in zip(figure.subplots(2, sharex=True), curves.items(), strict=True):
        axes.plot(times, values, label=[f"tone {q}" for q in range(likelihood.order)])
        axes.set_ylabel(label)
    axes.set_xlabel("time (symbols)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(drawing.plain(title), fontsize=10, wrap=True)
    return figure
