"""Compiles the kernels of csrc/ for an NVIDIA GPU, and launches them there or in an emulator."""

from collections.abc import Callable
from typing import Any

# The layers above supply the checks. Each raises if a device disagrees.
checks: list[Callable[[Any], None]] = []
