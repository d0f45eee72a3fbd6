"""Options declared once, as dataclass fields, for Python calls, YAML files and the command line.

Every option accepts its natural Python value or the text that a user would type.

tools/write_keywords.py writes the same for editors and type checkers, into keywords.py.
"""

import contextlib
import dataclasses
import difflib
import functools
import inspect
import numbers
import os
import re
import reprlib
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from contextvars import ContextVar
from decimal import Decimal, InvalidOperation
from typing import Any, TypeVar, cast

from twrc_torch._activity import heartbeat, holding
from twrc_torch._allowed import OWN, RULED_BY_PARTS, brief, check_rules, warn

MAX_POINTS, _MAX_REPEATS, _MAX_LISTED, _LONGEST_RECORDED = 1000, 100_000, 16, 2000
# By the type that an option has once it is parsed, what a caller may give.
_USUAL_TYPES = {"tuple": "Numbers", "bool": "bool | str", "int|float": "float | str"}
_BRIEF = reprlib.Repr()
_BRIEF.maxlevel, _BRIEF.maxstring, _BRIEF.maxother = 2, 100, 100
current_call = ContextVar("current_call", default="")  # the command line, or the outermost call
Parser = Callable[[Any], Any]
Group = TypeVar("Group", bound="Options")
_Function = TypeVar("_Function", bound=Callable)


class NotAllowed(ValueError):
    """Raised by a parser, with a description of what it accepts."""


def option(
    default: object,
    parser: Parser,
    help: str,
    metavar: str | None = None,
    repeats: bool = False,
    alone: bool = False,
    also: str = "",
) -> Any:
    """A field of an `Options` class. If the default is None, the option may be left out.

    With `repeats`, its flag may be given several times, and the parser gets the list. With
    `alone`, its flag may have no value, and the parser gets True. `also` is a further type that
    it takes in Python. That and the `metavar` default to the parser's own; see `written_as`.
    """
    metadata = {"parser": parser, "help": help, "repeats": repeats, "alone": alone}
    metadata["metavar"] = metavar or getattr(parser, "metavar", None)
    metadata["also"] = also or getattr(parser, "also", "")
    return dataclasses.field(default=default, metadata=metadata)


def written_as(metavar: str, also: str = "") -> Callable[[Parser], Parser]:
    """Notes on a parser how `--help` shows its value, and any further type that it takes."""

    def decorate(parser: Parser) -> Parser:
        vars(parser).update(metavar=metavar, also=also)
        return parser

    return decorate


def redefault(group: type["Options"], name: str, default: object) -> Any:
    """An inherited option with another default."""
    return dataclasses.field(default=default, metadata=group.__dataclass_fields__[name].metadata)


