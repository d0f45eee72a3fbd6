"""Chooses a device, and among the torch back end, the CPU's kernels and the GPU's."""

import functools
import os

import torch

from twrc_torch._allowed import BACKENDS, check_choice, first_line_of, warn
from twrc_torch._checks import is_transformed
from twrc_torch._torch_internals import constant_when_compiled, in_forward_mode
from twrc_torch.kernels import native
from twrc_torch.kernels.gpu import emulator, guard, launcher

GPU_OR_CPU = "gpu or cpu"  # the GPU's kernels, but the CPU's for any that fails its check


def check_backend(backend: str) -> str:
    """Returns the name of a back end, if it is a known one."""
    check_choice("backend", backend, BACKENDS)
    return backend


def runs_on_host(backend: str) -> bool:
    """Whether a back end takes CPU tensors even where there is a GPU."""
    return backend == "cpu" or (backend in ("gpu", "triton") and emulator.is_requested())


def why_missing(chosen: str, device: torch.device) -> str | None:
    """Why the kernels of the `chosen` back end cannot run on that device; None if they can."""
    if chosen == "cpu" and not native.instruction_sets():
        return "twrc-torch was installed without a C++ compiler (GCC, Clang or ziglang)"
    # Forward mode holds for all threads. No kernel runs under it, so none can be checked either.
    is_checkable = device.type != "meta" and not in_forward_mode()
    if chosen == "gpu" and is_checkable and (fault := guard.fault_of(device)):
        return f"the GPU kernels cannot be used on {device}: {fault}"
    return None


@constant_when_compiled
def resolve(backend: str, device: torch.device, dtype: torch.dtype = torch.float32) -> str:
    """The back end that will run: torch, cpu or gpu. One that is named runs, or is an error."""
    if check_backend(backend) == "torch":
        return backend
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", torch.cuda.current_device())
    if backend == "auto":
        return _quickest(device) if dtype == torch.float32 else "torch"
    chosen, home = "cpu" if backend == "cpu" else "gpu", "cpu" if runs_on_host(backend) else "cuda"
    homes = (home, "meta", "cuda") if chosen == "gpu" else (home, "meta")
    if device.type not in homes or dtype != torch.float32:
        need = f"backend {backend!r} needs float32 tensors on {home}"
        if home == "cuda" and not torch.cuda.device_count():
            raise ValueError(f"torch finds no GPU, and {need}; use 'auto'")
        raise ValueError(f"{need}, got {dtype} on {device.type}; use 'auto' or 'torch'")
    if reason := why_missing(chosen, device):
        raise ValueError(f"backend {backend!r} is unavailable: {reason}; use 'auto' or 'torch'")
    return chosen


def _quickest(device: torch.device) -> str:
    """The GPU's kernels, or else the CPU's: plain torch would launch far too many operations."""
    best = {"cpu": "cpu", "cuda": "gpu"}.get(device.type, "torch")
    if not (reason := why_missing(best, device)):
        return best
    if native.instruction_sets():
        _warn_once(f"{reason}; using the CPU's kernels")
        return "cpu"
    _warn_once(f"{reason}; using the much slower torch back end")
    return "torch"


def kernels_on(
    backend: str, device: torch.device, dtype: torch.dtype = torch.float32
) -> str | None:
    """The back end whose kernels take such tensors, or None if torch must."""
    chosen = resolve(backend, device, dtype)
    if chosen == "torch" or is_transformed():
        return None
    return GPU_OR_CPU if (backend, chosen) == ("auto", "gpu") else chosen


def stored_name(chosen: str) -> str:
    """What identifies the back end in a run folder. It never changes, so that old runs resume."""
    return "triton" if chosen == "gpu" else chosen


def summary_of(chosen: str, device: torch.device) -> str:
    """Describes the `chosen` back end for the user, with any kernels that fell back."""
    if chosen == "cpu":
        return f"cpu (C++ kernels, {native.instruction_set()})"
    if chosen == "gpu":
        how = "emulated on the host" if device.type == "cpu" else "CUDA kernels"
        how += {None: "", True: ", teams only", False: ", no teams"}[launcher.forced_teams()]
        on_cpu = ", ".join(guard.given_up(device))
        return f"gpu ({how}; {on_cpu} on the CPU)" if on_cpu else f"gpu ({how})"
    return "torch (plain torch operations)"


def resolve_device(name: str) -> torch.device:
    """The device of that name. `auto` is a GPU if one starts: under torchrun, this process's."""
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
    """Why a GPU cannot start. Torch counts it even with an old driver, or no code for it."""
    try:
        torch.ones(1, device=torch.device("cuda", index)).add(1).item()
    except Exception as error:  # torch raises several kinds, AssertionError among them
        return first_line_of(error)
    return None


@functools.cache
def _warn_once(message: str) -> None:
    warn(message)
