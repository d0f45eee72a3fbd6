"""Writes frames to a file, with their bits, gains and configuration."""

import contextlib
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from twrc_torch.channels.waveform import received_samples
from twrc_torch.evaluation.batching import pieces
from twrc_torch.evaluation.link import Frames, Link, xor_of
from twrc_torch.evaluation.torch_state import stock_defaults, torch_threads
from twrc_torch.formats.array_files import ARRAY_SUFFIXES
from twrc_torch.formats.array_writer import FORMAT_VERSION, ArrayWriter, claim_output
from twrc_torch.formats.recording_writer import WRITABLE_RECORDINGS, write_recording
from twrc_torch.formats.recordings import SIGMF_PAIR
from twrc_torch.modulation.waveform import FSKModulator
from twrc_torch.options.codes import CODE_OPTIONS, with_sizes_of_code
from twrc_torch.options.execution import Run
from twrc_torch.options.fields import distribute
from twrc_torch.options.request import Request
from twrc_torch.options.runtime import Runtime
from twrc_torch.options.scenario import Scenario
from twrc_torch.reporting.display import Display
from twrc_torch.reporting.run_folder import versions
from twrc_torch.signals.options import (
    DEFAULT_PREAMBLE,
    GENERATE_OPTIONS,
    Generating,
    Layout,
    side_file_of,
)
from twrc_torch.signals.preamble import Synchroniser, rotation
from twrc_torch.signals.stored_link import variables_of

_SAMPLES_AT_ONCE = 2**19

_MAX_CHUNK = 1024  # frames; a GPU's own would be too many for the host to hold


def generate_file(*, verbose: bool = False, **options: Any) -> Path:
    """Runs `twrc generate`; each of its flags is a keyword here. Returns the file's path."""
    plan, output, framing, propagation, layout, runtime = distribute(
        with_sizes_of_code(options), *GENERATE_OPTIONS, Runtime
    )
    decoder = "separate" if plan.decoder == "separate" else "xor"
    scenario = Scenario(**vars(framing), **vars(propagation), decoder=decoder)
    request = Request(scenario, runtime, Run(plan.seed))
    out = Path(output.out or "frames.npz").expanduser()
    suffix = out.suffix.lower()
    for_recordings = [
        *layout.changed(),
        *plan.changed().keys() & {"terminal", "datatype", "sample_rate", "scale"},
    ]
    if suffix in ARRAY_SUFFIXES and for_recordings:
        raise ValueError(
            f"{for_recordings[0]} applies to SigMF, raw and WAV recordings, not to {out}"
        )
    described = out if suffix in (".npz", ".mat") else side_file_of(out)
    pair = [out.with_suffix(end) for end in SIGMF_PAIR] if suffix in SIGMF_PAIR else []

    sizes = {name: value for name, value in vars(framing).items() if name not in CODE_OPTIONS}
    stated = {"format_version": FORMAT_VERSION, **sizes, "frames": plan.frames}
    with contextlib.ExitStack() as stack:
        stack.enter_context(stock_defaults())
        link = stack.enter_context(request.link())
        claim_output(out, ARRAY_SUFFIXES + WRITABLE_RECORDINGS, output.overwrite, described, *pair)
        stack.enter_context(torch_threads(runtime.threads))
        truth = ArrayWriter(described, stack, output.mat_version)
        if suffix in ARRAY_SUFFIXES:
            stated["n0"] = link.noise_density(plan.ebn0)
            _write_outputs(
                link, plan, truth, truth if described == out else ArrayWriter(out, stack)
            )
        else:
            recorder = _Recorder(link, plan, layout, truth)
            stated |= recorder.stated()
            write_recording(out, recorder.samples(), plan.datatype, plan.sample_rate, stated)
        config = (
            vars(plan) | vars(framing) | vars(propagation) | vars(layout) | {"versions": versions()}
        )
        truth.finish(stated | variables_of(link.transmitter) | {"config": json.dumps(config)})
    written = dict.fromkeys([*(pair or [out]), described])
    Display(verbose).say(f"wrote {plan.frames} frames to {', '.join(map(str, written))}")
    return out


def _note_truth(truth: ArrayWriter, sent: Frames) -> None:
    arrays = {
        "bits": sent.bits,
        "xor_bits": xor_of(sent.bits),
        "tones": sent.tones.byte(),
        "gains": sent.gains,
    }
    truth.append(**{name: x.cpu().numpy() for name, x in arrays.items()})


def _write_outputs(link: Link, plan: Generating, truth: ArrayWriter, signal: ArrayWriter) -> None:
    for piece in pieces(range(plan.frames), min(link.batching.chunk, _MAX_CHUNK)):
        sent = link.send(link.noise_density(plan.ebn0), link.draws(plan.ebn0, piece))
        signal.append(y=sent.y.cpu().numpy())
        _note_truth(truth, sent)
    if signal is not truth:
        signal.finish({})


class _Recorder:
    def __init__(self, link: Link, plan: Generating, layout: Layout, truth: ArrayWriter) -> None:
        self.link, self.plan, self.layout, self.truth = link, plan, layout, truth
        order = link.transmitter.order
        self.modulator = FSKModulator(order, layout.samples_per_symbol).to(link.device)
        self.size = self.modulator.samples_per_symbol
        self.preamble = layout.tones(order, DEFAULT_PREAMBLE)
        if self.preamble:
            Synchroniser(self.preamble, order, self.size, 0)  # refuses one that could not be found
        self.period = (len(self.preamble) + link.transmitter.symbols) * self.size + layout.gap
        self.n0 = 0.0 if plan.terminal else link.noise_density(plan.ebn0)

    def stated(self) -> dict[str, Any]:
        """With a preamble, the start, the gaps and the carrier are for the receiver to find."""
        hidden = {name: getattr(self.layout, name) for name in ("start", "gap", "carrier")}
        length = self.layout.start + self.plan.frames * self.period
        known = {"preamble_tones": self.preamble} if self.preamble else hidden
        return {"samples_per_symbol": self.size, "samples": length, **known}

    def samples(self) -> Iterator[Tensor]:
        power = (1 if self.plan.terminal else 2) / self.size + self.n0
        position = 0
        for piece in self._unscaled():
            oscillator = rotation(self.layout.carrier, position, len(piece), self.size)
            yield piece.cpu() * oscillator * (self.plan.scale / math.sqrt(power))
            position += len(piece)

    def _unscaled(self) -> Iterator[Tensor]:
        link, plan = self.link, self.plan
        for index, piece in enumerate(pieces(range(self.layout.start), _SAMPLES_AT_ONCE)):
            yield (
                link.draws(plan.ebn0, range(index, index + 1)).normal("lead-in", len(piece))[0]
                * self.n0**0.5
            )
        preamble = torch.tensor(self.preamble, dtype=torch.int64, device=link.device)
        for piece in pieces(range(plan.frames), max(_SAMPLES_AT_ONCE // self.period, 1)):
            draws = link.draws(plan.ebn0, piece)
            sent = link.send(1.0, draws)
            tones = torch.cat([preamble.expand(len(piece), 2, -1), sent.tones], dim=-1)
            samples, gains = received_samples(link.channel, self.modulator, tones, self.n0, draws)
            if plan.terminal:
                samples = self.modulator(
                    tones[:, plan.terminal - 1],
                    link.channel.impairments.frequency_offset[plan.terminal - 1],
                )
            _note_truth(self.truth, sent._replace(gains=gains[:, len(preamble) :]))
            if self.layout.gap:
                samples = torch.cat(
                    [samples, draws.normal("gap", self.layout.gap) * self.n0**0.5], dim=1
                )
            yield samples.flatten()
