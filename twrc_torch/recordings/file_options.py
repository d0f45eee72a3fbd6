"""The options of `twrc decode` and `twrc generate`."""

from dataclasses import dataclass, replace
from typing import Any

from twrc_torch._allowed import (
    DECODERS,
    MAT_VERSIONS,
    MAX_PREAMBLE,
    MAX_RECORDED_SAMPLES_PER_SYMBOL,
    datatype_name,
    warn,
)
from twrc_torch.link import options
from twrc_torch.link.fields import (
    Options,
    choice,
    flag,
    has_thousands_point,
    integer,
    number,
    option,
    several,
    text,
)

DEFAULT_PREAMBLE = 128
MIN_SPACING, MAX_SPACING = 0.25, 1024
_TONES = several(integer(0, 255))


def _rate(value: Any) -> float:
    """Parses a rate in Hz, with a warning for one like 48.000, whose point may mark thousands."""
    rate = number(1e-3, 1e11)(value)
    if isinstance(value, str) and has_thousands_point(value) and value.strip().endswith("0"):
        warn(f"{value} is read as {rate:g} Hz, not as {1000 * rate:.0f}")
    return rate


def _labels(value: Any) -> str | tuple[int, ...]:
    return "gray" if str(value).strip().lower() == "gray" else _TONES(value)


def _file_or_switch(value: Any) -> str | bool:
    try:
        return flag(value)
    except ValueError:
        return text(value)


@dataclass(frozen=True)
class Layout(Options):
    """recordings"""

    samples_per_symbol: float | None = option(
        None,
        number(2, MAX_RECORDED_SAMPLES_PER_SYMBOL),
        "sample rate over symbol rate; it need not be whole (generate: 4M)",
    )
    symbol_rate: float | None = option(None, _rate, "in place of --samples-per-symbol", "BAUD")
    carrier: float = option(0.0, number(-50_000, 50_000), "frequency of tone 0, in symbol rates")
    carrier_hz: float | None = option(
        None, number(-1e11, 1e11), "the same, from the recording's centre", "HZ"
    )
    tone_spacing: float = option(1.0, number(MIN_SPACING, MAX_SPACING), "in symbol rates")
    tone_spacing_hz: float | None = option(None, _rate, "the same", "HZ")
    start: int = option(0, integer(0, 2**40), "samples before the first frame")
    gap: int = option(0, integer(0, 2**32), "samples between frames")
    preamble: int | None = option(
        None,
        integer(0, MAX_PREAMBLE),
        f"known symbols before each frame, 0 or at least 32 (generate: {DEFAULT_PREAMBLE})",
    )
    own_preambles: bool = option(False, flag, "each terminal sends a standard preamble of its own")
    preamble_tones: tuple[int, ...] | None = option(
        None, _TONES, "a preamble of your own, in place of the standard one"
    )
    second_preamble_tones: tuple[int, ...] | None = option(
        None, _TONES, "the second terminal's, if it has another"
    )
    tone_labels: str | tuple[int, ...] | None = option(
        None, _labels, "the tone that sends each value of a symbol's bits", "gray|LIST"
    )

    def for_generating(self, order: int) -> "Layout":
        """Returns the layout with the rate and the preamble that `generate` has by default."""
        layout = self
        if self.samples_per_symbol is None and self.symbol_rate is None:
            layout = replace(layout, samples_per_symbol=4 * order)
        if self.preamble is None and not (self.preamble_tones or self.second_preamble_tones):
            layout = replace(layout, preamble=DEFAULT_PREAMBLE)
        return layout


@dataclass(frozen=True)
class Sampling(Options):
    """samples"""

    sample_rate: float | None = option(None, _rate, "(default: the file's own)", "HZ")
    datatype: str | None = option(
        None, datatype_name, "of a raw file: cu8, ci8, ci16, cf32, ri16, … (default: by its ending)"
    )
    swap_iq: bool = option(False, flag, "exchange I and Q, which mirrors the spectrum")
    tracking: bool = option(
        True, flag, "with no preamble, follow the clock and the carrier from those given"
    )


@dataclass(frozen=True)
class Reading(Options):
    """input"""

    n0: float | None = option(
        None, number(1e-300, 1e300), "noise variance of an output or a sample (default: estimated)"
    )
    variable: str = option(
        "y", text, "the name of the matched-filter outputs or samples, such as rx.y", "NAME"
    )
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
class DecodeOutput(Output):
    """output"""

    plot: str | bool | None = option(
        None,
        _file_or_switch,
        "draw a recording's spectrogram with its tones and frames (FILE: as --out, but .png)",
        "FILE",
        alone=True,
    )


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
    datatype: str = option(
        "cf32", datatype_name, "cf32, ci16, cu8, ri16 for audio, …; a raw file's ending sets it"
    )
    sample_rate: float = option(48_000, _rate, "for the header, and the options in Hz", "HZ")
    scale: float = option(0.1, number(1e-15, 1e15), "RMS amplitude of a recording; full scale is 1")


_SENDING = (options.Topology, options.Framing, options.Modulation)
INPUT_OPTIONS = (Reading, *_SENDING, Sampling, Layout)
DECODE_OPTIONS = (DecodeOutput, *INPUT_OPTIONS, options.Fades, options.Detection, options.Decoding)
GENERATE_OPTIONS = (Generating, Output, *_SENDING, options.Propagation, Layout)
