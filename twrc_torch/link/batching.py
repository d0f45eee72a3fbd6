"""How many frames a link takes at once, so that they fit in memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch

from twrc_torch._allowed import first_line_of, is_out_of_memory
from twrc_torch.kernels.gpu.emulator import EmulatedDevice
from twrc_torch.kernels.gpu.launcher import TEAM_FRAMES_WITH_REFILLS
from twrc_torch.kernels.stand_ins import twins_of
from twrc_torch.receive.blind import BlindLikelihood
from twrc_torch.receive.loop import IterativeLoop
from twrc_torch.receive.stopping import frame_tensors, map_frames
from twrc_torch.receive.tones import AnalyticLikelihood

if TYPE_CHECKING:
    from twrc_torch.link.chain import Link

MAX_BLOCK = 64
_MAX_GPU_BATCH, _TEAMS_TO_FILL, _THREADS_TO_FILL = 2**18, 4, 128


def pieces(frames: range, size: int) -> Iterator[range]:
    """Cuts the frames into ranges of that size. The last may be shorter."""
    return (frames[start : start + size] for start in range(0, len(frames), size))


def concatenated(results: Iterable[tuple[range, Any]], frames: range, may_alias: bool) -> Any:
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


def block_size(symbols: int, order: int) -> int:
    """Frames in a call to a user's channel. A change here would change what a seed gives."""
    return _fitting(2**28, _learned_bytes(symbols, order), 1, MAX_BLOCK)


def batch_sizes(link: "Link", backend: str, device: torch.device) -> tuple[int, int]:
    """Frames to demodulate at once, and to decode at once. On a GPU both are estimates."""
    symbols, order, loop = link.transmitter.symbols, link.transmitter.order, link.loop
    budget = _gpu_budget(backend, device)
    learned = _learned_bytes(symbols, order)
    if loop is None:
        size = _fitting(budget or 0, 4 * learned, block_size(symbols, order), 2**14)
        return size, size

    # In bytes for each frame: `front` to send and demodulate it, `metrics` to keep the result, and
    # `frame` to decode it.
    likelihood = link.stock_receiver.likelihood
    front = 4 * symbols * (order**2 + 12 * max(order, link.dimensions))
    cache = 2**25
    if isinstance(likelihood, BlindLikelihood):
        front = front if backend != "torch" else 8 * learned
    elif not isinstance(likelihood, AnalyticLikelihood):
        front += learned
    if not link.traits.trusted.likelihood:
        cache *= 4  # smaller chunks would spend their time in Python
    metrics = 4 * symbols * order ** (1 if loop.kind == "xor" else 2)
    if link.unaligned and backend != "torch" and link.traits.trusted.likelihood:
        kept = 40 * symbols * order  # the pieces
        batch = _fitting(budget or 2**26, kept * (4 if budget else 1), 1, 2**16)
        return _fitting(budget or 2**25, 6 * kept, 1, batch), batch
    if backend == "cpu" and loop.twins and not link.sends_tones and link.traits.is_all_analytic:
        # The tables are large. In one piece they need no copy, and under 32 MB no new pages.
        size = _fitting(2**24, 4 * symbols * order**2, _fitting(2**28, front, 1, 16), 512)
        return size, size
    if backend == "cpu" and loop.twins:
        # Chunks that stay in the cache; batches long enough to keep the vector lanes full.
        batch = _fitting(2**25, metrics, _fitting(2**29, metrics, 1, 16), 1024)
        return _fitting(cache, front, 1, 512), batch
    if budget and backend == "gpu" and loop.twins:
        # A batch ends when its slowest frame does, so only a long one keeps the device busy.
        frame = metrics + (4 + loop.iterations // 8) * loop.k + 8 * loop.iterations
        if loop.kind == "xor" and getattr(likelihood, "has_fused_kernel", False):
            size = _fitting(budget, frame + symbols * (8 * order + 48), 1, _MAX_GPU_BATCH)
            return size, size
        batch = _fitting(budget // 2, frame, 1, _MAX_GPU_BATCH)
        return _fitting(budget // 2, front + metrics, 1, batch), batch
    if backend == "torch":
        front += symbols * order * 1000  # random words and quadrature nodes
        front += 0 if link.sends_tones else 32 * symbols * order**2
    frame = 8 * metrics + _unfused_bytes(loop, backend)
    blind = backend != "torch" and isinstance(likelihood, BlindLikelihood)
    if not link.traits.stock.somap:
        frame += 4 * 6 * symbols * order**2 if blind else learned
    if budget is None:
        chunk = _fitting(cache if backend == "cpu" else 2**28, front, 1, 64)
        # Few frames need many iterations, and only a long batch has enough to fill the lanes.
        return chunk, _fitting(2**30 if backend == "cpu" else 2**28, frame, 1, 1024)
    return _fitting(budget, front, 1, 2**14), _fitting(budget, frame, 1, 2**16)


def smallest_round(backend: str, device: torch.device) -> int:
    """Frames that take hardly longer than one: on a GPU, enough for all its multiprocessors."""
    each = _TEAMS_TO_FILL if backend == "gpu" else _THREADS_TO_FILL
    return max(each * _multiprocessors(backend, device), 1)


def team_frames(backend: str, device: torch.device) -> int:
    """How many frames of each point of a sweep go to a GPU's teams, and not to threads alone."""
    return TEAM_FRAMES_WITH_REFILLS * _multiprocessors(backend, device) if backend == "gpu" else 0


def _multiprocessors(backend: str, device: torch.device) -> int:
    """How many the real or the emulated GPU has; 0 if the work is on the CPU."""
    if device.type == "cuda" and backend != "cpu":
        return torch.cuda.get_device_properties(device).multi_processor_count
    return EmulatedDevice.multiprocessors if backend == "gpu" else 0


def _gpu_budget(backend: str, device: torch.device) -> int | None:
    """Half of a GPU's free bytes, counting those that torch holds unused; None on the CPU."""
    if device.type != "cuda" or backend == "cpu":
        return EmulatedDevice.memory // 2 if backend == "gpu" else None
    spare = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (torch.cuda.mem_get_info(device)[0] + spare) // 2


def _unfused_bytes(loop: IterativeLoop, backend: str) -> int:
    """A frame's needs in a turbo decoder, or in one with some numbers for each table entry."""
    steps, twins, values = loop.k + 3, twins_of([loop.decoder], loop.k), loop.width + 1
    trellis = 16 * values**4 if backend == "torch" else 4 * values**3
    decoder = max(steps * trellis, 24 * twins[0].table.numel() if twins else 0)
    messages = 60 * steps + 10 * loop.positions.shape[-1]
    return loop.codewords * (decoder + 4 * loop.width * messages)


def _learned_bytes(symbols: int, order: int) -> int:
    """A guess at an unknown part's needs for a frame: hidden layers, or tables in float64."""
    return symbols * (2048 + 64 * order**2)


def _fitting(budget: int, each: int, low: int, high: int) -> int:
    """How many items of `each` bytes fit the budget: a power of two, held within the bounds."""
    return min(max(1 << max(budget // each, 1).bit_length() - 1, low), high)
