"""Writes frames to a file, with their bits, gains and configuration."""

import contextlib
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Unpack, cast

import numpy as np
import torch
from torch import Tensor

from twrc_torch._activity import note_progress
from twrc_torch._allowed import MAX_SAMPLES_PER_SYMBOL
from twrc_torch.algorithms.waveforms import sampled_tones
from twrc_torch.channel.two_source import TwoSourceChannel, received_samples
from twrc_torch.channel.unaligned import shape_of_samples
from twrc_torch.experiments.display import Display
from twrc_torch.link.batching import pieces
from twrc_torch.link.chain import Frames, Link, xor_of
from twrc_torch.link.description import Runtime, describe
from twrc_torch.link.fields import command, names_in, picked, refuse_unknown
from twrc_torch.link.keywords import GenerateKeywords
from twrc_torch.link.options import CODE_OPTIONS, Execution, Framing, Scenario
from twrc_torch.link.torch_state import stock_defaults, torch_threads
from twrc_torch.recordings.baseband import phasor
from twrc_torch.recordings.file_options import GENERATE_OPTIONS, Generating, Layout, Output
from twrc_torch.recordings.layout import labels_for, waveform_of
from twrc_torch.recordings.stated import check_command, check_form, numbers_of_model, variables_of
from twrc_torch.storage.array_files import ARRAY_SUFFIXES
from twrc_torch.storage.files import FORMAT_VERSION, side_file_of, written_together
from twrc_torch.storage.run_folder import versions
from twrc_torch.storage.writers import ArrayWriter, datatype_for, files_of, write_recording

_MAX_CHUNK = 1024  # frames; a GPU's own would be too many for the host to hold
_SAMPLES_AT_ONCE, _MAX_GAP = 2**19, 2**24
_ONLY_FOR_RECORDINGS = {"terminal", "datatype", "sample_rate", "scale"}  # and all of the layout


@command("generating frames", (*GENERATE_OPTIONS, Execution))
def generate_file(*, verbose: bool = False, **options: Unpack[GenerateKeywords]) -> Path:
    """Writes simulated frames to a file, with their bits and gains, as `twrc generate` does.

    The ending of `out` picks the format. Arrays (.npz, .npy, .mat) get the matched filters' outputs
    [frames, symbols, D]. Recordings (SigMF, WAV, raw) get samples, and need FSK.

    Args:
        verbose: say what was written.

    Returns:
        The file's path.

    >>> import numpy, tempfile
    >>> from twrc_torch import generate_file
    >>> file = generate_file(k=40, n=80, frames=3, out=f"{tempfile.mkdtemp()}/frames.npz")
    >>> numpy.load(file)["y"].shape
    (3, 40, 4)
    """
    refuse_unknown(options, names_in(*GENERATE_OPTIONS, Runtime))
    given: dict[str, Any] = dict(options)
    plan, output, layout = picked(given, Generating), picked(given, Output), picked(given, Layout)
    of_link = {x: y for x, y in given.items() if x in names_in(Scenario, Runtime) or x == "seed"}
    if str(of_link.get("decoder", "separate")).lower() != "separate":
        of_link["decoder"] = "xor"  # the joint decoder has the same frames
    # The receiver is never run. With known gains there is one for every signal and channel.
    (description,) = describe(of_link | {"csi": "full"})
    runtime, model = description.runtime, description.signal_model()
    check_command("generate", model, terminal=plan.terminal)
    out = Path(output.out or "frames.npz").expanduser()
    suffix = out.suffix.lower()
    misplaced = [*layout.changed(), *plan.changed().keys() & _ONLY_FOR_RECORDINGS]
    if suffix in ARRAY_SUFFIXES and misplaced:
        raise ValueError(f"{misplaced[0]} applies to SigMF, raw and WAV recordings, not to {out}")
    truth_file = out if suffix in (".npz", ".mat") else side_file_of(out)

    names = [name for name in names_in(Framing) if name not in CODE_OPTIONS]
    framing = {name: getattr(description.scenario, name) for name in names}
    stated = {"format_version": FORMAT_VERSION, **framing, "frames": plan.frames}
    stated |= numbers_of_model(model)
    with stock_defaults(), description.link() as link, contextlib.ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        written = list(dict.fromkeys([*reversed(files_of(out)), truth_file]))
        check_form(model, suffix not in ARRAY_SUFFIXES)
        stage = stack.enter_context(written_together(written, output.overwrite))
        stack.enter_context(torch_threads(runtime.threads))
        truth = ArrayWriter(stage / truth_file.name, stack, output.mat_version)
        if suffix in ARRAY_SUFFIXES:
            stated["n0"] = link.noise_density(plan.ebn0)
            signal = truth if truth_file == out else ArrayWriter(stage / out.name, stack)
            _write_outputs(link, plan, truth, signal)
        else:
            datatype = datatype_for(out, options.get("datatype") and plan.datatype)
            recorder = _Recorder(link, plan, layout, is_real=datatype.startswith("r"))
            stated |= recorder.stated()
            samples = recorder.samples(truth)
            write_recording(stage / out.name, samples, datatype, plan.sample_rate, stated)
            stated["sample_rate"] = plan.sample_rate
        used = {x: y for x, y in description.options.items() if x in names_in(*GENERATE_OPTIONS)}
        used |= {x: y for x, y in vars(plan).items() if x != "decoder" or "decoder" in given}
        config = json.dumps(used | vars(layout) | {"versions": versions()})
        truth.finish(stated | variables_of(model, link.transmitter) | {"config": config})
    Display(verbose).say(description.load(link.dimensions))
    Display(verbose).say(f"wrote {plan.frames} frames to {', '.join(map(str, written))}")
    return out


