"""SigMF: a pair of files, a collection of pairs, or an archive of them."""

import contextlib
import errno
import hashlib
import json
import lzma
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from twrc_torch._activity import doing
from twrc_torch._allowed import listed, warn
from twrc_torch.storage.files import decode_text, in_any_case
from twrc_torch.storage.samples import Recording, SampleType, Stretch, reader_at, whole_samples

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
PREFIX = "twrc:"
_MAX_METADATA, _PIECE = 2**28, 2**20
_UNPACKING_ERRORS = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
# A zip file that claims a password or an unknown method raises RuntimeError.
_DAMAGE = (*_UNPACKING_ERRORS, EOFError, OSError, OverflowError, RuntimeError)


class _Bytes(NamedTuple):
    """A range of an open file: a whole dataset or metadata file, or a member of an archive."""

    file: IO[bytes]
    offset: int
    size: int

    def pieces(self) -> Iterator[bytes]:
        self.file.seek(self.offset)
        for done in range(0, self.size, _PIECE):
            yield self.file.read(min(_PIECE, self.size - done))


def sigmf_recordings(path: Path, stack: contextlib.ExitStack) -> list[Recording]:
    """Opens every recording of a pair, a collection or an archive."""

    def beside(name: str) -> _Bytes:
        file = in_any_case(path.with_name(name))
        return _Bytes(stack.enter_context(file.open("rb")), 0, file.stat().st_size)

    with _explained(path):
        if path.name.lower().endswith(ARCHIVES):
            members = _unpacked(path, stack)
            names = [name for name in members if name.lower().endswith(META)]
            by_name = {name.lower(): member for name, member in members.items()}
            found = [_recording(f"{path}/{x}", x, lambda x: by_name[x.lower()]) for x in names]
        elif path.suffix.lower() == COLLECTION:
            streams = _json(beside(path.name))["collection"]["core:streams"]
            names = [(x["name"] if isinstance(x, dict) else x[0]) + META for x in streams]
            found = [_recording(str(path.with_name(x)), x, beside) for x in names]
        else:
            found = [_recording(str(path), path.stem + META, beside)]
    if not found:
        raise ValueError(f"{path} holds no recording: it has no {META} file")
    return found


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Turns whatever a damaged archive or wrong metadata raises into one clear error."""
    try:
        yield
    except _DAMAGE as error:
        if getattr(error, "errno", None) not in (None, errno.EINVAL):  # that is a seek to nowhere
            raise
        cause = str(error).partition("\n")[0]
        raise ValueError(f"{path} is truncated, or is no SigMF archive: {cause}") from None
    except KeyError as error:
        raise ValueError(f"{path} is no valid SigMF: it lacks {error}") from None
    except (ValueError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(f"{path} is truncated, or is no valid SigMF: {error}") from None


def _json(stored: _Bytes) -> Any:
    if stored.size > _MAX_METADATA:
        raise ValueError(f"metadata may hold {_MAX_METADATA} bytes, got {stored.size}")
    return json.loads(decode_text(b"".join(stored.pieces())))


@doing("unpacking the archive")
def _unpacked(path: Path, stack: contextlib.ExitStack) -> dict[str, _Bytes]:
    """An archive's members by name: in place, or from a temporary file if it is compressed."""
    file, members = stack.enter_context(path.open("rb")), {}
    spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115

    def spooled(source: Any, size: int) -> _Bytes:
        folder = tempfile.gettempdir()
        if size > (free := shutil.disk_usage(folder).free):
            fault = f"it needs {size} bytes to unpack, and {folder} has {free}"
            raise OSError(errno.ENOSPC, fault, str(path))
        offset = spool.tell()
        shutil.copyfileobj(source, spool)
        return _Bytes(spool, offset, size)

    if file.read(2) == b"PK" and zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as zipped:
            for entry in zipped.infolist():
                members[entry.filename] = spooled(zipped.open(entry), entry.file_size)
    else:
        file.seek(0)
        with tarfile.open(fileobj=file) as archive:
            for item in filter(tarfile.TarInfo.isfile, archive):
                members[item.name] = (
                    _Bytes(file, item.offset_data, item.size)
                    if archive.fileobj is file and not item.issparse()
                    else spooled(archive.extractfile(item), item.size)
                )
    named = {PurePosixPath(name): member for name, member in members.items()}
    # macOS adds a twin of each file, for its attributes.
    return {str(name): x for name, x in named.items() if not name.name.startswith("._")}


