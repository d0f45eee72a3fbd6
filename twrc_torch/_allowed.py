"""The limits and names that arguments may take, checks of plain values, and words for messages.

Nothing here needs torch, so that the command line can read its flags without it.
"""

import numbers
import re
import warnings
from collections import deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

MAX_ORDER = MAX_DIMENSIONS = 256
MAX_N = 100_000
MAX_CHECKS = 2 * MAX_N
MAX_ITERATIONS = 1000
MAX_DEGREE = 100
MAX_FRAMES = 2**32
MAX_OFFSET, MAX_DELAY, MAX_DEVIATION_ERROR, GAUSSIAN_BTS = 256.0, 10_000.0, 0.25, (0.25, 100.0)
MAX_DOPPLER, MAX_PHASE_NOISE = 0.5, 10.0
MAX_HIDDEN, MAX_LAYERS = 2048, 16
MAX_SAMPLES_PER_SYMBOL, MAX_RECORDED_SAMPLES_PER_SYMBOL = 4096, 100_000
MIN_PREAMBLE, MAX_PREAMBLE = 32, 4096
FADINGS = ("rayleigh", "block", "rician", "unit", "clarke", "awgn")
CSI = ("none", "amplitude-approx", "amplitude", "full", "blind")
WITHOUT_GAINS = ("none", "blind")
# Repeat-accumulate codes that `twrc design` found for M=4 and Rayleigh fading: k, n, degrees.
DESIGNS = {
    "amplitude-m4-short": (1229, 2048, "2:0.432,3:0.519,21:0.049"),
    "amplitude-m4-long": (9830, 16384, "2:0.517,3:0.375,10:0.014,11:0.069,60:0.025"),
    "none-m4-long": (9830, 16384, "2:0.375,3:0.32,5:0.117,8:0.078,12:0.075,60:0.035"),
    "signature-m4-long": (9830, 16384, "2:0.447,3:0.395,8:0.06,10:0.035,14:0.039,60:0.024"),
}
CODES = ("turbo", "ira", *DESIGNS)
DECODERS = ("xor", "joint", "separate")
BACKENDS = ("auto", "torch", "cpu", "gpu", "triton")  # `triton` is another name for `gpu`
SCHEME_NAMES = ("four-slot routing", "three-slot network coding", "two-slot network coding")
MAT_VERSIONS = ("5", "7.3")

Row = Mapping[str, Any]  # for error counts, with the columns of results.csv
OWN = "own"  # in place of a user's part, which is known by its probes
# What may go with what: if the first holds, so must the second, for the reason that follows.
# An option by itself means that it is given. The manual's table is made from this one.
RULES = [
    ("code not turbo", "uncoded off", ""),
    ("code not turbo", "decoder xor|separate", "the joint decoder is for the turbo code"),
    ("degrees", "code ira", ""),
    ("code_seed", "code ira", ""),
    ("message_positions", "code not turbo", "it is for an LDPC code"),
    ("puncture", "uncoded off", ""),
    ("puncture_mask", "uncoded off", ""),
    ("puncture_mask", "puncture off", "both say the same"),
    ("rician_factor", "channel rician", ""),
    ("block_length", "channel block", ""),
    ("doppler", "channel clarke", ""),
    ("channel clarke", "doppler", f"that is from 0 to {MAX_DOPPLER} cycles a symbol"),
    ("burst_db", "burst_probability", ""),
    *(
        (x, "terminals 2", "")
        for x in ("energy", "timing_offset", "timing_spread", "decoder", "signature")
    ),
    ("csi blind", "decoder xor or signature or unaligned", "nothing else says which gain is whose"),
    *((name, "unaligned", "") for name in ("timing_spread", "gaussian_bt", "deviation_error")),
    ("unaligned", "signature off", "a delay or an offset tells the terminals apart"),
    ("unaligned", "constellation fsk", "other points have no waveform"),
    ("unaligned", "order 2|4|8|16", "the work grows with M²"),
    ("unaligned", "csi none|blind|full", "the chain needs Gaussian gains"),
    ("unaligned", "decoder xor|separate", "the chain feeds a decoder for each terminal"),
    ("unaligned", "learn likelihood|weights", ""),
    ("demapper oracle", "unaligned off", "the chain knows the offsets by itself"),
    (
        "command decode|generate and unaligned",
        "terminals 2",
        "a packet that is alone is decoded too",
    ),
    ("unaligned", "n0 off", "the noise is measured beside each packet"),
    ("unaligned", "terminal off", "record one terminal without it"),
    ("command exit|design", "unaligned off", "the chain has no table that holds all its evidence"),
    ("constellation not fsk", "csi none|full", "the other likelihoods need orthogonal tones"),
    (
        "constellation not fsk and csi none",
        "channel rayleigh|block|clarke|awgn",
        "the likelihood has a closed form only for FSK. Give csi full, or train a likelihood",
    ),
    ("demapper oracle", "csi none", ""),
    ("demapper oracle", "channel rayleigh", ""),
    ("learn memory", "csi none", ""),
    ("learn memory", "terminals 2", ""),
    ("learn memory", "constellation fsk", "it tracks the gains tone by tone"),
    ("learn weights", "loss end-to-end", ""),
    ("learn likelihood|memory", "n0_scale off", ""),
    ("by_edge", "learn weights", ""),
    ("dimensions", "learn constellation", ""),
    ("equal_energy", "learn constellation", ""),
    ("command exchange", "terminals 2", ""),
    ("command exit", "uncoded off", ""),
    ("command exit|design", "decoder xor|separate", ""),
]
RULED_BY_PARTS = ("csi", "demapper", "constellation")  # only a part knows what these come to
RANGES = f"positions from 0 to {MAX_N - 1}, each once, like 5,7 or 0:31 or start:stop:step"
_OUT_OF_MEMORY = re.compile(
    "(out of|can't allocate|cannot allocate|not enough) memory|alloc_failed|bad_alloc"
    "|can't start new thread|failed to map segment"
)


