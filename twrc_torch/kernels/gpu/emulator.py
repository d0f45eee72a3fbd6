"""A small GPU that runs on the host, to check the GPU's code where there is none."""

import ctypes
import os

from twrc_torch.kernels import native
from twrc_torch.kernels.gpu.compiler import is_team


def is_requested() -> bool:
    """TRITON_INTERPRET served the same end for the back end's former name."""
    return "1" in (os.environ.get("TWRC_EMULATE_GPU"), os.environ.get("TRITON_INTERPRET"))


class Emulation(ctypes.Structure):
    """As in csrc/gpu/emulated.hpp."""

    _fields_ = [("moved", ctypes.c_int64), ("skipped_barrier", ctypes.c_int64)]


class EmulatedDevice:
    """A `launcher.Processor`."""

    multiprocessors, memory, has_watchdog = 2, 2**30, False

    def __init__(self) -> None:
        self.emulation = Emulation()

    def load(self, kernel: str) -> None:
        if native.library(_library_of(kernel)) is None:
            raise RuntimeError(
                "the emulator is built only if a C++ compiler is present at install, and its "
                "teams of threads only on x86-64 and 64-bit Arm"
            )

    def resident_blocks(self, kernel: str, threads: int) -> int:
        return self.multiprocessors

    def run(self, kernel: str, blocks: int, threads: int, parameter: bytes) -> None:
        emulation = ctypes.byref(self.emulation)
        native.call(_library_of(kernel), kernel, parameter, blocks, threads, emulation)


def _library_of(kernel: str) -> str:
    return "emulated_teams" if is_team(kernel) else "emulated"
