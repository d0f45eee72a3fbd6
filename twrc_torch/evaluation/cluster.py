"""The processes that torchrun started, or this one alone. Only small counts pass between them."""

import atexit
import datetime
import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist

_Result = TypeVar("_Result")
_PATIENCE = datetime.timedelta(hours=6)  # a dead peer is noticed at once; this is for slow ones


def size() -> int:
    return int(os.environ.get("WORLD_SIZE", 1))


def rank() -> int:
    return int(os.environ.get("RANK", 0)) if size() > 1 else 0


def is_leader() -> bool:
    return rank() == 0


@functools.cache
def _group() -> Any:
    if dist.is_initialized():
        return dist.new_group(backend="gloo", timeout=_PATIENCE)
    # A later training takes over this group, and must find NCCL in it for the GPUs' gradients.
    uses_gpu = dist.is_nccl_available() and torch.cuda.is_initialized()
    dist.init_process_group("cpu:gloo,cuda:nccl" if uses_gpu else "gloo", timeout=_PATIENCE)
    atexit.register(dist.destroy_process_group)
    return None


def gather(value: _Result) -> list[_Result]:
    """Every process's value, in the order of their ranks. All of them must call this."""
    values = [value] * size()
    if size() > 1:
        try:
            dist.all_gather_object(values, value, _group())
        except RuntimeError as error:
            raise ConnectionError(
                f"lost contact with another process; give the command again to resume ({error})"
            ) from None
    return values


def from_leader(work: Callable[[], _Result]) -> _Result:
    """Runs `work` in the first process only; all get its result, or its refusal."""
    if size() == 1:
        return work()
    try:
        outcome: Any = work() if is_leader() else None
    except (ValueError, OSError) as error:
        outcome = error
    outcome = gather(outcome)[0]
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
