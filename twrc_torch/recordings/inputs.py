"""Settles which link a file holds, and turns the file into batches of matched-filter outputs."""

import contextlib
import copy
import dataclasses
import itertools
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch._allowed import WITHOUT_GAINS
from twrc_torch.channel.fading import Fading
from twrc_torch.channel.model import SignalModel
from twrc_torch.coding.turbo_code import MAX_K, MIN_K
from twrc_torch.link.building import build_transmitter, code_of, with_message_at
from twrc_torch.link.description import Description, Runtime, describe, with_sizes
from twrc_torch.link.fields import names_in, picked
from twrc_torch.link.options import Decoding, Detection, Fades, Framing, Modulation, Topology
from twrc_torch.link.torch_state import stock_defaults
from twrc_torch.recordings import stated
from twrc_torch.recordings.baseband import Baseband
from twrc_torch.recordings.collisions import CollisionFinder, stacked
from twrc_torch.recordings.contents import Contents, Opened, Outputs, PerFrame, TrueBits
from twrc_torch.recordings.file_options import Layout, Reading, Sampling
from twrc_torch.recordings.frame_finder import Following, Frame, FrameFinder
from twrc_torch.recordings.layout import labels_for, waveform_of
from twrc_torch.storage.array_files import Place
from twrc_torch.storage.samples import Recording
from twrc_torch.transmit.transmitter import Transmitter, TransmitterPair, with_second_interleaver

if TYPE_CHECKING:
    from twrc_torch.recordings.receiving import FileReceiver

_RATES = ("samples_per_symbol", "symbol_rate")
_TABLE_ENTRIES_AT_ONCE = 2**20
_HELD = 64  # symbols of a pipe, beyond those of two frames


