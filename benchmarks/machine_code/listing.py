"""Reads the instructions of a compiled kernel, with NVIDIA's disassembler."""

import importlib.metadata
import re
import shutil
import struct
import subprocess
import tempfile
from dataclasses import dataclass

WIDTH = 16  # bytes of an instruction
NO_SCOREBOARD = 7
_LINE = re.compile(
    r"^(?P<label>[.$\w]+):$"
    r"|/\*(?P<address>\w+)\*/\s+(?:@(?P<guard>\S+) )?(?P<name>[\w.]+)(?P<operands>[^;]*);"
    r"\s*/\* 0x(?P<low>\w{16}) \*/\s*/\* 0x(?P<high>\w{16}) \*/",
    re.MULTILINE,
)


@dataclass
class Instruction:
    opcode: str
    modifiers: list[str]
    operands: list[str]
    guard: str | None  # the predicate that a thread needs to run it
    immediate: int  # the 32 bits of a constant operand, if it has one
    # The compiler schedules the code itself, and leaves these in each instruction.
    stall: int  # cycles until the warp's next instruction
    signals: int  # the scoreboard that is busy until its result has come
    releases: int  # the scoreboard that is busy until its operands have been read
    awaits: list[int]


@dataclass
class Listing:
    instructions: list[Instruction]
    labels: dict[str, int]  # each with the number of its instruction
    constants: bytes  # the compiler's own, in bank 2

    @property
    def end_of_main(self) -> int:
        """The functions that the kernel calls lie beyond."""
        starts = (at for label, at in self.labels.items() if label.startswith("$"))
        return min(starts, default=len(self.instructions))


def disassemble(cubin: bytes) -> Listing:
    with tempfile.NamedTemporaryFile() as file:
        file.write(cubin)
        file.flush()
        text = subprocess.check_output([_disassembler(), "-c", "-hex", file.name], text=True)
    instructions, labels = [], {}
    for line in _LINE.finditer(text):
        if line["label"]:
            labels[line["label"]] = len(instructions)
            continue
        assert int(line["address"], 16) == WIDTH * len(instructions), line[0]
        opcode, *modifiers = line["name"].split(".")
        operands = re.sub(r"\(\*.*|\.reuse|,", " ", line["operands"]).split()
        control = int(line["high"], 16) >> 41
        awaits = [board for board in range(6) if control >> 11 + board & 1]
        schedule = max(control & 15, 1), control >> 5 & 7, control >> 8 & 7, awaits
        immediate = int(line["low"], 16) >> 32
        instructions.append(
            Instruction(opcode, modifiers, operands, line["guard"], immediate, *schedule)
        )
    return Listing(instructions, labels, _section(cubin, b".nv.constant2"))


def _disassembler() -> str:
    for package in importlib.metadata.distributions(name="nvidia-cuda-nvdisasm"):
        return next(str(x.locate()) for x in package.files if x.stem == "nvdisasm")
    if found := shutil.which("nvdisasm"):
        return found
    raise SystemExit('this needs nvdisasm; run pip install ".[test]"')


def _section(elf: bytes, prefix: bytes) -> bytes:
    """The first whose name starts so, or nothing."""
    (table,), (entry, count, of_names) = (
        struct.unpack_from("Q", elf, 0x28),
        struct.unpack_from("HHH", elf, 0x3A),
    )
    headers = [struct.unpack_from("I20xQQ", elf, table + i * entry) for i in range(count)]
    for name, start, size in headers:
        if elf.startswith(prefix, headers[of_names][1] + name):
            return elf[start : start + size]
    return b""
