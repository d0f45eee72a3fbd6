"""For scripts whose sweeps are stored, and whose parts can be run alone."""

import argparse
from collections.abc import Callable

from twrc_torch import Results, ber_sweep
from twrc_torch.experiments.statistics import Estimate, format_decibels


def words(options: dict) -> str:
    return " ".join(f"{name}={value}" for name, value in options.items())


def stored_in(folder: str, options: dict, **limits: object) -> Results:
    """On a seed that no tuning, training or design used."""
    out = f"runs/{folder}{words(options).replace('/', '-') or 'default'}".replace(" ", "_")
    return ber_sweep(**options, **limits, seed=2, out=out)


def needed_near(start: float, options: dict, errors: int = 400, seed: int = 2) -> Estimate | None:
    """The Eb/N0 for FER 0.1, from unstored points 0.25 dB apart; None if it is over 6 dB away."""
    limits = {"min_frame_errors": errors, "max_frames": 10 * errors, "seed": seed}
    results = ber_sweep(**options, **limits, ebn0=start)
    step = 0.25 if results.points[start][-1].fer.value > 0.1 else -0.25
    for count in range(1, 25):
        results.points |= ber_sweep(**options, **limits, ebn0=start + count * step).points
        if found := results.ebn0_for(fer=0.1):
            return found
    return None


def show(options: dict, results: Results) -> None:
    print(words(options))
    for ebn0, counts in results.curve():
        wrong = f"{counts.frame_errors} of {counts.frames} frames wrong"
        print(f"  {ebn0:g} dB: {wrong}, BER {counts.ber.value:.1e}", flush=True)
    for rate, target in (("fer", 0.1), ("ber", 1e-4), ("ber", 1e-6)):
        if found := results.ebn0_for(**{rate: target}):
            print(f"  {rate.upper()} {target:g} at {format_decibels(found)}", flush=True)


def run_parts(description: str, *parts: Callable[[], None]) -> None:
    names = [part.__name__ for part in parts]
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(names)} (default: all)")
    for name in parser.parse_args().parts or names:
        if name not in names:
            parser.error(f"a part must be one of {', '.join(names)}; got {name}")
        print(f"\n{name}", flush=True)
        parts[names.index(name)]()
