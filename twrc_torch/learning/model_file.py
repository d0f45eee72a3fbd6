"""Describes a module for its model file, and builds or fills one from such a file."""

import contextlib
import weakref
from pathlib import Path
from typing import Any

import torch
from torch import nn

from twrc_torch._torch_internals import COMPILED
from twrc_torch.formats.model_files import (
    FORMAT_VERSION,
    PLAIN,
    explained,
    find_model,
    is_checkpoint,
    plain_name,
    read_stored,
    state_under,
)
from twrc_torch.formats.states import State, digest_of, not_finite, shapes_of
from twrc_torch.learning.neural import NeuralLikelihood
from twrc_torch.learning.with_memory import MemoryLikelihood
from twrc_torch.modulation.constellation import Constellation, blank_constellation
from twrc_torch.receivers.weights import IterationWeights

_KINDS: dict[str, Any] = {
    "neural": NeuralLikelihood,
    "memory": MemoryLikelihood,
    "weights": IterationWeights,
    "constellation": Constellation,
}
_trained: weakref.WeakKeyDictionary[nn.Module, str] = weakref.WeakKeyDictionary()


def mark_as_trained(module: nn.Module) -> None:
    _trained[module] = digest_of(module.state_dict())


def is_trained(module: nn.Module) -> bool:
    """Whether it holds weights from a model file or from training, and not only initial ones."""
    marked = (part for part in module.modules() if part in _trained)
    return any(_trained[part] == digest_of(part.state_dict()) for part in marked)


def uncompiled(module: Any) -> Any:
    return getattr(module, COMPILED, module)


def spoiled_in(state: State, module: nn.Module) -> list[str]:
    """Its parameters that are NaN there, or trainable and infinite. A mask may hold -inf."""
    trained = {plain_name(name): p.requires_grad for name, p in module.named_parameters()}
    return [
        key
        for key in not_finite(state)
        if (name := plain_name(key)) in trained and (trained[name] or state[key].isnan().any())
    ]


def describe(module: nn.Module, trained_for: dict[str, Any], place: str = "") -> dict[str, Any]:
    """`place` is the module's name within a receiver."""
    module = uncompiled(module)
    kind = next((name for name, known in _KINDS.items() if type(module) is known), "custom")
    return {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "class": type(module).__name__,
        "settings": {} if kind == "custom" else module.settings(),  # type: ignore[operator]
        "trained_for": trained_for,
        "place": place,
    }


def _built(kind: str, settings: dict[str, Any]) -> nn.Module:
    if kind == "constellation":
        return blank_constellation(**settings)
    if "constellation" in settings:
        settings = settings | {"constellation": blank_constellation(**settings["constellation"])}
    return _KINDS[kind](**settings)


def load_model(name_or_file: str | Path, module: nn.Module | None = None) -> nn.Module:
    """Loads a trained model. A file never names code to run.

    Args:
        name_or_file: a shipped model's name, a training folder, a file from `train` or
            `save_model`, a Lightning checkpoint, or a `state_dict` from torch or safetensors.
        module: for a class of your own, an instance to load the weights into. It may also be a
            receiver that holds the instance where the trained one did.

    Returns:
        The model, in evaluation mode.

    >>> from twrc_torch import load_model
    >>> load_model("burst-m4").order
    4
    """
    return read_model(name_or_file, module)[0]


def read_model(
    name_or_file: str | Path, module: nn.Module | None
) -> tuple[nn.Module, dict[str, Any]]:
    """The model, and the options that it was trained for."""
    path = find_model(name_or_file)
    tensors, description = read_stored(path)
    with explained(path):
        trained_for, name = dict(description["trained_for"]), description["class"]
        if module is None and description["kind"] != "custom":
            with torch.random.fork_rng(devices=[]):
                module = _built(description["kind"], description["settings"])
    if module is None:
        raise ValueError(
            f"{path} holds the weights of a {name}; name that class with --module, "
            "or pass an instance to load_model"
        )
    target = module
    if set(map(plain_name, module.state_dict())) != tensors.keys():
        with contextlib.suppress(AttributeError):
            target = module.get_submodule(str(description.get("place", "")))
    own = target.state_dict()
    if description is PLAIN and is_checkpoint(path):
        tensors = _part_like(set(map(plain_name, own)), tensors)
    if spoiled_in(tensors, target):
        raise ValueError(f"{path} holds weights that are NaN or infinite")
    if misfit := _misfit({plain_name(key): x for key, x in own.items()}, tensors):
        raise ValueError(
            f"the {name} weights in {path} do not fit this {type(module).__name__}: {misfit}"
        )
    target.load_state_dict({key: tensors[plain_name(key)] for key in own})
    mark_as_trained(target)
    if isinstance(target, Constellation):
        target.suit(trained_for)
    return module.eval(), trained_for


def _part_like(names: set[str], state: State) -> State:
    """The submodule's state that has those names, if there is just one; otherwise all."""
    paths = {key.rsplit(".", up)[0] for key in state for up in range(1, key.count(".") + 1)}
    fitting = [part for path in paths if (part := state_under(path, state)).keys() == names]
    return fitting[0] if len(fitting) == 1 else state


def _misfit(own: State, stored: State) -> str | None:
    """Found before loading, which would leave the module half changed."""
    for key in [*own, *stored]:
        if key not in own or key not in stored:
            return f"only the {'file' if key in stored else 'module'} has {key}"
        if not nn.parameter.is_lazy(own[key]):
            here, there = (shapes_of({key: x[key]})[key] for x in (own, stored))
            if here != there:
                return f"{key} has shape {list(there or ())} there, {list(here or ())} here"
    return None
