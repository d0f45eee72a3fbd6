"""For scripts whose sweeps are stored, and whose parts can be run alone."""

import argparse
from collections.abc import Callable

from twrc_torch import Results, ber_sweep


def words(options: dict) -> str:
    return " ".join(f"{name}={value}" for name, value in options.items())


def stored_in(folder: str, options: dict, **limits: object) -> Results:
    """On a seed that no tuning, training or design used."""
    out = f"runs/{folder}{words(options)}".replace(" ", "_")
    return ber_sweep(**options, **limits, seed=2, out=out)


def run_parts(description: str, *parts: Callable[[], None]) -> None:
    names = [part.__name__ for part in parts]
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(names)} (default: all)")
    for name in parser.parse_args().parts or names:
        if name not in names:
            parser.error(f"a part must be one of {', '.join(names)}; got {name}")
        print(f"\n{name}", flush=True)
        parts[names.index(name)]()
