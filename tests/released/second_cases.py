"""What commit cffa0b3 added to version 1 of the formats, and the calls that made it.

With that commit installed, `python second_cases.py FOLDER` writes the fixtures of cffa0b3/. Options
that hold objects come from functions, so that each call gets new ones.
"""

import json
import os
import sys
from pathlib import Path

import released_cases as first
import released_parts as own
import torch
from released_cases import FRAMES, RATE, RECORDING, SMALL, SWEEP, TRAINING

import twrc_torch as twrc

STORED = Path(__file__).resolve().with_name("cffa0b3")
LINK = f"{Path(own.__file__).resolve()}:link"
ALIST = STORED / "runs" / "design" / "code.alist"
IRA = {"code": "ira", "n": 90}
CLARKE = {"channel": "clarke", "doppler": 0.02}


def without(options, *names):
    return {name: value for name, value in options.items() if name not in names}


def with_own_somap(options):
    transmitter = twrc.Transmitter(4, 40, 80)
    receiver = twrc.RelayReceiver(transmitter, somap=own.Damped(), iterations=2)
    return without(options, "k", "iterations") | {"transmitter": transmitter, "receiver": receiver}


def with_whole_receiver(options):
    inner = twrc.RelayReceiver(twrc.Transmitter(4, 40, 67), iterations=2)
    return without(options, "iterations") | {"receiver": lambda y, n0, gains: inner(y, n0).llr}


SWEEPS = {
    "own channel": (twrc.ber_sweep, lambda: SWEEP | {"channel": own.Outage()}),
    "link": (twrc.ber_sweep, lambda: SWEEP | {"link": LINK, "csi": "amplitude"}),
    "own likelihood": (twrc.ber_sweep, lambda: SWEEP | {"demapper": own.clipped}),
    "own somap": (twrc.ber_sweep, lambda: with_own_somap(SWEEP)),
    "whole receiver": (twrc.ber_sweep, lambda: with_whole_receiver(SWEEP)),
    "own exchange": (twrc.exchange_sweep, lambda: SWEEP | {"demapper": own.clipped}),
    "ira": (twrc.ber_sweep, lambda: SWEEP | IRA | {"degrees": "2:0.3,3:0.7", "code_seed": 1}),
    "alist": (twrc.ber_sweep, lambda: SWEEP | {"code": str(ALIST)}),
    "separate": (twrc.ber_sweep, lambda: SWEEP | {"csi": "amplitude", "decoder": "separate"}),
    "blind": (twrc.ber_sweep, lambda: SWEEP | CLARKE | {"csi": "blind", "phase_noise": 0.1}),
    "memory model": (twrc.ber_sweep, lambda: SWEEP | CLARKE | {"demapper": "doppler-m4"}),
    "one terminal": (twrc.ber_sweep, lambda: SWEEP | {"terminals": 1, "ebn0": "8,15"}),
}
GRIDS = {
    "grid": lambda: SWEEP | {"vary": {"order": [2, 4], "feedback": [False]}, "out": "runs/grid"},
    "grid of objects": lambda: SWEEP | {"vary": {"demapper": [None, own.clipped]}, "seed": 1},
}
RATES = {"probed rate": lambda: RATE | {"channel": own.Outage()}}
CHARTS = {"probed exit": lambda: first.EXIT | {"demapper": own.clipped}}
DESIGN = SMALL | {"n": 100, "frames": 16, "iterations": 8, "out": "runs/design"}
TRAININGS = {
    "own model": lambda: TRAINING | {"demapper": own.Normed()},
    "own somap training": lambda: with_own_somap(TRAINING),
    "own channel training": lambda: TRAINING | {"hidden": 4, "layers": 1, "link": LINK},
    "data": lambda: (
        without(TRAINING, "k", "validate_ebn0")
        | {"hidden": 4, "layers": 1, "data": twrc.SimulatedFrames(12, k=40), "optimizer": "adamw"}
    ),
    "mix": lambda: (
        TRAINING
        | {"learn": "memory", "hidden": 4, "layers": 1, "decay_steps": 6}
        | {"mix": ["channel=clarke doppler=0.01", "channel=block block_length=4"]}
    ),
}
SIGNALS = {
    "ldpc.npz": FRAMES | IRA,
    "separate.mat": FRAMES | IRA | {"order": 4, "n": 200, "decoder": "separate", "energy": "4,1"},
    "alone.npz": FRAMES | {"terminals": 1},
    "radio.cu8": RECORDING | {"samples_per_symbol": 7.35, "own_preambles": True, "carrier": 0.7},
    "audio.wav": RECORDING | {"samples_per_symbol": 12, "carrier": 2, "datatype": "ri16"},
}


