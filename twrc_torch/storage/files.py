"""Finds files, reads text as people save it, and writes files that are never seen half written.

The several files of one output are written in a hidden folder beside their place, and moved out of
it at the end. The file that a reader needs first is the first old one to go and the last new one to
come, so no moment pairs new samples with old bits. If a command is killed while it moves them, the
next one for that output puts the old files back.
"""

import contextlib
import csv
import errno
import functools
import gzip
import hashlib
import json
import os
import re
import secrets
import shutil
import site
import socket
import sys
import sysconfig
import time
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import filelock

from twrc_torch._allowed import warn

FORMAT_VERSION = 1
PARTIAL = ".partial-"  # starts the name of whatever is not yet completely written
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PAUSES = (0.02, 0.1, 0.5, 1.5, 0)  # seconds
_SITE_FOLDERS = {"site-packages", "dist-packages"}
_NEVER_A_USERS = ("twrc_torch", "torch", "numpy", "scipy")  # even when run from their sources
_NO_LOCK_SERVICE = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)


@contextlib.contextmanager
def replacing(path: Path, is_for_viewing: bool = False) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once it is completely written.

    On Windows a file cannot be replaced while another program has it open. A table or a figure
    that `is_for_viewing` then goes to `newer_than(path)`, and any other file is tried for a while.
    """
    temporary = path.with_name(f"{PARTIAL}{secrets.token_hex(4)}{path.suffix}")
    try:
        with writing(path, temporary):
            yield temporary
            flush_to_disk(temporary)
            if is_for_viewing:
                _replace_or_write_beside(path, temporary)
            else:
                _replace_patiently(path, temporary)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def newer_than(path: Path) -> Path:
    """Where a table or a figure goes while another program has its file open."""
    return path.with_stem(f"{path.stem}.twrc-newer")


def _replace_or_write_beside(path: Path, temporary: Path) -> None:
    try:
        _replace_patiently(path, temporary, _PAUSES[:2])
    except PermissionError:
        _replace_patiently(newer := newer_than(path), temporary)
        warn(f"{path} is open in another program, so it goes to {newer.name}")
    else:
        with contextlib.suppress(OSError):
            newer_than(path).unlink()


def _replace_patiently(path: Path, temporary: Path, pauses: Sequence[float] = _PAUSES) -> None:
    """Tries again after each pause, since virus scanners and sync clients hold a file briefly."""
    for seconds in pauses:
        with contextlib.suppress(PermissionError):
            temporary.replace(path)
            return
        time.sleep(seconds)
    raise OSError(errno.EACCES, "cannot be replaced; close any program that has it open", str(path))


def flush_to_disk(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextlib.contextmanager
def writing(path: Path, temporary: Path) -> Iterator[None]:
    """A failure to write `temporary` becomes an OSError that names `path` and the true cause."""
    try:
        try:
            yield
        except (RuntimeError, AssertionError):
            # Libraries in C report a full disk in words of their own. Writing more shows it.
            with contextlib.suppress(FileNotFoundError), temporary.open("ab") as file:
                file.write(bytes(2**16))
            raise
    except OSError as error:
        if error.errno and (error.errno in NO_ROOM or PARTIAL in str(error.filename)):
            raise OSError(error.errno, os.strerror(error.errno), str(path)) from None
        raise


def read_bytes(path: Path, most: int) -> bytes:
    """The content of a file, which gzip may have compressed."""
    with path.open("rb") as file:
        is_compressed = file.peek(2)[:2] == b"\x1f\x8b"
        try:
            data = (gzip.GzipFile(fileobj=file) if is_compressed else file).read(most + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is truncated or damaged: {error}") from None
    if len(data) > most:
        raise ValueError(f"{path} may hold at most {most} bytes, and has more")
    return data


def start_of(path: Path) -> bytes:
    """Enough of a file to tell its format."""
    with path.open("rb") as file:
        return file.read(1024)


def unreadable(path: Path, kind: str, starts: tuple[bytes, ...], cause: object) -> ValueError:
    """The error for a file that a library refused.

    Only a file that starts as those of its `kind` do is called damaged.
    """
    start = start_of(path)
    if any(start[: len(usual)] == usual[: len(start)] for usual in starts):
        return ValueError(f"{path} is truncated or damaged ({cause})")
    return ValueError(f"{path} is no {kind} file, whatever its name says")


def read_text(path: Path, most_bytes: int) -> str:
    """The text of a file, in any encoding that `decode_text` knows, and perhaps compressed."""
    try:
        return decode_text(read_bytes(path, most_bytes))
    except UnicodeError:
        raise ValueError(f"{path} is not text in UTF-8 or UTF-16, or is cut short") from None


def decode_text(data: bytes) -> str:
    """Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    encoding = json.detect_encoding(data)  # by the mark, or else by the zeros of a first letter
    # A legacy code page is harmless in a comment; the caller refuses it elsewhere.
    return data.decode(encoding, errors="replace" if encoding.startswith("utf-8") else "strict")


