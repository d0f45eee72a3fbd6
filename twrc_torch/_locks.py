"""Keeps two commands from writing to one place, also on a file system that has no locks."""

import contextlib
import errno
import os
import socket
import warnings
from collections.abc import Iterator
from pathlib import Path

import filelock

_NO_LOCK_SERVICE = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)


@contextlib.contextmanager
def locked(lock_file: Path, place: Path) -> Iterator[None]:
    """Refuses at once if another process holds the lock. One that was killed holds nothing."""
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(lock_file, timeout=0))
        except filelock.Timeout:
            raise _in_use(place) from None
        except (NotImplementedError, OSError) as error:
            if getattr(error, "errno", errno.ENOSYS) not in _NO_LOCK_SERVICE:
                raise
            stack.enter_context(_signed(lock_file.with_name(f"{lock_file.name}-owner"), place))
        yield


@contextlib.contextmanager
def _signed(file: Path, place: Path) -> Iterator[None]:
    """In place of a lock, a file names the process that is writing."""
    host = socket.gethostname()
    signature = f"{os.getpid()} {host}"
    try:
        with file.open("x") as new:
            new.write(signature)
    except FileExistsError:
        number, _, its_host = file.read_text(errors="replace").partition(" ")
        if its_host == host and number.isdecimal() and _is_running(int(number)):
            raise _in_use(place) from None
        if its_host not in (host, ""):
            warnings.warn(
                f"{place} is on a file system without locks; its last writer, on {its_host}, is "
                "taken to have ended",
                stacklevel=2,
            )
        file.write_text(signature)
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