def _note_truth(truth: ArrayWriter, sent: Frames, k: int) -> None:
    """Adds what was sent to the file of true bits and gains, less any CRC."""
    bits, tones = sent.bits[..., :k], sent.tones.byte()
    arrays = {"bits": bits, "xor_bits": xor_of(bits), "tones": tones, "gains": sent.gains}
    truth.append(**{name: x.cpu().numpy() for name, x in arrays.items() if x is not None})
    note_progress(f"{truth.frames} so far")


def _write_outputs(link: Link, plan: Generating, truth: ArrayWriter, signal: ArrayWriter) -> None:
    """Simulates the matched filters' outputs. `signal` and `truth` may be one file."""
    for piece in pieces(range(plan.frames), min(link.batching.chunk, _MAX_CHUNK)):
        sent = link.send(link.noise_density(plan.ebn0), link.draws(plan.ebn0, piece))
        signal.append(y=sent.y.cpu().numpy())
        _note_truth(truth, sent, link.k)
    if signal is not truth:
        signal.finish({})


class _Recorder:
    """Simulates the samples of a recording, with its lead-in, preambles and gaps."""

    def __init__(self, link: Link, plan: Generating, layout: Layout, is_real: bool) -> None:
        self.link, self.plan, order = link, plan, link.transmitter.order
        layout = layout.for_generating(order)
        self.waveform = waveform = waveform_of(layout, order, link.signal_model, plan.sample_rate)
        self.size = waveform.samples_per_symbol
        if fault := waveform.outside_band(is_real):
            raise ValueError(fault)
        if self.size > MAX_SAMPLES_PER_SYMBOL or layout.gap > _MAX_GAP:
            raise ValueError(
                f"generate makes up to {MAX_SAMPLES_PER_SYMBOL} samples a symbol and gaps of "
                f"{_MAX_GAP}; got {self.size:g} and {layout.gap}"
            )
        if (plan.terminal or 1) > link.terminals:
            raise ValueError(f"terminal {plan.terminal} needs 2 terminals, got terminals 1")
        self.labels = labels_for(layout, order, link.signal_model)
        symbols = waveform.preamble_length + link.transmitter.symbols
        if link.unaligned:
            symbols = shape_of_samples(cast(TwoSourceChannel, link.channel).laws, order, symbols)[0]
        self.length = symbols * self.size
        self.n0 = 0.0 if plan.terminal else link.noise_density(plan.ebn0)

    def stated(self) -> dict[str, Any]:
        """What the file states. With a preamble, the receiver is to find the start and gaps."""
        waveform, frames = self.waveform, self.plan.frames
        stated: dict[str, Any] = {
            "samples_per_symbol": self.size if self.size % 1 else int(self.size),
            "samples": waveform.start + self._first_sample(frames) + frames * waveform.gap,
        }
        if self.labels != tuple(sorted(self.labels)):
            stated["tone_labels"] = self.labels
        if waveform.spacing != 1:
            stated["tone_spacing"] = waveform.spacing
        # The search for unaligned packets fails at the very ends of its reach.
        if not waveform.preambles or self.link.unaligned or abs(waveform.carrier) > waveform.reach:
            stated["carrier"] = waveform.carrier
        if not waveform.preambles:
            return stated | {"start": waveform.start, "gap": waveform.gap}
        names = ("preamble_tones", "second_preamble_tones")
        return stated | dict(zip(names, waveform.preambles, strict=False))

    def samples(self, truth: ArrayWriter) -> Iterator[np.ndarray]:
        """Yields the recording in pieces, and adds what was sent to `truth`."""
        power = (1 if self.plan.terminal else self.link.terminals) / self.size + self.n0
        position = 0
        for piece in self._unscaled(truth):
            middles = np.arange(position, position + len(piece)) + 0.5
            oscillator = phasor(middles * (self.waveform.carrier / self.size))
            yield piece.cpu().numpy() * oscillator * (self.plan.scale / math.sqrt(power))
            position += len(piece)

    def _first_sample(self, frame: int) -> int:
        """A frame's first sample, leaving out lead-in and gaps. Its length need not be whole."""
        return math.ceil(frame * self.length - 0.5)

    def _unscaled(self, truth: ArrayWriter) -> Iterator[Tensor]:
        """Yields the samples before they are put on the carrier and scaled."""
        link, plan, waveform = self.link, self.plan, self.waveform
        for index, piece in enumerate(pieces(range(waveform.start), _SAMPLES_AT_ONCE)):
            draws = link.draws(plan.ebn0, range(index, index + 1))
            yield draws.normal("lead-in", len(piece))[0] * self.n0**0.5
        known = torch.tensor(waveform.preambles or [()], dtype=torch.int64, device=link.device)
        channel = cast(TwoSourceChannel, link.channel)
        at_once = max(int(_SAMPLES_AT_ONCE / (self.length + waveform.gap)), 1)
        for piece in pieces(range(plan.frames), at_once):
            draws = link.draws(plan.ebn0, piece)
            sent = link.send(1.0, draws)
            sent = sent._replace(tones=sent.tones.new_tensor(self.labels)[sent.tones])
            tones = torch.cat([known.expand(len(piece), link.terminals, -1), sent.tones], dim=-1)
            frequencies, times = tones.double() * waveform.spacing, self._times(piece)
            samples, gains = received_samples(
                channel, frequencies, times, self.size, self.n0, draws, waveform.preamble_length
            )
            if plan.terminal:
                offset = channel.impairments.frequency_offset[plan.terminal - 1]
                own = frequencies[:, plan.terminal - 1] + offset
                sizes = torch.ones_like(own).float() / self.size**0.5
                both = sizes.unsqueeze(-1).expand(-1, -1, 2)
                signed = link.signal_model.with_signs(both, -waveform.preamble_length)
                samples = sampled_tones(own, signed[..., plan.terminal - 1], times)
            _note_truth(truth, sent._replace(gains=gains[:, waveform.preamble_length :]), link.k)
            gaps = draws.normal("gap", max(waveform.gap, 1))[:, : waveform.gap] * self.n0**0.5
            counts = np.diff([self._first_sample(x) for x in range(piece.start, piece.stop + 1)])
            frames = zip(samples, counts, gaps, strict=True)
            yield torch.cat([x for frame, count, gap in frames for x in (frame[:count], gap)])

    def _times(self, frames: range) -> Tensor:
        """The samples' times [frames, samples], in symbols from each frame's start."""
        leads = [[self._first_sample(x) - x * self.length + 0.5] for x in frames]
        steps = torch.arange(math.ceil(self.length), dtype=torch.float64)
        return ((steps.new_tensor(leads) + steps) / self.size).to(self.link.device)
