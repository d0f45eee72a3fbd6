"""Loads the C++ libraries that were built for this machine, and calls into them."""

import ctypes
import functools
import importlib.metadata
import os
import sys
from pathlib import Path

LANES = {"portable": 4, "avx2": 8, "avx512": 16}  # of each instruction set, fastest last
_FAULTS = (
    (MemoryError, "could not allocate its working memory"),
    (RuntimeError, "is from another version of twrc-torch; install the package again"),
    (RuntimeError, "went past the end of an array"),
    (RuntimeError, "has a race: its threads met in memory, or parted, with no barrier"),
)


@functools.cache
def library(target: str) -> ctypes.CDLL | None:
    """The library for an instruction set or for the emulator; None if it was not built."""
    name = f"libtwrc_{target}.{'dll' if sys.platform == 'win32' else 'so'}"
    # In a checkout the sources shadow the installed package, which is where the libraries are.
    places = [Path(__file__).with_name(name)]
    if (places[0].parents[2] / "CMakeLists.txt").is_file():
        installs = importlib.metadata.distributions(name="twrc-torch")
        places += [Path(str(i.locate_file(f"twrc_torch/kernels/{name}"))) for i in installs]
    return next((ctypes.CDLL(str(place)) for place in places if place.is_file()), None)


@functools.cache
def instruction_sets() -> tuple[str, ...]:
    """The instruction sets that were built and that this processor runs, fastest last."""
    portable = library("portable")
    supported = [*LANES][: portable.twrc_isa_level() + 1] if portable else []
    return tuple(isa for isa in supported if library(isa))


def instruction_set() -> str:
    """The fastest instruction set, unless the environment variable TWRC_ISA names another."""
    isa = os.environ.get("TWRC_ISA") or instruction_sets()[-1]
    if isa not in instruction_sets():
        raise ValueError(f"TWRC_ISA must be one of {', '.join(instruction_sets())}; got {isa!r}")
    return isa


def call(target: str, kernel: str, *arguments: object) -> None:
    """Runs a kernel of that library without the GIL. Integers are passed in 64 bits."""
    converted = [ctypes.c_int64(a) if isinstance(a, int) else a for a in arguments]
    if status := getattr(library(target), f"twrc_{kernel}")(*converted):
        fault, what = _FAULTS[status - 1]
        raise fault(f"the {kernel} kernel {what}")
