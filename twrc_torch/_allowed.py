"""The limits and names that arguments may take, and checks of plain values.

Nothing here needs torch, so that the command line can read its flags without it.
"""

import numbers
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

MAX_ORDER = MAX_DIMENSIONS = 256
MAX_N = 100_000
MAX_CHECKS = 2 * MAX_N
MAX_ITERATIONS = 1000
MAX_DEGREE = 100
MAX_FRAMES = 2**32
MAX_OFFSET = 256.0
MAX_DOPPLER, MAX_PHASE_NOISE = 0.5, 10.0
MAX_HIDDEN, MAX_LAYERS = 2048, 16
MAX_SAMPLES_PER_SYMBOL, MAX_RECORDED_SAMPLES_PER_SYMBOL = 4096, 100_000
MIN_PREAMBLE, MAX_PREAMBLE = 32, 4096
FADINGS = ("rayleigh", "block", "rician", "unit", "clarke", "awgn")
CSI = ("none", "amplitude-approx", "amplitude", "full", "blind")
WITHOUT_GAINS = ("none", "blind")
CODES = (
    "turbo",
    "ira",
    "amplitude-m4-short",
    "amplitude-m4-long",
    "none-m4-long",
    "signature-m4-long",
)
DECODERS = ("xor", "joint", "separate")
BACKENDS = ("auto", "torch", "cpu", "gpu", "triton")  # `triton` is another name for `gpu`
SCHEME_NAMES = ("four-slot routing", "three-slot network coding", "two-slot network coding")
MAT_VERSIONS = ("5", "7.3")

Row = Mapping[str, Any]  # for error counts, with the columns of results.csv
OWN = "own"  # in place of a user's part, which is known by its probes
# Options that an earlier release lacked. A run folder leaves them out at these values.
ADDED_LATER = {
    "terminals": 2,
    "doppler": None,
    "phase_noise": 0.0,
    "code": "turbo",
    "degrees": None,
    "code_seed": None,
    "message_positions": None,
    "puncture": None,
    "puncture_mask": None,
    "constellation": "fsk",
    "signature": False,
    "min_sum": False,
}
RANGES = f"positions from 0 to {MAX_N - 1}, each once, like 5,7 or 0:31 or start:stop:step"
_SIGNS = (
    "out of memory",
    "can't allocate memory",
    "cannot allocate memory",
    "not enough memory",
    "alloc_failed",
    "bad_alloc",
    "can't start new thread",
    "failed to map segment",
)


def listed(items: Iterable[object], most: int = 8) -> str:
    """For a message, which stays short however many there are."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def check_integer(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer from {low} to {high}, got {value!r}")
    if not low <= int(value) <= high:
        raise ValueError(f"{name} must be from {low} to {high}, got {value}")
    return int(value)


def check_number(name: str, value: float, low: float, high: float) -> float:
    if not low <= value <= high:
        raise ValueError(f"{name} must be from {low:g} to {high:g}, got {value}")
    return float(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def bits_per_symbol(order: int) -> int:
    if not isinstance(order, numbers.Integral) or not 2 <= order <= MAX_ORDER or order & order - 1:
        raise ValueError(f"the order M must be a power of two from 2 to {MAX_ORDER}, got {order!r}")
    return int(order).bit_length() - 1


def datatype_name(value: object) -> str:
    """SigMF's name, little-endian unless it ends in _be. cs16, sc16 and fc32 are understood."""
    name = re.sub(r"^fc", "cf", re.sub(r"^(cs|sc)", "ci", str(value).strip().lower()))
    if not re.fullmatch(r"[cr](f32|f64|[iu](8|16|32))(_le|_be)?", name):
        raise ValueError(
            "datatype must be c for IQ or r for real, and then u8, i8, u16, i16, u32, i32, f32 or "
            f"f64, as in cu8 or ci16_be; got {value!r}"
        )
    return name.removesuffix("_le")


def check_terminals(terminals: int) -> int:
    return check_integer("terminals", terminals, 1, 2)


def check_doppler(fading: str, doppler: float | None) -> None:
    if doppler is None and fading == "clarke":
        raise ValueError(f"channel clarke needs a doppler from 0 to {MAX_DOPPLER} cycles a symbol")
    if doppler is not None and fading != "clarke":
        raise ValueError(f"doppler needs channel clarke, got {fading!r}")
    check_number("doppler", doppler or 0, 0, MAX_DOPPLER)


def as_ranges(positions: Sequence[int]) -> str:
    """
    >>> as_ranges([0, 1, 2, 9, 20, 23, 26, 4])
    '0:2,9,20:26:3,4'
    """
    parts, start = [], 0
    while start < len(positions):
        step = positions[start + 1] - positions[start] if start + 1 < len(positions) else 0
        last = start
        while step > 0 and last + 1 < len(positions):
            if positions[last + 1] - positions[last] != step:
                break
            last += 1
        if last - start < 2:
            last = start
        stop = f":{positions[last]}{f':{step}' if step > 1 else ''}" if last > start else ""
        parts.append(f"{positions[start]}{stop}")
        start = last + 1
    return ",".join(parts)


def from_ranges(text: str) -> list[int]:
    """
    >>> from_ranges("0:2, 20:27:3")
    [0, 1, 2, 20, 23, 26]
    """
    positions: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"(\d{1,6})(?::(\d{1,6})(?::(\d{1,6}))?)?", part.strip())
        if found is None:
            raise ValueError(f"must be {RANGES}")
        start, stop, step = int(found[1]), int(found[2] or found[1]), int(found[3] or 1)
        # Matlab's start:step:stop would give a single position.
        if not start <= stop < MAX_N or not step or (found[3] and step > stop - start):
            raise ValueError(f"must be {RANGES}")
        positions += range(start, stop + 1, step)
        if len(positions) > MAX_N:
            break
    if len(set(positions)) < len(positions):
        raise ValueError(f"must be {RANGES}")
    return positions


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    is_reported_in_words = isinstance(error, RuntimeError | ImportError | OSError)
    return is_reported_in_words and any(sign in str(error).lower() for sign in _SIGNS)


def first_line_of(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__
