"""The host side of a launch, the same for a GPU and for the emulator.

A kernel that works on whole frames has two forms. In one, each thread takes a frame alone, which
suits batches that fill the device. In the other, a block of threads takes each frame as a team.
"""

import contextlib
import contextvars
import functools
import os
import struct
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from twrc_torch._activity import holding
from twrc_torch._checks import is_being_captured
from twrc_torch.kernels.gpu.compiler import TEAM_SUFFIX, is_team, programs
from twrc_torch.kernels.gpu.emulator import EmulatedDevice

BLOCK = 64  # threads that work alone; few, so that a batch spreads over the multiprocessors
TEAM = 128  # threads, as in csrc/team/teamwork.hpp
# Teams take batches of up to so many frames for each multiprocessor; see benchmarks/gpu_model.py.
# They take more if frames can stop early, since threads that work alone wait long for the last one.
TEAM_FRAMES, TEAM_FRAMES_WITH_REFILLS = 64, 256
_JOINT_COST, _BACKWARD_COST = 40, 5  # of a team's iteration, over a forward one with 8 states
# One GPU thread takes about as long over a frame as a CPU core does over so many. It is modelled.
FRAMES_OF_A_CORE = 800
_MOST_COMPILERS = 16
_SCRATCH_SHARE = 8  # a launch takes at most an eighth of the memory
_WATCHED_EFFORT = 2**22  # for a multiprocessor in one launch: a small part of a watchdog's 2 s
most_blocks = contextvars.ContextVar("most_blocks", default=2**31 - 1)  # lowered to check refills
_fixed_teams = contextvars.ContextVar[bool | None]("fixed_teams", default=None)
# A Launch of csrc/gpu/worker.hpp, before its arguments: the first item and the end, the scratch
# memory, a team's bytes of it, and the counter.
HEADER = struct.Struct("qqQqQ")
_scratch_bytes: dict[tuple[torch.device, str, tuple[int, ...]], int] = {}


class Processor(Protocol):
    """What a launch needs of a GPU, or of the emulator."""

    multiprocessors: int
    memory: int
    has_watchdog: bool  # as a GPU with a display does, which stops any launch that takes 2 s

    def load(self, kernel: str) -> None:
        """Compiles a kernel if need be, once, before any other use of it."""

    def resident_blocks(self, kernel: str, threads: int) -> int:
        """How many blocks the whole device runs at once."""

    def run(self, kernel: str, blocks: int, threads: int, parameter: bytes) -> None:
        """Launches a kernel, and does not wait for it."""


class Work(NamedTuple):
    """What a launch is to do; `launch.launch` explains the fields."""

    items: int
    sizes: tuple[int, ...]
    iterations: int
    refills: bool
    is_exact: bool = False
    is_serial: bool = False  # each item is a whole frame, and the kernel has no team form


@functools.cache
def processor_of(device: torch.device) -> Processor:
    if device.type == "cpu":
        return EmulatedDevice()
    from twrc_torch.kernels.gpu.cuda import CudaDevice

    return CudaDevice(device)


def load_all(device: torch.device) -> None:
    """Compiles every kernel now, on all the cores that this process may use.

    One that fails does not stop the others. Its check will say why.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(min(cores or 1, _MOST_COMPILERS))
    try:
        wait([pool.submit(processor_of(device).load, kernel) for kernel in programs()])
    finally:
        pool.shutdown(cancel_futures=True)  # after Ctrl-C, none is to start


def form_fixed(teams: bool) -> contextlib.AbstractContextManager[None]:
    """Uses teams, or single threads, for a batch of any size. The two round differently."""
    return holding(_fixed_teams, teams)


def has_teams(kernel: str) -> bool:
    return kernel + TEAM_SUFFIX in programs()


def forms_of(kernel: str, processor: Processor, work: Work) -> list[str]:
    """The names of a kernel's forms, the one that suits this work first."""
    if not has_teams(kernel):
        return [kernel]
    forms = [kernel + TEAM_SUFFIX, kernel]
    return forms if _suits_teams(kernel, processor, work) else forms[::-1]


def forced_teams() -> bool | None:
    """Whether the user has asked for teams only, or for none."""
    if (setting := os.environ.get("TWRC_GPU_TEAMS", "")) not in ("", "0", "1"):
        raise ValueError(f"TWRC_GPU_TEAMS must be 0 or 1, got {setting!r}")
    return setting == "1" if setting else None


