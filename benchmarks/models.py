"""Each shipped model beside its baselines: the table of docs/results.md.

The sweeps use a seed that no training did; they are stored under runs/models, and resume.
"""

import argparse
import math

from twrc_torch import ber_sweep, information_rates
from twrc_torch.experiments.statistics import Estimate, format_decibels

OFFSETS, BURSTS = {"frequency_offset": "0.25,-0.25"}, {"burst_probability": 0.1}
ORACLE, TUNED = {"demapper": "oracle"}, None  # TUNED: the analytic receiver at its best n0_scale

# (channel, first Eb/N0, receivers)
COMPARISONS = [
    ({}, 13, [{}, {"demapper": "rayleigh-m4"}]),
    ({"csi": "amplitude-approx"}, 11, [{}, {"demapper": "amplitude-m4"}, {"csi": "amplitude"}]),
    (OFFSETS, 14, [TUNED, {"demapper": "fixed-offset-m4"}, {"demapper": "offset-m4"}, ORACLE]),
    (BURSTS, 14, [TUNED, {"demapper": "burst-m4"}, ORACLE]),
    *(
        ({"frequency_offset": offsets}, 13, [{"demapper": "offset-m4"}, ORACLE])
        for offsets in ("0,0", "0.3,-0.3", "0.3,0.3", "-0.3,-0.3", "0,-0.3", "0.1,-0.2")
    ),
]
MAX_LOG, MIN_SUM = {"max_log": True}, {"min_sum": True}
WEIGHTED = [
    (
        {"iterations": 4, "ebn0": "14:15:0.25", "max_frames": 32768},
        [
            MAX_LOG,
            MAX_LOG | {"weights": "weights-max-log-m4"},
            {},
            {"weights": "weights-log-map-m4"},
        ],
    ),
    (
        {"code": "amplitude-m4-short", "csi": "amplitude", "decoder": "separate", "iterations": 10}
        | {"ebn0": "10.25:11.25:0.25", "max_frames": 16384},
        [MIN_SUM, MIN_SUM | {"weights": "weights-min-sum-m4"}, {}],
    ),
]


def words(options: dict) -> str:
    return " ".join(f"{name}={value}" for name, value in options.items())


def needed(options: dict, start: float, threads: int | None) -> Estimate:
    """The Eb/N0 for FER 0.1, from a sweep that goes up to the first point past it."""
    out = f"runs/models/{words(options) or 'analytic'}".replace(" ", "_")
    fixed = {"seed": 1, "threads": threads, "min_frame_errors": 500, "max_frames": 6400, "out": out}
    for step in range(40):
        if found := ber_sweep(**options, **fixed, ebn0=start + step / 4).ebn0_for(fer=0.1):
            return found
    raise RuntimeError(f"{words(options)} did not reach FER 0.1 within 10 dB of {start}")


def tuned_baseline(channel: dict, threads: int | None) -> str:
    """Finds the n0_scale with the highest information rate as Eb/N0 rises, and decodes near it."""

    def rate_at(ebn0: float, scale: float) -> float:
        esn0 = ebn0 + 10 * math.log10(1229 / 1024)
        rates = information_rates(
            **channel, n0_scale=scale, esn0=esn0, symbols=40_000, threads=threads
        )
        return rates.rate("symbol")[0]

    for ebn0 in range(12, 41, 2):
        rate, scale = max((rate_at(ebn0, 2 ** (i / 2)), 2 ** (i / 2)) for i in range(25))
        if rate > 0.6:
            scales = [round(scale * 2 ** (i / 2)) for i in range(-2, 3)]
            best, scale = min(
                (needed(channel | {"n0_scale": s}, ebn0 - 1, threads), s) for s in scales
            )
            return f"{format_decibels(best)}, with n0_scale {scale}"
    return f"never: the information rate is {rate:.2f} at {ebn0} dB, with n0_scale {scale:.0f}"


def weights_gain(link: dict, receivers: list[dict], threads: int | None) -> None:
    """They all decode the same frames, so their differences are sharper than the intervals."""
    limits = {"seed": 1, "threads": threads, "min_frame_errors": 10**9}
    for receiver in receivers:
        out = f"runs/models/{words(link | receiver)}".replace(" ", "_").replace(":", "-")
        results = ber_sweep(**link, **receiver, **limits, out=out)
        points = [results.ebn0_for(fer=0.1), results.ebn0_for(ber=1e-3)]
        cells = " | ".join(f"{x.value:.3f} ± {x.margin:.3f} dB" for x in points)
        print(f"{words(receiver) or 'exact'} | {cells}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int)
    threads = parser.parse_args().threads
    for channel, start, receivers in COMPARISONS:
        for receiver in receivers:
            if receiver is TUNED:
                name, result = "analytic, tuned", tuned_baseline(channel, threads)
            else:
                name = words(receiver) or "analytic"
                result = format_decibels(needed(channel | receiver, start, threads))
            print(f"{words(channel)} | {name} | {result}", flush=True)
    for link, receivers in WEIGHTED:
        weights_gain(link, receivers, threads)


if __name__ == "__main__":
    main()
