"""The options of `twrc decode` and `twrc generate`."""

from dataclasses import dataclass
from pathlib import Path

from twrc_torch._allowed import (
    DATATYPES,
    DECODERS,
    MAT_VERSIONS,
    MAX_PREAMBLE,
    MAX_SAMPLES_PER_SYMBOL,
)
from twrc_torch.options.fields import (
    Options,
    choice,
    flag,
    integer,
    number,
    option,
    several,
    text,
)
from twrc_torch.options.scenario import Decoding, Detection, Fades, Framing, Propagation

DEFAULT_PREAMBLE = 128


def side_file_of(path: Path) -> Path:
    """Where the bits, gains and settings go when a format has no room for them."""
    sigmf = path.suffix.lower().startswith(".sigmf")
    return path.with_name(f"{path.stem if sigmf else path.name}.side.npz")


@dataclass(frozen=True)
class Layout(Options):
    """recordings (SigMF, raw, WAV)"""

    samples_per_symbol: int | None = option(
        None, integer(2, MAX_SAMPLES_PER_SYMBOL), "sample rate over symbol rate (generate: 4M)"
    )
    carrier: float = option(0.0, number(-4096, 4096), "frequency of tone 0, in tone spacings")
    start: int = option(0, integer(0, 2**40), "samples before the first frame")
    gap: int = option(0, integer(0, 2**24), "samples between frames")
    preamble: int | None = option(
        None,
        integer(0, MAX_PREAMBLE),
        f"known symbols before each frame, 0 or at least 32 (generate: {DEFAULT_PREAMBLE})",
    )
    preamble_tones: tuple[int, ...] | None = option(
        None, several(integer(0, 255)), "a preamble of your own, in place of the standard one"
    )

    def tones(self, order: int, default: int) -> list[int]:
        from twrc_torch.signals.preamble import preamble_tones  # it loads torch

        if self.preamble_tones and self.preamble in (None, len(self.preamble_tones)):
            return list(self.preamble_tones)
        if self.preamble_tones:
            raise ValueError(
                f"preamble is {self.preamble}, but preamble_tones has {len(self.preamble_tones)}"
            )
        length = default if self.preamble is None else self.preamble
        return preamble_tones(order, length) if length else []


@dataclass(frozen=True)
class Reading(Options):
    """input"""

    n0: float | None = option(
        None, number(1e-300, 1e300), "noise variance of an output or a sample (default: estimated)"
    )
    variable: str = option("y", text, "the name of the matched-filter outputs", "NAME")
    axes: str | None = option(
        None,
        choice(("ours", "matlab")),
        "frames × symbols × M, or the reverse (default: from the shapes)",
    )
    positions_base: int | None = option(
        None, integer(0, 1), "whether positions count from 0 or 1 (default: from their values)"
    )
    side: str | None = option(
        None,
        text,
        "an .npz or .mat with positions, gains or xor_bits (default: FILE.side.npz)",
        "FILE",
    )


@dataclass(frozen=True)
class Output(Options):
    """output"""

    out: str | None = option(None, text, "the file to write; its ending picks the format", "FILE")
    overwrite: bool = option(False, flag, "replace the output if it exists")
    mat_version: str = option("5", choice(MAT_VERSIONS), "for a .mat file")


@dataclass(frozen=True)
class Generating(Options):
    """frames"""

    ebn0: float = option(15.0, number(-100, 150), "Eb/N0 in dB; a preamble's energy is extra", "DB")
    frames: int = option(16, integer(1, 10**7), "how many")
    seed: int = option(0, integer(0, 2**63), "selects the messages, fading and noise")
    decoder: str = option(
        "xor", choice(DECODERS), "that they are for; separate has an interleaver for each terminal"
    )
    terminal: int | None = option(
        None, integer(1, 2), "record what this terminal transmits, not what the relay receives"
    )
    datatype: str = option("cf32", choice(DATATYPES), "sample format of SigMF and WAV")
    sample_rate: int = option(
        48_000, integer(1, 2**31 - 1), "in Hz, for the header of SigMF and WAV"
    )
    scale: float = option(0.1, number(1e-15, 1e15), "RMS amplitude of a recording; full scale is 1")


DECODE_OPTIONS = (Reading, Output, Framing, Layout, Fades, Detection, Decoding)
GENERATE_OPTIONS = (Generating, Output, Framing, Propagation, Layout)