def _suits_teams(kernel: str, processor: Processor, work: Work) -> bool:
    """Whether the team form is to run: by the user's wish, a sweep's rule or the batch's size."""
    if (forced := forced_teams()) is not None:
        return forced
    if processor.has_watchdog:  # a thread alone can take seconds over one frame
        return True
    if (fixed := _fixed_teams.get()) is not None and not work.is_exact:
        return fixed
    most = TEAM_FRAMES_WITH_REFILLS if work.refills else TEAM_FRAMES
    most //= 2 if "pairs" in kernel else 1  # the joint decoder's chunks cost more
    return work.items <= most * processor.multiprocessors


def is_quicker_on_cpu(device: torch.device, work: Work) -> bool:
    """A serial kernel takes as long for one frame as for thousands, and a watchdog may stop it.

    A sweep may not choose by the size of a batch, since the two processors round differently.
    """
    if not work.is_serial or device.type != "cuda" or is_being_captured(device):
        return False
    is_small = work.items < FRAMES_OF_A_CORE * torch.get_num_threads()
    return is_small or _fixed_teams.get() is not None or processor_of(device).has_watchdog


def launch(device: torch.device, kernel: str, arguments: bytes, work: Work) -> None:
    """Starts no more blocks than the device holds at once, each with scratch memory of its own."""
    processor, each = processor_of(device), prepare(device, kernel, arguments, work)
    threads, teams = (TEAM, 1) if is_team(kernel) else (BLOCK, BLOCK)  # in a block
    affordable = max(processor.memory // _SCRATCH_SHARE // max(each * teams, 1), 1)
    blocks = min(-(-work.items // teams), processor.resident_blocks(kernel, threads), affordable)
    blocks = min(blocks, most_blocks.get())
    # torch reuses this memory only for work that comes later on the same stream.
    scratch = torch.empty(blocks * teams * each, dtype=torch.uint8, device=device)
    at_once = _items_at_once(kernel, processor, work)
    if work.is_serial and processor.has_watchdog:  # no thread is to take a second frame
        at_once = min(blocks, processor.multiprocessors) * teams
    for first in range(0, work.items, at_once):
        items = range(first, min(first + at_once, work.items))
        counter = _new_counter(device) if work.refills and len(items) > blocks * teams else None
        processor.run(kernel, blocks, threads, _parameter(items, scratch, each, counter, arguments))


def _items_at_once(kernel: str, processor: Processor, work: Work) -> int:
    """The items in one launch: all, unless a watchdog would stop so long a launch."""
    if not (processor.has_watchdog and is_team(kernel)):
        return work.items
    effort = work.iterations * max(work.sizes)  # about the bits of a frame, or its edges
    effort *= _JOINT_COST if "pairs" in kernel or "chain" in kernel else 1
    effort *= _BACKWARD_COST if "backward" in kernel else 1
    return processor.multiprocessors * max(_WATCHED_EFFORT // max(effort, 1), 1)


def prepare(device: torch.device, kernel: str, arguments: bytes, work: Work) -> int:
    """Returns the scratch bytes of a team or a thread. A first launch must ask the kernel."""
    key = device, kernel, work.sizes
    if work.sizes and key not in _scratch_bytes:
        refuse_capture(device)
        answer = _new_counter(device)
        parameter = _parameter(range(0), None, 0, answer, arguments)
        processor_of(device).run(kernel, 1, TEAM if is_team(kernel) else BLOCK, parameter)
        _scratch_bytes[key] = int(answer)
    return _scratch_bytes.get(key, 0)


def refuse_capture(device: torch.device) -> None:
    """Raises during a CUDA graph's capture. It guards first-call work that waits for the GPU."""
    if is_being_captured(device):
        raise RuntimeError(
            "the kernels are not ready for these sizes, so they cannot be captured in a CUDA "
            "graph; make the same call once before the capture"
        )


def _new_counter(device: torch.device) -> Tensor:
    return torch.zeros((), dtype=torch.int64, device=device)


def _parameter(
    items: range, scratch: Tensor | None, each: int, counter: Tensor | None, arguments: bytes
) -> bytes:
    """A kernel's one parameter: the HEADER, and then its packed arguments."""
    addresses = [0 if x is None else x.data_ptr() for x in (scratch, counter)]
    return HEADER.pack(items.start, items.stop, addresses[0], each, addresses[1]) + arguments