@dataclasses.dataclass(frozen=True)
class Options:
    """A group of options, which parses them when it is made, and checks them against the rules.

    The docstring of a subclass is its heading in `--help`.
    """

    def __post_init__(self) -> None:
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        for name, default in defaults.items():
            if (value := getattr(self, name)) is not None or default is not None:
                object.__setattr__(self, name, parse_option(type(self), name, value))
        for name, value in self.implied().items():
            object.__setattr__(self, name, value)
        check_rules({x: y for x, y in vars(self).items() if x not in RULED_BY_PARTS}, defaults)

    def implied(self) -> dict[str, Any]:
        """Returns the values that follow from the other options."""
        return {}

    def changed(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        defaults = type(self)()
        return {name: value for name, value in vars(self).items() if value != vars(defaults)[name]}


def parse_option(group: type[Options], name: str, value: object) -> Any:
    """Returns the value as that option of the group holds it, or raises a ValueError."""
    try:
        return group.__dataclass_fields__[name].metadata["parser"](value)
    except NotAllowed as allowed:
        raise ValueError(f"{name} must be {allowed}; got {_BRIEF.repr(value)}") from None


def fields_in(*groups: type[Options]) -> list[dataclasses.Field]:
    return [field for group in groups for field in dataclasses.fields(group)]


def names_in(*groups: type[Options]) -> list[str]:
    return [field.name for field in fields_in(*groups)]


def help_of(field: dataclasses.Field) -> str:
    """Returns the option's help text, with its default."""
    items = field.default if isinstance(field.default, tuple) else [field.default]
    default = "" if field.default is None else f" (default: {','.join(map(brief, items))})"
    return field.metadata["help"] + default


def type_of(field: dataclasses.Field) -> str:
    """What a caller may give, as an annotation. A count may be a float, such as 1e6."""
    usual = (x for kind, x in _USUAL_TYPES.items() if re.search(rf"\b({kind})\b", str(field.type)))
    path = "PathLike[str]" if re.search("FILE$|DIR|MODEL", field.metadata["metavar"] or "") else ""
    optional = "None" if field.default is None else ""
    return " | ".join(filter(None, [next(usual, "str"), path, field.metadata["also"], optional]))


def distribute(values: Mapping[str, Any], *groups: type[Options]) -> list[Any]:
    """Makes one instance of each group from a flat mapping."""
    refuse_unknown(values, names_in(*groups))
    return [picked(values, group) for group in groups]


def picked(values: Mapping[str, Any], group: type[Group]) -> Group:
    """Makes one group from a mapping that may hold the options of other groups too."""
    return group(**{name: values[name] for name in names_in(group) if name in values})


def refuse_unknown(given: Collection[str], known: Collection[str], kind: str = "option") -> None:
    """Raises at the first name that is not known, and suggests a close one."""
    for name in given:
        if name not in known:
            close = _closest(name[:100], known)
            listed = f"allowed: {', '.join(known)}" if len(known) <= _MAX_LISTED else "see --help"
            hint = f"did you mean {close!r}?" if close else listed
            raise ValueError(f"unknown {kind} {_BRIEF.repr(name)}; {hint}")


def _closest(name: str, known: Collection[str]) -> str | None:
    """The known name that it is a slip for, or else the only one that it starts or ends."""

    def bare(text: str) -> str:
        return text.lower().replace("-", "").replace("_", "")

    by_letters, letters = {bare(x): x for x in known}, bare(name)
    close = difflib.get_close_matches(letters, by_letters, n=1, cutoff=0.74)
    close = close or [x for x in by_letters if sorted(x) == sorted(letters)]
    longer = [x for x in by_letters if x.startswith(letters) or x.endswith(letters)]
    if not close and len(longer) == 1 and len(letters) > 2:
        close = longer
    return by_letters[close[0]] if close else None


def _decimal(value: object, allowed: str) -> Decimal:
    """Reads a finite number exactly. `allowed` describes the option, for a refusal."""
    value = plain_value(value)
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise NotAllowed(allowed)
    try:
        parsed = Decimal(str(value).strip().replace("\N{MINUS SIGN}", "-"))
    except InvalidOperation:
        raise NotAllowed(allowed) from None
    if not parsed.is_finite() or abs(parsed.adjusted()) > 300:
        raise NotAllowed(allowed)
    return parsed


def has_thousands_point(text: str) -> bool:
    """Whether it is like 10.000, which is ten in English and ten thousand in German."""
    return bool(re.fullmatch(r"\+?[1-9]\d{0,2}\.\d{3}", text.strip()))


def integer(low: int, high: int) -> Parser:
    """A parser of whole numbers within the bounds, which may be written like 1e6."""

    def parse(value: object) -> int:
        allowed = f"a whole number from {low} to {high}"
        parsed = _decimal(value, allowed)
        if not low <= parsed <= high or parsed != int(parsed):
            raise NotAllowed(allowed)
        if isinstance(value, str) and has_thousands_point(value):
            raise NotAllowed(f"written without a point: {parsed:.0f} or {1000 * parsed:.0f}")
        return int(parsed)

    return written_as("N")(parse)


def number(low: float, high: float) -> Parser:
    """A parser of real numbers within the bounds."""

    def parse(value: object) -> float:
        allowed = f"a number from {low:g} to {high:g}"
        parsed = float(_decimal(value, allowed))
        if not low <= parsed <= high:
            raise NotAllowed(allowed)
        return parsed + 0.0  # no negative zero

    return written_as("X")(parse)


def several(parser: Parser, count: int | None = None) -> Parser:
    """A parser that makes a tuple from a list, or from text with commas."""

    def parse(value: object) -> tuple[Any, ...]:
        items = items_of(value)
        if not 1 <= len(items) <= MAX_POINTS or count not in (None, len(items)):
            raise NotAllowed(f"{count or f'1 to {MAX_POINTS}'} values separated by commas")
        return tuple(parser(item) for item in items)

    return written_as("A,B" if count == 2 else "A,B,…")(parse)


def plain_value(value: Any) -> Any:
    """Arrays and tensors as lists and numbers, with a float32 16.7 as 16.7."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        value = (value.float() if "bfloat" in str(value.dtype) else value).numpy()
    if not hasattr(value, "tolist"):
        return value
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if value.ndim:
        return [plain_value(item) for item in value]
    return float(str(value)) if value.dtype.kind == "f" else value.tolist()


def for_json(value: Any, for_object: Callable[[Any], str] = lambda _: OWN) -> Any:
    """An option's value as a file can hold it. By default an object becomes the word "own"."""
    value = os.fspath(value) if isinstance(value, os.PathLike) else plain_value(value)
    if isinstance(value, Mapping):
        return {str(name): for_json(x, for_object) for name, x in value.items()}
    if isinstance(value, list | tuple | range):
        return [for_json(x, for_object) for x in value]
    return value if isinstance(value, str | int | float | None) else for_object(value)


def import_path_of(part: Any) -> str:
    """Where a function, or else an object's class, is defined, as `module:Name`."""
    defined = part if inspect.isroutine(part) or inspect.isclass(part) else type(part)
    return f"{defined.__module__}:{defined.__qualname__}"


def recording_call(call: str) -> contextlib.AbstractContextManager[None]:
    """Has run folders record this call, unless it is made within another."""
    return holding(current_call, current_call.get() or call)


def _call_of(function: Callable, args: Sequence[Any], kwargs: Mapping[str, Any]) -> str:
    """The call as text, in which an object stands as <module:Name>."""

    def shown(value: Any) -> str:
        value = type(value) if getattr(value, "ndim", 0) > 1 else value  # too large to show
        return repr(for_json(value, lambda part: f"<{import_path_of(part)}>"))[:_LONGEST_RECORDED]

    given = [*map(shown, args), *(f"{name}={shown(x)}" for name, x in kwargs.items())]
    return f"twrc_torch.{function.__name__}({', '.join(given)})"


def items_of(value: Any) -> Sequence[Any]:
    """The items of a list or of text with commas. Any other value is one item."""
    value = plain_value(value)
    if isinstance(value, str):
        return value.split(",")
    return value if isinstance(value, Sequence) else [value]


def pairs_of(value: Any, allowed: str) -> list[tuple[Any, Any]]:
    """The items of a mapping, or of words like `name=value`. `allowed` is for a refusal."""
    if isinstance(value, Mapping):
        return list(value.items())
    words = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(word, str) and "=" in word for word in words):
        raise NotAllowed(allowed)
    return [word.partition("=")[::2] for word in words]


