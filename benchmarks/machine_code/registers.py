"""The registers of a block's threads, and the operands that name them. Each is a row of numbers."""

import re
from collections.abc import Callable

import numpy as np

WARP = 32
Reader = Callable[[], np.ndarray]
_CONSTANT = re.compile(r"c\[(\w+)\]\[(\w+)\]")
_FIRST_UNIFORM, _FIRST_UNIFORM_PREDICATE = 256, 8


def is_predicate(operand: str) -> bool:
    return re.fullmatch(r"!?U?P[0-6T]", operand) is not None


class Registers:
    """Every thread has its own copy of the uniform registers too. Only `active` threads write."""

    def __init__(self, threads: int, banks: dict[int, bytes]) -> None:
        self.threads, self.active = threads, np.ones(threads, bool)
        self.words = np.zeros((_FIRST_UNIFORM + 64, threads), np.uint32)
        self.predicates = np.zeros((2 * _FIRST_UNIFORM_PREDICATE, threads), bool)
        self.banks = {n: np.frombuffer(x + bytes(8), np.uint8) for n, x in banks.items()}

    def word(self, operand: str, offset: int = 0) -> np.ndarray:
        """A view of a register, or a constant. With an `offset`, one of the words after it."""
        if match := re.fullmatch(r"(U?)R(\d+)", operand):
            return self.words[_FIRST_UNIFORM * bool(match[1]) + int(match[2]) + offset]
        if match := _CONSTANT.fullmatch(operand):
            value = self.constant(int(match[1], 0), int(match[2], 0) + 4 * offset)
        else:
            value = 0 if operand.endswith("RZ") else int(operand, 0) >> 32 * offset & 0xFFFFFFFF
        return np.full(self.threads, value, np.uint32)

    def constant(self, bank: int, address: int) -> int:
        return int(self.banks[bank][address : address + 4].view(np.uint32)[0])

    def integer(self, operand: str, offset: int = 0) -> Reader:
        word = self.word(operand.lstrip("-~"), offset)
        if operand[0] == "~":
            return lambda: ~word
        if operand[0] == "-":
            return lambda: -word
        return lambda: word

    def signed(self, operand: str) -> Reader:
        read = self.integer(operand)
        return lambda: read().view(np.int32)

    def addend(self, operand: str) -> Reader:
        """In 64 bits, as an adder sees it: a negated register is its complement plus one."""
        if operand[0] == "-" and not operand.startswith("-0x"):
            word = self.word(operand[1:])
            return lambda: (~word).astype(np.uint64) + 1
        read = self.integer(operand)
        return lambda: read().astype(np.uint64)

    def wide(self, operand: str) -> Reader:
        low, high = self.word(operand), self.word(operand, 1)
        return lambda: high.astype(np.uint64) << 32 | low

    def real(self, operand: str, immediate: int) -> Reader:
        name = operand.strip("-|")
        if not re.match(r"U?R|c\[", name):
            constant = self.word(hex(immediate)).view(np.float32)
            return lambda: constant
        value, sign = self.word(name).view(np.float32), -1 if operand[0] == "-" else 1
        if "|" in operand:
            return lambda: np.abs(value) * sign
        return (lambda: value) if sign == 1 else (lambda: -value)

    def predicate(self, operand: str) -> Reader:
        row = self._predicate_row(operand.lstrip("!"))
        return (lambda: ~row) if operand[0] == "!" else (lambda: row)

    def _predicate_row(self, name: str) -> np.ndarray:
        if name.endswith("T"):
            return np.ones(self.threads, bool)
        return self.predicates[_FIRST_UNIFORM_PREDICATE * (name[0] == "U") + int(name[-1])]

    def writer(self, operand: str, kind: type = np.uint32, offset: int = 0) -> Callable:
        """Integers lose their upper bits."""
        is_flag = is_predicate(operand)
        row = self._predicate_row(operand) if is_flag else self.word(operand, offset).view(kind)
        return lambda value: np.copyto(row, value, "unsafe", self.active)

    def wide_writer(self, operand: str) -> Callable:
        low, high = self.writer(operand), self.writer(operand, offset=1)
        return lambda value: (low(value), high(value >> 32))
