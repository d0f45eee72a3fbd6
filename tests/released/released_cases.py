"""What a release stored, and the calls that made it.

With a release installed, `python released_cases.py FOLDER` writes its fixtures. Those in v1/, the
first version of every format, are from commit f2b1a22.
"""

import dataclasses
import importlib
import inspect
import json
import os
import shutil
import sys
from pathlib import Path

import torch

import twrc_torch as twrc
from twrc_torch.cli.commands import COMMANDS
from twrc_torch.cli.main import main

STORED = Path(__file__).resolve().with_name("v1")
OWN = f"{Path(__file__).resolve().with_name('released_demapper.py')}:Scaled"
SMALL = {"k": 40, "device": "cpu", "threads": 1}
SWEEP = SMALL | {"iterations": 4, "ebn0": "12,15", "max_frames": 100, "min_frame_errors": 10**6}
RATE = SMALL | {"esn0": "10,12", "symbols": 600}
TRAINING = SMALL | {"iterations": 2, "batch": 4, "steps": 4}
TRAINING |= {"validate_ebn0": 14, "validate_frames": 4}

# Each run has the folder that its options get by default.
TRAININGS = {
    "neural": TRAINING | {"hidden": 4, "layers": 1, "correction": True},
    "weights": TRAINING | {"learn": "weights"},
    "own": TRAINING | {"module": OWN},
}
SWEEPS = {
    "stock": (twrc.ber_sweep, SWEEP),
    "joint": (twrc.ber_sweep, SWEEP | {"csi": "amplitude", "decoder": "joint", "energy": "2,1"}),
    "oracle": (twrc.ber_sweep, SWEEP | {"demapper": "oracle", "burst_probability": 0.1}),
    "model": (twrc.ber_sweep, SWEEP | {"demapper": "amplitude-m4", "csi": "amplitude"}),
    "scaled": (twrc.ber_sweep, SWEEP | {"demapper": "rayleigh-m4", "n0_scale": 2}),
    "weighted": (twrc.ber_sweep, SWEEP | {"weights": "weights-log-map-m4"}),
    "own sweep": (twrc.ber_sweep, SWEEP | {"module": OWN}),
    "exchange": (twrc.exchange_sweep, SWEEP | {"channel": "rician", "energy": "1,3"}),
}
RATES = {"rate": RATE | {"channel": "block"}, "own rate": RATE | {"module": OWN}}
EXIT = SMALL | {"iterations": 3, "frames": 8}
FRAMES = SMALL | {"frames": 2, "ebn0": 25, "order": 2}
RECORDING = FRAMES | {"samples_per_symbol": 4, "preamble": 64, "start": 9}
SIGNALS = {
    "frames.npz": FRAMES,
    "frames.npy": FRAMES,
    "frames5.mat": FRAMES,
    "frames73.mat": FRAMES | {"mat_version": "7.3"},
    "capture.sigmf-meta": RECORDING | {"datatype": "ci16"},
    "capture.wav": RECORDING | {"datatype": "ci16"},
    "capture.cf32": RECORDING,
}
PAPER = ["paper", "--quick", "--device=cpu", "--threads=1"]


def shrink_paper(assign=setattr):
    home = (
        "experiments.paper" if hasattr(twrc, "experiments") else "evaluation.paper"
    )  # first release
    measurements = importlib.import_module(f"twrc_torch.{home}.measurements")
    assign(measurements, "PAPER_N", 100)
    assign(measurements, "TARGET_BER", 0.02)
    assign(measurements, "QUICK", measurements.Effort(1, 5, 64, 0.02))


def modules(seed):
    """Each public module, with its inputs. The seed changes their state only."""
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, (2, 40), generator=generator)
    tones = torch.randint(4, (2, 40), generator=generator)
    y = torch.randn(2, 40, 4, dtype=torch.complex64, generator=generator)
    gains = torch.randn(2, 40, 2, dtype=torch.complex64, generator=generator)
    llr = torch.randn(2, 132, generator=generator)

    transmitter, energy = twrc.Transmitter(4, 40, 80, interleaver_seed=seed), (1, 1 + seed)
    uncoded = twrc.Transmitter(4, 80, encoder="uncoded")
    neural = twrc.NeuralLikelihood(4, "full", hidden=2, correction=True, pooling=True)
    weights, impairments = twrc.IterationWeights(2), twrc.Impairments((0.1, 0.0))
    for parameter in (*neural.parameters(), *weights.parameters()):
        torch.nn.init.uniform_(parameter, 0.1, 0.2 + seed / 10, generator=generator)
    channel = twrc.TwoSourceChannel(4, "rician", energy=energy, impairments=impairments)
    learned = twrc.RelayReceiver(transmitter, neural, iterations=2, weights=weights)
    joint = twrc.RelayReceiver(transmitter, "amplitude", decoder="joint", iterations=2)
    terminal = twrc.TerminalReceiver(transmitter, "full", iterations=2)
    return {
        "transmitter": (transmitter, [bits]),
        "encoder": (twrc.TurboEncoder(40), [bits]),
        "decoder": (twrc.TurboDecoder(40, 2), [llr]),
        "channel": (channel, [*tones, 0.1, 3]),
        "likelihood": (twrc.analytic_likelihood("none", energy), [y, 0.5]),
        "oracle": (twrc.OracleLikelihood(impairments, energy), [y, 0.5]),
        "relay": (twrc.RelayReceiver(transmitter, iterations=2), [y, 0.5]),
        "uncoded": (twrc.RelayReceiver(uncoded), [y, 0.5]),
        "joint": (joint, [y, 0.5, gains]),
        "learned": (learned, [y, 0.5, gains]),
        "terminal": (terminal, [y, 0.5, gains[..., :1]]),
        "modulator": (twrc.FSKModulator(4, 4), [tones]),
        "filters": (twrc.MatchedFilterBank(4, 4), [y.flatten(1)]),
    }


