"""Finds out why a file did not decode, by trying what is commonly wrong until frames do.

A cause is named only if a trial shows it. Uncoded frames always "decode", so for them the proof is
that the preamble is found or, if there is none, that the tones stand out far more clearly.
"""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

from twrc_torch._allowed import listed
from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.link.description import Runtime
from twrc_torch.recordings.baseband import Baseband
from twrc_torch.recordings.contents import Opened
from twrc_torch.recordings.frame_finder import FrameFinder
from twrc_torch.recordings.inputs import Batch, Input, Source
from twrc_torch.recordings.layout import Waveform
from twrc_torch.recordings.receiving import FileReceiver, next_gains
from twrc_torch.recordings.stated import with_flags
from twrc_torch.recordings.survey import liveliest, survey
from twrc_torch.recordings.tally import Tally

_FRAMES = 3
_CLEARER = 0.8  # times the power that lay off the tones before
_USUAL_PREAMBLES = (128, 64, 32, 256, 512, 0)


class Guess(NamedTuple):
    cause: str
    flags: dict[str, Any] = {}
    ignored: tuple[str, ...] = ()  # variables
    labels: tuple[int, ...] = ()  # the tone that sends each value of a symbol's bits

    def __and__(self, other: "Guess") -> "Guess":
        return Guess(f"{self.cause}, and {other.cause}", self.flags | other.flags)


def cause_of_failure(tally: Tally, used: FileReceiver, runtime: Runtime) -> str | None:
    """With the flags that mend it, or None if no trial shows a cause."""
    given, near = tally.given, 0.0
    if given.basebands:
        baseband, starts = given.basebands[0], tally.found("start")
        was_seen = len(starts) and baseband.waveform.preambles
        near = starts[0] / baseband.recording.length if was_seen else liveliest(baseband)

    with warnings.catch_warnings(action="ignore"):
        if tally.cannot_show_failure:
            return _misplaced_tones(given, near, runtime)
        # The plain receiver does not notice the signs, so these are tried with the user's.
        for cause, flags in tally.signs.guesses(used.scenario, used.receiver.likelihood):
            mends = _decodes(given, guess := Guess(cause, flags), near, runtime, is_plain=False)
            if mends and not _share_decoded(given, Guess(""), near, runtime, is_plain=False):
                return _verdict(given, guess)
        if not _share_decoded(given, Guess(""), near, runtime):
            for guess in _guesses(given, near, runtime):
                if _decodes(given, guess, near, runtime):
                    return _verdict(given, guess)
    return baseband.waveform.outside_band(baseband.recording.is_real) if given.basebands else None


def _guesses(given: Input, near: float, runtime: Runtime) -> Iterator[Guess]:
    yield from _of_any_file(given)
    if given.basebands:
        yield from _of_a_recording(given)
        if measured := _measured(given.basebands[0], near):
            yield measured
            yield from (measured & x for x in _with_those_tones(given, measured))
        yield from _of_the_start(given, runtime)
    yield from _other_labels(given)


def _misplaced_tones(given: Input, near: float, runtime: Runtime) -> str | None:
    def unexplained(guess: Guess) -> float:
        """The share of a symbol's power that is not on a terminal's tone."""
        with _trial(given, guess, near, runtime) as (_, _, batch):
            power = power_of(batch.y.to(torch.complex128)) + 1e-300
            return 1 - float((power.topk(given.terminals).values.sum(-1) / power.sum(-1)).mean())

    with contextlib.suppress(ValueError):
        measured = _measured(given.basebands[0], near)
        if measured and unexplained(measured) < _CLEARER * unexplained(Guess("")):
            return f"{measured.cause}; its tones are far clearer {_remedy(given, measured)}"
    return None


@contextlib.contextmanager
def _trial(
    given: Input, guess: Guess, near: float, runtime: Runtime, is_plain: bool = True
) -> Iterator[tuple[Input, FileReceiver, Batch]]:
    """A few frames as the guess reads them, with the plain receiver or that of the flags."""
    with contextlib.ExitStack() as stack:
        opened = given.opened
        if "datatype" in guess.flags:
            opened = Opened(opened.path, opened.reading, guess.flags["datatype"], stack)
        tried = Input(opened, with_flags(given.flags, guess.flags), runtime.backend, guess.ignored)
        receiver = FileReceiver.of(tried, {} if is_plain else tried.flags, runtime)
        if not (batch := Source(tried, receiver.following).sample(_FRAMES, near)):
            raise ValueError("no frame was found")
        yield tried, receiver, batch._replace(y=batch.y[..., guess.labels or slice(None)])


def _share_decoded(
    given: Input, guess: Guess, near: float, runtime: Runtime, is_plain: bool = True
) -> float:
    with (
        contextlib.suppress(ValueError),
        _trial(given, guess, near, runtime, is_plain) as (tried, receiver, batch),
    ):
        if tried.framing.uncoded:
            return float(bool(tried.basebands and tried.basebands[0].waveform.preambles))
        csi = receiver.scenario.csi
        received = receiver(batch, next_gains(tried.gains(csi), len(batch.y), csi))
        return float(receiver.is_genuine(received).float().mean())
    return 0.0


def _decodes(
    given: Input, guess: Guess, near: float, runtime: Runtime, is_plain: bool = True
) -> bool:
    return _share_decoded(given, guess, near, runtime, is_plain) > 0.6


