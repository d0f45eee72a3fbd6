"""A run's folder: one configuration, one process at a time, and its JSON and CSV files."""

import contextlib
import csv
import hashlib
import io
import itertools
import json
import platform
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy
import scipy
import torch

from twrc_torch import __version__
from twrc_torch._allowed import Row
from twrc_torch.storage.files import (
    FORMAT_VERSION,
    PARTIAL,
    check_format,
    decode_text,
    locked,
    newer_than,
    read_text,
    readable,
    replacing,
)
from twrc_torch.storage.released import CORRECTIONS

METRICS, FINAL = "metrics.csv", "final.json"
NEEDED = "advantage/EbN0_dB_for_FER_0.1"  # a tag among the metrics
_CONFIG, _LOCK = "config.json", ".lock"
_MOST_BYTES, _MOST_CALLS = 2**30, 20


def write_text(path: Path, content: str) -> None:
    """Writes UTF-8, so that the file is never seen half written."""
    with replacing(path, is_for_viewing=path.suffix == ".csv") as temporary:
        # A name that is not UTF-8 is spelled out, so that the file stays text.
        temporary.write_bytes(readable(content).encode())


def write_json(path: Path, content: Mapping[str, Any], indent: int | None = 2) -> None:
    """Writes the content together with its format version."""
    versioned = {"format_version": FORMAT_VERSION, **content}
    write_text(path, json.dumps(versioned, indent=indent) + "\n")


