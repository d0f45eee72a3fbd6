"""Finds out why a file did not decode, by trying what is commonly wrong until frames do.

A cause is named only if a trial shows it. Uncoded frames always "decode", so for them the proof is
that the preamble is found or, if there is none, that the tones stand out far more clearly.
"""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.link.description import Runtime
from twrc_torch.recordings.baseband import Baseband, phasor
from twrc_torch.recordings.contents import Opened
from twrc_torch.recordings.frame_finder import FrameFinder
from twrc_torch.recordings.inputs import Batch, Input, Source
from twrc_torch.recordings.layout import Waveform, gray_labels
from twrc_torch.recordings.receiving import FileReceiver, next_gains
from twrc_torch.recordings.stated import with_flags
from twrc_torch.recordings.tally import Tally

_FRAMES = 3  # in a trial
_MENDED = 0.6  # more than this share of them must decode
_CLEARER = 0.8  # times the power that lay off the tones before
_USUAL_PREAMBLES = (128, 64, 32, 256, 512, 0)
_PROBES, _SYMBOLS, _MOST_SAMPLES = 128, 3000, 2**23
_SYMBOL_GUESSES = (1, 1 / 2, 2, 1 / 4, 4, 1 / 8, 8)  # times the length that was given
_HOPS, _PADDING = 6, 8
_CLEAR_LINE = 30.0  # times the usual power around it


class Guess(NamedTuple):
    """What may be wrong, and how the file is to be read if it is."""

    cause: str
    flags: dict[str, Any] = {}
    ignored: tuple[str, ...] = ()  # variables

    def __and__(self, other: "Guess") -> "Guess":
        return Guess(f"{self.cause}, and {other.cause}", self.flags | other.flags)


_AS_GIVEN = Guess("")


def cause_of_failure(tally: Tally, used: FileReceiver, runtime: Runtime) -> str | None:
    """Returns the cause with the flags that mend it, or None if no trial shows a cause."""
    given, near = tally.given, 0.0
    if given.basebands:
        baseband, starts = given.basebands[0], tally.found("start")
        was_seen = len(starts) and baseband.waveform.preambles
        near = starts[0] / baseband.recording.length if was_seen else _liveliest(baseband)

    plain = _Trials(given, near, runtime)
    with warnings.catch_warnings(action="ignore"):
        if tally.cannot_show_failure:
            return plain.misplaced_tones()
        # The plain receiver does not notice the signs, so these are tried with the user's.
        own = plain._replace(is_plain=False)
        for cause, flags in tally.spectrum.guesses(used.scenario, used.receiver.likelihood):
            guess = Guess(cause, flags)
            if own.share_decoded(guess) > _MENDED and not own.share_decoded(_AS_GIVEN):
                return _verdict(given, guess)
        if not plain.share_decoded(_AS_GIVEN):
            for guess in _guesses(given, near, runtime):
                if plain.share_decoded(guess) > _MENDED:
                    return _verdict(given, guess)
    return baseband.waveform.outside_band(baseband.recording.is_real) if given.basebands else None


class _Trials(NamedTuple):
    """Tries guesses on a few frames of a file."""

    given: Input
    near: float  # the share of the first recording around which frames are looked for
    runtime: Runtime
    is_plain: bool = True  # whether the plain receiver decodes them, or that of the flags

    def share_decoded(self, guess: Guess) -> float:
        """The share of the frames that decode. Uncoded ones count if their preamble is found."""
        with contextlib.suppress(ValueError), self._trial(guess) as (tried, receiver, batch):
            if tried.framing.uncoded:
                return float(bool(tried.basebands and tried.basebands[0].waveform.preambles))
            csi = receiver.scenario.csi
            received = receiver(batch, next_gains(tried.gains(csi), len(batch.y), csi))
            return float(receiver.is_genuine(received).float().mean())
        return 0.0

    def misplaced_tones(self) -> str | None:
        """Names the rates and the carrier that were measured, if they make the tones clearer."""
        with contextlib.suppress(ValueError):
            guess = _measured(self.given.basebands[0], self.near)
            if guess and self._unexplained(guess) < _CLEARER * self._unexplained(_AS_GIVEN):
                return f"{guess.cause}; its tones are far clearer {_remedy(self.given, guess)}"
        return None

    def _unexplained(self, guess: Guess) -> float:
        """The share of a symbol's power that is not on a terminal's tone."""
        with self._trial(guess) as (_, _, batch):
            power = power_of(batch.y.to(torch.complex128)) + 1e-300
            on_tones = power.topk(self.given.terminals).values.sum(-1)
            return 1 - float((on_tones / power.sum(-1)).mean())

    @contextlib.contextmanager
    def _trial(self, guess: Guess) -> Iterator[tuple[Input, FileReceiver, Batch]]:
        """Yields the file as the guess reads it, its receiver, and a few of its frames."""
        opened, flags = self.given.opened, with_flags(self.given.flags, guess.flags)
        with contextlib.ExitStack() as stack:
            if "datatype" in guess.flags:
                opened = Opened(opened.path, opened.reading, guess.flags["datatype"], stack)
            tried = Input(opened, flags, self.runtime.backend, guess.ignored)
            receiver = FileReceiver.of(tried, {} if self.is_plain else flags, self.runtime)
            source = Source(tried, receiver.following, receiver if tried.model.unaligned else None)
            if not (batch := source.sample(_FRAMES, self.near)):
                raise ValueError("no frame was found")
            yield tried, receiver, batch


