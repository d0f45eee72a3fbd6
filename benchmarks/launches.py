"""Counts the launches, waits and bytes of the GPU's host code, while it runs in the emulator."""

import contextlib
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from twrc_torch.experiments import monte_carlo
from twrc_torch.kernels import launch
from twrc_torch.kernels.gpu import launcher
from twrc_torch.link.chain import Link
from twrc_torch.link.description import describe

_HOST = torch.device("cpu")
_NO_WORK = ("empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view")
_WAITING = ("_local_scalar_dense", "nonzero", "equal", "masked_select")


@dataclass
class Tally:
    """A launch moves its tensors once, and its scratch memory at every access: no cache helps."""

    launches: Counter = field(default_factory=Counter)
    bytes: Counter = field(default_factory=Counter)
    waits: int = 0

    def add(self, name: str, moved: int) -> None:
        self.launches[name] += 1
        self.bytes[name] += moved


def _size(nested: object) -> int:
    return sum(x.nbytes for x in tree_leaves(nested) if isinstance(x, torch.Tensor))


class _Operations(TorchDispatchMode):
    def __init__(self, tally: Tally) -> None:
        super().__init__()
        self.tally = tally

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.namespace == "twrc":
            with self:  # to see what it does besides launching
                on_host = torch.DispatchKeySet(torch.DispatchKey.CPU)
                return function.redispatch(on_host, *args, **(kwargs or {}))
        out, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        if name in _WAITING:
            self.tally.waits += 1
        elif not function.is_view and name not in _NO_WORK and _size(out):
            self.tally.add(f"torch {name}", _size((args, out)))
        return out


class _Transfers(TorchFunctionMode):
    def __init__(self, tally: Tally) -> None:
        super().__init__()
        self.tally = tally

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in (torch.Tensor.cpu, torch.Tensor.tolist):
            self.tally.waits += 1
            self.tally.add("copy to the host", _size(args))
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def torch_counted() -> Iterator[Tally]:
    """Only torch's own operations."""
    with _Transfers(tally := Tally()), _Operations(tally):
        yield tally


@contextlib.contextmanager
def counted() -> Iterator[Tally]:
    """Run the job once before: a kernel's first launch comes after its check and a measuring."""
    device, packed = launcher.processor_of(_HOST), []
    run, word = device.run, launch._word

    def counted_run(kernel: str, *arguments: object) -> None:
        before = device.emulation.moved
        run(kernel, *arguments)
        tally.add(kernel, _size(packed) + device.emulation.moved - before)
        packed.clear()

    with (
        mock.patch.dict(os.environ, TWRC_EMULATE_GPU="1"),
        mock.patch.object(device, "run", counted_run),
        mock.patch.object(launch, "_word", lambda x: packed.append(x) or word(x)),
        torch_counted() as tally,
    ):
        yield tally


def sweep_batch(link: Link, frames: int) -> None:
    """All that a sweep does for a batch at 14 dB, from drawing the bits to reading the counts."""
    with torch.no_grad():
        monte_carlo.tally(link.bit_errors(14, range(frames)), 0, "gpu")


def emulated_link(**options: object) -> contextlib.AbstractContextManager[Link]:
    (request,) = describe({"backend": "gpu", "device": "cpu", **options})
    return request.link()


def counted_batch(frames: int) -> Tally:
    with emulated_link() as link:
        sweep_batch(link, frames)
        with counted() as tally:
            sweep_batch(link, frames)
    return tally


def training_launches(iterations: int, order: int = 4, weighted: bool = False, **options) -> int:
    """Of a forward and a backward pass through the loop."""
    from twrc_torch import IterationWeights, RelayReceiver, Transmitter

    transmitter = Transmitter(order, 40, 80)
    weights = IterationWeights(iterations) if weighted else None
    loop = RelayReceiver(
        transmitter, iterations=iterations, weights=weights, backend="gpu", **options
    ).loop
    for _ in range(2):
        metrics = torch.randn(
            3, transmitter.symbols, order ** loop.width.bit_length(), requires_grad=True
        )
        loop.zero_grad()
        with counted() as tally:
            loop(metrics, may_stop=False).llr.sum().backward()
    assert tally.waits == 0
    return tally.launches.total()
