"""What the instructions compute that touch neither memory nor the flow of control.

Each function here takes the registers and an instruction, and returns a function that runs it.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from machine_code.listing import Instruction
from machine_code.registers import WARP, Registers, is_predicate

OPERATIONS: dict[str, Callable[[Registers, Instruction], Callable[[], object]]] = {}
_COMPARISONS = {
    "EQ": np.equal,
    "NE": np.not_equal,
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
}
_LOGIC = {"AND": np.logical_and, "OR": np.logical_or, "XOR": np.logical_xor}


def _runs(*opcodes: str) -> Callable:
    """An opcode with a U in front does the same on uniform registers."""

    def register(function: Callable) -> Callable:
        OPERATIONS.update({prefix + name: function for name in opcodes for prefix in ("", "U")})
        return function

    return register


def _with_carries(instruction: Instruction) -> tuple[str, list[str], list[str], list[str]]:
    """The operands of an adder: its target, carries out, inputs and carries in."""
    target, *rest = instruction.operands
    out = list(itertools.takewhile(is_predicate, rest))
    inputs = [x for x in rest if not is_predicate(x)]
    return target, out, inputs, rest[len(out) + len(inputs) :]


def _adder(r: Registers, instruction: Instruction, terms: list[Callable]) -> Callable:
    """Only the sum of two carries matters, so the first takes 1 and the second any more."""
    target, out, _, into = _with_carries(instruction)
    first, *others = terms + [r.predicate(x) for x in into]
    write, carries = r.writer(target), [r.writer(x) for x in out]

    def run() -> None:
        total = first()
        for term in others:
            total = total + term()
        write(total)
        for level, carry in enumerate(carries):
            carry(total >> 32 > level)

    return run


@_runs("IADD3")
def _add(r, instruction):
    return _adder(r, instruction, [r.addend(x) for x in _with_carries(instruction)[2]])


@_runs("LEA")
def _shift_and_add(r, instruction):
    shifted, added, *upper, by = _with_carries(instruction)[2]
    low, by, modifiers = r.integer(shifted), int(by, 0), instruction.modifiers
    high = r.integer(upper[0]) if upper else lambda: (low().view(np.int32) >> 31).view(np.uint32)

    def term():
        if "HI" in modifiers:
            return (high().astype(np.uint64) << 32 | low()) << by >> 32
        if shifted[0] == "-":  # as in Registers.addend
            return (~(-low() << by)).astype(np.uint64) + 1
        return (low() << by).astype(np.uint64)

    return _adder(r, instruction, [term, r.addend(added)])


@_runs("IMAD")
def _multiply_and_add(r, instruction):
    target, out, (a, b, c), into = _with_carries(instruction)
    modifiers = instruction.modifiers
    if "WIDE" not in modifiers and "HI" not in modifiers:
        a, b = r.integer(a), r.integer(b)
        return _adder(r, instruction, [lambda: a() * b(), r.integer(c)])
    a, b = map(r.integer if "U32" in modifiers else r.signed, (a, b))
    c, carries, into = r.wide(c), [r.writer(x) for x in out], [r.predicate(x) for x in into]
    write, dropped = (r.writer(target), 32) if "HI" in modifiers else (r.wide_writer(target), 0)

    def run():
        product = (a().astype(np.int64) * b()).view(np.uint64)
        total = product + c() + (into[0]() if into else 0)
        write(total >> dropped)
        for carry in carries:
            carry(total < product)

    return run


@_runs("SHF")
def _funnel_shift(r, instruction):
    modifiers, write = instruction.modifiers, r.writer(instruction.operands[0])
    low, by, high = map(r.integer, instruction.operands[1:])
    width = 64 if {"U64", "S64"} & {*modifiers} else 32
    kind = np.int64 if {"S32", "S64"} & {*modifiers} else np.uint64

    def run():
        both = (high().astype(np.uint64) << 32 | low()).view(kind)
        count = (by() % width if "W" in modifiers else np.minimum(by(), width)).astype(kind)
        shifted = both << count if "L" in modifiers else both >> count
        write(shifted >> 32 if "HI" in modifiers else shifted)

    return run


def _by_table(table: int, *inputs: np.ndarray) -> np.ndarray:
    """Any function of three bits, bit by bit."""
    a, b, c = ((~x, x) for x in inputs)
    terms = (a[row >> 2] & b[row >> 1 & 1] & c[row & 1] for row in range(8) if table >> row & 1)
    return functools.reduce(np.bitwise_or, terms, np.zeros_like(inputs[0]))


@_runs("LOP3")
def _logic(r, instruction):
    """It may also set a predicate, to whether the result is not zero or another one holds."""
    *flags, target, a, b, c, table, other = instruction.operands
    a, b, c, table = r.integer(a), r.integer(b), r.integer(c), int(table, 0)
    write, flags, other = r.writer(target), [r.writer(x) for x in flags], r.predicate(other)

    def run():
        result = _by_table(table, a(), b(), c())
        write(result)
        for flag in flags:
            flag((result != 0) | other())

    return run


@_runs("PLOP3")
def _logic_of_predicates(r, instruction):
    target, _, *inputs, table, _ = instruction.operands
    write, inputs = r.writer(target), [r.predicate(x) for x in inputs]
    return lambda: write(_by_table(int(table, 0), *(x() for x in inputs)))


@_runs("ISETP", "FSETP", "DSETP")
def _compare(r, instruction):
    target, _, a, b, other, *lower = instruction.operands
    relation, *modifiers = instruction.modifiers
    compare, join = _COMPARISONS[relation[:2]], next(_LOGIC[x] for x in modifiers if x in _LOGIC)
    read = {
        "FSETP": lambda x: r.real(x, instruction.immediate),
        "DSETP": lambda x: _double(r, x),
    }.get(instruction.opcode, r.integer if "U32" in modifiers else r.signed)
    a, b, other, write = read(a), read(b), r.predicate(other), r.writer(target)
    lower = [r.predicate(x) for x in lower]

    def run():
        holds = compare(a(), b())
        if lower:  # these are the upper halves of 64 bits
            holds = np.where(a() == b(), lower[0](), holds)
        if relation.endswith("U"):
            holds |= np.isnan(a()) | np.isnan(b())
        write(join(holds, other()))

    return run


def _double(r: Registers, operand: str) -> Callable:
    bits, is_absolute = r.wide(operand.strip("|")), "|" in operand
    return lambda: np.abs(bits().view(np.float64)) if is_absolute else bits().view(np.float64)


def _simple(opcode: str, function: Callable, inputs: str, output: type = np.uint32) -> None:
    """`inputs` has a letter for each operand: real, unsigned, signed, double or predicate."""

    @_runs(opcode)
    def prepare(r, instruction):
        readers = {
            "r": lambda x: r.real(x, instruction.immediate),
            "u": r.integer,
            "s": r.integer if "U32" in instruction.modifiers else r.signed,
            "d": lambda x: _double(r, x),
            "p": r.predicate,
        }
        target, *operands = instruction.operands
        write = r.writer(target, output)
        reads = [readers[kind](x) for kind, x in zip(inputs, operands, strict=True)]
        return lambda: write(function(*[read() for read in reads]))


def _permute_bytes(a: np.ndarray, selector: np.ndarray, b: np.ndarray) -> np.ndarray:
    both, result = b.astype(np.uint64) << 32 | a, 0
    for place in range(4):
        choice = selector >> 4 * place
        byte = both >> 8 * (choice & 7) & 255
        result |= np.where(choice & 8, (byte >> 7) * 255, byte) << 8 * place
    return result


def _ones_in(x: np.ndarray) -> np.ndarray:
    return np.unpackbits(x.view(np.uint8)).reshape(len(x), -1).sum(1)


_simple("FADD", np.add, "rr", np.float32)
_simple("FMUL", np.multiply, "rr", np.float32)
_simple("FFMA", lambda a, b, c: a.astype(np.float64) * b + c, "rrr", np.float32)
_simple("FMNMX", lambda a, b, low: np.where(low, np.fmin(a, b), np.fmax(a, b)), "rrp", np.float32)
_simple("FSEL", lambda a, b, first: np.where(first, a, b), "rrp", np.float32)
_simple("F2F", lambda x: x, "d", np.float32)
_simple("SEL", lambda a, b, first: np.where(first, a, b), "uup")
_simple("IMNMX", lambda a, b, low: np.where(low, np.minimum(a, b), np.maximum(a, b)), "ssp")
_simple("IABS", np.abs, "s")
_simple("MOV", lambda x: x, "u")
_simple("R2UR", lambda x: x, "u")
_simple("PRMT", _permute_bytes, "uuu")
_simple("POPC", _ones_in, "u")
_simple("FLO", lambda x: np.frexp(x.astype(np.float64))[1] - 1, "u")


@_runs("HFMA2")
def _load_two_halves(r, instruction):
    """The compiler's way to load a constant through a pipe that is idle."""
    assert instruction.operands[1:3] == ["-RZ", "RZ"]
    write = r.writer(instruction.operands[0])
    return lambda: write(instruction.immediate)