def _verdict(given: Input, guess: Guess) -> str:
    shown = "their preamble is found" if given.framing.uncoded else "frames decode"
    return f"{guess.cause}; {shown} {_remedy(given, guess)}"


def _remedy(given: Input, guess: Guess) -> str:
    """Says what the user must change, mostly as flags."""

    def shown(name: str, value: Any) -> str:
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            return f"--{'' if value else 'no-'}{flag}"
        value = ",".join(map(str, value)) if isinstance(value, tuple) else value
        return f"--{flag} {value:.7g}" if isinstance(value, float) else f"--{flag} {value}"

    flags = " ".join(shown(*item) for item in guess.flags.items())
    if replaced := sorted(given.flags.keys() - with_flags(given.flags, guess.flags)):
        flags += " in place of " + " ".join(f"--{name.replace('_', '-')}" for name in replaced)
    return f"with {flags}" if flags else "without it"


def _guesses(given: Input, near: float, runtime: Runtime) -> Iterator[Guess]:
    """What is commonly wrong, in the order in which it is tried."""
    if given.n0 is not None:
        names = (place.name for place in given.contents.candidates("n0"))
        yield Guess("the given N0 contradicts the signal", ignored=("n0", *names))
    for name, shown in given.contents.taken.items():
        yield Guess(f"the file's variable {shown} is not the link's", ignored=(name,))
    yield _other_terminals(given)
    if given.basebands:
        if len(given.basebands[0].waveform.preambles) == 2 and not given.model.unaligned:
            yield Guess("the terminals are not aligned", {"unaligned": True})
        yield from _of_a_recording(given)
        if measured := _measured(given.basebands[0], near):
            yield measured
            yield from (measured & x for x in _with_those_tones(given, measured))
        yield from _of_the_start(given, runtime)
    yield from _other_labels(given)


def _other_labels(given: Input) -> Iterator[Guess]:
    """Guesses that the tones carry the bits in another order."""
    order = given.framing.order
    if order > 2 and given.model.is_fsk:
        yield Guess("the tones have Gray labels", {"tone_labels": "gray"})
        if order > 4:  # with four tones, the labels are their own inverse
            inverse = tuple(map(gray_labels(order).index, range(order)))
            yield Guess("the tones have Gray labels", {"tone_labels": inverse})
        low_first = tuple(int(f"{q:0{order.bit_length() - 1}b}"[::-1], 2) for q in range(order))
        yield Guess("a tone's label has its lowest bit first", {"tone_labels": low_first})


def _other_terminals(given: Input) -> Guess:
    heard = "one terminal only is heard" if given.terminals == 2 else "two terminals are heard"
    return Guess(heard, {"terminals": 3 - given.terminals})


def _swapped(given: Input) -> Guess:
    """Guesses that the spectrum is mirrored."""
    if not given.basebands[0].recording.is_real:
        return Guess("I and Q are swapped", {"swap_iq": not given.sampling.swap_iq})
    waveform = given.basebands[0].waveform
    return Guess("tone 0 is the highest", {"carrier": -waveform.carrier - waveform.span})


def _preambles(waveform: Waveform) -> Iterator[Guess]:
    """Guesses at the preamble's length, and at whether the terminals share it."""
    was = "another preamble" if waveform.preambles else "a preamble, which was not given"
    for length in _USUAL_PREAMBLES:
        if length != waveform.preamble_length:
            yield Guess(f"the frames have {was if length else 'no preamble'}", {"preamble": length})
    each = len(waveform.preambles) < 2
    yield Guess(
        "each terminal has its own preamble" if each else "the terminals share one preamble",
        {"preamble": waveform.preamble_length or _USUAL_PREAMBLES[0], "own_preambles": each},
    )