class Input:
    """A file's link, and its signal: either outputs `y`, or a baseband for each recording.

    `flags` holds only the options that the user gave; they override what the files state. The
    variables that are `ignored` count as missing.
    """

    def __init__(
        self, opened: Opened, flags: dict[str, Any], backend: str, ignored: Collection[str] = ()
    ) -> None:
        self.opened, self.path, self.flags = opened, opened.path, flags
        signal, axes = opened.signal, opened.reading.axes
        self.contents = Contents(opened.files, signal, ignored)
        recordings = opened.recordings or self._samples_in(signal)
        has_our_metadata = any("format_version" in x.stated for x in recordings)
        self.is_generated = has_our_metadata or any(x.is_generated for x in opened.files)
        misplaced = (flags.keys() & names_in(Sampling, Layout)) - {"tone_labels"}
        if misplaced and not recordings:
            raise ValueError(f"{min(misplaced)} applies to samples, not to the {signal}")

        self._sent = SignalModel(**stated.points_stated(self.contents, flags))
        unaligned = picked(flags, Modulation).unaligned
        stated.check_form(self._sent._replace(unaligned=unaligned), bool(recordings))
        dimensions = None if self._sent.is_fsk else self._sent.dimensions(0)
        self._outputs = Outputs(signal, axes, dimensions) if signal and not recordings else None
        self._positions = [self.contents.read(name, _may_be_positions) for name in stated.POSITIONS]
        suited = with_sizes(self._with_points({})) if self._positions[0] is None else {}
        decoder = str(flags.get("decoder", suited.get("decoder"))).lower()
        self.is_pair = self._positions[1] is not None or decoder == "separate"
        if "interleaver_seed" in flags:
            self._positions = [None, None]
        self._code = None if flags.keys() & {"code", "uncoded"} else stated.code_in(self.contents)
        settled = [self._settle(recording) for recording in recordings] or [self._settle(None)]
        self.framing = picked(settled[0], Framing)
        self.model = stated.model_stated(self.contents, self._sent, settled[0], flags)
        if recordings and self.model.fading.kind == "awgn":  # the carrier's phase is not known
            self.model = self.model._replace(fading=Fading("unit"))
        self.terminals = self.model.terminals
        self.is_pair &= self._positions[1] is not None or not self.model.unaligned
        if self._outputs:
            beside = Contents(opened.files[bool(opened.reading.side) :], signal)
            k, n = self.framing.k - self.model.crc, self.framing.sent_bits
            order = settled[0].get("order") and self.framing.order
            axes, order = self._outputs.reading(beside, order, k, n)
            self.framing = dataclasses.replace(self.framing, order=order)

        self._axes, self.dimensions = axes, self._sent.dimensions(self.framing.order)
        self.transmitter = self._transmitter(backend)
        labels = labels_for(picked(settled[0], Layout), self.framing.order, self.model)
        self.labels = torch.tensor(labels)
        frame_shape = (self.transmitter.symbols, self.dimensions)
        self.y = PerFrame(self._outputs.y, frame_shape, axes) if self._outputs else None
        self.sampling = picked(flags, Sampling)
        self.basebands = list(map(self._baseband, recordings, settled))
        self.n0 = self._noise_density(None if "n0" in ignored else opened.reading.n0)
        # Only an array with its own N0 promises that the gains are on the scale of y.
        self.has_scale = self.y is not None and self.n0 is not None

    def describe(self, flags: Mapping[str, Any], runtime: Runtime) -> Description:
        """The file's link, with the receiver that those flags ask for."""
        decoder = "separate" if self.is_pair else "xor"
        options = {"decoder": decoder, "crc": self.model.crc, **self.channel_stated(flags)}
        options |= {"unaligned": True, "csi": "blind"} if self.model.unaligned else {}
        options |= {x: flags[x] for x in names_in(Fades, Detection, Decoding) if x in flags}
        if str(options.get("channel")).strip().lower() == "clarke":
            options["channel"] = "rayleigh"  # to a receiver that is not told the Doppler frequency
        sending = {**copy.deepcopy(self.model.sending), "transmitter": self.transmitter}
        return describe(options | sending | vars(runtime))[0]

    def channel_stated(self, flags: Mapping[str, Any]) -> dict[str, Any]:
        """What the file states of its channel, as options for the receiver of those flags."""
        law, energy = self.model.fading, self.model.energy
        options: dict[str, Any] = {} if energy == (1, 1) else {"energy": energy}
        # With FSK, only the analytic likelihood with no CSI is matched to a law of fading.
        is_plain = str(flags.get("csi", "none")).lower() == "none"
        is_plain &= flags.get("demapper") is None and flags.get("module") is None
        if "channel" not in flags and (is_plain or not self.model.is_fsk):
            options |= {"channel": law.kind, "rician_factor": law.rician_factor}
        return options

    def gains(self, csi: str) -> PerFrame | None:
        """The file's gains, if that `csi` needs them."""
        if csi in WITHOUT_GAINS:
            return None
        if csi == "full" and any(x.waveform.preambles for x in self.basebands):
            raise ValueError(
                "csi full needs the carrier's phase, which a preamble does not give; use "
                + ("blind" if self.model.unaligned else "amplitude")
            )
        place = self.contents.locate("gains")
        if place is None:
            raise ValueError(
                f"csi {csi} needs the variable gains, which {self.path} lacks; see --side"
            )
        return self._per_frame(place, (self.transmitter.symbols, self.terminals))

    def truth(self, prefer_messages: bool = False) -> TrueBits | None:
        """The true bits, if the file has them: the XOR, or else the messages."""
        k, xor = self.framing.k - self.model.crc, self.contents.locate("xor_bits")

        def frame_shape(place: Place) -> tuple[int, ...] | None:
            shapes = [(2, k), (1, k)] if len(place.shape) == 3 else [(k,)]
            fits = (x for x in shapes for a in ("ours", "matlab") if place.frames(x, a))
            return next(fits, None)

        if prefer_messages or not xor:
            place = self.contents.locate("bits", lambda x: frame_shape(x) is not None)
            if place and (frame_shape(place) == (2, k) or not xor):
                return TrueBits(self._per_frame(place, frame_shape(place) or (k,)), k)
        return TrueBits(self._per_frame(xor, (k,)), k) if xor else None

    def _samples_in(self, signal: Place | None) -> list[Recording]:
        """The array as a recording, if it holds samples rather than matched-filter outputs."""
        assert signal is not None
        has_rate = any(name in self.flags or self.contents.candidates(name) for name in _RATES)
        if not has_rate or not signal.is_vector:
            return []
        is_one_binary_frame = signal.size > max(signal.shape) and not (
            self.flags.keys() & set(_RATES) or np.isrealobj(signal.read())
        )
        return [] if is_one_binary_frame else [signal.recording()]

    def _settle(self, recording: Recording | None) -> dict[str, Any]:
        """The options of a recording, or with None of the outputs, from the flags and the files."""
        names = stated.OF_THE_LINK + (stated.OF_RECORDINGS if recording else ())
        metadata = recording.stated if recording else {}
        settings = stated.settle(self.contents, metadata, self.flags, names, self._fits)
        settings = self._sized(settings)
        for name in ("k", "order") if recording else ("k",):
            if name not in settings:
                raise ValueError(f"{self.path} has no variable {name!r}; give --{name}")
        if recording and self.is_generated and not self.flags.keys() & set(_RATES):
            written = metadata.get("samples", self.contents.read("samples")) or 0
            if recording.length < written - settings.get("gap", 0):
                raise ValueError(
                    f"{self.path} is truncated: it has {recording.length} of its {written} samples"
                )
        return settings

    def _with_points(self, settings: dict[str, Any]) -> dict[str, Any]:
        """The settings, with what is known so far of the terminals as their defaults."""
        return self._sent.sending | {"terminals": self.flags.get("terminals", 2)} | settings

    def _sized(self, settings: dict[str, Any]) -> dict[str, Any]:
        """The settings, with the sizes that the file's code, points and positions imply."""
        if self._code is not None or str(settings.get("code", "turbo")).lower() != "turbo":
            settings = stated.message_positions_in(self.contents) | settings
        own_code = {} if self._code is None else {"n": None, "code": self._code}
        settings = with_sizes(self._with_points(settings) | own_code)
        stored = self._positions[0]
        if stored is None or self.flags.keys() & {"n", "puncture", "puncture_mask"}:
            return settings
        is_mask = np.isin(stored, (0, 1)).all()
        return settings | {"n": int(stored.sum().real) if is_mask else stored.size}

    def _fits(self, settings: dict[str, Any]) -> bool:
        """Whether a link with those settings exists, and can have sent the file's arrays."""
        try:
            framing = picked(settings := self._sized(settings), Framing)
            k, n = framing.k, framing.sent_bits
        except ValueError:
            return False
        is_turbo = framing.code == "turbo" and not framing.uncoded
        if "k" not in settings or n < k or (is_turbo and not MIN_K <= k <= MAX_K):
            return False
        truth = self.contents.locate("xor_bits")
        if truth and k - picked(settings, Modulation).crc not in truth.shape:
            return False
        order = settings.get("order") and framing.order
        return bool(self._outputs.readings(order, n) if self._outputs else order)

    def _transmitter(self, backend: str) -> Any:
        """The link's transmitter or pair of them, with the file's code and positions."""
        framing, (positions, second) = self.framing, self._positions
        code = self._code
        if code is not None:
            code = with_message_at(code, framing.message_positions)
        elif framing.code != "turbo":
            code = code_of(framing)
        length = code.length if code else framing.k if framing.uncoded else 3 * framing.k + 12
        base = self.opened.reading.positions_base

        def sending(stored: np.ndarray | None) -> Transmitter:
            if stored is None:
                return build_transmitter(framing, backend, None, code)
            is_ours = stated.is_punctured_by_us(self.contents, stored)
            indices = stated.zero_based(stored, framing.k, length, base, is_ours)
            return build_transmitter(framing, backend, indices, code)

        if second is not None:
            return TransmitterPair(sending(positions), sending(second))
        if self.is_pair and positions is not None:
            raise ValueError(
                f"decoder separate needs an interleaver for each terminal, but {self.path} has "
                "positions and no second_positions; generate it with decoder separate too"
            )
        return with_second_interleaver(sending(None)) if self.is_pair else sending(positions)

    def _baseband(self, recording: Recording, settings: dict[str, Any]) -> Baseband:
        link = picked(settings, Framing), picked(settings, Topology).terminals
        if link != (self.framing, self.terminals):
            raise ValueError(f"{recording.name} states another link than the first; unpack them")
        layout, sample_rate = picked(settings, Layout), picked(settings, Sampling).sample_rate
        waveform = waveform_of(layout, self.framing.order, self.model, sample_rate)
        if self.opened.is_pipe and not waveform.preambles:
            raise ValueError("samples from a pipe need a preamble; give --preamble")
        if layout.carrier_hz and (fault := waveform.outside_band(recording.is_real)):
            raise ValueError(fault)
        return Baseband(recording, waveform, self.sampling.swap_iq)

    def _per_frame(self, place: Place, frame_shape: tuple[int, ...]) -> PerFrame:
        """An array that goes with the signal, and so must have as many frames."""
        with_y = self.y and place.file is self.y.place.file
        array = PerFrame(place, frame_shape, self._axes if with_y else None)
        if self.y and array.frames != self.y.frames:
            raise ValueError(
                f"{place.name} has {array.frames} frames, but {self.y.place.name} has "
                f"{self.y.frames}"
            )
        return array

    def _noise_density(self, flag: float | None) -> Tensor | None:
        """The N0 of the flag or the file, if any: for each frame of an array, or else one value."""
        frames = self.y.frames if self.y else 1

        def is_density(n0: np.ndarray) -> bool:
            return n0.dtype.kind != "c" and bool(((n0 > 0) & np.isfinite(n0)).all())

        def fits(place: Place) -> bool:
            return place.size in (1, frames) and is_density(place.read())

        n0 = self.contents.read("n0", fits) if flag is None else np.array(flag)
        if n0 is None:
            return None
        if n0.size not in (1, frames):
            raise ValueError(
                f"n0 must be one number, or one for each frame of an array; got shape {n0.shape}"
            )
        if not is_density(n0):
            raise ValueError(f"n0 must be positive and finite, got {n0.min()}")
        return torch.from_numpy(n0.ravel().astype(np.float64)).expand(frames)


