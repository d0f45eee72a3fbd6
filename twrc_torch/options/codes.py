"""The LDPC code that options name."""

import copy
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from twrc_torch._allowed import CODES
from twrc_torch._parts import is_stock
from twrc_torch.coding.designs import DESIGNS
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.coding.parity_checks import digest_of
from twrc_torch.evaluation.torch_state import stock_defaults
from twrc_torch.modulation.pair import members_of
from twrc_torch.options.fields import picked, refuse_unknown
from twrc_torch.options.scenario import Framing

CODE_OPTIONS = ("code", "degrees", "code_seed")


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
            raise ValueError(f"{name} has {size} {own}, got {values[size]}; leave it out")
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
            refuse_unknown([framing.code], [*CODES, "FILE.alist"], "code")
        status = path.stat()
        code = _from_file(path, (status.st_ino, status.st_ctime_ns, status.st_size))
    return copy.deepcopy(code)


@functools.lru_cache(4)
def _constructed(k: int, n: int, degrees: tuple[tuple[int, float], ...], seed: int) -> LDPCCode:
    with stock_defaults():
        return LDPCCode.repeat_accumulate(k, n, dict(degrees) or None, seed)


@functools.lru_cache(4)
def _from_file(path: Path, version: tuple[int, ...]) -> LDPCCode:
    with stock_defaults():
        return LDPCCode.from_alist(path)


def name_by_content(transmitter: Any) -> str | None:
    """For stock LDPC codes, so that a name, a file and an object make the same run."""
    codes = [getattr(member, "encoder", None) for member in members_of(transmitter)]
    digests = [
        digest_of(code.parity_check_matrix)
        for code in codes
        if isinstance(code, LDPCCode) and is_stock(code)
    ]
    return "-".join(["ldpc", *dict.fromkeys(digests)]) if digests else None
