"""The options that describe a link, and where it runs. They need no torch.

The docstring of a group is its heading in `--help`.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from twrc_torch._allowed import (
    BACKENDS,
    CODES,
    CSI,
    DECODERS,
    FADINGS,
    GAUSSIAN_BTS,
    MAX_DEGREE,
    MAX_DELAY,
    MAX_DEVIATION_ERROR,
    MAX_DOPPLER,
    MAX_ITERATIONS,
    MAX_N,
    MAX_OFFSET,
    MAX_ORDER,
    MAX_PHASE_NOISE,
    RANGES,
    as_ranges,
    bits_per_symbol,
    brief,
    from_ranges,
)
from twrc_torch.link.fields import (
    NotAllowed,
    Options,
    choice,
    flag,
    integer,
    items_of,
    number,
    option,
    several,
    text,
    written_as,
)

if TYPE_CHECKING:
    from torch import nn

CODE_OPTIONS = ("code", "degrees", "code_seed", "message_positions", "puncture", "puncture_mask")
PAPER_K, PAPER_N, LDPC_ITERATIONS = 1229, 2048, 200


@written_as("NAME|FILE", also="LDPCCode")
def _code(value: object) -> str:
    name = text(value)
    return name.strip().lower() if name.strip().lower() in CODES else name


@written_as("D:SHARE,…", also="Mapping[int, float]")
def _degrees(value: Any) -> str:
    """Returns the shares of the degrees as text, in one standard form."""
    is_mapping = isinstance(value, Mapping)
    pairs = value.items() if is_mapping else [str(x).split(":") for x in items_of(value)]
    allowed = f"like 2:0.3,3:0.7, with degrees from 2 to {MAX_DEGREE} and shares that add up to 1"
    try:
        shares = {integer(2, MAX_DEGREE)(degree): number(0, 1)(share) for degree, share in pairs}
    except ValueError:
        raise NotAllowed(allowed) from None
    if len(shares) != len(pairs) or abs(sum(shares.values()) - 1) > 0.011:
        raise NotAllowed(allowed)
    return ",".join(f"{degree}:{share:g}" for degree, share in sorted(shares.items()))


def _positions(value: object, allowed: str) -> list[int]:
    """Reads ranges or a list of positions. `allowed` describes the option, for a refusal."""
    if not isinstance(value, str):
        value = ",".join(map(str, items_of(value)))
    try:
        return from_ranges(value)
    except ValueError:
        raise NotAllowed(allowed) from None


@written_as("RANGES", also="Numbers")
def _punctured(value: object) -> str:
    return as_ranges(sorted(_positions(value, f"{RANGES}; for zeros and ones give puncture_mask")))


@written_as("first|last|RANGES", also="Numbers")
def _message_positions(value: object) -> str:
    if isinstance(value, str) and (name := value.strip().lower()) in ("first", "last"):
        return name
    return as_ranges(_positions(value, f"first, last, or {RANGES}"))


@written_as("DIGITS", also="Numbers")
def _mask(value: object) -> str:
    """Returns the mask as a string of digits."""
    items = [str(int(x)) if x in (0, 1) else str(x) for x in items_of(value)]
    if not re.fullmatch("[01]+", digits := re.sub(r"\s", "", "".join(items))):
        raise NotAllowed("a 1 for each codeword bit that is sent, and a 0 for each that is not")
    return digits


@written_as("8|16|24")
def _crc(value: object) -> int:
    if (size := integer(0, 24)(value)) % 8:
        raise NotAllowed("8, 16 or 24, or 0 for none")
    return size


@written_as("MODEL")
def _name_or_module(value: object) -> object:
    return value if callable(value) else text(value)


@written_as("NAME|FILE", also="Constellation")
def _constellation(value: object) -> object:
    given = _name_or_module("fsk" if value is None else value)
    name = given.strip().lower() if isinstance(given, str) else None
    return name if name in ("fsk", "chirp", "psk", "qam") else given


@dataclass(frozen=True)
class Topology(Options):
    """terminals"""

    terminals: int = option(2, integer(1, 2), "2 send to the relay at once; 1 is point to point")


@dataclass(frozen=True)
class Framing(Options):
    """signal"""

    order: int = option(
        4, integer(2, MAX_ORDER), "M, the number of tones or points: a power of two", "M"
    )
    k: int = option(
        PAPER_K, integer(1, MAX_N), "message bits per frame; 40 to 5114 for the turbo code", "K"
    )
    n: int | None = option(
        None,
        integer(1, MAX_N),
        "coded bits per frame, including any in puncture (default: rate 0.6, so 2048 for K=1229)",
    )
    uncoded: bool = option(False, flag, "send the message bits as they are")
    interleaver_seed: int = option(0, integer(0, 2**63), "selects the bit interleaver")
    code: str = option("turbo", _code, f"{', '.join(CODES)}, or a parity-check matrix's file")
    degrees: str | None = option(
        None, _degrees, "for code ira, the share of message bits with each degree"
    )
    code_seed: int | None = option(None, integer(0, 2**63), "for code ira, selects the graph")
    message_positions: str | None = option(
        None,
        _message_positions,
        "where an LDPC code's message lies (default: first if the matrix allows it)",
    )
    puncture: str | None = option(
        None, _punctured, "codeword bits that are not sent, from 0: like 0:31,90 or 2:98:3"
    )
    puncture_mask: str | None = option(
        None, _mask, "the same as a digit for each codeword bit: 1 is sent, 0 is not"
    )

    def implied(self) -> dict[str, Any]:
        bits_per_symbol(self.order)
        is_turbo = self.code == "turbo" and not self.uncoded
        whole = 3 * self.k + 12 if self.is_punctured and is_turbo else None
        if whole and self.n not in (None, whole):
            raise ValueError(
                f"puncture takes the place of UMTS puncturing, so n must be {whole} or be left "
                f"out; got {self.n}"
            )
        usual = self.k if self.uncoded else whole or round(self.k * PAPER_N / PAPER_K)
        return {"n": self.n or usual}

    @property
    def is_punctured(self) -> bool:
        return bool(self.puncture or self.puncture_mask)

    @property
    def sent_mask(self) -> list[bool]:
        """Whether each of the n coded bits is sent."""
        assert self.n is not None
        unsent = set(from_ranges(self.puncture)) if self.puncture else set()
        if max(unsent, default=0) >= self.n:
            raise ValueError(f"puncture must be from 0 to {self.n - 1}, got {max(unsent)}")
        if len(digits := self.puncture_mask or "1" * self.n) != self.n:
            raise ValueError(
                f"puncture_mask must have a digit for each of the {self.n} coded bits, got "
                f"{len(digits)}; for blocks or a pattern that repeats, give ranges to puncture"
            )
        mask = [digit == "1" and i not in unsent for i, digit in enumerate(digits)]
        if self.is_punctured and (sent := sum(mask)) < self.k:
            raise ValueError(f"puncture must leave at least k={self.k} bits, but leaves {sent}")
        return mask

    @property
    def sent_bits(self) -> int:
        """How many bits of a codeword are sent."""
        return sum(self.sent_mask) if self.is_punctured else self.n or 0


@dataclass(frozen=True)
class Modulation(Options):
    """signal"""

    constellation: "str | nn.Module" = option(
        "fsk",
        _constellation,
        "fsk, chirp, psk, qam, a trained one such as rayleigh-16x4, or a file of its points",
    )
    signature: bool = option(
        False,
        flag,
        "the second terminal negates every other symbol, so csi blind can decode both messages",
    )
    crc: int = option(0, _crc, "the last so many of the k bits check the others")
    unaligned: bool = option(
        False, flag, "the relay works on samples, and models each terminal's delay and carrier"
    )


@dataclass(frozen=True)
class Fades(Options):
    """channel"""

    channel: str = option(
        "rayleigh",
        choice(FADINGS),
        "fading; unit is amplitude 1 with a random phase, and awgn is gain 1",
        also="ChannelLike",
    )
    rician_factor: float = option(
        10.0, number(0, 1e6), "line-of-sight over scattered power, linear"
    )
    energy: tuple[float, float] = option(
        (1.0, 1.0), several(number(1e-6, 1e6), 2), "relative energies; Es is their mean"
    )


@dataclass(frozen=True)
class Propagation(Fades):
    """channel"""

    block_length: int | None = option(
        None, integer(1, MAX_N), "symbols per gain in block fading (default: the frame)"
    )
    doppler: float | None = option(
        None, number(0, MAX_DOPPLER), "for channel clarke, in cycles a symbol; 0 is static"
    )
    phase_noise: float = option(
        0.0, number(0, MAX_PHASE_NOISE), "each terminal's random walk, in radians RMS a symbol"
    )
    frequency_offset: tuple[float, ...] = option(
        (0.0, 0.0),
        several(number(-MAX_OFFSET, MAX_OFFSET)),
        "each terminal's carrier offset, in tone spacings",
        "A,B",
    )
    offset_spread: float = option(
        0.0, number(0, MAX_OFFSET), "add to each offset a draw within ± this, new every frame"
    )
    timing_offset: float = option(
        0.0,
        number(-MAX_DELAY, MAX_DELAY),
        "delay of the second terminal, in symbols; from 0 to 1 unless unaligned",
    )
    timing_spread: float = option(
        0.0, number(0, MAX_DELAY), "add to the delay a draw within ± this, new every frame"
    )
    gaussian_bt: float | None = option(
        None, number(*GAUSSIAN_BTS), "both terminals send GFSK, with this bandwidth-time product"
    )
    deviation_error: tuple[float, float] = option(
        (0.0, 0.0),
        several(number(-MAX_DEVIATION_ERROR, MAX_DEVIATION_ERROR), 2),
        "each terminal's tone spacing is off by this share",
    )
    burst_probability: float = option(0.0, number(0, 1), "share of symbols hit by interference")
    burst_db: float = option(20.0, number(-100, 100), "density of that interference over N0")
    gain_error: float = option(
        0.0, number(0, 100), "variance of the error in the relay's gain estimates, over the energy"
    )


@dataclass(frozen=True)
class Detection(Options):
    """likelihood"""

    csi: str = option(
        "none",
        choice(CSI),
        "what the relay knows; amplitude-approx is the paper's CSI, and blind estimates the gains",
    )
    demapper: "str | nn.Module | None" = option(
        None,
        _name_or_module,
        "a trained likelihood in place of the analytic one: a shipped model's name, a training "
        "folder or a model file; or oracle",
        also="LikelihoodLike",
    )
    module: str | None = option(
        None,
        text,
        "the code of a likelihood of your own. A model file holds no code, so give this beside "
        "demapper, which then fills in its parameters",
        "FILE.py:CLASS",
    )
    n0_scale: float = option(
        1.0, number(1e-6, 1e6), "the likelihood assumes this times the true N0"
    )


@dataclass(frozen=True)
class Decoding(Options):
    """decoder"""

    decoder: str = option(
        "xor",
        choice(DECODERS),
        "decode the XOR codeword; or both, on one trellis or each by its own decoder",
    )
    feedback: bool = option(True, flag, "BICM-ID; without it, BICM")
    iterations: int = option(
        30,
        integer(1, MAX_ITERATIONS),
        f"the most that a frame gets; with an LDPC code, {LDPC_ITERATIONS} unless given",
    )
    early_stop: bool = option(
        True, flag, "stop a frame once it is sure of every bit, or an LDPC code's checks hold"
    )
    max_log: bool = option(False, flag, "max-log instead of log-MAP")
    min_sum: bool = option(False, flag, "for an LDPC code, min-sum instead of sum-product")
    weights: "str | nn.Module | None" = option(
        None,
        _name_or_module,
        "trained factors that scale each iteration's messages, by name or file. Unlike demapper "
        "and module, they leave the likelihood as it is",
        also="IterationWeights",
    )


@dataclass(frozen=True)
class OwnParts(Options):
    """parts of your own"""

    link: str | None = option(
        None,
        text,
        "a function that returns a dict with any of transmitter, channel and receiver",
        "FILE.py:FUNCTION",
    )


@dataclass(frozen=True)
class Scenario(Decoding, Detection, Propagation, Modulation, Framing, Topology):
    """Everything that decides the error rate at a given Eb/N0."""

    def implied(self) -> dict[str, Any]:
        offsets = self.frequency_offset
        if self.terminals == 1 and offsets[1:] in ((), (0,)):
            offsets = (offsets[0], 0.0)
        elif self.terminals == 1 or len(offsets) != 2:
            raise ValueError(
                f"frequency_offset must be a value for each of the {self.terminals} terminals; "
                f"got {brief(offsets)}"
            )
        if self.crc >= self.k:
            raise ValueError(f"crc must be less than k, which is {self.k}; got {self.crc}")
        has_two_decoders = self.unaligned and self.terminals == 2 and self.decoder == "xor"
        decoder = "separate" if has_two_decoders else self.decoder
        return super().implied() | {"frequency_offset": offsets, "decoder": decoder}


LINK_OPTIONS = (Framing, Modulation, Propagation, Detection, Decoding, OwnParts)


@dataclass(frozen=True)
class Execution(Options):
    """execution"""

    device: str = option(
        "auto", lambda value: str(value).strip().lower(), "auto, cpu, cuda or cuda:N", "DEVICE"
    )
    backend: str = option("auto", choice(BACKENDS), "which implementation runs")
    threads: int | None = option(None, integer(1, 1024), "CPU threads (default: all cores)")


@dataclass(frozen=True)
class Run(Options):
    """run"""

    seed: int = option(0, integer(0, 2**63), "selects the messages, fading and noise")
    out: str | None = option(
        None, text, "folder for the results (default on the command line: one under runs/)", "DIR"
    )
