"""Decodes a user's file."""

import contextlib
import dataclasses
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from twrc_torch._checks import check_indices
from twrc_torch.demodulation.blind import BlindLikelihood
from twrc_torch.demodulation.no_csi import NoCSILikelihood
from twrc_torch.evaluation.torch_state import borrowed, stock_defaults, torch_threads
from twrc_torch.formats.array_writer import ArrayWriter, claim_output
from twrc_torch.learning.with_memory import MemoryLikelihood
from twrc_torch.options.fields import distribute, names_in
from twrc_torch.options.parts import build_channel, build_receiver
from twrc_torch.options.runtime import Runtime
from twrc_torch.options.scenario import LDPC_ITERATIONS, Framing, Scenario
from twrc_torch.options.titles import title_of
from twrc_torch.receivers.base import Receiver
from twrc_torch.receivers.evidence import map_frames
from twrc_torch.receivers.loop import Decoded, DecodedPair
from twrc_torch.reporting.display import Display
from twrc_torch.signals.contents import PerFrame
from twrc_torch.signals.inputs import Input
from twrc_torch.signals.levels import Levelled, levelled_batches
from twrc_torch.signals.options import DECODE_OPTIONS, Layout

_LISTED = 20


@dataclasses.dataclass
class DecodeReport:
    """Frames count from 0. The error counts are None unless the file holds the true bits."""

    out: Path
    frames: int = 0
    unconverged: list[int] = dataclasses.field(default_factory=list)
    frame_errors: int | None = None
    bit_errors: int | None = None


def decode_file(file: str | Path, *, verbose: bool = False, **options: Any) -> DecodeReport:
    """Runs `twrc decode`; each of its flags is a keyword here."""
    # The framing and layout are checked once the file has had its say.
    later = names_in(Framing, Layout)
    options = {name: value for name, value in options.items() if value is not None}
    now = {name: value for name, value in options.items() if name not in later}
    reading, output, _, _, fades, detection, decoding, runtime = distribute(
        now, *DECODE_OPTIONS, Runtime
    )
    path, display = Path(file).expanduser(), Display(verbose)
    report = DecodeReport(Path(output.out or f"{path.stem}.decoded.npz").expanduser())

    with stock_defaults(), torch.no_grad(), contextlib.ExitStack() as stack:
        stack.enter_context(torch_threads(runtime.threads))
        source = Input(path, options, reading, runtime.backend, stack)
        if report.out.exists() and any(report.out.samefile(f.path) for f in source.contents.files):
            raise ValueError(f"out must not be an input, got {report.out}")
        claim_output(report.out, (".npz", ".mat"), output.overwrite)
        if fades.channel == "clarke":  # to a receiver that is not told the Doppler frequency
            fades = dataclasses.replace(fades, channel="rayleigh")
        usual: dict[str, Any] = {"decoder": "separate"} if source.is_pair else {}
        if source.framing.code != "turbo":
            usual["iterations"] = LDPC_ITERATIONS
        decoding = dataclasses.replace(decoding, **{x: usual[x] for x in usual.keys() - options})
        scenario = Scenario(
            **vars(source.framing), **vars(fades), **vars(detection), **vars(decoding)
        )
        channel = None if scenario.csi == "blind" else build_channel(scenario, runtime.backend)
        receiver = build_receiver(scenario, source.transmitter, channel, runtime.backend)
        estimated = _with_unknown_energies(receiver, scenario, "energy" in options)
        stack.enter_context(borrowed(receiver))
        receiver.to(runtime.torch_device).eval()
        gains, truth = source.gains(scenario.csi), source.truth()
        display.say(f"{title_of(vars(scenario))}\npath: {runtime.describe()}")

        writer, counted = ArrayWriter(report.out, stack, output.mat_version), _Errors(truth)
        for batch, found in levelled_batches(source, gains, scenario.csi):
            decoded = _decode(receiver, batch, estimated)
            levels = {"n0": batch.n0, "energy": batch.energy}
            arrays = {
                "bits": decoded.bits,
                "llr": decoded.llr,
                "converged": decoded.converged,
                "iterations": decoded.iterations,
            }
            if isinstance(decoded, DecodedPair):
                arrays |= {"messages": decoded.messages, "message_llr": decoded.message_llr}
            writer.append(
                **{name: x.cpu().numpy() for name, x in (arrays | levels).items()}, **found
            )
            counted.add(decoded.bits.cpu())
            report.unconverged += (
                report.frames + (~decoded.converged).nonzero().flatten()
            ).tolist()
            report.frames += len(decoded.llr)
        writer.finish({})
    report.frame_errors, report.bit_errors = counted.totals(report.frames)
    _summarise(display, report, scenario, estimated=source.n0 is None)
    return report


