"""The numbers that a user's code hands to torch, which include those written in its source."""

import contextlib
import math
import sys
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from twrc_torch._torch_internals import FORWARDERS, is_compiler_loaded

_MOST = 1000  # more than this are data, not constants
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
        if is_compiler_loaded():  # a compiled part must run its own code here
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
    while frame.f_back and frame.f_globals.get("__name__") in FORWARDERS:
        frame = frame.f_back
    return str(frame.f_globals.get("__name__")).partition(".")[0]
