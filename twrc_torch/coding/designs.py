"""Repeat-accumulate codes that `twrc design` found for M=4 and Rayleigh fading, by name."""

from typing import NamedTuple


class Recipe(NamedTuple):
    k: int
    n: int
    degrees: dict[int, float]
    seed: int


DESIGNS = {
    "amplitude-m4-short": Recipe(1229, 2048, {2: 0.432, 3: 0.519, 21: 0.049}, 0),
    "amplitude-m4-long": Recipe(
        9830, 16384, {2: 0.517, 3: 0.375, 10: 0.014, 11: 0.069, 60: 0.025}, 0
    ),
    "none-m4-long": Recipe(
        9830, 16384, {2: 0.375, 3: 0.32, 5: 0.117, 8: 0.078, 12: 0.075, 60: 0.035}, 0
    ),
    "signature-m4-long": Recipe(
        9830, 16384, {2: 0.447, 3: 0.395, 8: 0.06, 10: 0.035, 14: 0.039, 60: 0.024}, 0
    ),
}
