"""A run's folder: one configuration, one process at a time, and no half-written files."""

import contextlib
import csv
import hashlib
import importlib.metadata
import io
import json
import platform
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import torch

from twrc_torch._files import decode_text, replacing

FORMAT_VERSION = 1
_LOCK = ".lock"


def write_text(path: Path, content: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(content, encoding="utf-8", newline="")


def write_json(path: Path, content: Mapping[str, Any], indent: int | None = 2) -> None:
    write_text(
        path, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=indent) + "\n"
    )


def read_json(path: Path, *required: str) -> dict[str, Any]:
    try:
        content = json.loads(decode_text(path.read_bytes()))
        version = content["format_version"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or was not written by twrc") from None
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version!r}, and this twrc-torch reads {FORMAT_VERSION}"
        )
    if missing := [key for key in required if key not in content]:
        raise ValueError(f"{path} is damaged: it lacks {missing[0]!r}")
    return content


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    rows, content = list(rows), io.StringIO()
    writer = csv.DictWriter(content, list(rows[0]) if rows else [], lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, content.getvalue())


def versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in ("twrc-torch", "numpy", "scipy")}
    return {**packages, "torch": str(torch.__version__), "python": platform.python_version()}


def folder_for(
    command: str, title: str, identity: Mapping[str, Any], out: str | None, save: bool
) -> Path | None:
    """`out`, or with `save` a folder that the same configuration always gets, and so resumes."""
    if out is not None or not save:
        return None if out is None else Path(out).expanduser()
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:8]
    words = re.sub(r"[^a-z0-9.]+", "-", title.lower().replace("=", "")).strip("-")[:70]
    return Path("runs") / f"{command}-{words}-{digest}"


@contextlib.contextmanager
def claimed(
    folder: Path, command: str, identity: Mapping[str, Any], details: Mapping[str, Any]
) -> Iterator[None]:
    """Locks the folder for a run, and writes config.json.

    `identity` is what decides the results: the folder must be new or have the same. `details`, such
    as the error target, may change from one call to the next.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"out must be a folder, but {folder} is a file")
    identity = json.loads(json.dumps(identity))
    _earlier_versions(folder, command, identity)  # refuse before leaving a lock file behind
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"another process is using {folder}; wait, or choose another --out"
        ) from None
    try:
        used = _earlier_versions(folder, command, identity)
        used += [versions()] * (versions() not in used)
        config = {"command": command, "identity": identity, **details, "versions": used}
        write_json(folder / "config.json", config)
        yield
    finally:
        lock.release()


def _earlier_versions(folder: Path, command: str, identity: dict[str, Any]) -> list[dict[str, str]]:
    if not (folder / "config.json").exists():
        if folder.exists() and any(not entry.name.startswith(".") for entry in folder.iterdir()):
            raise ValueError(f"{folder} is not empty and is not a run; choose another --out")
        return []
    config = read_json(folder / "config.json", "command", "identity", "versions")
    stored, wanted = (
        {"command": config["command"], **config["identity"]},
        {"command": command, **identity},
    )
    names = ["command"] if config["command"] != command else stored | wanted
    differences = [
        f"{name} is {stored.get(name)} there, {wanted.get(name)} here"
        for name in names
        if stored.get(name) != wanted.get(name)
    ]
    if differences:
        raise ValueError(
            f"{folder} holds a run with another configuration ({'; '.join(differences)}); "
            "choose another --out"
        )
    return config["versions"]
