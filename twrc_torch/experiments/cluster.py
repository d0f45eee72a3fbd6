"""The workers of a run: threads, and the processes of torchrun."""

import atexit
import contextlib
import contextvars
import datetime
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from twrc_torch._activity import is_first_process, process_count, rank
from twrc_torch.link.chain import Link
from twrc_torch.link.torch_state import torch_threads

_Result = TypeVar("_Result")
_PATIENCE = datetime.timedelta(hours=6)  # a dead peer is noticed at once; this is for slow ones


@functools.cache
def _group() -> Any:
    """The process group in which to gather, started on first use. None is the default group."""
    if dist.is_initialized():
        return dist.new_group(backend="gloo", timeout=_PATIENCE)
    # A later training takes over this group, and must find NCCL in it for the GPUs' gradients.
    uses_gpu = dist.is_nccl_available() and torch.cuda.is_initialized()
    dist.init_process_group("cpu:gloo,cuda:nccl" if uses_gpu else "gloo", timeout=_PATIENCE)
    atexit.register(dist.destroy_process_group)
    return None


def gather(value: _Result) -> list[_Result]:
    """Every process's value, in the order of their ranks. All of them must call this."""
    values = [value] * process_count()
    if process_count() > 1:
        try:
            dist.all_gather_object(values, value, _group())
        except RuntimeError as error:
            raise ConnectionError(
                f"lost contact with another process; give the command again to resume ({error})"
            ) from None
    return values


def from_leader(work: Callable[[], _Result]) -> _Result:
    """Runs `work` in the first process only; all get its result, or its refusal."""
    try:
        outcome: Any = work() if is_first_process() else None
    except (ValueError, OSError) as error:
        outcome = error
    outcome = gather(outcome)[0]
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


class Workers(contextlib.ExitStack):
    """The threads of all processes, as one pool.

    With the CPU kernels each thread takes its own frames through the whole chain, which leaves no
    serial part. Elsewhere, or if a part is not safe for threads, a process is one worker, and torch
    spreads each operation.
    """

    def __init__(self, link: Link, threads: int | None) -> None:
        super().__init__()
        self._threads = threads or torch.get_num_threads()
        on_cpu = link.chosen_backend == link.device.type == "cpu"
        self._local = self._threads if on_cpu and link.traits.is_threadsafe else 1
        counts, chosen = zip(*gather((self._local, link.chosen_backend)), strict=True)
        if len(set(chosen)) > 1:
            raise ValueError(f"all processes must use one backend, got {', '.join(chosen)}")
        self.count, self._first = sum(counts), sum(counts[: rank()])
        self._map: Callable = map

    def __enter__(self) -> "Workers":
        # glibc keeps freed memory up to twice the largest block freed so far, counting those up to
        # 32 MB. After this one, a batch reuses the last one's pages, with no page faults.
        torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")
        self.enter_context(torch_threads(self._threads // self._local))
        if self._local > 1:
            self._map = self.enter_context(ThreadPoolExecutor(self._local)).map
        return self

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """The results in order, computed without gradients. Every process gets all of them."""
        mine = [i for i in range(len(items)) if 0 <= i % self.count - self._first < self._local]
        context, work = contextvars.copy_context(), torch.no_grad()(function)
        done = self._map(lambda i: context.copy().run(work, items[i]), mine)
        parts = gather(dict(zip(mine, done, strict=True)))
        merged = {i: result for part in parts for i, result in part.items()}
        return [merged[i] for i in range(len(items))]