@_runs("MUFU")
def _special_function(r, instruction):
    function = {"RCP": np.reciprocal, "SQRT": np.sqrt}[instruction.modifiers[0]]
    target, source = instruction.operands
    write, read = r.writer(target, np.float32), r.real(source, instruction.immediate)
    return lambda: write(function(read()))


@_runs("I2F")
def _to_real(r, instruction):
    (target, source), modifiers = instruction.operands, instruction.modifiers
    read = (r.wide if "U64" in modifiers else r.integer if "U32" in modifiers else r.signed)(source)
    write = r.writer(target, np.float32)

    def run():
        near = read().astype(np.float32)
        is_low = near.astype(np.float64) < read() if "RP" in modifiers else False
        write(np.where(is_low, np.nextafter(near, np.float32("inf")), near))

    return run


@_runs("F2I")
def _to_integer(r, instruction):
    (target, source), modifiers = instruction.operands, instruction.modifiers
    assert "TRUNC" in modifiers
    kind = np.uint64 if "U64" in modifiers else np.uint32 if "U32" in modifiers else np.int32
    write = r.wide_writer(target) if "U64" in modifiers else r.writer(target)
    read, limits = r.real(source, instruction.immediate), np.iinfo(kind)
    return lambda: write(read().astype(np.float64).clip(limits.min, limits.max).astype(kind))