def as_option(word: str) -> str:
    """The name of the option that a word like --Max-Frames stands for."""
    return word.lower().lstrip("-").replace("-", "_")


def choice(choices: Collection[str]) -> Parser:
    """A parser of one of those names, in any case."""

    def parse(value: object) -> str:
        name = str(value).strip().lower()
        if name not in choices:
            raise NotAllowed(f"one of {', '.join(choices)}")
        return name

    vars(parse)["choices"] = choices
    return written_as("|".join(choices))(parse)


def flag(value: object) -> bool:
    """Parses a switch. The command line gives it a --no- form as well."""
    name = str(value).strip().lower()
    if name not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise NotAllowed("true or false")
    return name in ("true", "yes", "on", "1")


def text(value: object) -> str:
    """Parses a name or a path, which may not be empty."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise NotAllowed("a name or a path")
    return os.fspath(value)


def decibel_grid(value: object) -> tuple[float, ...]:
    """`start:stop:step` with the stop included, one value, or a list; sorted, without repeats.

    >>> decibel_grid("-1:0:0.5,3")
    (-1.0, -0.5, 0.0, 3.0)
    """
    allowed = (
        "start:stop:step (start ≤ stop, and the step last, unlike Matlab), one value or a comma "
        f"list, from -100 to 150 dB and with at most {MAX_POINTS} points"
    )
    points, with_repeats = set[float](), 0
    for item in items_of(value):
        written = item.split(":") if isinstance(item, str) else [item]
        parts = [_decimal(part, allowed) for part in written]
        if len(parts) == 3:
            start, stop, step = parts
            if step <= 0 or not 0 <= (stop - start) / step < MAX_POINTS:
                raise NotAllowed(allowed)
            parts = [start + i * step for i in range(int((stop - start) / step) + 1)]
            _warn_of_matlab_order(start, stop, step, len(parts))
        elif len(parts) != 1:
            raise NotAllowed(allowed)
        points.update(round(float(part), 6) + 0.0 for part in parts)
        if len(points) > MAX_POINTS or (with_repeats := with_repeats + len(parts)) > _MAX_REPEATS:
            raise NotAllowed(allowed)
    if not points or min(points) < -100 or max(points) > 150:
        raise NotAllowed(allowed)
    return tuple(sorted(points))


def _warn_of_matlab_order(start: Decimal, stop: Decimal, step: Decimal, points: int) -> None:
    """Warns if the grid is odd as it stands, and longer in Matlab's order, start:step:stop."""
    is_odd = points <= 2 or start + (points - 1) * step != stop
    if is_odd and stop > 0 and (step - start) / stop >= points:
        warn(
            f"{start}:{stop}:{step} is read as start:stop:step, which is {points} "
            f"point{'s' if points > 1 else ''}; for Matlab's meaning write {start}:{step}:{stop}"
        )