def _recording(name: str, meta: str, opened: Callable[[str], _Bytes]) -> Recording:
    """The recording whose metadata is in the file `meta`. `opened` gives a file by its name."""
    metadata = _json(opened(meta))
    core, captures = metadata["global"], metadata.get("captures") or [{}]
    if core.get("core:metadata_only") and "core:dataset" not in core:
        raise ValueError("it is metadata only, with no samples")
    if core.get("core:num_channels", 1) != 1:
        raise ValueError(f"it must hold 1 channel, got {core['core:num_channels']!r}")
    place = PurePosixPath(meta)
    data = opened(str(place.with_name(core.get("core:dataset", place.stem + DATA))))
    kind = SampleType(core["core:datatype"])
    if checksum := core.get("core:sha512"):
        digest = hashlib.sha512()
        with doing(f"verifying the checksum of {name}"):
            for piece in data.pieces():
                digest.update(piece)
        if digest.hexdigest() != checksum.lower():
            warn(f"{name} is truncated or altered: its checksum differs")
    centres = dict.fromkeys(x["core:frequency"] for x in captures if "core:frequency" in x)
    if len(centres) > 1:
        warn(
            f"{name} was retuned, to {listed(centres)} Hz; the carrier is taken from each "
            "capture's own centre"
        )
    stated = {x.removeprefix(PREFIX): value for x, value in core.items() if x.startswith(PREFIX)}
    if "core:sample_rate" in core:
        stated["sample_rate"] = core["core:sample_rate"]
    return Recording(name, _stretches(name, core, captures, data, kind), kind.is_real, stated)


def _stretches(
    name: str, core: Any, captures: list[Any], data: _Bytes, kind: SampleType
) -> list[Stretch]:
    """A stretch for each capture, with gaps where the global index shows lost samples."""
    starts = [_count(capture, "core:sample_start") for capture in captures]
    if starts != sorted(starts):
        raise ValueError(f"its captures must be in order, got starts {listed(starts)}")
    # Some writers count from core:offset, and others from the dataset's first sample.
    origin = offset if starts[0] >= (offset := _count(core, "core:offset")) else 0
    headers = [_count(capture, "core:header_bytes") for capture in captures]
    other_bytes = sum(headers) + _count(core, "core:trailing_bytes")
    total = whole_samples(name, data.size - other_bytes, kind)
    if starts[-1] - origin > total:
        raise ValueError(f"a capture starts at {starts[-1]}, and it has {max(total, 0)} samples")
    edges = [0, *(start - origin for start in starts[1:]), total]
    stretches, gaps, skipped, lost = [], [], 0, 0
    lead = captures[0].get("core:global_index", starts[0]) - starts[0]
    for index, capture in enumerate(captures):
        first, skipped = edges[index], skipped + headers[index]
        if (missing := _count(capture, "core:global_index") - starts[index] - lead - lost) > 0:
            gaps.append(f"{missing} at sample {first + lost}")
            lost += missing
        read = reader_at(data.file, data.offset + skipped + first * kind.size, kind)
        stretches.append(Stretch(first + lost, edges[index + 1] - first, read))
    if gaps:
        warn(f"{name} has gaps where samples were dropped: {listed(gaps)}")
    return stretches


def _count(fields: Any, key: str) -> int:
    """A field that must be a whole number from 0, and is 0 if it is missing."""
    value = fields.get(key, 0)
    if not isinstance(value, int | float) or not 0 <= value < 2**63 or value % 1:
        raise ValueError(f"{key} must be a whole number from 0, got {value!r}")
    return int(value)