def readable(text: str) -> str:
    r"""Spells out the bytes of a name that are not UTF-8, as in caf\xe9."""
    return re.sub("[\ud800-\udfff]", lambda x: f"\\x{ord(x[0]) & 0xFF:02x}", text)


def native_name(path: Path) -> str | bytes:
    """The path for a library in C, which takes a name of any bytes only as bytes."""
    return str(path) if os.name == "nt" else os.fsencode(path)


def in_any_case(path: Path) -> Path:
    """The path or, if there is no such file, one whose name differs only in letter case."""
    if path.exists() or not path.parent.is_dir():
        return path
    return next((x for x in path.parent.iterdir() if x.name.lower() == path.name.lower()), path)


def side_file_of(path: Path) -> Path:
    """Where the bits, gains and settings go when a format has no room for them."""
    stem, sigmf, _ = path.name.lower().rpartition(".sigmf")
    return path.with_name(f"{path.name[: len(stem)] if sigmf else path.name}.side.npz")


@functools.cache
def is_library_file(file: str) -> bool:
    """Whether the file belongs to Python, to this package or to an installed one."""
    folders = [*site.getsitepackages(), site.getusersitepackages()]
    folders += [sysconfig.get_path(name) for name in ("stdlib", "scripts")]
    folders += [
        x for name in _NEVER_A_USERS for x in getattr(sys.modules.get(name), "__path__", ())
    ]
    return any(
        any(path.is_relative_to(str(folder)) for folder in folders)
        or not _SITE_FOLDERS.isdisjoint(path.parts)
        or any(path.relative_to(x).as_posix() in _installed_in(x) for x in path.parents)
        for path in (Path(file), Path(os.path.realpath(file)))
    )


@functools.cache
def _installed_in(folder: Path) -> frozenset[str]:
    """The files that an installer put there. Those of an editable install are not among them."""
    files: set[str] = set()
    with contextlib.suppress(OSError, csv.Error):
        for record in folder.glob("*.dist-info/RECORD"):
            lines = record.read_text(encoding="utf-8", errors="replace").splitlines()
            files.update(row[0] for row in csv.reader(lines) if row)
    return frozenset(files)


