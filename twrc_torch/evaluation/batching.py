"""Takes numbered frames a piece at a time, in pieces that fit in memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from twrc_torch._checks import first_line_of
from twrc_torch._memory import is_out_of_memory
from twrc_torch.receivers.evidence import frame_tensors, map_frames


def pieces(frames: range, size: int) -> Iterator[range]:
    return (frames[start : start + size] for start in range(0, len(frames), size))


def joined(results: Iterable[tuple[range, Any]], frames: range, may_alias: bool) -> Any:
    """Joins the tensors of each piece's result along their first axis.

    They are copied as they come, since a user's part may reuse its buffer, unless `may_alias`.
    """
    whole = None
    for piece, result in results:
        if may_alias and piece == frames:
            return result
        if whole is None:
            whole = map_frames(lambda x: x.new_empty(len(frames), *x.shape[1:]), result)
        for target, part in zip(frame_tensors(whole), frame_tensors(result), strict=True):
            target.narrow(0, piece.start - frames.start, len(piece)).copy_(part)
    return whole


@dataclass
class Batching:
    """A batch is decoded at once, and is sent and demodulated a chunk at a time."""

    chunk: int
    batch: int
    in_blocks: bool = False  # whether chunks are fixed, since they decide the random numbers

    def run(self, work: Callable[[range], Any], frames: range) -> Iterator[tuple[range, Any]]:
        """Yields each batch with its result. Running out of memory halves the sizes for good."""
        while frames:
            batch = frames[: self.batch]
            try:
                result = work(batch)
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error):
                    raise
                self._halve(len(batch), error)
                continue
            yield batch, result
            frames = frames[len(batch) :]

    def _halve(self, failed: int, error: Exception) -> None:
        if failed == 1:
            fewest = f"a block of {self.chunk} frames" if self.in_blocks else "a single frame"
            cause = first_line_of(error)[:160]
            raise MemoryError(f"there is not enough memory even for {fewest}: {cause}") from None
        self.batch = failed // 2
        if not self.in_blocks:
            self.chunk = max(min(self.chunk, failed) // 2, 1)
