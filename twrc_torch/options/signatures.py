"""Shows a function's `**options` to `help()`, from the one definition of each option.

tools/write_keywords.py writes the same for editors and type checkers, into keywords.py.
"""

import dataclasses
import functools
import inspect
import textwrap
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

from twrc_torch.options.fields import Options, fields_in, help_of, type_of
from twrc_torch.reporting.heartbeat import heartbeat

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Function = Callable[_Arguments, _Result]


def command(
    doing: str, groups: Sequence[type[Options]]
) -> Callable[[_Function[_Arguments, _Result]], _Function[_Arguments, _Result]]:
    """For the function behind a command. If `verbose` and slow, it says what it is `doing`."""

    def decorate(function: _Function[_Arguments, _Result]) -> _Function[_Arguments, _Result]:
        @functools.wraps(function)
        def decorated(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
            with heartbeat(doing, shown=bool(kwargs.get("verbose"))):
                return function(*args, **kwargs)

        return takes(groups)(decorated)

    return decorate


def takes(groups: Sequence[type[Options]]) -> Callable[[_Result], _Result]:
    """Adds the options of those groups to a function's signature and to its docstring."""

    def decorate(function: _Result) -> _Result:
        assert callable(function)
        signature = inspect.signature(function)
        *named, rest = signature.parameters.values()
        fields = [x for x in fields_in(*groups) if x.name not in signature.parameters]
        shown = signature.replace(parameters=[*named, *map(_parameter, fields), rest])
        lines = map(_entry, fields)
        function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Keyword Args:", *lines])
        vars(function).update(__signature__=shown, option_groups=groups)
        return function

    return decorate


def _entry(field: dataclasses.Field) -> str:
    """In a docstring, which unlike `--help` has no other place for the choices."""
    entry = f"{field.name}: {help_of(field)}"
    if "|" in (choices := getattr(field.metadata["parser"], "metavar", "")):
        entry += f". One of {choices.replace('|', ', ')}"
    return textwrap.fill(entry, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)


def _parameter(field: dataclasses.Field) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(field.name, kind, default=field.default, annotation=type_of(field))