def modules(seed):
    """The modules that the first release lacked, with inputs. The seed changes their state."""
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, (2, 40), generator=generator)
    tones = torch.randint(4, (2, 2, 40), generator=generator)
    y = torch.randn(2, 40, 4, dtype=torch.complex64, generator=generator)
    gains = torch.randn(2, 40, 2, dtype=torch.complex64, generator=generator)

    code = twrc.LDPCCode.repeat_accumulate(40, 80)
    ldpc, turbo = (
        [twrc.Transmitter(4, 40, 80, encoder=x, interleaver_seed=2 * seed + i) for i in (0, 1)]
        for x in (code, "turbo")
    )
    memory, somap = twrc.MemoryLikelihood(4, hidden=2, layers=1), own.Damped()
    for parameter in (*memory.parameters(), *somap.parameters()):
        torch.nn.init.uniform_(parameter, 0.1, 0.2 + seed / 10, generator=generator)
    channel = twrc.TwoSourceChannel(
        4, "clarke", doppler=0.02, impairments=twrc.Impairments(phase_noise=0.1)
    )

    def relay(transmitter, likelihood="none", **options):
        return twrc.RelayReceiver(transmitter, likelihood, iterations=2, **options)

    return {
        "code": (code, [bits]),
        "ldpc transmitter": (ldpc[0], [bits]),
        "clarke": (channel, [*tones, 0.1, 3]),
        "ldpc": (relay(ldpc[0]), [y, 0.5]),
        "ldpc terminal": (twrc.TerminalReceiver(ldpc[0], iterations=2), [y, 0.5]),
        "separate ldpc": (relay(tuple(ldpc), "amplitude", decoder="separate"), [y, 0.5, gains]),
        "separate turbo": (relay(tuple(turbo), "full", decoder="separate"), [y, 0.5, gains]),
        "blind likelihood": (twrc.BlindLikelihood(), [y, 0.5]),
        "blind": (relay(turbo[0], "blind"), [y, 0.5]),
        "blind terminal": (twrc.TerminalReceiver(turbo[0], "blind", iterations=2), [y, 0.5]),
        "memory": (relay(turbo[0], memory), [y, 0.5]),
        "own somap": (relay(turbo[0], somap=somap), [y, 0.5]),
        "task": (twrc.ReceiverTask(turbo[0], relay(turbo[0], somap=somap)), [y, 0.5]),
    }


def _store_runs():
    folders = {"design": twrc.design_code(**DESIGN).folder}
    folders |= {name: run(**x(), save=True).folder for name, (run, x) in SWEEPS.items()}
    folders |= {name: twrc.ber_sweep(**x(), save=True).folder for name, x in GRIDS.items()}
    folders |= {name: twrc.information_rates(**x(), save=True).folder for name, x in RATES.items()}
    folders |= {name: twrc.exit_chart(**x(), save=True).folder for name, x in CHARTS.items()}
    for name, options in TRAININGS.items():
        before = set(Path("runs").iterdir())
        twrc.train(**options())
        (folders[name],) = set(Path("runs").iterdir()) - before
    return {name: folder.as_posix() for name, folder in folders.items()}


def _store_results():
    grid = twrc.ber_sweep(**without(GRIDS["grid"](), "out"))
    design = twrc.design_code(**without(DESIGN, "out"))
    report = twrc.decode_file("signals/ldpc.npz", out="signals/decoded.npz")
    pair = modules(seed=1)["separate turbo"]
    frames = twrc.SimulatedFrames(4, k=40), twrc.FileFrames("signals/ldpc.npz")
    items = [dataset[1] for dataset in frames]
    torch.save([grid, design, report, pair[0](*pair[1]), frames, items], "results.pt")


def store_longer_training(trainings):
    """The weights that this release reached, so that the course of training is held too."""
    weights = {
        name: twrc.train(**options() | {"steps": 6}, out=f"longer/{name}").state_dict()
        for name, options in trainings.items()
    }
    torch.save(weights, "weights_after_6_steps.pt")
    first.remove(Path("longer"))


def _store(folder):
    folder.mkdir()
    os.chdir(folder)
    signatures = first.signatures(twrc.design_code)
    record = {"signatures": signatures, "flags": first.flags(), "folders": _store_runs()}
    first.keep_small()
    Path("record.json").write_text(json.dumps(record) + "\n")
    for name, options in SIGNALS.items():
        twrc.generate_file(**options, out=f"signals/{name}")
    first.store_modules(modules(seed=1))
    twrc.save_model(modules(seed=1)["own somap"][0], "somap.safetensors", note="stored")
    _store_results()
    store_longer_training(TRAININGS)


if __name__ == "__main__":
    _store(Path(sys.argv[1]))
