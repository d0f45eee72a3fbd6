"""Lets a kernel run on a GPU only once it has compiled there and agreed with torch.

Each kernel is compiled and checked when it is first needed. During its check the CPU stands in for
all other kernels, so that they need no compiling, and a fault is blamed on the right one.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import torch

from twrc_torch._activity import doing
from twrc_torch._allowed import first_line_of, warn
from twrc_torch.kernels import native
from twrc_torch.kernels.gpu import checks, launcher
from twrc_torch.kernels.gpu.compiler import TEAM_SUFFIX, programs

_PROBE = "random_bits"  # small, and needed by every simulation
_faults: dict[tuple[torch.device, str], str | None] = {}
_given_up: set[tuple[torch.device, str]] = set()
_lock = threading.Lock()


class _Trial(threading.local):
    """The kernel that this thread is checking, if any, and whether the check has launched it."""

    kernel = ""
    has_run = False


_trial = _Trial()


def fault_of(device: torch.device) -> str | None:
    """Why no kernel can be used there, if none can."""
    return None if _trial.kernel else _fault_of_kernel(device, _PROBE)


def check_all(device: torch.device) -> Iterator[tuple[str, str | None]]:
    """Each kernel with its fault there, or None. It ends at one that leaves the GPU useless."""
    for kernel in programs():
        yield kernel, (fault := _fault_of_kernel(device, kernel))
        if fault and not _is_alive(device):
            raise RuntimeError(f"CUDA cannot go on after the kernel {kernel}")


def given_up(device: torch.device) -> list[str]:
    """The kernels for which the CPU has had to stand in there."""
    return sorted(kernel for place, kernel in _given_up if place == device)


def form_to_run(
    device: torch.device, kernel: str, work: launcher.Work, insists: bool
) -> str | None:
    """The best form of a kernel that passes its check.

    If none does, that is an error if the caller `insists`. With None, the CPU is to run the kernel.
    """
    processor = launcher.processor_of(device)
    if _trial.kernel:
        if _trial.kernel.removesuffix(TEAM_SUFFIX) == kernel:
            _trial.has_run = True
            return _trial.kernel
        if native.instruction_sets():
            return None
        processor.load(kernel)
        return kernel
    forms = launcher.forms_of(kernel, processor, work)
    for form in forms:
        is_new = (device, form) not in _faults
        if not (fault := _fault_of_kernel(device, form)):
            return form
        problem = f"the kernel {form} cannot be used on {device}: {fault}"
        if is_new and not _is_alive(device):
            raise ValueError(f"{problem}; CUDA cannot go on after that, so use --device cpu")
        if form == forms[-1] and (insists or not native.instruction_sets()):
            raise ValueError(f"{problem}; use backend {'auto' if insists else 'torch'!r}")
        if form != forms[-1] and is_new:
            warn(f"{problem}; using {forms[-1]}")
    if (device, kernel) not in _given_up:
        _given_up.add((device, kernel))
        warn(f"{problem}; using its CPU kernel")
    return None


def _is_alive(device: torch.device) -> bool:
    """A trap or a wrong address leaves a GPU useless to the whole process."""
    try:
        torch.zeros((), device=device).item()
    except RuntimeError:
        return False
    return True


def _fault_of_kernel(device: torch.device, kernel: str) -> str | None:
    """Why a kernel cannot be used there, or None. It is tried only once."""
    if (device, kernel) not in _faults:
        launcher.refuse_capture(device)
        with _lock:
            if (device, kernel) not in _faults:
                _faults[device, kernel] = _try(device, kernel)
    return _faults[device, kernel]


def _try(device: torch.device, kernel: str) -> str | None:
    """Compiles and checks a kernel, and returns its fault or None."""
    if device.type == "cuda" and torch.version.hip:
        return "they are for NVIDIA GPUs"
    try:
        launcher.processor_of(device).load(kernel)
        # A new thread has none of the caller's modes: no_grad, autocast, tracing and so on.
        with doing(f"checking the kernel {kernel} on {device}"), ThreadPoolExecutor(1) as pool:
            pool.submit(_check, device, kernel).result()
    except torch.OutOfMemoryError:
        raise  # which is no fault of the kernel; a smaller batch leaves room for the check
    except ModuleNotFoundError as error:
        return f"{error}; install cuda-bindings for the CUDA version of your torch"
    except Exception as error:  # the compiler, the driver and torch raise many kinds
        return first_line_of(error)
    return None


def _check(device: torch.device, kernel: str) -> None:
    _trial.kernel, _trial.has_run = kernel, False
    launcher.most_blocks.set(2)  # so that small jobs have more frames than teams
    # Autograd's own thread for the device may be the one that waits for this check.
    with torch.autograd.set_multithreading_enabled(False):
        for check in checks:
            check(device, kernel)
    if not _trial.has_run:
        raise RuntimeError("no check runs it")
