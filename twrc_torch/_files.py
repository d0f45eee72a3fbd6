"""Reading text as people save it, and writing files that are never seen half written."""

import codecs
import contextlib
import os
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once it is completely written."""
    temporary = path.with_name(f".partial-{path.name}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def decode_text(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    # A legacy code page is harmless in a comment; the caller refuses it elsewhere.
    return data.decode("utf-8-sig", errors="replace")


def in_any_case(path: Path) -> Path:
    """The path or, if there is no such file, one whose name differs only in letter case."""
    if path.exists() or not path.parent.is_dir():
        return path
    return next((x for x in path.parent.iterdir() if x.name.lower() == path.name.lower()), path)


def shipped_files(installed: str, in_checkout: str, pattern: str) -> dict[str, Path]:
    """By their stems, from a folder of the installed package or of a checkout."""
    package = Path(__file__).resolve().parent
    folder = package / installed if (package / installed).is_dir() else package.parent / in_checkout
    return {file.stem: file for file in sorted(folder.glob(pattern))}
