"""The commands, with flags that are built from their option groups and merged with a YAML file."""

import argparse
import dataclasses
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import twrc_torch
from twrc_torch.cli.plot import Overlay, plot
from twrc_torch.experiments import experiment_options
from twrc_torch.experiments.experiment_options import Varying
from twrc_torch.link.fields import (
    Options,
    fields_in,
    flag,
    help_of,
    names_in,
    parse_option,
    refuse_unknown,
)
from twrc_torch.link.options import Execution, Run
from twrc_torch.recordings.file_options import DECODE_OPTIONS, GENERATE_OPTIONS
from twrc_torch.storage.config_file import read_options
from twrc_torch.training.recipe import TRAIN_OPTIONS

_POINTS = {"ebn0", "esn0"}


@dataclasses.dataclass(frozen=True)
class Command:
    """A command of `twrc`. `run(options, *positional)` gets only the options that were given."""

    name: str
    summary: str
    example: str
    groups: Sequence[type[Options]]
    run: Callable[..., Any]
    positional: dict[str, Any] | None = None  # for argparse's add_argument
    most_used: str = ""  # the names of the options that `--help` lists first

    def sections(self) -> dict[str, list[dataclasses.Field]]:
        """The command's options under their headings, with the most used ones first."""
        fields = {field.name: field for field in fields_in(*self.groups)}
        usual = [fields[name] for name in self.most_used.split()]
        sections = {"most used": usual}
        for group in self.groups:
            others = [field for field in dataclasses.fields(group) if field not in usual]
            sections.setdefault(group.__doc__ or "", []).extend(others)
        return {heading: listed for heading, listed in sections.items() if listed}