def read_json(path: Path, *required: str) -> dict[str, Any]:
    """Reads what `write_json` wrote, which must have the `required` keys."""
    try:
        content = json.loads(decode_text(path.read_bytes()))
        version = content["format_version"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or was not written by twrc") from None
    check_format(path, version)
    if missing := [key for key in required if key not in content]:
        raise ValueError(f"{path} is damaged: it lacks {missing[0]!r}")
    return content


def read_points(path: Path) -> dict[float, Any]:
    """A file's entry for each point in dB; none if there is no file."""
    if not path.exists():
        return {}
    points = read_json(path, "points")["points"]
    try:
        return {float(point): entry for point, entry in points.items()}
    except (ValueError, AttributeError):
        raise ValueError(f"{path} is damaged") from None


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Writes a table whose columns are the keys of the first row."""
    rows, content = list(rows), io.StringIO()
    writer = csv.DictWriter(content, list(rows[0]) if rows else [], lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _as_text(x) for name, x in row.items()} for row in rows)
    write_text(path, content.getvalue())


def _as_text(cell: Any) -> Any:
    """Quotes a user's text that looks like a formula, which a spreadsheet would run."""
    if not isinstance(cell, str) or re.fullmatch(r"[-\d.,;± ]*", cell):
        return cell
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def unquoted(cell: str) -> str:
    """A user's text as it was before `write_csv` quoted it."""
    return cell[1:] if _as_text(cell[1:]) == cell != cell[1:] else cell


def versions() -> dict[str, str]:
    """The versions of this package, its libraries and Python."""
    libraries = {x.__name__: str(x.__version__) for x in (numpy, scipy, torch)}
    return {"twrc-torch": __version__, **libraries, "python": platform.python_version()}


class Claim(NamedTuple):
    """The run that a folder must hold, unless it is new.

    Attributes:
        identity: the options that decide the results.
        objection: says why a folder with that identity still holds another run, if it does.
        upgrade: puts a stored identity in today's terms.
        details: what else config.json gets. It may change from one call to the next.
    """

    command: str
    title: str
    identity: Mapping[str, Any]
    objection: Callable[[Path], str | None] = lambda _: None
    upgrade: Callable[[dict[str, Any]], dict[str, Any]] = lambda identity: identity
    details: Mapping[str, Any] = {}


def folder_for(claim: Claim, out: str | None) -> Path:
    """`out`; or the folder under runs/ that holds this run; or a new one there."""
    if out is not None:
        return Path(out).expanduser()
    digest = hashlib.sha256(json.dumps(claim.identity, sort_keys=True).encode()).hexdigest()[:8]
    words = re.sub(r"[^a-z0-9.]+", "-", claim.title.lower().replace("=", "")).strip("-")[:70]
    stem = f"{claim.command}-{words}"
    usual = Path("runs") / f"{stem}-{digest}"
    # Versions of one part share the options, and an earlier release may have hashed others.
    for folder in sorted(usual.parent.glob(f"{stem}-*"), key=lambda f: (f != usual, f)):
        if re.fullmatch(r"-[0-9a-f]{8}(-\d+)?", folder.name.removeprefix(stem)):
            related = folder.name.startswith(usual.name)
            if (related or _has_identity(folder, claim)) and not _objection(folder, claim):
                return folder
    numbered = (usual.with_name(f"{usual.name}-{number}") for number in itertools.count(2))
    return next(folder for folder in itertools.chain([usual], numbered) if not folder.exists())


@contextlib.contextmanager
def claimed(folder: Path, claim: Claim, call: str) -> Iterator[None]:
    """Locks the folder for a run, and writes config.json, which lists the `call` that began it."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"out must be a folder, but {folder} is a file")
    _earlier_versions(folder, claim)  # refuse before leaving a lock file behind
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder / _LOCK, folder):
        used = _earlier_versions(folder, claim)
        if objection := _objection(folder, claim):
            raise _another_run(folder, objection)
        if versions() not in used:
            used.append(versions())
        for abandoned in filter(Path.is_file, folder.glob(f"{PARTIAL}*")):
            abandoned.unlink()
        config = {"command": claim.command, "identity": claim.identity, **claim.details}
        calls = [x for x in config_in(folder).get("calls", []) if x != call][-_MOST_CALLS:] + [call]
        write_json(folder / _CONFIG, config | {"calls": calls, "versions": used})
        yield


def config_in(folder: Path, *required: str) -> dict[str, Any]:
    """The folder's config.json, which must have the `required` keys; {} if there is none."""
    return read_json(folder / _CONFIG, *required) if (folder / _CONFIG).exists() else {}


def is_released(folder: Path) -> bool:
    """Whether the folder holds a run that version 0.1.0 began."""
    used = config_in(folder, "versions").get("versions", [])
    return any(x.get("twrc-torch") == "0.1.0" for x in used[:1])


def _objection(folder: Path, claim: Claim) -> str | None:
    """Why the folder holds another run despite its identity, if it does."""
    return claim.objection(folder) if (folder / _CONFIG).exists() else None


def _has_identity(folder: Path, claim: Claim) -> bool:
    try:
        return bool(_earlier_versions(folder, claim))
    except (ValueError, OSError):
        return False


def _another_run(folder: Path, reason: str) -> ValueError:
    return ValueError(
        f"{folder} holds a run with another configuration ({reason}); choose another --out"
    )


def _earlier_versions(folder: Path, claim: Claim) -> list[dict[str, str]]:
    """The `versions` that have worked on this run. Refuses a folder that holds anything else."""
    if not (config := config_in(folder, "command", "identity", "versions")):
        if folder.exists() and any(not entry.name.startswith(".") for entry in folder.iterdir()):
            raise ValueError(f"{folder} is not empty and is not a run; choose another --out")
        return []
    stored = {"command": config["command"], **claim.upgrade(config["identity"])}
    wanted = {"command": claim.command, **json.loads(json.dumps(claim.identity))}
    names = ["command"] if config["command"] != claim.command else stored | wanted
    differing = [name for name in names if stored.get(name) != wanted.get(name)]
    reasons = [
        f"{name} is {stored.get(name, 'not set')} there, {wanted.get(name, 'not set')} here"
        for name in differing
        if name not in CORRECTIONS
    ]
    if differing:
        raise _another_run(folder, "; ".join(reasons[:4]) or CORRECTIONS[differing[0]])
    return config["versions"]


def read_metrics(run: str | Path, receiver: str | None = "learned") -> list[Row]:
    """Reads what the validations of a training run measured, while it runs or afterwards.

    Args:
        run: the run's folder.
        receiver: "learned", a baseline such as "analytic", or None for all.

    Returns:
        A dict for each validation, in order, with `step`, `receiver` and TensorBoard's tags as its
        keys. It keeps the infinite values that TensorBoard leaves out.

    >>> import tempfile
    >>> from twrc_torch import read_metrics, train
    >>> run = tempfile.mkdtemp()
    >>> _ = train(k=40, iterations=1, hidden=8, steps=2, validate_frames=4, out=run)
    >>> [(row["step"], row["val/loss"] > 0) for row in read_metrics(run)]
    [(0, True), (2, True)]
    """
    file = Path(run).expanduser() / METRICS
    copies = filter(Path.is_file, (file, newer_than(file)))
    file = max(copies, key=lambda x: x.stat().st_mtime_ns, default=file)
    if not file.is_file():
        raise ValueError(f"{run} has no {METRICS}; giving its `train` command again writes one")
    try:
        table = csv.DictReader(io.StringIO(read_text(file, _MOST_BYTES)))
        rows = [_parsed_row(cells) for cells in table]
    except (ValueError, KeyError, TypeError, csv.Error):
        raise ValueError(f"{file} is damaged; remove it, and give the command again") from None
    known = list(dict.fromkeys(row["receiver"] for row in rows))
    if receiver not in (None, *known):
        raise ValueError(f"receiver must be None or one of {', '.join(known)}; got {receiver!r}")
    return [row for row in rows if receiver in (None, row["receiver"])]


def _parsed_row(cells: dict[str, str]) -> Row:
    names = {"step": int(cells.pop("step")), "receiver": unquoted(cells.pop("receiver"))}
    return names | {tag: float(x) for tag, x in cells.items() if x}


def add_metrics(folder: Path, step: int, measured: Mapping[str, Mapping[str, float]]) -> None:
    """Adds a validation's values, by receiver and tag, replacing rows that an interruption left."""
    rows = read_metrics(folder, None) if step and (folder / METRICS).exists() else []
    rows = [row for row in rows if row["step"] < step]
    rows += [{"step": step, "receiver": name, **row} for name, row in measured.items()]
    columns = dict.fromkeys(tag for row in rows for tag in row)
    write_csv(folder / METRICS, (columns | dict(row) for row in rows))