def command(doing: str, groups: Sequence[type[Options]]) -> Callable[[_Function], _Function]:
    """Decorates the function behind a command, which `takes` the options of those groups.

    If the function is `verbose` and has long been silent, it says what it is `doing`.
    """

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def decorated(*args: Any, **kwargs: Any) -> Any:
            call = recording_call(_call_of(function, args, kwargs))
            with call, heartbeat(doing, shown=bool(kwargs.get("verbose"))):
                return function(*args, **kwargs)

        return takes(groups)(cast(_Function, decorated))

    return decorate


def takes(groups: Sequence[type[Options]]) -> Callable[[_Function], _Function]:
    """Adds the options of those groups to a function's signature and to its docstring."""

    def decorate(function: _Function) -> _Function:
        declared = inspect.signature(function)
        *named, rest = declared.parameters.values()
        fields = [x for x in fields_in(*groups) if x.name not in declared.parameters]
        shown = declared.replace(parameters=[*named, *map(_parameter, fields), rest])
        lines = map(_docstring_entry, fields)
        function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Keyword Args:", *lines])
        vars(function).update(__signature__=shown, option_groups=groups)
        return function

    return decorate


def _docstring_entry(field: dataclasses.Field) -> str:
    """Describes an option with its choices, which `--help` shows beside the flag."""
    entry = f"{field.name}: {help_of(field)}"
    if choices := getattr(field.metadata["parser"], "choices", ()):
        entry += f". One of {', '.join(choices)}"
    return textwrap.fill(entry, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)


def _parameter(field: dataclasses.Field) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(field.name, kind, default=field.default, annotation=type_of(field))
