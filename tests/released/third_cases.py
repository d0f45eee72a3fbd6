"""What commit 1e52b41 added to version 1 of the formats, and the calls that made it.

With that commit installed, `python third_cases.py FOLDER` writes the fixtures of 1e52b41/. Options
that hold objects come from functions, so that each call gets new ones.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
import released_cases as first
import released_parts as own
import second_cases as second
import torch
from released_cases import FRAMES, RATE, RECORDING, SWEEP, TRAINING
from second_cases import CLARKE, IRA, without
from torch import nn

import twrc_torch as twrc

STORED = Path(__file__).resolve().with_name("1e52b41")
SIGNED = {"signature": True, "csi": "blind", "decoder": "joint"}
BLOCKS = {"channel": "block", "block_length": 4}
POINTS = TRAINING | {"learn": "constellation", "order": 4, "dimensions": 2}


def points(seed, *shape):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*shape or (2, 4, 3), dtype=torch.complex64, generator=generator)


def pair(seed=0, **options):
    return tuple(twrc.Transmitter(4, 40, 80, interleaver_seed=seed + i, **options) for i in (0, 1))


def with_pair():
    return without(SWEEP, "k") | {"transmitter": pair(), "csi": "amplitude"}


def with_trained_channel():
    energy = nn.Parameter(torch.tensor([1.2, 0.8]))
    return TRAINING | {"channel": twrc.TwoSourceChannel(4, energy=energy)}


def sweep(**options):
    return twrc.ber_sweep, lambda: SWEEP | options


SWEEPS = {
    "chirp": sweep(constellation="chirp"),
    "psk": sweep(constellation="psk", channel="awgn", ebn0="3,15"),
    "shipped points": sweep(constellation="rayleigh-8x4"),
    "points in a file": sweep(constellation=str(STORED / "points.npy"), decoder="joint"),
    "oracle with points": sweep(constellation="chirp", demapper="oracle", frequency_offset="0.1,0"),
    "signature": sweep(**BLOCKS, **SIGNED),
    "signature with offsets": sweep(**CLARKE, **SIGNED, offset_spread=0.05),
    "signature and gains": sweep(**SIGNED | {"csi": "full", "decoder": "separate"}),
    "blocks with an offset": sweep(**BLOCKS, csi="blind", frequency_offset="0.1,-0.1"),
    "late": sweep(timing_offset=0.1, csi="amplitude", gain_error=0.01),
    "min-sum": sweep(**IRA, min_sum=True, message_positions="first", puncture="50:80:10"),
    "punctured turbo": sweep(puncture="1:100:3"),
    "mask": sweep(**IRA, puncture_mask="1" * 85 + "0" * 5),
    "signed own channel": (
        twrc.ber_sweep,
        lambda: SWEEP | {"channel": own.Outage(), "signature": True},
    ),
    "points as an object": (
        twrc.ber_sweep,
        lambda: SWEEP | {"constellation": twrc.Constellation(points(0))},
    ),
    "pair": (twrc.ber_sweep, with_pair),
    "signed exchange": (twrc.exchange_sweep, lambda: SWEEP | CLARKE | SIGNED),
}
GRIDS = {
    "grid of signals": lambda: SWEEP | {"vary": {"constellation": ["fsk", "chirp"]}, "seed": 2}
}
RATES = {"rate of points": lambda: RATE | {"constellation": "rayleigh-8x4"}}
CHARTS = {"exit of points": lambda: first.EXIT | {"constellation": "chirp"}}
TRAININGS = {
    "new points": lambda: POINTS | {"equal_energy": True},
    "own points": lambda: TRAINING | {"constellation": twrc.Constellation(points(0), True)},
    "points and likelihood": lambda: POINTS | {"demapper": network(2)},
    "likelihood for points": lambda: TRAINING | {"hidden": 4, "constellation": "chirp"},
    "edges": lambda: TRAINING | IRA | {"learn": "weights", "by_edge": True, "min_sum": True},
    "trained channel": with_trained_channel,
}
TRAINING_GRID = TRAINING | {"hidden": 4, "layers": 1, "vary": {"seed": [0, 1]}, "out": "runs/seeds"}
SIGNALS = {
    "points.npz": FRAMES | {"order": 8, "constellation": "rayleigh-8x4"},
    "psk.mat": FRAMES | {"constellation": "psk", "channel": "awgn"},
    "signed.npz": FRAMES | BLOCKS | {"signature": True},
    "signed.sigmf-meta": RECORDING | CLARKE | {"signature": True, "datatype": "ci16"},
    "punctured.npz": FRAMES | IRA | {"puncture": "50:80:10", "message_positions": "first"},
}
SAVED = ("constellation", "trainable points", "complex parameter", "network for points")


def network(dimensions):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return twrc.NeuralLikelihood(4, dimensions=dimensions, hidden=4, layers=1)


def modules(seed):
    """The modules that the second release lacked, with inputs. The seed changes their state."""
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, (2, 2, 40), generator=generator)
    tones = torch.randint(4, (2, 2, 40), generator=generator)
    y = torch.randn(2, 40, 4, dtype=torch.complex64, generator=generator)
    gains = torch.randn(2, 40, 2, dtype=torch.complex64, generator=generator)
    vectors = y[..., :3]

    fixed, senders = twrc.Constellation(points(seed)), pair(2 * seed)
    code = twrc.LDPCCode.repeat_accumulate(40, 80)
    weights = twrc.IterationWeights(2, edges=code.edges)
    neural = twrc.NeuralLikelihood(4, hidden=2, correction=True, constellation=fixed)
    for parameter in (*weights.parameters(), *neural.parameters()):
        nn.init.uniform_(parameter, 0.1, 0.2 + seed / 10, generator=generator)
    offsets = twrc.Impairments((0.02, -0.02), offset_spread=0.05)
    signed = twrc.TwoSourceChannel(4, "clarke", doppler=0.02, impairments=offsets, signature=True)
    blocks = twrc.TwoSourceChannel(4, "block", block_length=4, energy=(1, seed))
    learning = twrc.TwoSourceChannel(
        4,
        "clarke",
        energy=(nn.Parameter(torch.tensor(seed / 2)), 1.0),
        doppler=nn.Parameter(torch.tensor(seed / 50)),
        impairments=twrc.Impairments(nn.Parameter(torch.tensor([0.1, seed / 20]))),
    )

    def relay(transmitter, likelihood="none", **options):
        return twrc.RelayReceiver(transmitter, likelihood, iterations=2, **options)

    def of_points(*arguments, **options):
        return twrc.analytic_likelihood(*arguments, constellation=fixed, **options)

    separate = relay(senders, of_points(), decoder="separate")
    task = twrc.ReceiverTask(senders, relay(senders, neural, decoder="separate"))
    ldpc = twrc.Transmitter(4, 40, encoder=code, interleaver_seed=seed)
    return {
        "constellation": (fixed, [*tones]),
        "trainable points": (twrc.Constellation(points(seed), True, equal_energy=True), [*tones]),
        "complex parameter": (twrc.Constellation(nn.Parameter(points(seed, 4, 2))), [*tones]),
        "named points": (twrc.Constellation.named("rayleigh-8x4"), [*tones]),
        "pair": (task.transmitter, [bits]),
        "task with a pair": (task, [vectors, 0.5]),
        "separate points": (separate, [vectors, 0.5]),
        "coherent points": (of_points("full", signature=True), [vectors, 0.5, gains]),
        "points in white noise": (of_points("none", (1, seed), "awgn"), [vectors, 0.5]),
        "oracle with points": (
            twrc.OracleLikelihood(twrc.Impairments((0.1, 0)), constellation=fixed),
            [vectors, 0.5],
        ),
        "network for points": (neural, [vectors, 0.5]),
        "signed channel": (signed, [*tones, 0.1, 3]),
        "learning channel": (learning, [*tones, 0.1, 3]),
        "white noise": (twrc.TwoSourceChannel(4, "awgn"), [vectors, vectors.flip(0), 0.1, 3]),
        "blind on blocks": (twrc.BlindLikelihood(blocks), [y, 0.5]),
        "blind and learning": (twrc.BlindLikelihood(learning), [y, 0.5]),
        "signed": (relay(senders[0], twrc.BlindLikelihood(signed), decoder="joint"), [y, 0.5]),
        "signed and untold": (
            relay(senders, "blind", decoder="separate", signature=True),
            [y, 0.5],
        ),
        "signed with gains": (relay(senders[0], "full", signature=True), [y, 0.5, gains]),
        "signed modulator": (twrc.FSKModulator(4, 4, signature=True), [tones[0]]),
        "weighted min-sum": (relay(ldpc, min_sum=True, weights=weights), [y, 0.5]),
    }


def _store_runs():
    folders = {name: run(**x(), save=True).folder for name, (run, x) in SWEEPS.items()}
    folders |= {name: twrc.ber_sweep(**x(), save=True).folder for name, x in GRIDS.items()}
    folders |= {name: twrc.information_rates(**x(), save=True).folder for name, x in RATES.items()}
    folders |= {name: twrc.exit_chart(**x(), save=True).folder for name, x in CHARTS.items()}
    for name, options in TRAININGS.items():
        before = set(Path("runs").iterdir())
        twrc.train(**options())
        (folders[name],) = set(Path("runs").iterdir()) - before
    grid = twrc.train(**TRAINING_GRID)
    return {name: x.as_posix() for name, x in (folders | {"seeds": grid.folder}).items()}, grid


def datasets():
    return (
        twrc.SimulatedFrames(4, k=40, constellation="chirp", decoder="separate"),
        twrc.SimulatedFrames(4, k=40, signature=True, csi="full", **BLOCKS),
        twrc.FileFrames("signals/points.npz"),
        twrc.FileFrames("signals/signed.npz"),
    )


def _store(folder):
    folder.mkdir()
    os.chdir(folder)
    np.save("points.npy", points(3).numpy())
    folders, grid = _store_runs()
    record = {"signatures": first.signatures(twrc.design_code), "flags": first.flags()}
    first.keep_small()
    Path("record.json").write_text(json.dumps(record | {"folders": folders}) + "\n")
    for name, options in SIGNALS.items():
        twrc.generate_file(**options, out=f"signals/{name}")
    stored = modules(seed=1)
    first.store_modules(stored)
    for name in SAVED:
        twrc.save_model(stored[name][0], f"{name.replace(' ', '_')}.safetensors")
    results = twrc.ber_sweep(**SWEEPS["chirp"][1]())
    torch.save([results, grid, datasets(), [x[1] for x in datasets()]], "results.pt")
    second.store_longer_training(TRAININGS)


if __name__ == "__main__":
    _store(Path(sys.argv[1]))
