"""A picture of a constellation while it is trained."""

from collections.abc import Sequence

import torch
from matplotlib.figure import Figure
from torch import Tensor

_MOST_DIMENSIONS = 4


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
    figure.suptitle(title)
    return figure
