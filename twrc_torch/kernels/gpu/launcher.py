"""The host side of a launch, the same for a GPU and for the emulator."""

import contextvars
import functools
import struct
from typing import Protocol

import torch
from torch import Tensor

from twrc_torch.kernels.gpu.emulator import EmulatedDevice

BLOCK = 64  # threads; few, so that a small batch spreads over the multiprocessors
_SCRATCH_SHARE = 8  # a launch takes at most an eighth of the memory
most_blocks = contextvars.ContextVar("most_blocks", default=2**31 - 1)  # lowered to check refills
_scratch_bytes: dict[tuple[torch.device, str, tuple[int, ...]], int] = {}


class Processor(Protocol):
    multiprocessors: int
    memory: int

    def resident_blocks(self, kernel: str, threads: int) -> int: ...
    def run(self, kernel: str, blocks: int, threads: int, parameter: bytes) -> None: ...


@functools.cache
def processor_of(device: torch.device) -> Processor:
    """With every kernel compiled and loaded."""
    if device.type == "cpu":
        return EmulatedDevice()
    from twrc_torch.kernels.gpu.cuda import CudaDevice

    return CudaDevice(device)


def launch(
    device: torch.device,
    kernel: str,
    arguments: bytes,
    items: int,
    sizes: tuple[int, ...],
    refills: bool,
) -> None:
    """Starts no more threads than the device holds at once; each has scratch memory of its own."""
    processor = processor_of(device)
    each = _measured(device, kernel, arguments, sizes) if sizes else 0
    affordable = max(processor.memory // _SCRATCH_SHARE // max(each * BLOCK, 1), 1)
    blocks = min(-(-items // BLOCK), processor.resident_blocks(kernel, BLOCK), affordable)
    blocks = min(blocks, most_blocks.get())
    # torch reuses this memory only for work that comes later on the same stream.
    scratch = torch.empty(blocks * BLOCK * each, dtype=torch.uint8, device=device)
    counter = _new_counter(device) if refills and items > blocks * BLOCK else None
    processor.run(kernel, blocks, BLOCK, _parameter(items, scratch, each, counter, arguments))


def _measured(device: torch.device, kernel: str, arguments: bytes, sizes: tuple[int, ...]) -> int:
    """A thread's scratch bytes, which the kernel itself is asked for once for any `sizes`."""
    if (device, kernel, sizes) not in _scratch_bytes:
        answer = _new_counter(device)
        processor_of(device).run(kernel, 1, 1, _parameter(0, None, 0, answer, arguments))
        _scratch_bytes[device, kernel, sizes] = int(answer)
    return _scratch_bytes[device, kernel, sizes]


def _new_counter(device: torch.device) -> Tensor:
    return torch.zeros((), dtype=torch.int64, device=device)


def _parameter(
    items: int, scratch: Tensor | None, each: int, counter: Tensor | None, arguments: bytes
) -> bytes:
    """A Launch of csrc/gpu/worker.hpp."""
    addresses = [0 if x is None else x.data_ptr() for x in (scratch, counter)]
    return struct.pack("qQqQ", items, addresses[0], each, addresses[1]) + arguments
