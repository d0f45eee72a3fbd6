"""Leaves the caller's modules and torch's settings as they were, and keeps both out of results."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn


@contextlib.contextmanager
def modes_restored(module: nn.Module) -> Iterator[None]:
    """Gives every submodule its training or evaluation mode back after the block."""
    modes = {part: part.training for part in module.modules()}
    try:
        yield
    finally:
        for part, training in modes.items():
            part.training = training


@contextlib.contextmanager
def borrowed(module: nn.Module) -> Iterator[None]:
    """Gives every submodule its mode back, and every tensor its device and its gradient.

    A tensor may have changed its shape by then. One that is new joins the others, if they all came
    from one device.
    """
    gradients = {parameter: parameter.grad for parameter in module.parameters()}
    tensors = [
        (part, name, x, x.data) for part in module.modules() for name, x in _own_tensors(part)
    ]
    module.zero_grad()
    try:
        with modes_restored(module):
            yield
    finally:
        module.zero_grad()
        for part, name, x, data in tensors:
            moved = getattr(part, name, None)
            if moved is not None and moved.device != data.device:
                x.data = _brought_back(moved.detach(), data)
                setattr(part, name, x)
        if len(homes := {data.device for *_, data in tensors}) == 1:
            _gather(module, *homes)
        for parameter, gradient in gradients.items():
            parameter.grad = gradient


def _own_tensors(part: nn.Module) -> list[tuple[str, torch.Tensor]]:
    return [*part.named_parameters(recurse=False), *part.named_buffers(recurse=False)]


def _brought_back(moved: torch.Tensor, original: torch.Tensor) -> torch.Tensor:
    """Moves a tensor home: into the original's memory if it fits, which views may share."""
    if moved.is_meta:
        return original
    fits = (moved.shape, moved.dtype) == (original.shape, original.dtype)
    return original.copy_(moved) if fits else moved.to(original.device)


def _gather(module: nn.Module, home: torch.device) -> None:
    """Moves all of the module's tensors to that device, in place."""
    for x in (*module.parameters(), *module.buffers()):
        if x.device != home and not (x.is_meta or home.type == "meta"):
            x.data = x.detach().to(home)


@contextlib.contextmanager
def stock_defaults() -> Iterator[None]:
    """For building parts from options: in float32 and on the CPU, whatever the caller has set."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.inference_mode(False), _default_device(torch.device("cpu")):
            yield
    finally:
        torch.set_default_dtype(dtype)


@contextlib.contextmanager
def isolated(device: torch.device) -> Iterator[None]:
    """Shields the running of a link from the caller's settings, and puts the random state back.

    Worker threads do not inherit autocast or a default device, so no thread may use the caller's.
    """
    with (
        torch.inference_mode(False),
        torch.autocast("cpu", enabled=False),  # some work is done there in any case
        torch.autocast("cuda" if device.type == "cuda" else "cpu", enabled=False),
        _default_device(device),
        forked_rng(device),
    ):
        yield


@contextlib.contextmanager
def repeatable(device: torch.device) -> Iterator[None]:
    """Has a GPU add up gradients in a fixed order, so that a training run resumes exactly."""
    if device.type != "cuda" or torch.are_deterministic_algorithms_enabled():
        yield
        return
    memory: Any = torch.utils.deterministic
    was_filled, memory.fill_uninitialized_memory = memory.fill_uninitialized_memory, False
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*uses CuBLAS")  # it matters with two streams
            yield
    finally:
        torch.use_deterministic_algorithms(False)
        memory.fill_uninitialized_memory = was_filled


@contextlib.contextmanager
def torch_threads(count: int | None) -> Iterator[None]:
    """Gives torch that many threads within the block. None leaves the number as it is."""
    before = torch.get_num_threads()
    torch.set_num_threads(count or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _default_device(device: torch.device) -> contextlib.AbstractContextManager:
    # Entering a device slows every torch call, so leave the usual case alone.
    return contextlib.nullcontext() if torch.get_default_device().type == "cpu" else device


def forked_rng(device: torch.device) -> contextlib.AbstractContextManager:
    """Puts the random state of the CPU and of that device back after the block."""
    return torch.random.fork_rng(devices=[device] if device.type == "cuda" else [])


def global_generators(device: torch.device) -> list[torch.Generator]:
    """The generators that a part on this device draws from when it passes none."""
    if device.type != "cuda":
        return [torch.default_generator]
    return [torch.default_generator, torch.cuda.default_generators[device.index]]


def seed_globally(seed: int, device: torch.device) -> None:
    """Unlike `torch.manual_seed`, this leaves the other GPUs alone."""
    for generator in global_generators(device):
        generator.manual_seed(seed)