def output(module, inputs):
    with torch.no_grad():
        out = module(*inputs)
    return out[0] if isinstance(out, tuple) else out


def signatures(*experiments):
    """For each public function, class and method: its parameters' names, kinds and defaults.

    The classes that `experiments` return are listed too.
    """
    found = {name: getattr(twrc, name) for name in twrc.__all__ if name != "functional"}
    found |= {f"functional.{x}": getattr(twrc.functional, x) for x in twrc.functional.__all__}
    results = [twrc.information_rates, twrc.exit_chart, twrc.decode_file]
    classes = [inspect.signature(x).return_annotation for x in (*results, *experiments)]
    classes += type(twrc.analytic_likelihood()).__bases__
    counts = twrc.ber_sweep(**SWEEP).curve()[0][1]
    found |= {cls.__name__: cls for cls in (*classes, type(counts), type(counts.ber))}
    for name, cls in list(found.items()):
        for member, value in inspect.getmembers(cls) if inspect.isclass(cls) else ():
            value = getattr(value, "fget", value)
            if member[0] != "_" and getattr(value, "__module__", "").startswith("twrc_torch"):
                found[f"{name}.{member}"] = value
    return {
        name: {
            "module": value.__module__ if inspect.isclass(value) else None,
            "parameters": [
                [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
                for p in inspect.signature(value).parameters.values()
            ],
        }
        for name, value in found.items()
    }


def flags():
    """For each command, the default of each flag."""
    return {
        name: {f.name: repr(f.default) for group in c.groups for f in dataclasses.fields(group)}
        for name, c in COMMANDS.items()
    }


def _store_runs():
    folders = {name: run(**options, save=True).folder for name, (run, options) in SWEEPS.items()}
    folders |= {name: twrc.information_rates(**x, save=True).folder for name, x in RATES.items()}
    folders["exit"] = twrc.exit_chart(**EXIT, save=True).folder
    for name, options in TRAININGS.items():
        twrc.train(**options)
        (folders[name],) = set(Path("runs").iterdir()) - set(folders.values())
    shrink_paper()
    main(PAPER)
    (folders["paper"],) = Path("runs").glob("paper-*")
    return {name: folder.as_posix() for name, folder in folders.items()}


def remove(path):
    shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)


def keep_small():
    """Drops what a run writes anew when it ends, and most of the paper's parts."""
    from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
    from tensorboard.summary.writer.record_writer import RecordWriter

    for log in list(Path("runs").glob("train-*/tensorboard/**/events.*")):
        with log.with_name("events.out.tfevents.0").open("wb") as file:
            for event in LegacyEventFileLoader(str(log)).Load():
                if not any(value.HasField("image") for value in event.summary.value):
                    RecordWriter(file).write(event.SerializeToString())
        log.unlink()
    parts = (sorted(Path("runs").glob(f"paper-*/{part}/*")) for part in ("rates", "sweeps"))
    dropped = [path for folders in parts for path in folders[1:]]
    dropped += [path for path in Path("runs").glob("paper-*/*.*") if path.name != "config.json"]
    dropped += [path for path in Path("runs").rglob("tensorboard") if "train-" not in str(path)]
    dropped += [*Path("runs").rglob("*.png"), *Path("runs").rglob(".lock")]
    for path in dropped:
        remove(path)


def store_modules(modules):
    stored = {
        name: {"whole": module, "state": module.state_dict(), "output": output(module, inputs)}
        for name, (module, inputs) in modules.items()
    }
    torch.save(stored, "modules.pt")


def _store(folder):
    folder.mkdir()
    os.chdir(folder)
    record = {"signatures": signatures(), "flags": flags(), "folders": _store_runs()}
    keep_small()
    Path("record.json").write_text(json.dumps(record) + "\n")
    for name, options in SIGNALS.items():
        twrc.generate_file(**options, out=f"signals/{name}")
    store_modules(modules(seed=1))
    results = [twrc.ber_sweep(**SWEEP), twrc.information_rates(**RATE), twrc.exit_chart(**EXIT)]
    torch.save(results, "results.pt")


if __name__ == "__main__":
    _store(Path(sys.argv[1]))
