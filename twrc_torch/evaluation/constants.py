"""The numbers in a link's parts. They show an edit, such as to the chance of a rare event, that
a few frames of output would not.
"""

import contextlib
import dataclasses
import math
import numbers
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from twrc_torch._parts import is_code

_MOST = 1000  # more than this are data, not constants
_FORWARDERS = ("torch._tensor", "torch.overrides", "torch.nn.functional", "torch.utils._device")
_ARITHMETIC = ("add", "sub", "mul", "div")


class ConstantsInUse(TorchFunctionMode):
    """Collects the floats that a user's code hands to torch, wherever they were written."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[float] = set()
        self._stack = contextlib.ExitStack()

    def values(self) -> list[float]:
        return sorted(self._seen) if len(self._seen) <= _MOST else []

    def __enter__(self) -> "ConstantsInUse":
        if "torch._dynamo" in sys.modules:  # a compiled part must run its own code here
            self._stack.enter_context(torch.compiler.set_stance("force_eager"))
        return super().__enter__()

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        self._stack.close()

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        floats = [x for x in (*args, *kwargs.values()) if isinstance(x, float) and math.isfinite(x)]
        if floats and _caller() not in ("torch", "twrc_torch"):
            if any(name in getattr(function, "__name__", "") for name in _ARITHMETIC):
                floats = [x for x in floats if min(abs(x), abs(x - 1)) > 1e-4]  # mere rounding
            self._seen.update(map(float, floats))
        return function(*args, **kwargs)


def _caller() -> str:
    """The package whose code made the torch call."""
    frame = sys._getframe(2)
    while frame.f_back and frame.f_globals.get("__name__") in _FORWARDERS:
        frame = frame.f_back
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def stored_numbers(link: Any) -> dict[str, float]:
    """Each number that the parts hold, by its path; an array counts as a weighted sum."""
    seen = {id(link)}
    roles = ("transmitter", "channel", "receiver")
    found = (pair for role in roles for pair in _numbers(role, getattr(link, role), seen))
    return {name: value for name, value in found if math.isfinite(value)}


def _numbers(name: str, value: Any, seen: set[int]) -> Iterator[tuple[str, float]]:
    if isinstance(value, bool) or id(value) in seen:
        return
    if isinstance(value, numbers.Number | np.ndarray | Tensor | list | tuple):
        with contextlib.suppress(TypeError, ValueError, RuntimeError):  # it holds no plain numbers
            array = (
                value.detach().cpu()
                if isinstance(value, Tensor)
                else torch.from_numpy(np.array(value))
            )
            sizes = array.flatten().to(torch.complex128).abs()
            ramp = torch.linspace(1, 2, len(sizes), dtype=torch.float64, device="cpu")
            yield name, float(sizes @ ramp)
        return
    seen.add(id(value))
    for key, item in _members(value).items():
        if not str(key).startswith("__"):
            yield from _numbers(f"{name}.{key}", item, seen)


def _members(value: Any) -> dict[Any, Any]:
    if isinstance(value, nn.Module):
        named = (
            value.named_parameters(recurse=False),
            value.named_buffers(recurse=False),
            value.named_children(),
        )
        bookkeeping = {"_parameters", "_buffers", "_modules"}
        plain = {key: item for key, item in vars(value).items() if key not in bookkeeping}
        return plain | {key: item for pairs in named for key, item in pairs}
    if isinstance(value, dict):
        return value
    is_part = dataclasses.is_dataclass(value) or is_code(value)
    return getattr(value, "__dict__", {}) if is_part and not isinstance(value, type) else {}