class _Parser(argparse.ArgumentParser):
    """Raises a ValueError where argparse would print the usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see `{self.prog} --help`")


def parse(command: Command, words: Sequence[str]) -> tuple[dict[str, Any], list[Any]]:
    """Returns the options from the flags and any `--config` file, and the positional arguments."""
    parser = _parser_for(command)
    namespace, rest = parser.parse_known_intermixed_args(_with_negative_values_attached(words))
    flags = [name for action in parser._actions for name in action.option_strings]
    refuse_unknown([word.split("=")[0] for word in rest if word.startswith("-")], flags)
    if rest:
        parser.error(f"unexpected argument {rest[0]!r}")

    given = vars(namespace)
    positional = [given.pop("positional")] if command.positional else []
    file = given.pop("config", None)
    known = names_in(*command.groups)
    from_file = read_options(file, known, given) if file else {}
    refuse_unknown(from_file, known, f"key in {file}:")
    _check_values(command, {name: x for name, x in from_file.items() if name not in given})
    if given.keys() & _POINTS:  # either flag overrides both
        from_file = {name: x for name, x in from_file.items() if name not in _POINTS}
    return from_file | given, positional


def _check_values(command: Command, values: dict[str, Any]) -> None:
    """Parses the values, so that a bad file is refused before torch has been loaded."""
    with warnings.catch_warnings(action="ignore"):  # the command will give them
        for group in command.groups:
            for name in values.keys() & names_in(group):
                parse_option(group, name, values[name])


def _parser_for(command: Command) -> _Parser:
    wanted = f" {command.positional['metavar']}" if command.positional else ""
    parser = _Parser(
        prog=f"twrc {command.name}",
        usage=f"%(prog)s{wanted} [options]",
        description=f"{command.summary}.\n\nexample: {command.example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    if command.positional:
        parser.add_argument("positional", **command.positional)
    if command.groups:
        parser.add_argument("--config", metavar="FILE", help="options in YAML; flags override them")
    for heading, fields in command.sections().items():
        section = parser.add_argument_group(heading)
        for field in fields:
            switch = field.metadata["parser"] is flag
            storing = "append" if field.metadata["repeats"] else "store"
            value = {} if switch else {"metavar": field.metadata["metavar"]}
            value |= {"nargs": "?", "const": True} if field.metadata["alone"] else {}
            section.add_argument(
                "--" + field.name.replace("_", "-"),
                action=argparse.BooleanOptionalAction if switch else storing,
                default=argparse.SUPPRESS,
                help=help_of(field).replace("%", "%%"),
                **value,
            )
    return parser


def _with_negative_values_attached(words: Sequence[str]) -> list[str]:
    """argparse would take the -5:5:1 of `--ebn0 -5:5:1` for a flag."""
    joined: list[str] = []
    for word in words:
        if re.match(r"-\.?\d", word) and joined and re.fullmatch(r"--[^=]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _saved_and_shown(name: str) -> Callable[[dict[str, Any]], Any]:
    """Runs the public function of that name, which is imported only then."""
    return lambda options: getattr(twrc_torch, name)(save=True, verbose=True, **options)


def _paper(options: dict[str, Any]) -> None:
    from twrc_torch.experiments.paper.reproduce import reproduce

    reproduce(options)


def _doctor(options: dict[str, Any]) -> int:
    from twrc_torch.experiments.doctor import doctor

    return doctor(**options)


_OF_A_LINK = "order k n channel csi decoder unaligned demapper"
_OF_A_SWEEP = f"ebn0 esn0 {_OF_A_LINK} vary max_frames min_frame_errors target_fer target_ber out"
_OF_A_RECORDING = "out order k n sample_rate symbol_rate carrier_hz preamble unaligned crc"
_ALL = [
    Command(
        "ber",
        "Simulate the error rate against Eb/N0",
        "twrc ber --order 4 --csi amplitude --decoder joint --ebn0 9:10.5:0.25",
        (*experiment_options.SWEEP_OPTIONS, Varying),
        _saved_and_shown("ber_sweep"),
        most_used=_OF_A_SWEEP,
    ),
    Command(
        "rate",
        "Measure information rates, and the least Eb/N0 for each code rate",
        "twrc rate --order 8 --csi amplitude",
        experiment_options.RATE_OPTIONS,
        _saved_and_shown("information_rates"),
        most_used="esn0 code_rate symbols order channel csi unaligned demapper out",
    ),
    Command(
        "exit",
        "Draw an EXIT chart and predict the threshold",
        "twrc exit --order 8 --k 5114",
        experiment_options.EXIT_OPTIONS,
        _saved_and_shown("exit_chart"),
        most_used=f"ebn0 frames {_OF_A_LINK} out",
    ),
    Command(
        "design",
        "Find an LDPC code that fits a link's EXIT curve",
        "twrc design --csi amplitude --decoder separate --k 9830 --n 16384",
        experiment_options.DESIGN_OPTIONS,
        _saved_and_shown("design_code"),
        most_used=f"{_OF_A_LINK} max_degree out",
    ),
    Command(
        "exchange",
        "Simulate the whole two-way link beside three- and four-slot schemes",
        "twrc exchange --csi amplitude --decoder joint --ebn0 5:11:0.5",
        (*experiment_options.EXCHANGE_OPTIONS, Varying),
        _saved_and_shown("exchange_sweep"),
        most_used=_OF_A_SWEEP,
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
        "Overlay the curves of stored sweeps, or tabulate the Eb/N0 that they need",
        "twrc plot runs/ber-* --out comparison.pdf",
        (Overlay, experiment_options.Targets),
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
        f"learn steps ebn0_range validate_ebn0 baselines data {_OF_A_LINK} module vary out",
    ),
    Command(
        "decode",
        "Decode a recording (SigMF, raw, WAV), or arrays from NumPy or Matlab",
        "twrc decode frames.mat --order 4 --out decoded.npz",
        (*DECODE_OPTIONS, Execution),
        lambda options, file: twrc_torch.decode_file(file, verbose=True, **options),
        {"metavar": "FILE", "help": "what the file states takes the place of the defaults below"},
        f"{_OF_A_RECORDING} csi demapper plot",
    ),
    Command(
        "generate",
        "Write frames with their bits, gains and configuration, in the same formats",
        "twrc generate --frames 100 --ebn0 14 --out capture.sigmf-meta",
        (*GENERATE_OPTIONS, Execution),
        lambda options: twrc_torch.generate_file(verbose=True, **options),
        most_used=f"frames ebn0 channel {_OF_A_RECORDING}",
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
