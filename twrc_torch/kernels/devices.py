"""Chooses a device, and makes sure that it starts."""

import functools
import os
import warnings

import torch

from twrc_torch._checks import first_line_of


def resolve_device(name: str) -> torch.device:
    """`auto` is a GPU if one starts: under torchrun, that of this process."""
    if name == "cpu":
        return torch.device("cpu")
    gpus = torch.cuda.device_count()
    allowed = ["auto", "cpu", *(["cuda"] if gpus else []), *(f"cuda:{i}" for i in range(gpus))]
    if name not in allowed:
        cause = f" ({cause})" if (cause := why_no_gpu()) else ""
        reason = f"torch finds no such GPU{cause}: " if name.startswith("cuda") else ""
        if name.startswith("mps"):
            reason = "mps lacks float64, which rates, oracles and probes need: "
        raise ValueError(f"{reason}device must be one of {', '.join(allowed)}; got {name!r}")
    if not gpus:
        return torch.device("cpu")
    index = int(name.partition(":")[2] or int(os.environ.get("LOCAL_RANK", 0)) % gpus)
    fault = _fault_of(index)
    if fault and name != "auto":
        raise ValueError(f"cuda:{index} cannot start ({fault}); use --device cpu")
    if fault:
        _warn_once(f"cuda:{index} cannot start ({fault}); using the CPU")
    return torch.device("cpu") if fault else torch.device("cuda", index)


def why_no_gpu() -> str | None:
    """What to say if this build of torch could not see one, as PyPI's for Windows cannot."""
    if torch.cuda.device_count() or torch.backends.cuda.is_built():
        return None
    return f"torch {torch.__version__} is built without CUDA; get a CUDA build from pytorch.org"


@functools.cache
def _fault_of(index: int) -> str | None:
    """A GPU is counted even if its driver is too old, or torch has no code for it."""
    try:
        torch.ones(1, device=torch.device("cuda", index)).add(1).item()
    except Exception as error:  # torch raises several kinds, AssertionError among them
        return first_line_of(error)
    return None


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=3)
