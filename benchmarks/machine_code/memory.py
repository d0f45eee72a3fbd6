"""Loads and stores. A GPU's global memory is the host's own, so kernels work on torch's tensors."""

import ctypes
import re
from collections.abc import Callable

import numpy as np

from machine_code.clock import Clock
from machine_code.listing import Instruction
from machine_code.registers import Registers

OPCODES = ("LD", "LDG", "LDS", "LDL", "ST", "STG", "STS", "STL", "ATOMG")
SHARED_BYTES, STACK_BYTES = 2**16, 2**14
STACK_WINDOW = 2**52  # where each thread finds its own stack, among the global addresses
_FIRST_ADDRESS, _ADDRESSES = 4096, 2**48
_HOST = np.frombuffer((ctypes.c_uint8 * _ADDRESSES).from_address(_FIRST_ADDRESS), np.uint8)
_KINDS = {"U8": np.uint8, "S8": np.int8, "U16": np.uint16, "S16": np.int16}


class Memory:
    """Of one block. Its shared memory and its threads' stacks start as NaNs."""

    def __init__(self, threads: int) -> None:
        self._own = np.full(SHARED_BYTES + threads * STACK_BYTES, 255, np.uint8)
        self.shared = self._own.ctypes.data
        self._stacks = self.shared + SHARED_BYTES + STACK_BYTES * np.arange(threads)

    def prepare(self, r: Registers, instruction: Instruction, clock: Clock) -> Callable[[], int]:
        """Gives a function that runs the instruction, and returns the cycles that it takes."""
        opcode, modifiers, operands = (
            instruction.opcode,
            instruction.modifiers,
            instruction.operands,
        )
        place = next(x for x in operands if x.startswith("["))
        kind = next((_KINDS[x] for x in modifiers if x in _KINDS), np.uint32)
        words, unit = 4 if "128" in modifiers else 2 if "64" in modifiers else 1, kind().nbytes
        base = {"S": self.shared, "L": STACK_WINDOW}.get(opcode[2:], 0)
        address_of, items = _address(r, place, is_wide="E" in modifiers), _HOST.view(kind)
        is_store, is_atomic = opcode.startswith("ST"), opcode == "ATOMG"
        register = operands[1 if is_store or is_atomic else 0]
        rows = [r.word(register, i) for i in range(words)]

        def run() -> int:
            threads = r.active.nonzero()[0]
            addresses = (address_of() + base)[threads]
            if on_stack := addresses[0] >= STACK_WINDOW:
                addresses += self._stacks[threads] - STACK_WINDOW
            assert not (addresses % (unit * words)).any(), f"{instruction} is misaligned"
            first = (addresses - _FIRST_ADDRESS) // unit
            if is_atomic:
                _add_atomically(r, operands, threads, addresses)
            for i, row in enumerate(() if is_atomic else rows):
                if is_store:
                    items[first + i] = row[threads]
                else:
                    row[threads] = items[first + i]
            if on_stack:
                return clock.use_stack(threads, words)
            if 0 <= addresses[0] - self.shared < SHARED_BYTES:
                return clock.use_shared(threads, addresses, words)
            return clock.use_global(threads, addresses, words, is_store)

        return run


def _address(r: Registers, place: str, is_wide: bool) -> Callable[[], np.ndarray]:
    """`place` is a sum such as [R2.64+UR4+0x10] or [R3.X4]."""
    terms, offset = [], 0
    for term in place[1:-1].split("+"):
        if match := re.fullmatch(r"(U?R\w+)(?:\.64|\.X(\d+))?", term):
            terms.append(((r.wide if is_wide else r.signed)(match[1]), int(match[2] or 1)))
        else:
            offset = int(term, 0)
    start = np.full(r.threads, offset)
    return lambda: sum((read().astype(np.int64) * scale for read, scale in terms), start)


def _add_atomically(r: Registers, operands: list[str], threads, addresses) -> None:
    added, before = r.wide(operands[-1])(), np.zeros(r.threads, np.uint64)
    for thread, address in zip(threads, addresses, strict=True):
        total = ctypes.c_uint64.from_address(int(address))
        before[thread] = total.value
        total.value += int(added[thread])
    r.wide_writer(operands[1])(before)
