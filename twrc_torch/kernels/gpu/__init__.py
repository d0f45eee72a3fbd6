"""Compiles the kernels of csrc/ for an NVIDIA GPU, and launches them there or in an emulator."""

from collections.abc import Callable
from typing import Any

# The layers above supply the checks. Each takes a device and the name of a kernel, runs that
# kernel, and raises if its results are wrong.
checks: list[Callable[[Any, str], None]] = []
