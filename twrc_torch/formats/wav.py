"""WAV files: one channel of audio, or I and Q."""

import contextlib
import io
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np

from twrc_torch._files import native_name, unreadable
from twrc_torch.formats.recordings import Recording, Run

_MAX_CHUNKS = 1000


def wav_recording(path: Path, stack: contextlib.ExitStack) -> Recording:
    import soundfile

    file = stack.enter_context(path.open("rb"))
    try:
        wav = stack.enter_context(soundfile.SoundFile(native_name(path)))
        if (offset := _unfinished_data(file, path.stat().st_size)) is not None:
            warnings.warn(
                f"{path} is truncated, or its header was never finished; all that it holds is read",
                stacklevel=2,
            )
            like = {name: getattr(wav, name) for name in ("samplerate", "channels", "subtype")}
            wav = stack.enter_context(
                soundfile.SoundFile(_Tail(file, offset), format="RAW", endian="LITTLE", **like)
            )
    except soundfile.LibsndfileError as error:
        raise unreadable(path, "WAV", (b"RIFF", b"RF64"), error.error_string) from None
    if wav.channels > 2:
        raise ValueError(f"{path} must have 1 channel of audio, or I and Q; got {wav.channels}")

    def read(start: int, count: int) -> np.ndarray:
        wav.seek(start)
        samples = wav.read(count, "float32")
        return samples if wav.channels == 1 else samples.view(np.complex64)[:, 0]

    runs = [Run(0, wav.frames, read)]
    return Recording(str(path), runs, wav.channels == 1, {"sample_rate": wav.samplerate})


def _unfinished_data(file: IO[bytes], size: int) -> int | None:
    """Where the samples start, if the header does not say truly where they end."""
    if file.read(12)[:4] != b"RIFF":
        return None
    for _ in range(_MAX_CHUNKS):
        name, length = file.read(4), int.from_bytes(file.read(4), "little")
        start = file.tell()
        end = file.seek(start + length + length % 2)
        if name == b"data":
            name, more = file.read(4), int.from_bytes(file.read(4), "little")
            a_chunk_follows = name.replace(b" ", b"").isalnum() and end + 8 + more <= size
            return None if start + length <= size < end + 8 or a_chunk_follows else start
    return None


class _Tail:
    """A file from an offset on."""

    def __init__(self, file: IO[bytes], offset: int) -> None:
        self.file, self.offset = file, offset
        self.seek(0)

    def seek(self, position: int, whence: int = io.SEEK_SET) -> int:
        position += self.offset if whence == io.SEEK_SET else 0
        return self.file.seek(position, whence) - self.offset

    def tell(self) -> int:
        return self.file.tell() - self.offset

    def readinto(self, buffer: Any) -> int:
        return self.file.readinto(buffer)  # type: ignore[attr-defined]
