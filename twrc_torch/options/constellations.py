"""The constellation that options name."""

import copy
import hashlib
from collections.abc import Mapping
from typing import Any

import torch

from twrc_torch._continuous import is_tracked
from twrc_torch._parts import name_of
from twrc_torch._randomness import Draws
from twrc_torch.evaluation.torch_state import stock_defaults
from twrc_torch.modulation.constellation import Constellation
from twrc_torch.modulation.named_points import FORMULAS
from twrc_torch.options.fields import parse_option, picked
from twrc_torch.options.scenario import Framing, Modulation, Topology
from twrc_torch.parts.traits import is_trusted


def constellation_of(given: object, order: int | None) -> Constellation | None:
    """For the option's value. None stands for the name fsk."""
    if isinstance(given, str):
        with stock_defaults():
            return None if given == "fsk" else Constellation.named(given, order)
    if not isinstance(given, Constellation):
        raise ValueError(
            f"constellation must be a name, a file or a Constellation, got {name_of(given)}"
        )
    if order not in (None, given.order):
        raise ValueError(f"the constellation has order {given.order}, got {order}; leave it out")
    given.check_points()
    is_needlessly_wide = given.table.dtype == torch.float64 and not is_tracked(given.table)
    return copy.deepcopy(given).float() if is_needlessly_wide and is_trusted(given) else given


def with_sizes_of_constellation(values: Mapping[str, Any]) -> dict[str, Any]:
    """A constellation fixes the order. A trained one also has a default code rate and decoder.

    `chirp` has a default decoder too, since the XOR decoder gains nothing from it.
    """
    order = values.get("order") and parse_option(Framing, "order", values["order"])
    constellation = constellation_of(picked(values, Modulation).constellation, order)
    if constellation is None:
        return dict(values)
    framing, suits = picked(values, Framing), constellation.suits
    defaults: dict[str, Any] = {}
    if suits and not framing.uncoded:
        if framing.code in ("turbo", "ira") and not framing.is_punctured:
            defaults["n"] = round(framing.k * suits["n"] / suits["k"])
        if picked(values, Topology).terminals == 2:
            defaults["decoder"] = suits["decoder"]
    elif not framing.uncoded and name_by_points(constellation) == "chirp":
        defaults = {"decoder": "separate"} if picked(values, Topology).terminals == 2 else {}
    defaults = {name: x for name, x in defaults.items() if values.get(name) is None}
    return {**values, **defaults, "order": constellation.order}


def name_by_points(constellation: Constellation | None) -> str:
    """So that a name, a file and an object make the same run."""
    if constellation is None or constellation.is_fsk:
        return "fsk"
    for name in FORMULAS:
        with stock_defaults():
            if have_same_points(constellation, Constellation.named(name, constellation.order)):
                return name
    table = constellation.table.detach().cpu()
    content = table.resolve_conj().contiguous().view(torch.uint8).numpy().tobytes()
    digest = hashlib.sha256(content + bytes([constellation.equal_energy])).hexdigest()[:16]
    return f"{constellation.order}x{constellation.dimensions}-{digest}"


def have_same_points(first: Constellation | None, second: Constellation | None) -> bool:
    if first is None or second is None or first.points.shape != second.points.shape:
        return False
    return bool((first.points.cpu() - second.points.cpu()).abs().max() < 1e-6)


def sketch_of(constellation: Constellation | None) -> list[float]:
    """A few numbers by which a model knows the points that it was trained for, up to rounding."""
    if constellation is None or constellation.is_fsk:
        return []
    parts = torch.view_as_real(constellation.points.detach().cpu()).flatten().double()
    directions = Draws("sketch", range(3), backend="torch").uniform("directions", len(parts))
    return ((directions.double() - 0.5) @ parts).tolist()
