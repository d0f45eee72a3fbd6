"""Textbook schemes at the same energy, dimensions and turbo code: the baselines of docs/results.md.

It prints the Eb/N0 that each needs for FER 0.1. The schemes themselves are in examples/.
"""

import argparse
import itertools
import json
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))

import analog_network_coding
import piloted_fsk
import piloted_qpsk
import time_division
import torch
from studies import needed_near, words

import twrc_torch as twrc
from twrc_torch.experiments.statistics import format_decibels

BLOCKS = {
    "fading": twrc.TwoSourceChannel(4, "block", block_length=8),
    "correlation": lambda these, those: (these[:, None] // 8 == those // 8).double(),
}


def on_blocks(link):
    return lambda **tuning: link(**tuning, **BLOCKS)


def blanking(threshold: float) -> dict:
    """For bursts: a symbol counts as hit if its two weakest tones hold that many times N0."""

    def likelihood(y: torch.Tensor, n0: float, gains: None) -> torch.Tensor:
        quiet = y.abs().square().topk(2, largest=False).values.sum(-1)
        return twrc.functional.log_likelihood(y, n0 * (1 + 100.0 * (quiet > threshold * n0)))

    return {"demapper": likelihood, "burst_probability": 0.1}


# The link, where to start looking, and the values that --tune tries. The first of each did best,
# or within the intervals of the best.
SCHEMES = {
    "time_division": (time_division.link, 6, {"reference": (1.25, 0.75, 1.0, 1.5, 2.0)}),
    "piloted_qpsk": (
        piloted_qpsk.link,
        4,
        {"spacing": (16, 8, 24, 32), "boost": (3.0, 1.0, 2.0, 4.5, 6.0)},
    ),
    "piloted_qpsk_on_blocks": (
        on_blocks(piloted_qpsk.link),
        5,
        {"spacing": (16, 8), "boost": (4.5, 1.0, 2.0, 3.0, 6.0)},
    ),
    "piloted_fsk": (
        piloted_fsk.link,
        8,
        {"spacing": (20, 8, 12, 16, 24), "boost": (3.0, 2.0, 4.5, 6.0)},
    ),
    "piloted_fsk_on_blocks": (
        on_blocks(piloted_fsk.link),
        9,
        {"spacing": (8,), "boost": (2.0, 1.5, 3.0, 4.5)},
    ),
    "constant_envelope_pilots": (
        piloted_fsk.link,
        8.75,
        {"spacing": (12, 6, 8, 10, 14, 16, 20), "boost": (1,)},
    ),
    "constant_envelope_pilots_on_blocks": (
        on_blocks(piloted_fsk.link),
        9.5,
        {"spacing": (8, 4), "boost": (1,)},
    ),
    "analog_network_coding": (analog_network_coding.link, 18.25, {"nodes": (24, 12, 48)}),
    "blanking": (blanking, 15.25, {"threshold": (6, 4, 5, 7, 8, 10)}),
}


def tune() -> None:
    """On another seed than the one that is reported."""
    for name, (link, start, grid) in SCHEMES.items():
        for values in itertools.product(*grid.values()):
            tuning = dict(zip(grid, values, strict=True))
            found = needed_near(start, link(**tuning), errors=200, seed=1)
            print(f"{name}, {words(tuning)}: {format_decibels(found)}", flush=True)


def measure() -> dict[str, float]:
    figures = {}
    for name, (link, start, grid) in SCHEMES.items():
        tuning = {option: values[0] for option, values in grid.items()}
        found = needed_near(start, link(**tuning))
        print(f"{name}, {words(tuning)}: {format_decibels(found)}", flush=True)
        figures[f"{name}_db"] = round(found.value, 2)
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="end with the figures on one line")
    parser.add_argument("--tune", action="store_true", help="first try each scheme's settings")
    flags = parser.parse_args()
    if flags.tune:
        tune()
    figures = measure()
    if flags.json:
        print(json.dumps(figures))
