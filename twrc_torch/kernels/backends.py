"""Chooses among the torch path, the C++ kernels and the Triton kernels."""

import importlib.util
import os
import warnings

import torch
from torch import Tensor

from twrc_torch._checks import check_choice, constant_when_compiled
from twrc_torch.kernels import native

BACKENDS = ("auto", "torch", "cpu", "triton")

_NO_CPU_KERNELS = "twrc-torch was installed without a C++ compiler (GCC or Clang)"
_NO_TRITON = "the package `triton` is not installed"
_warned: set[str] = set()


def check_backend(backend: str) -> str:
    check_choice("backend", backend, BACKENDS)
    return backend


def triton_is_interpreted() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def why_missing(backend: str) -> str | None:
    if backend == "cpu":
        return None if native.instruction_sets() else _NO_CPU_KERNELS
    if backend == "triton":
        return None if importlib.util.find_spec("triton") else _NO_TRITON
    return None


@constant_when_compiled
def resolve(backend: str, device_type: str, dtype: torch.dtype = torch.float32) -> str:
    """The path that will run: torch, cpu or triton. One that was asked for by name, or an error."""
    if check_backend(backend) == "torch":
        return backend
    if backend == "auto":
        tuned = {"cpu": "cpu", "cuda": "triton"}.get(device_type)
        if tuned is None or dtype != torch.float32:
            return "torch"
        reason = why_missing(tuned)
        if reason and reason not in _warned:
            _warned.add(reason)
            warnings.warn(f"{reason}; using the much slower torch path", stacklevel=2)
        return "torch" if reason else tuned
    if reason := why_missing(backend):
        raise ValueError(f"backend {backend!r} is unavailable: {reason}; use 'auto' or 'torch'")
    home = "cuda" if backend == "triton" and not triton_is_interpreted() else "cpu"
    if device_type not in (home, "meta") or dtype != torch.float32:
        raise ValueError(
            f"backend {backend!r} needs float32 tensors on {home}, got {dtype} on {device_type}; "
            "use 'auto' or 'torch'"
        )
    return backend


def path_for(backend: str, x: Tensor) -> str:
    return resolve(backend, x.device.type, x.dtype)


def native_inference(backend: str, x: Tensor, *others: Tensor) -> bool:
    """Whether a C++ kernel that has no backward pass can do the job."""
    needs_gradient = torch.is_grad_enabled() and any(t.requires_grad for t in (x, *others))
    return path_for(backend, x) == "cpu" and not needs_gradient


def native_on(backend: str, device: torch.device) -> bool:
    """Whether C++ handles the work on bits and random numbers, which has no precision."""
    return resolve(backend, device.type) == "cpu"


def describe(path: str) -> str:
    if path == "cpu":
        return f"cpu (C++ kernels, {native.instruction_set()})"
    if path == "triton":
        return "triton (interpreter)" if triton_is_interpreted() else "triton (GPU kernels)"
    return "torch (plain torch operations)"
