"""Where a recording's tones and symbols are meant to be, whichever units the options came in."""

import math
from dataclasses import dataclass, replace

from twrc_torch._allowed import MAX_PREAMBLE, MAX_RECORDED_SAMPLES_PER_SYMBOL, MIN_PREAMBLE, brief
from twrc_torch.channel.model import SignalModel
from twrc_torch.kernels.randomness import Draws
from twrc_torch.recordings.file_options import DEFAULT_PREAMBLE, MAX_SPACING, MIN_SPACING, Layout

Preamble = tuple[int, ...]


@dataclass(frozen=True)
class Waveform:
    """A recording's layout. Frequencies are in symbol rates, and `start` and `gap` in samples."""

    order: int
    samples_per_symbol: float
    symbol_rate: float | None  # in baud, if it is known
    carrier: float
    spacing: float
    preambles: tuple[Preamble, ...]  # none, one that the terminals share, or one for each
    start: int
    gap: int

    @property
    def preamble_length(self) -> int:
        return len(self.preambles[0]) if self.preambles else 0

    @property
    def span(self) -> float:
        """From the lowest tone to the highest."""
        return (self.order - 1) * self.spacing

    @property
    def reach(self) -> float:
        """How far from `carrier` the true one is looked for; short of its aliases."""
        return min(max(2 * self.spacing, 2), 16, self.samples_per_symbol / 2 - 0.5)

    def outside_band(self, is_real: bool) -> str | None:
        """Says so if the samples cannot tell a tone from another frequency."""
        size, low, high = self.samples_per_symbol, self.carrier, self.carrier + self.span
        # With few samples a symbol, IQ is commonly read as the band from 0 to the sample rate.
        if is_real:
            fits = low * high > 0 and max(abs(low), abs(high)) < size / 2
        else:
            fits = -size / 2 <= low and (high <= size / 2 or (low < 1 and high < size))
        if fits:
            return None
        return (
            f"the tones lie from {self.frequency(low)} to {self.frequency(high)}, outside the band "
            f"of the samples, {self.frequency(0 if is_real else -size / 2)} to "
            f"{self.frequency(size / 2)}; --carrier is in symbol rates, and --carrier-hz in Hz "
            "from the centre"
        )

    def frequency(self, value: float) -> str:
        """Words for a frequency in symbol rates, in Hz if the symbol rate is known."""
        if self.symbol_rate is None:
            return f"{value:g} symbol rates"
        return f"{value * self.symbol_rate:.7g} Hz"


def waveform_of(
    layout: Layout, order: int, model: SignalModel, sample_rate: float | None
) -> Waveform:
    """Checks the layout, and brings it to symbol rates and samples."""
    size, baud = layout.samples_per_symbol, layout.symbol_rate
    if size is None and baud is None:
        raise ValueError("samples need --symbol-rate or --samples-per-symbol")
    if size is None and sample_rate is None:
        raise ValueError(f"symbol_rate {baud:g} needs --sample-rate, which the file does not state")
    if sample_rate and baud:
        if size and not math.isclose(size, sample_rate / baud, rel_tol=1e-6):
            raise ValueError(
                f"samples_per_symbol is {size:g}, but sample_rate {sample_rate:g} and symbol_rate "
                f"{baud:g} make it {sample_rate / baud:g}"
            )
        size = sample_rate / baud
    assert size is not None
    baud = baud or (sample_rate and sample_rate / size)

    def in_symbol_rates(name: str) -> float:
        value, hertz = getattr(layout, name), getattr(layout, f"{name}_hz")
        if hertz is None:
            return value
        if value != getattr(Layout, name):
            raise ValueError(f"give {name} or {name}_hz, got both")
        if not baud:
            raise ValueError(f"{name}_hz {hertz:g} needs --sample-rate or --symbol-rate")
        return hertz / baud

    spacing = in_symbol_rates("tone_spacing")
    if not MIN_SPACING <= spacing <= MAX_SPACING:
        raise ValueError(
            f"the tone spacing must be {MIN_SPACING} to {MAX_SPACING} symbol rates, got {spacing:g}"
        )
    if not (least := (order - 1) * spacing + 1) <= size <= MAX_RECORDED_SAMPLES_PER_SYMBOL:
        raise ValueError(
            f"samples_per_symbol must be from {least:g} to {MAX_RECORDED_SAMPLES_PER_SYMBOL} for "
            f"{order} tones {spacing:g} symbol rates apart, got {size:g}"
        )
    layout = replace(layout, own_preambles=layout.own_preambles or model.unaligned)
    preambles = _preambles(layout, order, model.terminals)
    if model.unaligned and (len(preambles) != 2 or abs(spacing - 1) > 1e-3):
        raise ValueError(
            "unaligned needs two preambles that differ, and tones one symbol rate apart; got "
            f"{len(preambles)} such preambles and a spacing of {spacing:g}"
        )
    carrier = in_symbol_rates("carrier")
    return Waveform(order, size, baud, carrier, spacing, preambles, layout.start, layout.gap)


def labels_for(layout: Layout, order: int, model: SignalModel) -> tuple[int, ...]:
    """The tone that sends each value of a symbol's bits."""
    given = layout.tone_labels or tuple(range(order))
    labels = given if isinstance(given, tuple) else gray_labels(order)
    if layout.tone_labels and (sorted(labels) != [*range(order)] or not model.is_fsk):
        raise ValueError(
            f"tone_labels needs FSK, and each tone from 0 to {order - 1} once; got {brief(given)}"
        )
    return labels


def gray_labels(order: int) -> tuple[int, ...]:
    return tuple(q ^ q >> 1 for q in range(order))


def _preambles(layout: Layout, order: int, terminals: int) -> tuple[Preamble, ...]:
    """No preamble, one that the terminals share, or one for each."""
    first, second = layout.preamble_tones, layout.second_preamble_tones
    usual = len(first or second or ()) or (DEFAULT_PREAMBLE if layout.own_preambles else 0)
    length = usual if layout.preamble is None else layout.preamble
    for name, tones in (("preamble_tones", first), ("second_preamble_tones", second)):
        if tones and len(tones) != length:
            raise ValueError(f"preamble is {length}, but {name} has {len(tones)}")
    if not length:
        return ()
    preambles = [first or _standard("tones", order, length)]
    if terminals == 2 and (second or layout.own_preambles):
        preambles.append(second or _standard("second tones", order, length))
    if not MIN_PREAMBLE <= length <= MAX_PREAMBLE or max(map(max, preambles)) >= order:
        raise ValueError(
            f"a preamble must have {MIN_PREAMBLE} to {MAX_PREAMBLE} tones, each below {order}; "
            f"got {length}, up to {max(map(max, preambles))}"
        )
    return tuple(dict.fromkeys(preambles))


def _standard(stream: str, order: int, length: int) -> Preamble:
    """The pseudo-random preamble of that name."""
    words = Draws("preamble", range(1), backend="torch").words(stream, length)
    return tuple((words[0] % order).tolist())