def _of_a_recording(given: Input) -> Iterator[Guess]:
    """Guesses at the options that only samples have, and at the number of tones."""
    waveform = given.basebands[0].waveform
    yield _swapped(given)
    yield from _preambles(waveform)
    # Among more tones than the signal has, any preamble stands out. Only a code can show these.
    for order in () if given.framing.uncoded else {2, 4, 8, 16} - {waveform.order}:
        yield Guess(f"there are not {waveform.order} tones", {"order": order})
    for name, value in (("carrier", waveform.carrier), ("tone_spacing", waveform.spacing)):
        if name in given.flags and waveform.symbol_rate:
            yield Guess(f"--{name.replace('_', '-')} is in symbol rates", {f"{name}_hz": value})
    for datatype in ("cu8", "ci8", "ci16", "cf32", "ri16", "rf32") if given.opened.datatype else ():
        if datatype != given.opened.datatype:
            yield Guess(f"the samples are not {given.opened.datatype}", {"datatype": datatype})


def _measured(baseband: Baseband, near: float) -> Guess | None:
    """Whatever a survey shows to differ, in Hz if the sample rate is known."""
    waveform, seen = baseband.waveform, _survey(baseband, near)
    if seen is None:
        return None
    size, carrier, spacing = seen
    ratio = waveform.samples_per_symbol / size
    baud = waveform.symbol_rate and waveform.symbol_rate * ratio
    causes, flags = [], {}
    if abs(ratio - 1) > 3e-4:
        causes.append(f"another symbol rate, of {_rounded(size):g} samples a symbol")
        flags["symbol_rate" if baud else "samples_per_symbol"] = _rounded(baud or size)
    spacing = round(spacing) if abs(spacing - round(spacing)) < 0.06 else spacing
    for name, value, expected, tolerance in (
        ("tone_spacing", spacing, waveform.spacing, 0.06),
        ("carrier", carrier, waveform.carrier, waveform.reach - 0.3),
    ):
        # The user may have meant it in symbol rates or in Hz.
        differs = [abs(x - expected) > tolerance for x in (value, value * ratio)]
        if all(differs):
            causes.append(f"another {name.replace('_', ' ')}")
        if any(differs):
            flags[f"{name}_hz" if baud else name] = round(value * (baud or 1), 1 if baud else 2)
    return Guess(f"the signal has {' and '.join(causes)}", flags) if causes else None


def _rounded(rate: float) -> float:
    """The rate with as few digits as a clock's drift leaves open."""
    rounded = (float(f"{rate:.{digits}g}") for digits in range(2, 7))
    return next(x for x in rounded if abs(x / rate - 1) < 1e-4)


def _with_those_tones(given: Input, measured: Guess) -> Iterator[Guess]:
    """Guesses at what else may be wrong, once the tones are taken as they were measured."""
    waveform = given.basebands[0].waveform
    yield _other_terminals(given)
    yield next(_preambles(waveform))
    mirrored, unit = _swapped(given), waveform.symbol_rate or 1
    for name in measured.flags.keys() & {"carrier", "carrier_hz"}:
        mirrored.flags.pop("carrier", None)
        its_spacing = name.replace("carrier", "tone_spacing")
        spacing = measured.flags.get(its_spacing, waveform.spacing * unit)
        mirrored.flags[name] = -measured.flags[name] - (waveform.order - 1) * spacing
    yield mirrored


def _of_the_start(given: Input, runtime: Runtime) -> Iterator[Guess]:
    """Guesses the start and the gap of frames without a preamble, by decoding the first two."""
    baseband, symbols = given.basebands[0], given.transmitter.symbols
    if not baseband.waveform.preambles:
        judge = FileReceiver.of(given, {}, runtime).judge
        size = baseband.waveform.samples_per_symbol
        end = min(baseband.recording.length, (_FRAMES + 16) * max(symbols, 1024) * size)
        frames = FrameFinder(baseband, symbols, given.terminals, judge, delay=0.0).by_data(0, end)
        if first := next(frames, None):
            flags = {"start": max(first.found["start"], 0)}
            if second := next(frames, None):
                flags["gap"] = max(round(second.found["start"] - first.end), 0)
            yield Guess("the frames start elsewhere", flags)


