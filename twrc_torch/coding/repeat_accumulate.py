"""Irregular repeat-accumulate graphs, grown edge by edge so as to avoid short cycles.

The shipped designs and stored runs depend on every choice here: a seed must keep its graph.
"""

import math
from collections.abc import Mapping

import numpy as np

from twrc_torch._activity import doing
from twrc_torch._allowed import MAX_DEGREE, MAX_N, check_integer
from twrc_torch.coding.parity_checks import MAX_EDGES, Matrix, from_ones
from twrc_torch.kernels.randomness import Draws

Degrees = Mapping[int, float]  # of the message bits, with the share that has each
_MOST_REACHED, _MOST_TRIED = 128, 24  # checks, in the search for one edge


def _usual_degrees(k: int, n: int) -> Degrees:
    """Degrees that are mostly 3, with a few as high as 12 if the graph has room for them."""
    choices = ({3: 0.85, high: 0.15} for high in range(12, 3, -1))
    return next((degrees for degrees in choices if has_room(k, n, degrees)), {3: 1.0})


def has_room(k: int, n: int, degrees: Degrees) -> bool:
    """Whether the last edge can expect many checks that would close no cycle of length 4."""
    checks = max(n - k, 2)
    pairs = checks + k * sum(share * math.comb(degree, 2) for degree, share in degrees.items())
    apart = max(1 - pairs / math.comb(checks, 2), 0)
    return max(degrees) <= highest_degree(checks) and checks * apart ** (max(degrees) - 1) > 16


def highest_degree(checks: int) -> int:
    """The highest usable degree. Past the root of the checks, bits soon share two of them."""
    return int(0.75 * math.sqrt(checks))


@doing("building the graph of the code")
def repeat_accumulate(k: int, n: int, degrees: Degrees | None, seed: int) -> Matrix:
    """The parity-check matrix of a code, with the usual degrees unless others are given.

    The k message bits come first, by rising degree. Parity bit i is in checks i and i + 1.
    """
    degrees = _usual_degrees(k, n) if degrees is None else degrees
    check_integer("k", k, 1, MAX_N - 2)
    check_integer(f"n (for k={k})", n, k + 2, MAX_N)
    wanted = _degree_of_each(k, degrees)
    graph, rows = _Growth(n - k, sum(wanted), seed), []
    for degree in wanted:
        own = graph.add_bit(degree)
        if own is None:
            raise ValueError(
                f"{n - k} checks are too few for {k} message bits of degrees up to {wanted[-1]} "
                "with no cycle of length 4; use lower degrees, a lower rate or a longer code"
            )
        rows += own
    checks = np.arange(n - k)
    columns = np.r_[np.repeat(np.arange(k), wanted), k + checks, k + checks[:-1]]
    return from_ones(np.r_[rows, checks, checks[1:]], columns, (n - k, n))


def _degree_of_each(k: int, degrees: Degrees) -> list[int]:
    """The degree of each message bit, in rising order."""
    shares = list(degrees.values()) if isinstance(degrees, Mapping) else []
    if not (shares and min(shares) >= 0 and abs(sum(shares) - 1) < 0.011):
        raise ValueError(f"degrees must map each degree to a share, adding up to 1; got {degrees}")
    ordered = sorted(check_integer("a degree", degree, 2, MAX_DEGREE) for degree in degrees)
    total = np.cumsum([degrees[degree] for degree in ordered])
    wanted = np.repeat(ordered, np.diff(np.rint(k * total / total[-1]).astype(int), prepend=0))
    if wanted.sum() > MAX_EDGES // 4:
        raise ValueError(f"the degrees must add up to at most {MAX_EDGES // 4}, got {wanted.sum()}")
    return wanted.tolist()


class _Growth:
    """A graph that grows a message bit at a time. Two checks are neighbours if they share a bit."""

    def __init__(self, checks: int, edges: int, seed: int) -> None:
        self._neighbours = [[j for j in (i - 1, i + 1) if 0 <= j < checks] for i in range(checks)]
        draws = Draws(f"repeat-accumulate {seed}", range(edges // checks + 2), backend="torch")
        # Rounds of all checks, each in a new order, keep their degrees level.
        self._queue = draws.words("order", checks).argsort(stable=True).flatten().tolist()

    def add_bit(self, degree: int) -> list[int] | None:
        """Returns the new bit's checks, or None if every choice closes a cycle of length 4."""
        own, near = list[int](), set[int]()
        while len(own) < degree:
            if (place := self._far_from(near)) is None:
                return None
            own.append(self._queue.pop(place))
            near.update(own[-1:], self._neighbours[own[-1]])
        for check in own:
            self._neighbours[check] += [other for other in own if other != check]
        return own

    def _far_from(self, near: set[int]) -> int | None:
        """A place near the queue's end whose check is not one of these, and as far as can be."""
        queue, neighbours = self._queue, self._neighbours
        balls, frontier = [near], near
        while frontier and len(balls[-1]) < _MOST_REACHED:
            frontier = set().union(*[neighbours[check] for check in frontier]) - balls[-1]
            balls.append(balls[-1] | frontier)
        places = range(len(queue) - 1, -1, -1)
        for ball in reversed(balls):
            for place in places[:_MOST_TRIED]:
                if ball.isdisjoint(neighbours[queue[place]]):
                    return place
        # Uneven degrees are better than a cycle of length 4.
        return next((place for place in places if queue[place] not in near), None)


def degrees_in(text: str) -> Degrees:
    """Parses the form that the option `degrees` has, such as 2:0.3,3:0.7."""
    pairs = (item.split(":") for item in text.split(","))
    return {int(degree): float(share) for degree, share in pairs}
