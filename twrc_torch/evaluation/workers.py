"""Spreads frames over this process's threads."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import torch

from twrc_torch.evaluation.scenario import Runtime


@contextlib.contextmanager
def torch_threads(count: int | None) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def worker_pool(runtime: Runtime) -> Iterator[tuple[int, Callable]]:
    """The number of workers, and a `map` that runs on them.

    On the tuned CPU path each thread takes its own frames through the whole chain, which leaves no
    serial part. Elsewhere there is one worker, and torch spreads each operation.
    """
    threads = runtime.threads or torch.get_num_threads()
    if runtime.path != "cpu" or threads == 1:
        with torch_threads(threads):
            yield 1, map
    else:
        with torch_threads(1), ThreadPoolExecutor(threads) as pool:
            yield threads, pool.map