def shipped_files(installed: str, in_checkout: str, pattern: str) -> dict[str, Path]:
    """The matching files by their stems, from a folder of the installed package or a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package / installed if (package / installed).is_dir() else package.parent / in_checkout
    return {file.stem: file for file in sorted(folder.glob(pattern))}


@contextlib.contextmanager
def locked(lock_file: Path, place: Path) -> Iterator[None]:
    """Holds a lock on `place`, or refuses at once if another process does.

    A process that was killed holds nothing.
    """
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(lock_file, timeout=0))
        except filelock.Timeout:
            raise _in_use(place) from None
        except (NotImplementedError, OSError) as error:
            if getattr(error, "errno", errno.ENOSYS) not in _NO_LOCK_SERVICE:
                raise
            stack.enter_context(_owner_file(lock_file.with_name(f"{lock_file.name}-owner"), place))
        yield


@contextlib.contextmanager
def _owner_file(file: Path, place: Path) -> Iterator[None]:
    """In place of a lock, a file names the process that is writing."""
    host = socket.gethostname()
    owner = f"{os.getpid()} {host}"
    try:
        with file.open("x") as new:
            new.write(owner)
    except FileExistsError:
        number, _, its_host = file.read_text(errors="replace").partition(" ")
        if its_host == host and number.isdecimal() and _is_running(int(number)):
            raise _in_use(place) from None
        if its_host not in (host, ""):
            warn(
                f"{place} is on a file system without locks; its last writer, on {its_host}, is "
                "taken to have ended"
            )
        file.write_text(owner)
    try:
        yield
    finally:
        file.unlink(missing_ok=True)


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)  # sends nothing; Windows, where it would, always has locks
    except (ProcessLookupError, PermissionError, OverflowError) as error:
        return isinstance(error, PermissionError)
    return True


def _in_use(place: Path) -> ValueError:
    return ValueError(f"another process is using {place}; wait, or choose another --out")


def version_of(path: Path) -> tuple[int, ...]:
    """Changes whenever the file does, so that what was read from it can be cached."""
    status = path.stat()
    return status.st_ino, status.st_ctime_ns, status.st_size


def check_format(file: object, version: object) -> None:
    """Refuses a format version other than the first, which every file that we store has."""
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{file} has format version {version}; this release reads {FORMAT_VERSION}"
        )


def check_ending(path: Path, suffixes: tuple[str, ...]) -> None:
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"out must end in one of {', '.join(suffixes)}; got {path}")


def refuse_existing(files: Sequence[Path], overwrite: bool) -> None:
    for file in files:
        if file.is_dir() or (file.exists() and not overwrite):
            raise ValueError(f"{file} exists; give --overwrite, or choose another --out")


@contextlib.contextmanager
def written_together(files: Sequence[Path], overwrite: bool) -> Iterator[Path]:
    """Yields a hidden folder in which to write the `files`, and then moves them into place.

    The files share a folder. The first is the one without which the others are not read.
    """
    first, folder = files[0], files[0].parent
    stem = PARTIAL + hashlib.sha256(os.fsencode(first.name.lower())).hexdigest()[:8]
    stage, lock = folder / f"{stem}-{secrets.token_hex(4)}", folder / f"{stem}.lock"
    folder.mkdir(parents=True, exist_ok=True)
    with writing(first, stage / "new" / first.name), locked(lock, first):
        try:
            for abandoned in folder.glob(f"{stem}-*"):
                _clear(abandoned)
            refuse_existing(files, overwrite)
            (stage / "new").mkdir(parents=True)
            with writing(first, stage / "new" / first.name):  # while the cause can still be found
                yield stage / "new"
            _move_into_place(stage, [file.name for file in files])
        finally:
            _clear(stage)
            with contextlib.suppress(OSError):  # Windows removes it when it is released
                lock.unlink()


def _move_into_place(stage: Path, names: list[str]) -> None:
    """Sets the old files aside and brings the new ones in, leaving a record for `_clear`."""
    for name in names:
        flush_to_disk(stage / "new" / name)
    (stage / "names").write_bytes(b"\0".join(map(os.fsencode, names)))
    (stage / "old").mkdir()
    for name in names if len(names) > 1 else ():  # a single file is replaced in one step
        with contextlib.suppress(FileNotFoundError):
            (stage.parent / name).replace(stage / "old" / name)
    for name in reversed(names):
        (stage / "new" / name).replace(stage.parent / name)


def _clear(stage: Path) -> None:
    """Removes a hidden folder. If only some of its files were moved, that is undone first."""
    if (stage / "old").is_dir():
        names = [os.fsdecode(x) for x in (stage / "names").read_bytes().split(b"\0")]
        for name in reversed(names) if (stage / "new" / names[0]).exists() else ():
            place, new, old = stage.parent / name, stage / "new" / name, stage / "old" / name
            if not new.exists() and place.exists():
                place.replace(new)
            if old.exists() and not place.exists():
                old.replace(place)
        (stage / "old").rename(stage / "settled")
    shutil.rmtree(stage, ignore_errors=True)
