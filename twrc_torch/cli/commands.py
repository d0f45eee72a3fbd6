"""The commands, their option groups, and the functions behind them, which load torch."""

from collections.abc import Callable
from typing import Any

import twrc_torch
from twrc_torch.cli.arguments import Command
from twrc_torch.cli.plot import Overlay, plot
from twrc_torch.experiments import experiment_options
from twrc_torch.experiments.experiment_options import Varying
from twrc_torch.link.options import Execution, Run
from twrc_torch.recordings.file_options import DECODE_OPTIONS, GENERATE_OPTIONS
from twrc_torch.training.recipe import TRAIN_OPTIONS


def _saved_and_shown(name: str) -> Callable[[dict[str, Any]], Any]:
    return lambda options: getattr(twrc_torch, name)(save=True, verbose=True, **options)


def _paper(options: dict[str, Any]) -> None:
    from twrc_torch.experiments.paper.reproduce import reproduce

    reproduce(options)


def _doctor(options: dict[str, Any]) -> int:
    from twrc_torch.experiments.doctor import doctor

    return doctor(**options)


_ALL = [
    Command(
        "ber",
        "Simulate the error rate against Eb/N0",
        "twrc ber --order 4 --csi amplitude --decoder joint --ebn0 9:10.5:0.25",
        (*experiment_options.SWEEP_OPTIONS, Varying),
        _saved_and_shown("ber_sweep"),
    ),
    Command(
        "rate",
        "Measure information rates, and the least Eb/N0 for each code rate",
        "twrc rate --order 8 --csi amplitude",
        experiment_options.RATE_OPTIONS,
        _saved_and_shown("information_rates"),
    ),
    Command(
        "exit",
        "Draw an EXIT chart and predict the threshold",
        "twrc exit --order 8 --k 5114",
        experiment_options.EXIT_OPTIONS,
        _saved_and_shown("exit_chart"),
    ),
    Command(
        "design",
        "Find an LDPC code that fits a link's EXIT curve",
        "twrc design --csi amplitude --decoder separate --k 9830 --n 16384",
        experiment_options.DESIGN_OPTIONS,
        _saved_and_shown("design_code"),
    ),
    Command(
        "exchange",
        "Simulate the whole two-way link beside three- and four-slot schemes",
        "twrc exchange --csi amplitude --decoder joint --ebn0 5:11:0.5",
        (*experiment_options.EXCHANGE_OPTIONS, Varying),
        _saved_and_shown("exchange_sweep"),
    ),
    Command(
        "paper",
        "Reproduce the paper's figures and test its claims",
        "twrc paper --quick",
        (experiment_options.Depth, Run, Execution),
        _paper,
    ),
    Command(
        "plot",
        "Overlay the curves of stored sweeps",
        "twrc plot runs/ber-* --out comparison.pdf",
        (Overlay,),
        plot,
        {"metavar": "RUN", "nargs": "+", "help": "the folder of a sweep or a grid, or a CSV"},
    ),
    Command(
        "train",
        "Train a likelihood, per-iteration weights, or a receiver of your own",
        "twrc train offset-m4",
        (*TRAIN_OPTIONS, Varying),
        lambda options, recipe: twrc_torch.train(recipe, verbose=True, **options),
        {
            "metavar": "RECIPE",
            "nargs": "?",
            "help": "a shipped model's name, or options in YAML; flags override them",
        },
    ),
    Command(
        "decode",
        "Decode a recording (SigMF, raw, WAV), or arrays from NumPy or Matlab",
        "twrc decode frames.mat --order 4 --out decoded.npz",
        (*DECODE_OPTIONS, Execution),
        lambda options, file: twrc_torch.decode_file(file, verbose=True, **options),
        {"metavar": "FILE", "help": "what the file states takes the place of the defaults below"},
    ),
    Command(
        "generate",
        "Write frames with their bits, gains and configuration, in the same formats",
        "twrc generate --frames 100 --ebn0 14 --out capture.sigmf-meta",
        (*GENERATE_OPTIONS, Execution),
        lambda options: twrc_torch.generate_file(verbose=True, **options),
    ),
    Command(
        "doctor",
        "Check and time every back end on this machine",
        "twrc doctor --report report.json",
        (experiment_options.Examination,),
        _doctor,
    ),
]
COMMANDS = {command.name: command for command in _ALL}
