"""Runs one block of a kernel. All threads that are at the same instruction run it together."""

import functools
import struct
from collections.abc import Callable

import numpy as np

from machine_code import memory
from machine_code.arithmetic import OPERATIONS
from machine_code.clock import SLOW_RESULT, Clock, pipe_of
from machine_code.listing import WIDTH, Instruction, Listing
from machine_code.registers import WARP, Registers, is_predicate

_PARAMETER = 0x160  # where it lies in bank 0
_WITHOUT_EFFECT = ("NOP", "YIELD", "BSSY", "BREAK", "BMOV")  # here, where no warp loses its way
_JUMPS, _MEETINGS = ("BRA", "BRX", "CALL", "RET"), ("BSYNC", "WARPSYNC")
Groups = dict[int, np.ndarray]  # the threads that are at each instruction


class Block:
    def __init__(
        self,
        listing: Listing,
        index: int,
        blocks: int,
        threads: int,
        parameter: bytes,
        clock: Clock,
    ) -> None:
        self.listing, self.clock, self.memory = listing, clock, memory.Memory(threads)
        windows = self.memory.shared, memory.STACK_WINDOW
        launch = struct.pack("6I2QI", threads, 1, 1, blocks, 1, 1, *windows, memory.STACK_BYTES)
        banks = {0: launch.ljust(_PARAMETER, b"\0") + parameter, 2: listing.constants}
        self.registers, numbers = Registers(threads, banks), np.arange(threads)
        self._special = {
            "SR_TID.X": numbers,
            "SR_CTAID.X": index,
            "SR_LANEID": numbers % WARP,
            "SR_LTMASK": (1 << numbers % WARP) - 1,
        }
        self._runnable: Groups = {0: np.ones(threads, bool)}
        self._meeting: Groups = {}
        self._at_barrier: Groups = {}
        self._prepared = functools.cache(self._prepare)

    def run(self) -> None:
        end_of_main = self.listing.end_of_main
        with np.errstate(all="ignore"):
            while self._runnable or self._meeting or self._at_barrier:
                if self._runnable:
                    at = min(self._runnable)
                    self._run_together(at, self._runnable.pop(at))
                elif self._meeting:  # the innermost goes on first, since the others wait for it
                    at = min(self._meeting, key=lambda at: (at < end_of_main, at))
                    self._runnable[at] = self._meeting.pop(at)
                else:
                    assert len(self._at_barrier) == 1, "threads wait at different barriers"
                    self._runnable, self._at_barrier = self._at_barrier, {}
                    self.clock.barrier()
        self.clock.barrier()

    def _run_together(self, at: int, threads: np.ndarray) -> None:
        """Until they part, wait or end."""
        registers, clock = self.registers, self.clock
        clock.switch_to(threads)
        while True:
            instruction, pipe, guard, run = self._prepared(at)
            active = registers.active = threads & guard() if guard else threads
            opcode, runs, at = instruction.opcode, not guard or active.any(), at + 1
            result = run() if run and runs else None
            is_access = runs and opcode in memory.OPCODES
            clock.issue(instruction, pipe, result if is_access else SLOW_RESULT)
            if not runs or (run and opcode not in _JUMPS) or opcode in _WITHOUT_EFFECT:
                continue
            if opcode == "BPT":
                raise RuntimeError("the kernel trapped")
            if opcode in _JUMPS:
                clock.jump()
                for target in np.unique(result[active]):
                    _join(self._runnable, int(target), active & (result == target))
            elif opcode != "EXIT":
                _join(self._meeting if opcode in _MEETINGS else self._at_barrier, at, active)
            _join(self._runnable, at, threads & ~active)
            return

    def _prepare(self, at: int) -> tuple[Instruction, int, Callable | None, Callable | None]:
        r, instruction = self.registers, self.listing.instructions[at]
        opcode, operands = instruction.opcode, instruction.operands
        conditions, run = [instruction.guard] * bool(instruction.guard), None
        if opcode in _JUMPS:
            conditions += filter(is_predicate, operands)
            conditions += ["!PT"] * ("DIV" in instruction.modifiers)  # a warp is never scattered
            run = self._targets(at, instruction)
        elif opcode in memory.OPCODES:
            run = self.memory.prepare(r, instruction, self.clock)
        elif opcode in ("S2R", "S2UR"):
            run = functools.partial(r.writer(operands[0]), self._special[operands[1]])
        elif opcode not in (*_WITHOUT_EFFECT, *_MEETINGS, "BAR", "EXIT", "BPT"):
            if opcode not in OPERATIONS:
                raise NotImplementedError(f"arithmetic.py lacks the instruction {opcode}")
            run = OPERATIONS[opcode](r, instruction)
        tests = [r.predicate(x) for x in conditions]
        guard = tests[0] if len(tests) == 1 else lambda: tests[0]() & tests[1]()
        return instruction, pipe_of(instruction), guard if tests else None, run

    def _targets(self, at: int, instruction: Instruction) -> Callable[[], np.ndarray]:
        """Where each thread would jump to."""
        first, last = instruction.operands[0], instruction.operands[-1]
        if instruction.opcode in ("BRA", "CALL"):
            fixed = np.full(self.registers.threads, self.listing.labels[last[2:-1]])
            return lambda: fixed
        start = at + 1 + int(last, 0) // WIDTH if instruction.opcode == "BRX" else 0
        offset = self.registers.signed(first)
        return lambda: start + offset() // WIDTH


def _join(groups: Groups, at: int, threads: np.ndarray) -> None:
    if threads.any():
        groups[at] = groups[at] | threads if at in groups else threads
