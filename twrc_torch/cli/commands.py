"""The commands, their option groups, and the functions behind them."""

from collections.abc import Callable
from typing import Any

from twrc_torch.cli.arguments import Command
from twrc_torch.cli.plot import Overlay, plot
from twrc_torch.experiments.ber import ber_sweep
from twrc_torch.experiments.doctor import doctor
from twrc_torch.experiments.exchange import ExchangeStopping, exchange_sweep
from twrc_torch.experiments.exit import Charting, exit_chart
from twrc_torch.experiments.paper.reproduce import Depth, reproduce
from twrc_torch.experiments.rate import RATE_OPTIONS, information_rates
from twrc_torch.options.objects import OwnParts
from twrc_torch.options.runtime import Run, Runtime
from twrc_torch.options.scenario import Decoding, Detection, Framing, Propagation, Topology
from twrc_torch.options.stopping import Stopping
from twrc_torch.signals.decode import DECODE_OPTIONS, decode_file
from twrc_torch.signals.generate import GENERATE_OPTIONS, generate_file
from twrc_torch.training.recipe import Parallelism, Recipe, Schedule
from twrc_torch.training.run import train

_LINK = (Framing, Propagation, Detection, Decoding, OwnParts)


def _saved_and_shown(function: Callable[..., Any]) -> Callable[[dict[str, Any]], Any]:
    return lambda options: function(save=True, verbose=True, **options)


_ALL = [
    Command(
        "ber",
        "Simulate the error rate against Eb/N0",
        "twrc ber --order 4 --csi amplitude --decoder joint --ebn0 9:10.5:0.25",
        (Topology, *_LINK, Stopping, Run, Runtime),
        _saved_and_shown(ber_sweep),
    ),
    Command(
        "rate",
        "Measure information rates, and the least Eb/N0 for each code rate",
        "twrc rate --order 8 --csi amplitude",
        RATE_OPTIONS,
        _saved_and_shown(information_rates),
    ),
    Command(
        "exit",
        "Draw an EXIT chart and predict the threshold",
        "twrc exit --order 8 --k 5114",
        (Topology, *_LINK, Charting, Run, Runtime),
        _saved_and_shown(exit_chart),
    ),
    Command(
        "exchange",
        "Simulate the whole two-way link beside three- and four-slot schemes",
        "twrc exchange --csi amplitude --decoder joint --ebn0 5:11:0.5",
        (*_LINK, ExchangeStopping, Run, Runtime),
        _saved_and_shown(exchange_sweep),
    ),
    Command(
        "paper",
        "Reproduce the paper's figures and test its claims",
        "twrc paper --quick",
        (Depth, Run, Runtime),
        reproduce,
    ),
    Command(
        "plot",
        "Overlay the curves of stored sweeps",
        "twrc plot runs/ber-* --out comparison.pdf",
        (Overlay,),
        plot,
        {"metavar": "RUN", "nargs": "+", "help": "the folder of a sweep"},
    ),
    Command(
        "train",
        "Train a likelihood, per-iteration weights, or a receiver of your own",
        "twrc train train/offset-m4.yaml",
        (Recipe, Schedule, Parallelism, Topology, *_LINK, Run, Runtime),
        lambda options, recipe: train(recipe, verbose=True, **options),
        {"metavar": "RECIPE", "nargs": "?", "help": "options in YAML; flags override them"},
    ),
    Command(
        "decode",
        "Decode matched-filter outputs (.npy, .npz, .mat) or a recording (SigMF, raw, WAV)",
        "twrc decode frames.mat --order 4 --out decoded.npz",
        DECODE_OPTIONS,
        lambda options, file: decode_file(file, verbose=True, **options),
        {"metavar": "FILE", "help": "what the file states takes the place of the defaults below"},
    ),
    Command(
        "generate",
        "Write frames with their bits, gains and configuration, in the same formats",
        "twrc generate --frames 100 --ebn0 14 --out capture.sigmf-meta",
        GENERATE_OPTIONS,
        lambda options: generate_file(verbose=True, **options),
    ),
    Command(
        "doctor",
        "Check and time every back end on this machine",
        "twrc doctor",
        (),
        lambda _: doctor(),
    ),
]
COMMANDS = {command.name: command for command in _ALL}
