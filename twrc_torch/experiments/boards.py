"""A TensorBoard log. It has no thread of its own, so a full disk is the caller's error."""

import io
import struct
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from twrc_torch.storage.files import readable, writing

_PREFIX = "events.out.tfevents."


def picture(tag: str, png: bytes) -> Summary:
    """The summary that shows a PNG file under that tag."""
    width, height = struct.unpack(">II", png[16:24])
    image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
    return Summary(value=[Summary.Value(tag=tag, image=image)])


def hparams(options: Mapping[str, object], metrics: list[str]) -> list[Summary]:
    """The summaries that list the options in the HParams tab, beside the `metrics` scalars."""
    plain = {k: v if isinstance(v, int | float) else readable(str(v)) for k, v in options.items()}
    return list(summary.hparams(plain, dict.fromkeys(metrics, 0)))


class Board:
    """What TensorBoard calls a run. It replaces any earlier log in its folder."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._file, self._pending = folder / f"{_PREFIX}{time.time_ns()}", io.BytesIO()
        self._add(0, file_version="brain.Event:2")
        for old in folder.glob(f"{_PREFIX}*"):
            old.unlink()

    def text(self, tag: str, text: str, step: int) -> None:
        """Logs text that is shown as it is, whatever Markdown or HTML it holds."""
        self.markdown(tag, "".join(f"    {line}\n" for line in text.splitlines()), step)

    def markdown(self, tag: str, text: str, step: int) -> None:
        value = summary.text(tag, readable(text)).value[0]
        metadata = SummaryMetadata(plugin_data=value.metadata.plugin_data)
        named = Summary.Value(tag=tag, tensor=value.tensor, metadata=metadata)
        self._add(step, summary=Summary(value=[named]))

    def picture(self, tag: str, png: bytes, step: int) -> None:
        self._add(step, summary=picture(tag, png))

    def flush(self) -> None:
        """Appends all that was logged since the last flush to the file."""
        pending, self._pending = self._pending, io.BytesIO()
        with writing(self._file, self._file), self._file.open("ab") as file:
            file.write(pending.getvalue())

    def _add(self, step: int, **content: Any) -> None:
        event = Event(wall_time=time.time(), step=step, **content)
        RecordWriter(self._pending).write(event.SerializeToString())
