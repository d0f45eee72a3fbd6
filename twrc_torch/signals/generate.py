"""Writes frames to a file, with their bits, gains and configuration."""

import contextlib
import json
from pathlib import Path
from typing import Unpack

import torch

from twrc_torch._activity import note_progress
from twrc_torch.evaluation.batching import pieces
from twrc_torch.evaluation.link import Frames, Link, xor_of
from twrc_torch.evaluation.torch_state import stock_defaults, torch_threads
from twrc_torch.formats.array_files import ARRAY_SUFFIXES
from twrc_torch.formats.array_writer import FORMAT_VERSION, ArrayWriter
from twrc_torch.formats.outputs import check_ending, written_together
from twrc_torch.formats.recording_writer import (
    WRITABLE_RECORDINGS,
    datatype_for,
    files_of,
    write_recording,
)
from twrc_torch.options.codes import CODE_OPTIONS, with_sizes_of_code
from twrc_torch.options.constellations import name_by_points, with_sizes_of_constellation
from twrc_torch.options.execution import Execution, Run
from twrc_torch.options.fields import distribute
from twrc_torch.options.keywords import GenerateKeywords
from twrc_torch.options.request import Request
from twrc_torch.options.runtime import Runtime
from twrc_torch.options.scenario import Scenario
from twrc_torch.options.signatures import command
from twrc_torch.options.titles import describe_load
from twrc_torch.reporting.display import Display
from twrc_torch.reporting.run_folder import versions
from twrc_torch.signals.options import GENERATE_OPTIONS, Generating, side_file_of
from twrc_torch.signals.recorder import Recorder
from twrc_torch.signals.stored_link import IS_AWGN, POINTS, refuse_waveform, variables_of

_MAX_CHUNK = 1024  # frames; a GPU's own would be too many for the host to hold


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
    plan, output, topology, framing, modulation, propagation, layout, runtime = distribute(
        with_sizes_of_code(with_sizes_of_constellation(options)), *GENERATE_OPTIONS, Runtime
    )
    decoder = "separate" if plan.decoder == "separate" else "xor"
    signal_options = vars(topology) | vars(framing) | vars(modulation) | vars(propagation)
    # The receiver is never run. With known gains there is one for every signal and channel.
    scenario = Scenario(**signal_options, decoder=decoder, csi="full")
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

    sizes = {name: value for name, value in vars(framing).items() if name not in CODE_OPTIONS}
    stated = {"format_version": FORMAT_VERSION, **sizes, "frames": plan.frames}
    stated |= topology.changed() | ({"signature": True} if modulation.signature else {})
    with contextlib.ExitStack() as stack:
        stack.enter_context(stock_defaults())
        link = stack.enter_context(request.link())
        stack.enter_context(torch.no_grad())
        check_ending(out, ARRAY_SUFFIXES + WRITABLE_RECORDINGS)
        if suffix not in ARRAY_SUFFIXES:
            refuse_waveform(link.constellation)
        written = list(dict.fromkeys([*reversed(files_of(out)), described]))
        stage = stack.enter_context(written_together(written, output.overwrite))
        stack.enter_context(torch_threads(runtime.threads))
        truth = ArrayWriter(stage / described.name, stack, output.mat_version)
        if suffix in ARRAY_SUFFIXES:
            stated["n0"] = link.noise_density(plan.ebn0)
            signal = truth if described == out else ArrayWriter(stage / out.name, stack)
            _write_outputs(link, plan, truth, signal)
        else:
            datatype = datatype_for(out, options.get("datatype") and plan.datatype)
            recorder = Recorder(link, plan, layout, is_real=datatype.startswith("r"))
            stated |= recorder.stated()
            samples = recorder.samples(lambda sent: _note_truth(truth, sent))
            write_recording(stage / out.name, samples, datatype, plan.sample_rate, stated)
            stated["sample_rate"] = plan.sample_rate
        groups = (plan, topology, framing, propagation, layout)
        config = {name: value for group in groups for name, value in vars(group).items()}
        config |= {"signature": True} if modulation.signature else {}
        if link.constellation is not None:
            config["constellation"] = name_by_points(link.constellation)
            stated[IS_AWGN] = scenario.channel == "awgn"
            stated[POINTS] = link.constellation.points.cpu().to(torch.complex64).numpy()
        config_text = json.dumps(config | {"versions": versions()})
        truth.finish(stated | variables_of(link.transmitter) | {"config": config_text})
    Display(verbose).say(describe_load(request.bits_per_dimension(link)))
    Display(verbose).say(f"wrote {plan.frames} frames to {', '.join(map(str, written))}")
    return out


def _note_truth(truth: ArrayWriter, sent: Frames) -> None:
    arrays = {
        "bits": sent.bits,
        "xor_bits": xor_of(sent.bits),
        "tones": sent.tones.byte(),
        "gains": sent.gains,
    }
    truth.append(**{name: x.cpu().numpy() for name, x in arrays.items() if x is not None})
    note_progress(f"{truth.frames} so far")


def _write_outputs(link: Link, plan: Generating, truth: ArrayWriter, signal: ArrayWriter) -> None:
    for piece in pieces(range(plan.frames), min(link.batching.chunk, _MAX_CHUNK)):
        sent = link.send(link.noise_density(plan.ebn0), link.draws(plan.ebn0, piece))
        signal.append(y=sent.y.cpu().numpy())
        _note_truth(truth, sent)
    if signal is not truth:
        signal.finish({})
