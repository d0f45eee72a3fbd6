"""The option `vary`: the values of each varied option, and their combinations."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from twrc_torch.options.fields import NotAllowed, Options, items_of, option, refuse_unknown

Axes = Mapping[str, Iterable[object] | Mapping[str, object]] | Sequence[str] | str
MAX_COMBINATIONS = 256
_DEFAULT = ("default", "null", "analytic")


class Named(NamedTuple):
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
        return tuple(Named(str(name), *_values([x])) for name, x in given.items())
    if isinstance(given, str):
        given = [text for text in given.split(";" if ";" in given else ",") if text.strip()]
    values = [x.strip() if isinstance(x, str) else x for x in items_of(given)]
    return tuple(None if isinstance(x, str) and x.lower() in _DEFAULT else x for x in values)


class Combination(NamedTuple):
    """One value of each varied option, `chosen` from its `axes`."""

    axes: Mapping[str, tuple[Any, ...]]
    chosen: dict[str, Any]

    @property
    def values(self) -> dict[str, Any]:
        """Without their names. None stands for an option that is left out."""
        return {name: x.value if isinstance(x, Named) else x for name, x in self.chosen.items()}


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
        return [
            Combination(axes, dict(zip(axes, x, strict=True)))
            for x in itertools.product(*axes.values())
        ]