def warn(message: str) -> None:
    """Gives a UserWarning. One that repeats is shown once, as for any other."""
    warnings.warn(message, stacklevel=3)


def listed(items: Iterable[object], most: int = 8) -> str:
    """Lists items for a message, which stays short however many there are."""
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


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def bits_per_symbol(order: int) -> int:
    """Returns log2 of the order, after checking that it is a power of two."""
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


def check_rules(
    values: Mapping[str, object], defaults: Mapping[str, object] = MappingProxyType({})
) -> None:
    """Raises at the first of the RULES that is broken. One that names other options is skipped."""

    def holds(condition: str) -> bool:
        name, *words = condition.split()
        if not words:
            return values[name] != defaults[name] if name in defaults else bool(values[name])
        if words == ["off"]:
            return not holds(name)
        return (str(values[name]) in words[-1].split("|")) != (words[0] == "not")

    for given, needed, reason in RULES:
        conditions, choices = given.split(" and "), needed.split(" or ")
        names = [x.split()[0] for x in (*conditions, *choices)]
        applies = set(names) <= values.keys() and all(map(holds, conditions))
        if applies and not any(map(holds, choices)):
            shown = [f"{name} {brief(values[name])}" for name in names]
            case = " with ".join(shown[: len(conditions)]).removesuffix(" on")
            found = " and ".join(shown[len(conditions) :])
            if "off" in needed.split():
                fault = f"cannot go with {found.removesuffix(' on')}"
            else:
                fault = f"needs {in_words(needed)}, got {found}"
            raise ValueError(f"{case} {fault}{reason and f'; {reason}'}")


def in_words(condition: str) -> str:
    """Spells out a condition of the RULES, for a message or for the manual."""
    with_commas = re.sub(r"\|(?=.*\|)", ", ", condition)
    return with_commas.replace("|", " or ").replace(" not ", " other than ")


def brief(value: object) -> str:
    """Shows an option's value in a title or a message."""
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, tuple):
        return "/".join(map(brief, value))
    if isinstance(value, float):
        return f"{value:g}"
    if re.fullmatch(r"[\d:,]{41,}", str(value)):  # positions or a mask
        return f"{str(value)[:24]}…"
    return str(value).replace("\\", "/").split("/")[-1]


def as_ranges(positions: Sequence[int]) -> str:
    """Writes positions in their order, with each run of three or more as start:stop:step.

    >>> as_ranges([0, 1, 2, 9, 20, 23, 26, 4])
    '0:2,9,20:26:3,4'
    """
    parts, rest = [], deque(positions)
    while rest:
        first = last = rest.popleft()
        step = rest[1] - rest[0] if len(rest) > 1 else 0  # so a run that starts has three
        while step > 0 and rest and rest[0] == last + step:
            last = rest.popleft()
        stride = f":{step}" if step > 1 else ""
        parts.append(f"{first}:{last}{stride}" if last > first else f"{first}")
    return ",".join(parts)


def from_ranges(text: str) -> list[int]:
    """Reads positions and ranges, whose stops are included.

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
    """Whether the error is for lack of memory, on any device and from any library."""
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    is_reported_in_words = isinstance(error, RuntimeError | ImportError | OSError)
    return is_reported_in_words and bool(_OUT_OF_MEMORY.search(str(error).lower()))


def first_line_of(error: BaseException) -> str:
    """The first line of the error's message, or its type if it has no message."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


def snr_in(rows: Sequence[Row]) -> str:
    """The column that tables and figures show: Es/N0 if all rows have that, and otherwise Eb/N0."""
    return "esn0_db" if rows and all("esn0_db" in row for row in rows) else "ebn0_db"
