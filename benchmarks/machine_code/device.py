"""A GPU whose kernels are compiled by NVRTC, and then interpreted."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator
from typing import NamedTuple
from unittest import mock

from machine_code.block import Block
from machine_code.clock import Clock, Cost
from machine_code.listing import Listing, disassemble
from twrc_torch.kernels.gpu import compiler, guard, launcher

_REGISTERS, _REGISTER_UNIT = 2**16, 8  # of a multiprocessor; a thread gets them in such units


class Gpu(NamedTuple):
    """From NVIDIA's data sheets."""

    name: str
    architecture: str
    multiprocessors: int
    threads: int  # that a multiprocessor holds
    shared_memory: int  # of a multiprocessor
    cache: int  # of the second level
    memory: int
    hertz: float
    bandwidth: float  # in bytes a second


A100 = Gpu("A100", "sm_80", 108, 2048, 164 << 10, 40 << 20, 40 << 30, 1.41e9, 1.5e12)
T4 = Gpu("T4", "sm_75", 40, 1024, 64 << 10, 4 << 20, 15 << 30, 1.59e9, 3.2e11)


class Kernel(NamedTuple):
    listing: Listing
    registers: int
    shared_memory: int
    compile_seconds: float  # of one core of this machine


@functools.cache
def compiled(kernel: str, architecture: str) -> Kernel:
    before = _seconds_of_children()
    cubin, log = compiler.compile_kernel(kernel, architecture)
    seconds = _seconds_of_children() - before
    used = (re.search(rf"(\d+) {what}", log) for what in ("registers", "bytes smem"))
    return Kernel(disassemble(cubin), *(int(x[1]) if x else 0 for x in used), seconds)


def _seconds_of_children() -> float:
    return os.times().children_user + os.times().children_system


class InterpretedDevice:
    """A `launcher.Processor`, on tensors of the host."""

    has_watchdog = False

    def __init__(self, gpu: Gpu) -> None:
        self.gpu, self.multiprocessors, self.memory = gpu, gpu.multiprocessors, gpu.memory

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """The back end "gpu" then launches its kernels here, with no check before."""
        with (
            mock.patch.dict(os.environ, TWRC_EMULATE_GPU="1"),
            mock.patch.object(launcher, "processor_of", lambda _: self),
            mock.patch.object(launcher, "_scratch_bytes", {}),
            mock.patch.object(guard, "_fault_of_kernel", lambda *_: None),
        ):
            yield

    def load(self, kernel: str) -> None:
        compiled(kernel, self.gpu.architecture)

    def resident_blocks(self, kernel: str, threads: int) -> int:
        _, registers, shared, _ = compiled(kernel, self.gpu.architecture)
        registers += -registers % _REGISTER_UNIT
        limits = self.gpu.threads // threads, _REGISTERS // (registers * threads)
        return self.multiprocessors * min(*limits, self.gpu.shared_memory // max(shared, 1))

    def run(self, kernel: str, blocks: int, threads: int, parameter: bytes) -> None:
        for index in range(blocks):
            self.run_block(kernel, index, blocks, threads, parameter, self.gpu.cache / blocks)

    def run_block(
        self, kernel: str, index: int, blocks: int, threads: int, parameter: bytes, cache: float
    ) -> Cost:
        clock = Clock(threads, cache, reuses=compiler.is_team(kernel))
        listing = compiled(kernel, self.gpu.architecture).listing
        Block(listing, index, blocks, threads, parameter, clock).run()
        return clock.cost