@_runs("CS2R")
def _clear_pair(r, instruction):
    assert instruction.operands[1] == "SRZ"
    write = r.wide_writer(instruction.operands[0])
    return lambda: write(np.uint64(0))


@_runs("LDC")
def _load_constant(r, instruction):
    target, source = instruction.operands
    if instruction.opcode == "ULDC":
        write, read = (
            (r.wide_writer, r.wide) if "64" in instruction.modifiers else (r.writer, r.integer)
        )
        write, read = write(target), read(source)
        return lambda: write(read())
    bank, index = source[2:-1].split("][")
    write, address = r.writer(target), r.integer(index)
    return lambda: write([r.constant(int(bank, 0), at) for at in address() * r.active])


@_runs("P2R")
def _pack_predicates(r, instruction):
    target, _, others, mask = instruction.operands
    write, others, mask = r.writer(target), r.integer(others), np.uint32(int(mask, 0))
    bits = 1 << np.arange(7, dtype=np.uint32)
    return lambda: write(bits @ r.predicates[:7] & mask | others() & ~mask)


@_runs("VOTE", "VOTEU")
def _vote(r, instruction):
    assert instruction.modifiers == ["ANY"]
    *targets, source = instruction.operands
    writes, read = [r.writer(x) for x in targets], r.predicate(source)

    def run():
        ballots = np.packbits(read() & r.active, bitorder="little").view(np.uint32).repeat(WARP)
        for write in writes:
            write(ballots)

    return run


@_runs("SHFL")
def _shuffle(r, instruction):
    assert instruction.modifiers == ["IDX"]
    _, target, source, lane, _ = instruction.operands
    write, source, lane = r.writer(target), r.integer(source), r.integer(lane)
    return lambda: write(source()[np.arange(r.threads) // WARP * WARP + lane() % WARP])


@_runs("SGXT")
def _keep_low_bits(r, instruction):
    target, source, bits = instruction.operands
    read = (r.integer if "U32" in instruction.modifiers else r.signed)(source)
    write, dropped = r.writer(target), 32 - int(bits, 0)
    return lambda: write(read() << dropped >> dropped)
