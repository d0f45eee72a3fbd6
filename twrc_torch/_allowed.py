"""The limits and names that arguments may take, and checks of plain values.

Nothing here needs torch, so that the command line can read its flags without it.
"""

import numbers
import re
from collections.abc import Collection, Iterable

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