def _verdict(given: Input, guess: Guess) -> str:
    shown = "their preamble is found" if given.framing.uncoded else "frames decode"
    return f"{guess.cause}; {shown} {_remedy(given, guess)}"


def _remedy(given: Input, guess: Guess) -> str:
    def shown(name: str, value: Any) -> str:
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            return f"--{'' if value else 'no-'}{flag}"
        return f"--{flag} {value:.7g}" if isinstance(value, float) else f"--{flag} {value}"

    if guess.labels:
        return f"with the tones of y taken in the order {listed(guess.labels, 16)}"
    flags = " ".join(shown(*item) for item in guess.flags.items())
    if replaced := sorted(given.flags.keys() - with_flags(given.flags, guess.flags)):
        flags += " in place of " + " ".join(f"--{name.replace('_', '-')}" for name in replaced)
    return f"with {flags}" if flags else "without it"


def _of_any_file(given: Input) -> Iterator[Guess]:
    if given.n0 is not None:
        names = (place.name for place in given.contents.candidates("n0"))
        yield Guess("the given N0 contradicts the signal", ignored=("n0", *names))
    for name, shown in given.contents.taken.items():
        yield Guess(f"the file's variable {shown} is not the link's", ignored=(name,))
    yield _other_terminals(given)


def _other_labels(given: Input) -> Iterator[Guess]:
    order = given.framing.order
    if order > 2 and given.model.is_fsk:
        gray = tuple(q ^ q >> 1 for q in range(order))
        low_first = tuple(int(f"{q:0{order.bit_length() - 1}b}"[::-1], 2) for q in range(order))
        for labels in dict.fromkeys([gray, tuple(map(gray.index, range(order)))]):
            yield Guess("the tones have Gray labels", labels=labels)
        yield Guess("a tone's label has its lowest bit first", labels=low_first)


def _other_terminals(given: Input) -> Guess:
    heard = "one terminal only is heard" if given.terminals == 2 else "two terminals are heard"
    return Guess(heard, {"terminals": 3 - given.terminals})


def _swapped(given: Input) -> Guess:
    if not given.basebands[0].recording.is_real:
        return Guess("I and Q are swapped", {"swap_iq": not given.sampling.swap_iq})
    waveform = given.basebands[0].waveform
    return Guess("tone 0 is the highest", {"carrier": -waveform.carrier - waveform.span})


def _preambles(waveform: Waveform) -> Iterator[Guess]:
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
    waveform, seen = baseband.waveform, survey(baseband, near)
    if seen is None:
        return None
    ratio = waveform.samples_per_symbol / seen.samples_per_symbol
    baud = waveform.symbol_rate and waveform.symbol_rate * ratio
    causes, flags = [], {}
    if abs(ratio - 1) > 3e-4:
        causes.append(
            f"another symbol rate, of {_plain(seen.samples_per_symbol):g} samples a symbol"
        )
        flags["symbol_rate" if baud else "samples_per_symbol"] = _plain(
            baud or seen.samples_per_symbol
        )
    whole = round(seen.spacing)
    spacing = whole if abs(seen.spacing - whole) < 0.06 else seen.spacing
    for name, value, expected, tolerance in (
        ("tone_spacing", spacing, waveform.spacing, 0.06),
        ("carrier", seen.carrier, waveform.carrier, waveform.reach - 0.3),
    ):
        # The user may have meant it in symbol rates or in Hz.
        differs = [abs(x - expected) > tolerance for x in (value, value * ratio)]
        if all(differs):
            causes.append(f"another {name.replace('_', ' ')}")
        if any(differs):
            flags[f"{name}_hz" if baud else name] = round(value * (baud or 1), 1 if baud else 2)
    return Guess(f"the signal has {' and '.join(causes)}", flags) if causes else None


def _plain(rate: float) -> float:
    """With as few digits as a clock's drift leaves open."""
    rounded = (float(f"{rate:.{digits}g}") for digits in range(2, 7))
    return next(x for x in rounded if abs(x / rate - 1) < 1e-4)


def _with_those_tones(given: Input, measured: Guess) -> Iterator[Guess]:
    waveform = given.basebands[0].waveform
    yield _other_terminals(given)
    yield next(_preambles(waveform))
    mirrored, unit = _swapped(given), waveform.symbol_rate or 1
    for name in measured.flags.keys() & {"carrier", "carrier_hz"}:
        mirrored.flags.pop("carrier", None)
        spacing = measured.flags.get(
            name.replace("carrier", "tone_spacing"), waveform.spacing * unit
        )
        mirrored.flags[name] = -measured.flags[name] - (waveform.order - 1) * spacing
    yield mirrored


def _of_the_start(given: Input, runtime: Runtime) -> Iterator[Guess]:
    baseband, symbols = given.basebands[0], given.transmitter.symbols
    if not baseband.waveform.preambles:
        judge = FileReceiver.of(given, {}, runtime).judge
        size = baseband.waveform.samples_per_symbol
        end = min(baseband.recording.length, (_FRAMES + 16) * max(symbols, 1024) * size)
        frames = FrameFinder(baseband, symbols, given.terminals, judge).by_data(0, end)
        if first := next(frames, None):
            flags = {"start": max(first.found["start"], 0)}
            if second := next(frames, None):
                flags["gap"] = max(round(second.found["start"] - first.end), 0)
            yield Guess("the frames start elsewhere", flags)
