"""Builds a command's flags from its option groups, and merges them with a YAML file."""

import argparse
import dataclasses
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from twrc_torch.link.fields import Options, flag, help_of, names_in, parse_option, refuse_unknown
from twrc_torch.storage.config_file import read_options


@dataclasses.dataclass(frozen=True)
class Command:
    """`run(options, *positional)` gets only the options that the user gave."""

    name: str
    summary: str
    example: str
    groups: Sequence[type[Options]]
    run: Callable[..., Any]
    positional: dict[str, Any] | None = None  # for argparse's add_argument

    def sections(self) -> dict[str, list[dataclasses.Field]]:
        """Its options under their headings. Several groups may share one."""
        sections: dict[str, list[dataclasses.Field]] = {}
        for group in self.groups:
            sections.setdefault(group.__doc__ or "", []).extend(dataclasses.fields(group))
        return sections


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **settings)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see `{self.prog} --help`")


def parse(command: Command, words: Sequence[str]) -> tuple[dict[str, Any], list[Any]]:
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
    return from_file | given, positional


def _check_values(command: Command, values: dict[str, Any]) -> None:
    """So that a bad file is refused at once, and not only after torch has been loaded."""
    with warnings.catch_warnings(action="ignore"):  # the command will give them
        for group in command.groups:
            for name in values.keys() & names_in(group):
                parse_option(group, name, values[name])


def _parser_for(command: Command) -> Parser:
    wanted = f" {command.positional['metavar']}" if command.positional else ""
    parser = Parser(
        prog=f"twrc {command.name}",
        usage=f"%(prog)s{wanted} [options]",
        description=f"{command.summary}.\n\nexample: {command.example}",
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
