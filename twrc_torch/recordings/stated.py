"""What a file states of its link. In a saved workspace, some variables only share their names."""

import itertools
import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch

from twrc_torch._allowed import MAX_N, MAX_PREAMBLE
from twrc_torch._checks import check_indices
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.coding.parity_checks import check_size, from_ones
from twrc_torch.link.fields import names_in, parse_option
from twrc_torch.link.options import Framing, Modulation, Topology, brief
from twrc_torch.recordings.contents import Contents, Place, is_ours
from twrc_torch.recordings.file_options import Layout, Sampling
from twrc_torch.storage.array_writer import FORMAT_VERSION
from twrc_torch.storage.point_tables import is_shape_of_points
from twrc_torch.transmit.constellations import Constellation, other_than_fsk
from twrc_torch.transmit.transmitter import transmitters_in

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
POINTS, IS_AWGN = "constellation", "is_awgn"
POSITIONS = ("positions", "second_positions")
_MATRIX, _MESSAGE = ("h_rows", "h_columns", "h_shape"), "h_message"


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


def variables_of(transmitter: Any) -> dict[str, np.ndarray]:
    senders = transmitters_in(transmitter)
    variables = {
        name: x.positions.cpu().numpy() for name, x in zip(POSITIONS, senders, strict=False)
    }
    if isinstance(code := senders[0].encoder, LDPCCode):
        ones = code.parity_check_matrix.tocoo()
        variables |= zip(_MATRIX, (ones.row, ones.col, np.array(ones.shape)), strict=True)
        if code.has_chosen_positions:
            variables[_MESSAGE] = code.message_positions.cpu().numpy()
    return variables


def message_positions_in(contents: Contents) -> dict[str, Any]:
    """As an option, if the file states them."""
    stored = contents.read(_MESSAGE)
    if stored is None:
        return {}
    check_indices(_MESSAGE, torch.from_numpy(stored.real.astype(np.float64).ravel()), MAX_N)
    return {"message_positions": stored.real.ravel().astype(int).tolist()}


def code_in(contents: Contents) -> LDPCCode | None:
    arrays = [contents.read(name) for name in _MATRIX]
    if all(x is None for x in arrays):
        return None
    rows, columns, shape = (np.empty(0) if x is None else x.real.ravel() for x in arrays)
    if len(shape) != 2 or len(rows) != len(columns) or not np.isfinite(shape).all():
        raise ValueError(
            "an LDPC code needs h_rows and h_columns of one length, and h_shape of 2; got "
            f"{len(rows)}, {len(columns)} and {len(shape)} numbers"
        )
    sizes = int(shape[0]), int(shape[1])
    check_size(*sizes)
    for name, places, size in zip(_MATRIX, (rows, columns), sizes, strict=False):
        check_indices(name, torch.from_numpy(places.astype(np.float64)), size)
    return LDPCCode(from_ones(rows.astype(int), columns.astype(int), sizes))


def points_in(contents: Contents) -> Constellation | None:
    """Stored as [2, M, D], with the axes reversed in a .mat file."""

    def in_our_order(place: Place) -> tuple[int, ...]:
        return place.shape[::-1] if place.file.is_matlab else place.shape

    def fits(place: Place) -> bool:
        return len(place.shape) == 3 and is_shape_of_points(in_our_order(place))

    if (place := contents.locate(POINTS, fits)) is None:
        return None
    if not fits(place):
        contents.pass_over(place, f"its shape {in_our_order(place)} is not (2, M, D)")
        return None
    try:
        constellation = Constellation(place.read().T if place.file.is_matlab else place.read())
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
    vars(constellation)["__name__"] = "of the file"  # for the title
    return constellation


def refuse_waveform(constellation: Constellation | None) -> None:
    if other_than_fsk(constellation):
        raise ValueError(
            "a constellation other than FSK has no waveform, since the front end synchronises by "
            "tones; use matched-filter outputs, in an .npz, .npy or .mat file"
        )
