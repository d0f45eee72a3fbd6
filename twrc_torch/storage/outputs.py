"""The files that one command writes, which appear together or not at all.

They are written in a hidden folder beside their place, and moved out of it at the end. The file
that a reader needs first is the first old one to go and the last new one to come, so no moment
pairs new samples with old bits. If a command is killed while it moves them, the next one for that
output puts the old files back.
"""

import contextlib
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from twrc_torch.storage.files import PARTIAL, flush_to_disk, locked, writing


def check_ending(path: Path, suffixes: tuple[str, ...]) -> None:
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"out must end in one of {', '.join(suffixes)}; got {path}")


def refuse_existing(files: Sequence[Path], overwrite: bool) -> None:
    for file in files:
        if file.is_dir() or (file.exists() and not overwrite):
            raise ValueError(f"{file} exists; give --overwrite, or choose another --out")


@contextlib.contextmanager
def written_together(files: Sequence[Path], overwrite: bool) -> Iterator[Path]:
    """The folder in which to write files of those names. `files` share a folder.

    The first is the one without which the others are not read.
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
