"""A TensorBoard log. It has no thread of its own, so a full disk is the caller's error."""

import io
import struct
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor
from torch.utils.tensorboard import summary

from twrc_torch._files import readable, writing

_PREFIX = "events.out.tfevents."
_REPEATS = 16  # the default smoothing keeps 0.6 of the past at each point, and 0.6^16 is 0.0003


class Board:
    """What TensorBoard calls a run. It keeps what earlier logs hold up to the step `after`."""

    def __init__(self, folder: Path, after: int | None = None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._file, self._pending = folder / f"{_PREFIX}{time.time_ns()}", io.BytesIO()
        self._after, self._latest = after or 0, dict[str, tuple[int, float]]()
        self._add(0, file_version="brain.Event:2")
        if after is None:
            for old in folder.glob(f"{_PREFIX}*"):
                old.unlink()
        else:
            self._add(after + 1, session_log=SessionLog(status=SessionLog.START))

    def scalar(self, tag: str, value: float, step: int) -> None:
        self._add(step, summary=Summary(value=[Summary.Value(tag=tag, simple_value=value)]))

    def measurement(self, tag: str, value: float, step: int) -> None:
        """A scalar that is rarely taken, drawn as a staircase. Smoothing would mix it with the
        one long before, so it is also written for the steps that lead up to it.
        """
        then, before = self._latest.get(tag, (self._after, value))
        first = max(step - _REPEATS, then) + 1
        if first - 1 > then:
            self.scalar(tag, before, first - 1)
        for at in range(first, step + 1):
            self.scalar(tag, value, at)
        self._latest[tag] = step, value

    def text(self, tag: str, text: str, step: int) -> None:
        """Shown as it is, whatever Markdown or HTML it holds."""
        self.markdown(tag, "".join(f"    {line}\n" for line in text.splitlines()), step)

    def markdown(self, tag: str, text: str, step: int) -> None:
        value = summary.text(tag, readable(text)).value[0]
        metadata = SummaryMetadata(plugin_data=value.metadata.plugin_data)
        named = Summary.Value(tag=tag, tensor=value.tensor, metadata=metadata)
        self._add(step, summary=Summary(value=[named]))

    def picture(self, tag: str, png: bytes, step: int) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        self._add(step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def histogram(self, tag: str, values: Tensor, step: int) -> None:
        self._add(step, summary=summary.histogram(tag, values, 80))

    def options(self, options: Mapping[str, Any], metrics: list[str]) -> None:
        """For the HParams tab, beside the scalars with those tags."""
        plain = {
            k: v if isinstance(v, int | float) else readable(str(v)) for k, v in options.items()
        }
        for part in summary.hparams(plain, dict.fromkeys(metrics, 0)):
            self._add(0, summary=part)

    def flush(self) -> None:
        pending, self._pending = self._pending, io.BytesIO()
        with writing(self._file, self._file), self._file.open("ab") as file:
            file.write(pending.getvalue())

    def _add(self, step: int, **content: Any) -> None:
        event = Event(wall_time=time.time(), step=step, **content)
        RecordWriter(self._pending).write(event.SerializeToString())
