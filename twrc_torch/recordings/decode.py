"""Decodes a user's file."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Unpack

import numpy as np

from twrc_torch._activity import doing, note_progress
from twrc_torch._allowed import WITHOUT_GAINS, warn
from twrc_torch.channel.model import SignalModel
from twrc_torch.coding.crc import passes_crc
from twrc_torch.experiments.display import Display
from twrc_torch.link.description import Runtime
from twrc_torch.link.fields import command, names_in, picked, refuse_unknown
from twrc_torch.link.keywords import DecodeKeywords
from twrc_torch.link.options import Execution
from twrc_torch.link.torch_state import borrowed, torch_threads
from twrc_torch.receive.loop import DecodedPair
from twrc_torch.recordings.diagnosis import cause_of_failure
from twrc_torch.recordings.file_options import DECODE_OPTIONS, DecodeOutput
from twrc_torch.recordings.inputs import Batch, Input, Source, open_input
from twrc_torch.recordings.receiving import FileReceiver, Received, check_gains_used, next_gains
from twrc_torch.recordings.tally import Tally
from twrc_torch.storage.files import check_ending, refuse_existing, written_together
from twrc_torch.storage.writers import ArrayWriter


@dataclasses.dataclass
class DecodeReport:
    """What `decode_file` found. Frames count from 0.

    The error counts are None unless the file holds the true bits.

    Attributes:
        undecoded: the recording's number, and the first and last sample, of each stretch of signal
            that is in no frame.
        cause: why most frames failed or have wrong bits, if that was found out.
        taken: the variables of a file that others wrote which served as settings.
    """

    out: Path
    frames: int = 0
    unconverged: list[int] = dataclasses.field(default_factory=list)
    frame_errors: int | None = None
    bit_errors: int | None = None
    undecoded: list[tuple[int, int, int]] = dataclasses.field(default_factory=list)
    cause: str | None = None
    taken: list[str] = dataclasses.field(default_factory=list)


@command("decoding", (*DECODE_OPTIONS, Execution))
def decode_file(
    file: str | Path, *, verbose: bool = False, **options: Unpack[DecodeKeywords]
) -> DecodeReport:
    """Decodes the frames in a recording or an array file, as `twrc decode` does.

    What the file states about its link takes the place of the options' defaults. The file `out`
    gets `bits` and `llr` [frames, k], and for each frame whether it `converged`. With `unaligned`
    it also gets both `messages`, and which terminals were `heard`.

    Args:
        file: a SigMF, WAV or raw recording, or arrays in an .npz, .npy or .mat file. "-" reads
            raw samples from the standard input, until that closes or Ctrl-C is pressed.
        verbose: print a summary.

    Returns:
        A `DecodeReport`, which counts the errors if the file holds the true bits.

    >>> import tempfile
    >>> from twrc_torch import decode_file, generate_file
    >>> file = generate_file(k=40, frames=3, ebn0=30, out=f"{tempfile.mkdtemp()}/frames.npz")
    >>> report = decode_file(file, out=file.with_name("decoded.npz"))
    >>> report.frames, report.bit_errors
    (3, 0)
    """
    flags = {name: value for name, value in options.items() if value is not None}
    refuse_unknown(flags, names_in(*DECODE_OPTIONS, Runtime))
    output, runtime = picked(flags, DecodeOutput), picked(flags, Runtime)
    path, display = Path(file).expanduser(), Display(verbose)
    out = Path(output.out or f"{'stdin' if file == '-' else path.stem}.decoded.npz").expanduser()

    with torch_threads(runtime.threads), contextlib.ExitStack() as stack:
        given = stack.enter_context(open_input(path, flags, runtime.backend))
        if out.exists() and any(out.samefile(x.path) for x in given.opened.files):
            raise ValueError(f"out must not be an input, got {out}")
        picture = _picture_for(output, out, given)
        check_ending(out, (".npz", ".mat"))
        refuse_existing([out, picture] if picture else [], output.overwrite)
        stage = stack.enter_context(written_together([out], output.overwrite))
        receiver = FileReceiver(given, flags, runtime)
        stack.enter_context(borrowed(receiver.receiver))
        receiver.receiver.to(runtime.torch_device).eval()
        csi = receiver.scenario.csi
        needs_judge = csi not in WITHOUT_GAINS and given.basebands  # tries at a frame lack gains
        judge = FileReceiver.of(given, {}, runtime) if needs_judge else receiver
        source = Source(given, receiver.following, judge)
        writer = ArrayWriter(stage / out.name, stack, output.mat_version)
        gains, tally = given.gains(csi), Tally(source, given.truth(), writer)
        taken = list(given.contents.taken.values())
        display.say(receiver.description.summary(given.dimensions))
        if taken:
            display.say(f"taken from the file: {', '.join(taken)}")

        for batch in source:
            received = receiver(batch, next_gains(gains, len(batch.y), csi))
            writer.append(**(arrays := _arrays_of(batch, received, given.model)))
            for line in _packets_in(arrays) if given.opened.is_pipe else ():
                display.say(line)
            tally.add(batch, received)
            note_progress(f"{tally.frames} frames so far")
        with doing("looking for the cause of the failure"):
            if (tally.has_failed or tally.cannot_show_failure) and not given.opened.is_pipe:
                cause = cause_of_failure(tally, receiver, runtime)
            else:
                cause = tally.cause_of_wrong_bits()
        if not tally.frames:
            _draw(tally, picture, display)  # it helps most when nothing was found
            raise ValueError(tally.why_no_frames(cause))
        check_gains_used(gains, tally.frames)
        writer.finish(tally.constants())
        _draw(tally, picture, display)
        for line in tally.summary(cause):
            display.say(line)
        for warning in tally.warnings(cause):
            warn(warning)
    display.say(f"wrote {out}")
    counts = tally.frames, tally.unconverged, *tally.errors()
    return DecodeReport(out, *counts, tally.undecoded, cause, taken)


def _picture_for(output: DecodeOutput, out: Path, given: Input) -> Path | None:
    """The file that `plot` asks for, if it does."""
    if not output.plot:
        return None
    from twrc_torch.drawing import check_figure_name

    if not given.basebands or given.opened.is_pipe:
        held = "is a pipe" if given.basebands else "holds matched-filter outputs"
        raise ValueError(f"plot draws samples from a file, and {given.path} {held}")
    picture = out.with_suffix(".png") if output.plot is True else Path(output.plot).expanduser()
    check_figure_name(picture)
    return picture


def _draw(tally: Tally, picture: Path | None, display: Display) -> None:
    if picture:
        from twrc_torch.recordings.spectrogram import draw_spectrogram

        with doing(f"drawing {picture}"):
            draw_spectrogram(tally, picture)
        display.say(f"drew {picture}")


def _arrays_of(batch: Batch, received: Received, model: SignalModel) -> dict[str, np.ndarray]:
    """What the output file gets for these frames."""
    decoded, levels = received.decoded, received.levels
    tensors = {name: getattr(decoded, name) for name in ("bits", "llr", "converged", "iterations")}
    tensors |= {"n0": levels.n0, "energy": levels.energy}
    if isinstance(decoded, DecodedPair):
        tensors |= {"messages": decoded.messages, "message_llr": decoded.message_llr}
    if model.crc:
        checked = "message_llr" if "message_llr" in tensors else "llr"
        tensors["crc_ok"] = passes_crc(tensors[checked] > 0, model.crc) & tensors[checked].any(-1)
        for name in tensors.keys() & {"bits", "llr", "messages", "message_llr"}:
            tensors[name] = tensors[name][..., : -model.crc]
    if levels.energy.shape[-1] == 1 and model.is_fsk:
        tensors["tones"] = batch.y.abs().argmax(-1).byte()
    return {name: x.numpy() for name, x in tensors.items()} | batch.found


def _packets_in(arrays: dict[str, np.ndarray]) -> Iterator[str]:
    """A line for each packet of the first frame, or for its XOR if that is all there is."""
    frame = {name: x[0] for name, x in arrays.items()}
    kind = "XOR" if len(frame["energy"]) == 2 else "message"
    found = [(kind, 0, frame["converged"], frame["bits"])]
    if "messages" in frame and frame["message_llr"].any():
        good = frame.get("crc_ok", frame.get("decoded", [frame["converged"]] * 2))
        delays = frame["terminal_delay"] if "heard" in frame else (0, 0)
        heard = np.flatnonzero(frame.get("heard", (1, 1)))
        found = [(f"terminal {i + 1}", delays[i], good[i], frame["messages"][i]) for i in heard]
    for name, delay, is_good, bits in found:
        text = np.packbits(bits).tobytes().hex() if is_good else "not decoded"
        yield f"sample {frame['start'] + round(delay)}, {name}: {text}"
