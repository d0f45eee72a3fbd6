"""The options that a file states. In a saved workspace, some variables only share their names."""

import itertools
import math
from collections.abc import Callable, Collection
from typing import Any

from twrc_torch._allowed import MAX_PREAMBLE
from twrc_torch.formats.array_writer import FORMAT_VERSION
from twrc_torch.options.fields import names_in, parse_option
from twrc_torch.options.scenario import Framing, Modulation, Topology, brief
from twrc_torch.signals.contents import Contents, Place, is_ours
from twrc_torch.signals.options import Layout, Sampling

OF_THE_LINK = ("terminals", "order", "k", "n", "uncoded", "interleaver_seed", "signature")
OF_RECORDINGS = ("sample_rate", *names_in(Layout))
_SIZES = ("order", "k", "n")
# A flag for one of these takes the place of what the file states for all of them.
_SYNONYMS = (
    {"samples_per_symbol", "symbol_rate"},
    {"carrier", "carrier_hz"},
    {"tone_spacing", "tone_spacing_hz"},
    {"preamble", "own_preambles", "preamble_tones", "second_preamble_tones"},
)

Choice = tuple[Place, Any]


def settle(
    contents: Contents,
    metadata: dict[str, Any],
    flags: dict[str, Any],
    names: Collection[str],
    fits: Callable[[dict[str, Any]], bool],
) -> dict[str, Any]:
    """Flags, else a recording's metadata, else variables; of those, sizes that `fits` accepts."""
    for version in (metadata.get("format_version"), contents.read("format_version")):
        if version is not None and version != FORMAT_VERSION:
            raise ValueError(
                f"the file has format version {version}; this release reads {FORMAT_VERSION}"
            )
    settings = {name: flags[name] for name in (*names_in(Framing), *names) if name in flags}
    settings |= {x: metadata[x] for x in _left_open(names, settings) if x in metadata}
    choices = {name: _choices(contents, name) for name in _left_open(names, settings)}
    chosen = {name: found[0] for name, found in choices.items() if found}
    others = {name: choice for name, choice in chosen.items() if name not in _SIZES}
    for sizes in _combinations({x: choices[x] for x in _SIZES if x in chosen}):
        if fits(settings | _values(others | sizes)):
            chosen = others | sizes
            break
    for name, found in choices.items():
        for place, value in found:
            if name in chosen and chosen[name][0] is place:
                if not is_ours(place.file):
                    contents.taken[place.name] = f"{place.name}={_shown(value)}"
            elif name not in chosen:
                contents.pass_over(place, f"{name} {_shown(value)} does not fit the signal")
            elif value != chosen[name][1] and place.file is chosen[name][0].file:
                taken = f"{chosen[name][0].name}={_shown(chosen[name][1])}"
                contents.pass_over(place, f"it is {_shown(value)}, and {taken} was taken as {name}")
    return settings | _values(chosen)


def with_flags(flags: dict[str, Any], overriding: dict[str, Any]) -> dict[str, Any]:
    return {name: flags[name] for name in _left_open(flags, overriding)} | overriding


def _left_open(names: Collection[str], given: Collection[str]) -> list[str]:
    closed = set(given).union(*(group for group in _SYNONYMS if group & set(given)))
    return [name for name in names if name not in closed]


def _values(chosen: dict[str, Choice]) -> dict[str, Any]:
    return {name: value for name, (_, value) in chosen.items()}


def _shown(value: Any) -> str:
    return f"{len(value)} tones" if isinstance(value, tuple) else brief(value)


def _choices(contents: Contents, name: str) -> list[Choice]:
    group = next(
        x for x in (Topology, Framing, Modulation, Sampling, Layout) if name in names_in(x)
    )
    choices = []
    for place in contents.candidates(name):
        try:
            if math.prod(place.shape) > (MAX_PREAMBLE if name.endswith("tones") else 1):
                raise ValueError(f"{name} cannot have shape {place.shape}")
            value = place.read().squeeze().tolist()
            choices.append(
                (place, parse_option(group, name, int(value) if value in (0, 1) else value))
            )
        except (ValueError, TypeError) as error:
            if is_ours(place.file):
                raise ValueError(f"{place}: {error}") from None
            contents.pass_over(place, str(error))
    return choices


def _combinations(choices: dict[str, list[Choice]]) -> list[dict[str, Choice]]:
    """Those that leave out the fewest variables come first. What we wrote is never left out."""
    options = [found if is_ours(found[0][0].file) else [*found, None] for found in choices.values()]
    combinations = [
        {name: choice for name, choice in zip(choices, picked, strict=True) if choice}
        for picked in itertools.product(*options)
    ]
    return sorted(combinations, key=len, reverse=True)