def _with_unknown_energies(
    receiver: Receiver, scenario: Scenario, given: bool
) -> list[NoCSILikelihood]:
    """The parts that are to get each frame's estimate. A blind likelihood makes its own."""
    parts = list(receiver.likelihood.modules())
    for part in parts:
        if given and isinstance(part, BlindLikelihood):
            part.estimates_energy = False
            part.memoryless.energy.copy_(torch.tensor(scenario.unit_mean_energy))
    if given or scenario.decoder == "separate":  # the estimates do not say whose energy is whose
        return []
    if any(isinstance(part, BlindLikelihood | MemoryLikelihood) for part in parts):
        return []
    return [part for part in parts if type(part) is NoCSILikelihood]


def _decode(receiver: Receiver, batch: Levelled, estimated: list[NoCSILikelihood]) -> Decoded:
    device = receiver.loop.positions.device
    pairs = batch.energy / batch.energy.mean(-1, keepdim=True).clamp_min(1e-300)
    for part in estimated:
        part.energy = pairs.T[..., None, None].to(device, torch.float32)
    return receiver(*map_frames(lambda x: x.to(device), batch.observation))


class _Errors:
    def __init__(self, truth: PerFrame | None) -> None:
        self.truth, self.frames, self.bits = truth, 0, 0

    def add(self, decided: Tensor) -> None:
        if self.truth is None:
            return
        bits = self.truth.take(len(decided))
        check_indices(self.truth.name, bits.real, 2)
        errors = (
            (bits.real.sum(1) % 2 if bits.dim() == 3 else bits.real) != decided[: len(bits)]
        ).sum(-1)
        self.frames, self.bits = (
            self.frames + int((errors > 0).sum()),
            self.bits + int(errors.sum()),
        )

    def totals(self, found: int) -> tuple[int, int] | tuple[None, None]:
        if self.truth is not None and self.truth.frames != found:
            warnings.warn(
                f"found {found} frames but the true bits of {self.truth.frames}, "
                "so errors were not counted",
                stacklevel=2,
            )
        return (
            (self.frames, self.bits) if self.truth and self.truth.frames == found else (None, None)
        )


def _summarise(display: Display, report: DecodeReport, scenario: Scenario, estimated: bool) -> None:
    missed = report.unconverged
    listed = ", ".join(map(str, missed[:_LISTED])) + ", …" * (len(missed) > _LISTED)
    display.say(f"N0 was {'estimated for each frame' if estimated else 'given'}")
    if not scenario.uncoded:
        display.say(f"{report.frames - len(missed)} of {report.frames} frames converged")
    if len(missed) == report.frames and not scenario.uncoded:
        display.say(
            "either the signal is too weak, or k, n, "
            "positions or the axes are not the transmitter's"
        )
    elif missed and not scenario.uncoded:
        display.say(f"not converged, counting from 0: {listed}")
    if report.bit_errors is not None:
        display.say(
            f"{report.frame_errors} frame errors in {report.frames}, "
            f"{report.bit_errors} bit errors in {report.frames * scenario.k}"
        )
    display.say(f"wrote {report.out}")
