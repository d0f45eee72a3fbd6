"""The option `vary`: the values of each varied option, and their combinations."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from twrc_torch._parts import is_code, name_of
from twrc_torch.options.fields import NotAllowed, Options, items_of, option, refuse_unknown

Axes = Mapping[str, Iterable[object] | Mapping[str, object]] | Sequence[str] | str
MAX_COMBINATIONS = 256
_DEFAULT = ("default", "null", "analytic")


class _Named(NamedTuple):
    """A value that tables and legends call by a name of the user's choice."""

    name: str
    value: object


def _axes(value: Any) -> dict[str, tuple[Any, ...]]:
    """From a mapping, from `name=a,b`, or from a list of those. `a,b;c,d` gives two pairs."""
    allowed = "OPTION=A,B,… or a mapping from options to lists of values, with each option once"
    if isinstance(value, Mapping):
        pairs = list(value.items())
    else:
        texts = value if isinstance(value, list | tuple) else [value]
        if not all(isinstance(text, str) and "=" in text for text in texts):
            raise NotAllowed(allowed)
        pairs = [text.split("=", 1) for text in texts]
    axes = {
        str(name).strip().lower().lstrip("-").replace("-", "_"): _values(x) for name, x in pairs
    }
    if not axes or len(axes) < len(pairs) or not all(axes.values()):
        raise NotAllowed(allowed)
    return axes


def _values(given: Any) -> tuple[Any, ...]:
    if isinstance(given, Mapping):
        return tuple(_Named(str(name), *_values([x])) for name, x in given.items())
    if isinstance(given, str):
        given = [text for text in given.split(";" if ";" in given else ",") if text.strip()]
    values = [x.strip() if isinstance(x, str) else x for x in items_of(given)]
    return tuple(None if isinstance(x, str) and x.lower() in _DEFAULT else x for x in values)


class Combination:
    """One value of each varied option. In `values`, None stands for an option that is left out."""

    def __init__(self, axes: Mapping[str, tuple[Any, ...]], chosen: tuple[Any, ...]) -> None:
        self._axes, self._chosen = axes, dict(zip(axes, chosen, strict=True))
        self.values = {k: x.value if isinstance(x, _Named) else x for k, x in self._chosen.items()}

    def key(self, parsed: Mapping[str, object]) -> tuple[object, ...]:
        """The values as `parsed`, or their names. Objects that share a name are numbered."""
        return tuple(self._shown(name, parsed.get(name)) for name in self._chosen)

    def _shown(self, option: str, parsed: object) -> object:
        given = self._chosen[option]
        if isinstance(given, _Named):
            return given.name
        if not _is_object(given):
            is_nested = isinstance(parsed, tuple) and any(isinstance(x, dict) for x in parsed)
            return str(given) if is_nested else parsed
        name = name_of(given)
        namesakes = [id(x) for x in self._axes[option] if _is_object(x) and name_of(x) == name]
        return f"{name} {namesakes.index(id(given)) + 1}" if namesakes[1:] else name


def _is_object(value: object) -> bool:
    """A part, or a thing such as a dataset that prints only as its address."""
    return is_code(value) or type(value).__repr__ is object.__repr__


@dataclass(frozen=True)
class Varying(Options):
    """grid"""

    vary: dict[str, tuple[Any, ...]] | None = option(
        None,
        _axes,
        "a run for each value; repeat it for every combination. `default` leaves the option "
        "out, and semicolons separate values that have commas",
        "OPTION=A,B,…",
        repeats=True,
    )

    def combinations(self, fixed: Collection[str], known: Collection[str]) -> list[Combination]:
        axes = self.vary or {}
        refuse_unknown(axes, known, "option to vary:")
        if both := [name for name in axes if name in fixed]:
            raise ValueError(f"{both[0]} is both given and varied; leave one out")
        if (count := math.prod(map(len, axes.values()))) > MAX_COMBINATIONS:
            raise ValueError(f"vary may make at most {MAX_COMBINATIONS} combinations, got {count}")
        return [Combination(axes, chosen) for chosen in itertools.product(*axes.values())]
