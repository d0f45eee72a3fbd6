"""Loads the C++ library for this processor and calls into it."""

import ctypes
import functools
import importlib.metadata
import os
from pathlib import Path

import torch
from torch import Tensor

_INSTRUCTION_SETS = ("portable", "avx2", "avx512")


@functools.cache
def _library(isa: str) -> ctypes.CDLL | None:
    name = f"libtwrc_{isa}.so"
    # In a checkout the sources shadow the installed package, which is where the libraries are.
    places = [Path(__file__).with_name(name)]
    if places[0].with_name("csrc").is_dir():
        installs = importlib.metadata.distributions(name="twrc-torch")
        places += [Path(str(i.locate_file(f"twrc_torch/kernels/{name}"))) for i in installs]
    return next((ctypes.CDLL(str(place)) for place in places if place.is_file()), None)


@functools.cache
def instruction_sets() -> tuple[str, ...]:
    """Those that were built and that this processor runs, fastest last."""
    portable = _library("portable")
    supported = _INSTRUCTION_SETS[: portable.twrc_isa_level() + 1] if portable else ()
    return tuple(isa for isa in supported if _library(isa))


def instruction_set() -> str:
    """The fastest one, unless the environment variable TWRC_ISA names another."""
    isa = os.environ.get("TWRC_ISA") or instruction_sets()[-1]
    if isa not in instruction_sets():
        raise ValueError(f"TWRC_ISA must be one of {', '.join(instruction_sets())}; got {isa!r}")
    return isa


def call(kernel: str, *arguments: Tensor | int | float | None) -> None:
    """Runs a kernel on torch's thread count, without the GIL. Outputs must be contiguous."""
    held = [a.contiguous() if isinstance(a, Tensor) else a for a in arguments]
    function = getattr(_library(instruction_set()), f"twrc_{kernel}")
    if function(*map(_to_c, held), _to_c(torch.get_num_threads())):
        raise MemoryError(f"the {kernel} kernel could not allocate its working memory")


def _to_c(value: Tensor | int | float | None) -> object:
    if isinstance(value, Tensor):
        if not value.is_cpu:
            raise ValueError(
                f"all tensors must be on the CPU, got one on {value.device}; use .to()"
            )
        return ctypes.c_void_p(value.data_ptr())
    if isinstance(value, float):
        return ctypes.c_double(value)
    return None if value is None else ctypes.c_int64(value)
