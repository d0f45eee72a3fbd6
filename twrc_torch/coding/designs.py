"""Repeat-accumulate codes that `twrc design` found for M=4 and Rayleigh fading, by name."""

from typing import NamedTuple


class Recipe(NamedTuple):
    k: int
    n: int
    degrees: dict[int, float]
    seed: int


DESIGNS = {
    "amplitude-m4-short": Recipe(1229, 2048, {2: 0.3, 3: 0.7}, 0),
    "amplitude-m4-long": Recipe(9830, 16384, {2: 0.5, 3: 0.4, 20: 0.1}, 0),
    "none-m4-long": Recipe(9830, 16384, {3: 0.85, 12: 0.15}, 0),
}
