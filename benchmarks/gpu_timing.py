"""Models how long launches take on a whole GPU, from one interpreted block of each."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from launches import Tally
from machine_code.clock import SECTOR, Cost
from machine_code.device import Gpu, InterpretedDevice
from machine_code.registers import WARP

from twrc_torch.kernels import native
from twrc_torch.kernels.gpu.compiler import TEAM_SUFFIX, is_team
from twrc_torch.kernels.gpu.launcher import HEADER

GAP = 2e-6  # assumed: the least time that a launch takes on the device
_GROUPED = {"random_bits": 8, "random_words": 8, "random_normal": 8, "superpose": 8, "transmit": 8}


class Launch(NamedTuple):
    kernel: str
    threads: int
    items: int
    cost: Cost  # of a block, for one item or group of items in each of its teams

    @property
    def teams(self) -> int:
        """In a block; a thread that works alone counts as one."""
        return 1 if is_team(self.kernel) else self.threads


class Recorder(InterpretedDevice):
    """Lets the CPU's kernels do the work, and times the launches while it is recording."""

    scale = 1.0  # its frames stand for some so many times as long
    is_full = False  # whether the cache is shared as on a full device, whatever the batch
    _launches: list[Launch] | None = None

    @contextlib.contextmanager
    def recording(self, skipped: str = "") -> Iterator[list[Launch]]:
        """The kernel `skipped` gets no cost."""
        self._launches, self._skipped = [], skipped
        yield self._launches
        self._launches = None

    def run(self, kernel: str, blocks: int, threads: int, parameter: bytes) -> None:
        _, items, scratch, each, _ = HEADER.unpack_from(parameter)
        arguments = parameter[HEADER.size :]
        if not items:  # it only measures its scratch memory
            return super().run(kernel, blocks, threads, parameter)
        name = kernel.removesuffix(TEAM_SUFFIX)
        if self._launches is not None and name == self._skipped:
            self._launches.append(Launch(kernel, threads, items, Cost()))
        elif self._launches is not None:
            sharing = self.resident_blocks(kernel, threads) if self.is_full else blocks
            cache = self.gpu.cache / sharing / self.scale
            # With so many blocks and no counter, the first block gets one round of items.
            once = HEADER.pack(0, items, scratch, each, 0) + arguments
            cost = self.run_block(kernel, 0, 2**24, threads, once, cache)
            self._launches.append(Launch(kernel, threads, items, cost * self.scale))
        return native.call(native.instruction_set(), name, arguments, items, 1)

    def seconds(self, launch: Launch) -> float:
        """Of a launch whose items all take equally long."""
        groups = launch.items / _GROUPED.get(launch.kernel.removesuffix(TEAM_SUFFIX), 1)
        resident = self.resident_blocks(launch.kernel, launch.threads)
        rounds, rest = divmod(math.ceil(groups / launch.teams), resident)
        full, last = (_round(self.gpu, launch.cost, x, x) for x in (resident, rest))
        return GAP + rounds * full + last

    def loop_seconds(self, start: Launch, iteration: Cost, needed: np.ndarray) -> float:
        """Plays out a queue of frames that need so many iterations each, after their `start`.

        A thread that has finished still takes time and bandwidth while its neighbours run.
        """
        resident = self.resident_blocks(start.kernel, start.threads)
        left, taken = np.zeros(resident * start.teams, int), 0
        total = self.seconds(start._replace(items=len(needed)))
        while taken < len(needed) or left.any():
            idle = np.flatnonzero(left == 0)[: len(needed) - taken]
            left[idle], taken = needed[taken : taken + len(idle)], taken + len(idle)
            sizes = (1, 1) if is_team(start.kernel) else (WARP, SECTOR // 4)
            running, moving = (left.reshape(-1, x).any(1).sum() * x / start.teams for x in sizes)
            total += _round(self.gpu, iteration, running, moving)
            left = np.maximum(left - 1, 0)
        return total

    def torch_seconds(self, tally: Tally, scale: float = 1) -> float:
        """Of torch's own operations, which are all limited by memory here."""
        return GAP * tally.launches.total() + scale * tally.bytes.total() / self.gpu.bandwidth


def _round(gpu: Gpu, cost: Cost, running: float, moving: float) -> float:
    """The seconds in which so many blocks run at once, and so many move their bytes.

    Those on a multiprocessor queue for its busiest part; this is mean-value analysis.
    """
    service = max(cost.scheduling, cost.accessing)
    elsewhere, queue, cycles = cost.elapsed - service, 0.0, 0.0
    for blocks in range(1, math.ceil(running / gpu.multiprocessors) + 1):
        waiting = service * (1 + queue)
        cycles = elsewhere + waiting
        queue = blocks * waiting / cycles
    return max(cycles / gpu.hertz, moving * cost.moved / gpu.bandwidth)
