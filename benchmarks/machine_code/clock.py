"""Estimates the cycles that one block takes on a multiprocessor of its own.

Each warp follows the stalls and the scoreboards that the compiler wrote into the code. Between two
barriers, a warp is also taken to wait for every cycle that the others on its scheduler use, and no
stretch is quicker than its memory accesses can be served. A load always goes at least to the
second-level cache, and hits there if the block has moved less than its share of that cache since it
last touched those bytes. Fetching instructions costs nothing beyond a fixed time for each jump.
"""

from dataclasses import astuple, dataclass

import numpy as np

from machine_code.listing import NO_SCOREBOARD, Instruction
from machine_code.registers import WARP

SCHEDULERS, SECTOR, LINE, BANKS = 4, 32, 128, 32
# Assumed, in cycles: a jump, a barrier, a result that is not from memory, reading the operands of
# a store, and a load from shared memory or from the stack.
JUMP, BARRIER, SLOW_RESULT, OPERANDS, NEAR_LOAD = 12, 30, 20, 10, 35
CACHED_LOAD, UNCACHED_LOAD = 250, 550  # also assumed
# The cycles for which a warp's instruction takes up a scheduler's pipe. The rest go to the ALU.
_PIPES = {"multiplier": 2, "special": 8, "alu": 2, "other": 1}
_PIPE_OF = {
    **dict.fromkeys(("FFMA", "FMUL", "FADD", "IMAD", "HFMA2"), "multiplier"),
    **dict.fromkeys(("MUFU", "I2F", "F2I", "F2F", "POPC", "FLO", "DSETP"), "special"),
}


@dataclass
class Cost:
    """Of a block, or of one iteration in it. The first three are in cycles."""

    elapsed: float = 0
    scheduling: float = 0  # of a scheduler, on average over the four
    accessing: float = 0  # of the multiprocessor's path to memory
    moved: float = 0  # bytes to and from the device's memory

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*np.add(astuple(self), astuple(other)))

    def __mul__(self, factor: float) -> "Cost":
        return Cost(*np.multiply(astuple(self), factor))


def pipe_of(instruction: Instruction) -> int:
    is_other = instruction.opcode.startswith(("U", "B", "LD", "ST", "NOP", "CALL", "RET"))
    return [*_PIPES].index(_PIPE_OF.get(instruction.opcode, "other" if is_other else "alu"))


class Clock:
    """`cache` is the block's share of the second-level cache, in bytes.

    With `reuses`, what a block has loaded since its last barrier is not moved a second time.
    """

    def __init__(self, threads: int, cache: float, reuses: bool) -> None:
        self.cost, self._cached_sectors, self._reuses = Cost(), cache / SECTOR, reuses
        self._warps = threads // WARP
        self._now = np.zeros(self._warps, int)
        self._ready = np.zeros((NO_SCOREBOARD, self._warps), int)
        self._issued = np.zeros((len(_PIPES), self._warps), int)
        self._running = np.ones(self._warps, int)
        self._stalls, self._counts = 0, [0] * len(_PIPES)  # not yet added to the running warps
        self._turns, self._loaded = 0, set()  # since the last barrier
        self._sectors, self._sectors_at_barrier, self._last_moved = 0, 0, {}

    def switch_to(self, threads: np.ndarray) -> None:
        """From now on, instructions are those of the warps that have any of these threads."""
        self._catch_up()
        self._issued += np.outer(self._counts, self._running)
        self._counts = [0] * len(_PIPES)
        self._running = threads.reshape(-1, WARP).any(1).astype(int)

    def issue(self, instruction: Instruction, pipe: int, latency: int) -> None:
        boards = (instruction.signals, latency), (instruction.releases, OPERANDS)
        if instruction.awaits or min(boards)[0] != NO_SCOREBOARD:
            self._catch_up()
            for board in instruction.awaits:
                np.maximum(self._now, self._ready[board] * self._running, out=self._now)
            for board, cycles in boards:
                if board != NO_SCOREBOARD:
                    done = (self._now + cycles) * self._running
                    np.maximum(self._ready[board], done, out=self._ready[board])
        self._stalls += instruction.stall
        self._counts[pipe] += 1

    def jump(self) -> None:
        self._stalls += JUMP

    def use_stack(self, threads: np.ndarray, words: int) -> int:
        self._turns += words * len(np.unique(threads // WARP))
        return NEAR_LOAD

    def use_shared(self, threads: np.ndarray, addresses: np.ndarray, words: int) -> int:
        """A warp takes as many turns as its busiest bank has different words."""
        touched = np.unique(threads // WARP << 48 | addresses) // (4 * words)
        banks = BANKS // words
        places = (touched * 4 * words >> 48) * banks + touched % banks
        turns = np.bincount(places, minlength=self._warps * banks).reshape(-1, banks).max(1)
        self._turns += max(turns.sum(), words * len(threads) // WARP // 2)
        return NEAR_LOAD + turns.max()

    def use_global(
        self, threads: np.ndarray, addresses: np.ndarray, words: int, stores: bool
    ) -> int:
        """A warp takes a turn for each cache line."""
        sectors = np.unique((threads // WARP << 48 | addresses) // SECTOR)
        lines = len(np.unique(sectors // (LINE // SECTOR)))
        self._turns += max(lines, words * len(threads) // WARP)
        moved = (sectors % (2**48 // SECTOR)).tolist()
        if self._reuses and not stores:
            moved = set(moved) - self._loaded
            self._loaded |= moved
        oldest = self._sectors - self._cached_sectors
        misses = sum(self._last_moved.get(sector, -np.inf) < oldest for sector in moved)
        if not stores and len(threads) > 1 and (addresses == addresses[0]).all():
            misses = 0  # a table that all frames share
        self._sectors += len(moved)
        self._last_moved.update(dict.fromkeys(moved, self._sectors))
        self.cost.moved += SECTOR * misses
        return UNCACHED_LOAD if misses else CACHED_LOAD

    def barrier(self) -> None:
        """Also at the end of the block."""
        self.switch_to(np.ones(self._warps * WARP, bool))
        by_pipe = self._issued * np.array([*_PIPES.values()])[:, None]
        busy = np.maximum(by_pipe.max(0), self._issued.sum(0))
        scheduler = np.arange(self._warps) % SCHEDULERS
        waits = np.bincount(scheduler, busy)[scheduler] - busy
        sectors, self._sectors_at_barrier = self._sectors - self._sectors_at_barrier, self._sectors
        accessing = max(self._turns, sectors)  # a sector in a cycle
        took = max((self._now + waits).max(), accessing + CACHED_LOAD * bool(sectors)) + BARRIER
        self.cost.elapsed += took
        self.cost.scheduling += busy.sum() / SCHEDULERS
        self.cost.accessing += accessing
        self._ready -= int(took)
        self._now[:], self._issued[:], self._turns = 0, 0, 0
        self._loaded.clear()

    def _catch_up(self) -> None:
        self._now += self._stalls * self._running
        self._stalls = 0
