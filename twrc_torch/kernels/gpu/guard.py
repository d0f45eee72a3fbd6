"""Lets the kernels run on a GPU only once they have compiled there and agreed with torch."""

import threading
from concurrent.futures import ThreadPoolExecutor

import torch

from twrc_torch._activity import doing
from twrc_torch._checks import first_line_of
from twrc_torch.kernels.gpu import checks, launcher

_faults: dict[torch.device, str | None] = {}
_lock, _this_thread = threading.Lock(), threading.local()


def fault_of(device: torch.device) -> str | None:
    """Why the kernels cannot be used there, if they cannot."""
    if getattr(_this_thread, "is_checking", False):
        return None
    with _lock:
        if device not in _faults:
            # A new thread has none of the caller's modes: no_grad, autocast, tracing and so on.
            with (
                doing(f"compiling and checking the kernels for {device}"),
                ThreadPoolExecutor(1) as pool,
            ):
                _faults[device] = pool.submit(_try, device).result()
        return _faults[device]


def _try(device: torch.device) -> str | None:
    _this_thread.is_checking = True
    launcher.most_blocks.set(2)  # so that small jobs have more frames than threads
    try:
        if device.type == "cuda" and torch.version.hip:
            return "they are for NVIDIA GPUs"
        launcher.processor_of(device)
        for check in checks:
            check(device)
    except ModuleNotFoundError as error:
        return f"{error}; install cuda-bindings for the CUDA version of your torch"
    except Exception as error:  # the compiler, the driver and torch raise many kinds
        return first_line_of(error)
    return None