@contextlib.contextmanager
def open_input(path: Path, flags: dict[str, Any], backend: str) -> Iterator[Input]:
    """Keeps the file open, and the caller's settings of torch out of the work on it."""
    no_autocast = torch.autocast("cpu", enabled=False)
    with stock_defaults(), torch.no_grad(), no_autocast, contextlib.ExitStack() as stack:
        opened = Opened(path, picked(flags, Reading), picked(flags, Sampling).datatype, stack)
        yield Input(opened, flags, backend)


def _may_be_positions(place: Place) -> bool:
    return place.size == max(place.shape) >= MIN_K and not np.any(place.read().real % 1)


class Batch(NamedTuple):
    """Some consecutive frames of a file."""

    y: Tensor  # complex [frames, symbols, M], on the file's scale
    n0: Tensor | None  # [frames], if it is given
    found: dict[str, np.ndarray]  # what the front end measured for each frame
    told: dict[str, Tensor] = {}  # for unaligned frames: y, which holds samples, and the Arrivals


class Source:
    """Hands out a file's frames in batches. Afterwards its finders know what they left out.

    The `receiver` judges frames whose preambles were not seen, and decodes unaligned ones.
    """

    def __init__(
        self, given: Input, following: Following, receiver: "FileReceiver | None" = None
    ) -> None:
        self.given, symbols, order = given, given.transmitter.symbols, given.framing.order
        self.size = max(_TABLE_ENTRIES_AT_ONCE // (symbols * min(order, 8) * order), 1)
        self.size = 1 if given.opened.is_pipe else self.size
        as_given = following._replace(clock=False, carrier=False)
        self.following = following if given.sampling.tracking else as_given
        judge = receiver.judge if receiver else None
        self.finders = [
            CollisionFinder(x, symbols, receiver)
            if receiver and given.model.unaligned
            else FrameFinder(x, symbols, given.terminals, judge, following.delay)
            for x in given.basebands
        ]

    def __iter__(self) -> Iterator[Batch]:
        if self.given.y:
            return self._of_array(self.size)
        return self._batched(self._frames(), self.size)

    def sample(self, count: int, near: float) -> Batch | None:
        """A few frames. Preambles are looked for only around that share of the first recording."""
        if self.given.y:
            return next(self._of_array(min(count, self.size)), None)
        finder = self.finders[0]
        begin = max(near * finder.recording.length - 1.5 * finder.length, finder.waveform.start)
        frames = self._frames_of(finder, begin, begin + (count + 2) * finder.length)
        return next(self._batched(frames, min(count, self.size)), None)

    def _of_array(self, size: int) -> Iterator[Batch]:
        array, n0, done = self.given.y, self.given.n0, 0
        while array and len(y := array.take(size)):
            if not y.is_complex():
                raise ValueError(f"{array.place} must be complex, got real numbers")
            yield Batch(y, None if n0 is None else n0[done : done + len(y)], {})
            done += len(y)

    def _frames(self) -> Iterator[Frame]:
        for number, finder in enumerate(self.finders):
            for frame in self._frames_of(finder, finder.waveform.start, finder.recording.length):
                if len(self.finders) > 1:
                    frame.found["recording"] = number
                yield frame

    def _frames_of(self, finder: FrameFinder, begin: float, end: float) -> Iterator[Frame]:
        recording, reach = finder.recording, 2 * finder.length + _HELD * finder.size
        if not finder.waveform.preambles:
            yield from finder.by_layout(self.following)
            return
        least = max(finder.length, 512 * finder.size) / 2  # a pipe's frames are to come out soon
        while begin < min(end, recording.length) and not finder.truncation:
            held = recording.hold(begin - 2 * reach, begin + least + reach)
            until = min(begin + finder.stride, held - reach, end)
            for frame in finder.by_preamble(begin, min(until, recording.length)):
                until = max(until, frame.end)
                yield frame
            begin = until

    def _batched(self, frames: Iterator[Frame], size: int) -> Iterator[Batch]:
        while group := list(itertools.islice(frames, size)):
            names = [name for name in group[0].found if all(name in x.found for x in group)]
            found = {name: np.array([x.found[name] for x in group]) for name in names}
            told = stacked([x.y for x in group]) if self.given.model.unaligned else {}
            y = told["y"] if told else torch.from_numpy(np.stack([x.y for x in group]))
            heard = torch.from_numpy(found.pop("n0")) if "n0" in found else None
            n0 = heard if self.given.n0 is None else self.given.n0.expand(len(y))
            yield Batch(y, n0, found, told)
