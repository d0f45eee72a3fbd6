"""Spreads work over threads, and over the processes of torchrun."""

import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from twrc_torch.evaluation import cluster
from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.torch_state import torch_threads


class Workers:
    """The threads of all processes, as one pool.

    With the CPU kernels each thread takes its own frames through the whole chain, which leaves no
    serial part. Elsewhere, or if a part is not safe for threads, a process is one worker, and torch
    spreads each operation.
    """

    def __init__(self, link: Link, threads: int | None) -> None:
        self._threads = threads or torch.get_num_threads()
        on_cpu = link.chosen_backend == link.device.type == "cpu"
        self._local = self._threads if on_cpu and link.traits.is_threadsafe else 1
        counts, chosen = zip(*cluster.gather((self._local, link.chosen_backend)), strict=True)
        if len(set(chosen)) > 1:
            raise ValueError(f"all processes must use one backend, got {', '.join(chosen)}")
        self.count, self._first = sum(counts), sum(counts[: cluster.rank()])
        self._stack = contextlib.ExitStack()
        self._map: Callable = map

    def __enter__(self) -> "Workers":
        # glibc keeps freed memory up to twice the largest block freed so far, counting those up to
        # 32 MB. After this one, a batch reuses the last one's pages, with no page faults.
        torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")
        self._stack.enter_context(torch_threads(self._threads // self._local))
        if self._local > 1:
            self._map = self._stack.enter_context(ThreadPoolExecutor(self._local)).map
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """The results in order, computed without gradients. Every process gets all of them."""
        mine = [i for i in range(len(items)) if 0 <= i % self.count - self._first < self._local]
        done = self._map(torch.no_grad()(function), [items[i] for i in mine])
        parts = cluster.gather(dict(zip(mine, done, strict=True)))
        merged = {i: result for part in parts for i, result in part.items()}
        return [merged[i] for i in range(len(items))]