def _liveliest(baseband: Baseband) -> float:
    """The share of the recording at which its spectrum has the highest peak."""
    recording, size = baseband.recording, round(baseband.waveform.samples_per_symbol)
    length = min(16, _MOST_SAMPLES // _PROBES // size + 1) * size
    starts = np.linspace(0, max(recording.length - length, 0), _PROBES).astype(int)
    symbols = (_read(baseband, start, length).view(-1, size) for start in starts)
    heights = [float(power_of(torch.fft.fft(x, 2 * size)).amax(-1).mean()) for x in symbols]
    lively = np.array(heights) >= max(heights) / 2
    return int(starts[lively.argmax()]) / max(recording.length, 1)


def _survey(baseband: Baseband, near: float) -> tuple[float, float, float] | None:
    """Measures the signal from that share of the recording on, if its symbols and tones show.

    Returns the samples of a symbol, and in that symbol rate the carrier and the tones' spacing.
    """
    recording, given = baseband.recording, baseband.waveform.samples_per_symbol
    length = min(int(_SYMBOLS * max(given, 64)), _MOST_SAMPLES, recording.length)
    samples = _read(baseband, min(int(near * recording.length), recording.length - length), length)
    samples = samples / (samples.abs().max() + 1e-30) if length else samples
    lines = [_symbol_line(samples, round(given * guess)) for guess in _SYMBOL_GUESSES]
    clear = [(size, first) for clearness, size, first in lines if clearness >= _CLEAR_LINE]
    if not clear:
        return None
    clearest = max(lines)[1]  # which may be a harmonic
    ratios = {x: x[0] / clearest for x in clear}
    size, first = max(x for x, ratio in ratios.items() if abs(ratio - round(ratio)) < 0.003 < ratio)
    tones = _tones(samples, size, first, baseband.waveform.order, recording.is_real)
    if tones is None:
        return None
    spacing, carrier = np.polyfit(np.arange(len(tones)), tones, 1)
    return size, float(carrier), float(spacing)


def _read(baseband: Baseband, start: int, count: int) -> Tensor:
    """The recording's samples in double precision, less their mean."""
    samples = baseband.raw(start, count).to(torch.complex128)
    return samples - samples.mean()


def _pieces(windows: Tensor) -> Iterator[Tensor]:
    """The windows, a few at a time, so that their spectra fit in memory."""
    return (x.to(torch.complex64) for x in windows.split(max(2**18 // windows.shape[-1], 1)))


def _symbol_line(samples: Tensor, window: int) -> tuple[float, float, float]:
    """A window's highest peak is highest where it holds one symbol, and so swells once in each.

    Gives how clear that period is, its samples, and where a symbol starts.
    """
    from scipy.ndimage import median_filter

    if not 3 <= window <= len(samples) / 64 or not samples.any():
        return 0.0, 0.0, 0.0
    hop = max(window // _HOPS, 1)
    windows = samples[: _SYMBOLS * 2 * window].unfold(0, window, hop)
    peaks = torch.cat([torch.fft.fft(x, 2 * window).abs().amax(-1) for x in _pieces(windows)])
    peaks, count = (peaks - peaks.mean()).double(), len(peaks)
    spectrum = power_of(torch.fft.rfft(peaks * torch.hann_window(count), 2 * count)).numpy()
    coarse = median_filter(spectrum[::2], 61, mode="nearest")
    clearness = spectrum / (np.repeat(coarse, 2)[: len(spectrum)] + 1e-30)
    rates = np.arange(len(spectrum)) / (2 * count * hop)
    best = int(np.where((rates * window > 0.4) & (rates * window < 1.5), clearness, 0).argmax())
    close = np.linspace(-0.6, 0.6, 25) / (2 * count * hop) + rates[best]
    middles = np.arange(count) * hop + window / 2
    sums = (phasor(-np.outer(close, middles)) * peaks.float().numpy()).sum(1)
    size = 1 / float(close[np.abs(sums).argmax()])
    middle = -float(np.angle(sums[np.abs(sums).argmax()])) / (2 * np.pi) * size
    return float(clearness[best]), size, (middle - size / 2) % size


def _tones(
    samples: Tensor, size: float, first: float, order: int, is_real: bool
) -> np.ndarray | None:
    """The frequencies on which the symbols' peaks gather."""
    from scipy.ndimage import gaussian_filter1d
    from scipy.signal import find_peaks

    window, bins = int(size), _PADDING * int(size)
    starts = torch.arange(first, len(samples) - window, size, dtype=torch.float64)[:_SYMBOLS].long()
    counts = torch.zeros(bins)
    for piece in _pieces(samples.unfold(0, window, 1)[starts]):
        height, place = torch.fft.fft(piece, bins).abs()[:, : bins // (1 + is_real)].max(-1)
        counts.index_add_(0, place, height)
    smooth = gaussian_filter1d(np.fft.fftshift(counts.numpy()), 1.0)
    places = find_peaks(smooth, distance=_PADDING // 2)[0]
    places = np.sort(places[smooth[places].argsort()[-order:]])
    if len(places) < order or smooth[places].min() < smooth.max() / 10:
        return None
    below, here, above = (smooth[places + x] for x in (-1, 0, 1))
    exact = places + (above - below) / (2 * (2 * here - above - below))
    return (exact - bins // 2) * size / bins
