"""Each shipped model beside its baselines: the table of docs/learning.md.

The sweeps use a seed that no training did; they are stored under runs/models, and resume.
"""

import argparse
import itertools

from twrc_torch import ber_sweep, information_rates
from twrc_torch.evaluation.display import format_decibels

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


def words(options: dict) -> str:
    return " ".join(f"{name}={value}" for name, value in options.items())


def tuned_baseline(channel: dict, threads: int | None) -> None:
    """Searches n0_scale at each Eb/N0, and decodes where the information rate is highest."""
    trials = []
    for ebn0, scale in itertools.product((12, 15, 20, 30, 40), (2 ** (i / 2) for i in range(25))):
        rates = information_rates(
            **channel, n0_scale=scale, esn0=ebn0 + 0.79, symbols=40_000, threads=threads
        )
        trials.append((rates.rate("symbol")[0], ebn0, scale))
    rate, ebn0, scale = max(trials)
    ((_, counts),) = ber_sweep(
        **channel, n0_scale=scale, ebn0=ebn0, seed=1, threads=threads
    ).curve()
    print(
        f"{words(channel)} | analytic, tuned | best rate {rate:.3f} at {ebn0} dB with n0_scale "
        f"{scale:.0f}; there {counts.frame_errors} of {counts.frames} frames are wrong",
        flush=True,
    )


def weights_gain(name: str, threads: int | None) -> None:
    """Both receivers decode the same frames, so their difference is sharper than the intervals."""
    options = {"iterations": 4, "max_log": "max-log" in name, "seed": 1, "threads": threads}
    options |= {"ebn0": "14:15:0.25", "max_frames": 32768, "min_frame_errors": 10**9}
    for weights in (None, name):
        results = ber_sweep(
            **options, weights=weights, out=f"runs/models/{name}-{weights is not None}"
        )
        needed = [results.ebn0_for(fer=0.1), results.ebn0_for(ber=1e-3)]
        cells = " | ".join(f"{x.value:.3f} ± {x.margin:.3f} dB" for x in needed)
        print(f"{name} | {'weighted' if weights else 'unweighted'} | {cells}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int)
    threads = parser.parse_args().threads
    for channel, start, receivers in COMPARISONS:
        for receiver in receivers:
            if receiver is TUNED:
                tuned_baseline(channel, threads)
                continue
            options = channel | receiver | {"seed": 1, "threads": threads, "min_frame_errors": 500}
            options["out"] = f"runs/models/{words(channel | receiver) or 'analytic'}".replace(
                " ", "_"
            )
            for step in range(40):  # up to the first point past FER 0.1
                results = ber_sweep(**options, ebn0=start + step / 4, max_frames=6400)
                if needed := results.ebn0_for(fer=0.1):
                    break
            print(
                f"{words(channel)} | {words(receiver) or 'analytic'} | {format_decibels(needed)}",
                flush=True,
            )
    for name in ("weights-log-map-m4", "weights-max-log-m4"):
        weights_gain(name, threads)


if __name__ == "__main__":
    main()
