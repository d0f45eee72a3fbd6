"""The LDPC code that options name."""

import copy
import functools
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from twrc_torch._allowed import CODES
from twrc_torch._ranges import from_ranges
from twrc_torch.coding.designs import DESIGNS
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.coding.matrix_files import UNSENT_BITS
from twrc_torch.coding.parity_checks import digest_of
from twrc_torch.evaluation.torch_state import stock_defaults
from twrc_torch.modulation.pair import transmitters_in
from twrc_torch.options.fields import picked, refuse_unknown
from twrc_torch.options.scenario import Framing
from twrc_torch.parts.traits import is_trusted

CODE_OPTIONS = ("code", "degrees", "code_seed", "message_positions", "puncture", "puncture_mask")


def with_sizes_of_code(values: Mapping[str, Any]) -> dict[str, Any]:
    """A file fixes k and n. A design has its own, and keeps its rate if only one is given."""
    framing, values = (
        picked(values, Framing),
        {x: y for x, y in values.items() if x != "n" or y is not None},
    )
    if framing.code in ("turbo", "ira"):
        return values
    if design := DESIGNS.get(framing.code):
        n = framing.n if "n" in values else None
        k = framing.k if "k" in values else round((n or design.n) * design.k / design.n)
        return values | {"k": k, "n": n or round(k * design.n / design.k)}
    return with_sizes_of(code_of(framing), f"the code {framing.code}", values)


def with_sizes_of(code: Any, name: str, values: Mapping[str, Any]) -> dict[str, Any]:
    sizes, framing = {"k": code.k, "n": code.length}, picked(values, Framing)
    for size, own in sizes.items():
        if values.get(size) is not None and getattr(framing, size) != own:
            advice = ", and give --puncture to send fewer bits" if size == "n" else ""
            raise ValueError(f"{name} has {size} {own}, got {values[size]}; leave it out{advice}")
    return {**values, **sizes}


def code_of(framing: Framing) -> LDPCCode:
    """A copy of its own for each caller, who may move it to a device."""
    assert framing.n is not None
    if design := DESIGNS.get(framing.code):
        code = _constructed(framing.k, framing.n, tuple(design.degrees.items()), design.seed)
    elif framing.code == "ira":
        pairs = [item.split(":") for item in framing.degrees.split(",")] if framing.degrees else []
        degrees = tuple((int(degree), float(share)) for degree, share in pairs)
        code = _constructed(framing.k, framing.n, degrees, framing.code_seed or 0)
    else:
        path = Path(framing.code).expanduser()
        if not path.exists() and not path.suffix:
            refuse_unknown([framing.code], [*CODES, "FILE"], "code")
        status = path.stat()
        version = status.st_ino, status.st_ctime_ns, status.st_size
        code = _from_file(path, version, framing.message_positions, framing.is_punctured)
        return copy.deepcopy(code)
    return with_message_at(copy.deepcopy(code), framing.message_positions)


def with_message_at(code: LDPCCode, positions: str | None) -> LDPCCode:
    """The same code, with its message where the option `message_positions` says."""
    if positions is None:
        return code
    with stock_defaults():
        return LDPCCode(code.parity_check_matrix, message_positions=_indices(positions))


def _indices(positions: str | None) -> str | list[int] | None:
    return from_ranges(positions) if positions and positions[0].isdigit() else positions


@functools.lru_cache(4)
def _constructed(k: int, n: int, degrees: tuple[tuple[int, float], ...], seed: int) -> LDPCCode:
    with stock_defaults():
        return LDPCCode.repeat_accumulate(k, n, dict(degrees) or None, seed)


@functools.lru_cache(4)
def _from_file(
    path: Path, version: tuple[int, ...], message_positions: str | None, is_punctured: bool
) -> LDPCCode:
    with stock_defaults(), warnings.catch_warnings():
        if is_punctured:
            warnings.filterwarnings("ignore", f".*{UNSENT_BITS}")
        return LDPCCode.from_file(path, message_positions=_indices(message_positions))


def name_by_content(transmitter: Any) -> str | None:
    """For stock LDPC codes, so that a name, a file and an object make the same run."""
    codes = [getattr(sender, "encoder", None) for sender in transmitters_in(transmitter)]
    digests = [
        digest_of(
            code.parity_check_matrix,
            code.message_positions.tolist() if code.has_chosen_positions else [],
        )
        for code in codes
        if isinstance(code, LDPCCode) and is_trusted(code)
    ]
    return "-".join(["ldpc", *dict.fromkeys(digests)]) if digests else None
