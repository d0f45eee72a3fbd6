"""A small GPU that runs on the host, to check the GPU's code where there is none."""

import ctypes
import os

from twrc_torch.kernels import native


def is_requested() -> bool:
    """TRITON_INTERPRET served the same end for the back end's former name."""
    return "1" in (os.environ.get("TWRC_EMULATE_GPU"), os.environ.get("TRITON_INTERPRET"))


class EmulatedDevice:
    multiprocessors, memory = 2, 2**30

    def __init__(self) -> None:
        if native.library("emulated") is None:
            raise RuntimeError("the emulator is built only if a C++ compiler is present at install")
        self.scratch_traffic = ctypes.c_int64(0)  # in bytes

    def resident_blocks(self, kernel: str, threads: int) -> int:
        return self.multiprocessors

    def run(self, kernel: str, blocks: int, threads: int, parameter: bytes) -> None:
        traffic = ctypes.byref(self.scratch_traffic)
        native.call("emulated", kernel, parameter, blocks, threads, traffic)
