"""Describes a module for its model file, and builds or fills one from such a file."""

import contextlib
import weakref
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize

from twrc_torch._torch_internals import COMPILED, versions_of, with_versions
from twrc_torch.receive.neural import MemoryLikelihood, NeuralLikelihood
from twrc_torch.receive.pieces import PieceLikelihood
from twrc_torch.receive.weights import IterationWeights
from twrc_torch.storage import model_files
from twrc_torch.storage.files import FORMAT_VERSION
from twrc_torch.storage.model_files import State, plain_name
from twrc_torch.transmit.constellations import Constellation, blank_constellation

_PARAMETRIZED = "parametrizations."  # in a key, before the name of the tensor
_KINDS: dict[str, Any] = {
    "neural": NeuralLikelihood,
    "memory": MemoryLikelihood,
    "pieces": PieceLikelihood,
    "weights": IterationWeights,
    "constellation": Constellation,
}
_trained: weakref.WeakKeyDictionary[nn.Module, str] = weakref.WeakKeyDictionary()  # digests


def mark_as_trained(module: nn.Module) -> None:
    """Notes the module's present weights, for `is_trained`."""
    _trained[module] = model_files.digest_of(module.state_dict())


def is_trained(module: nn.Module) -> bool:
    """Whether it holds weights from a model file or from training, and not only initial ones."""
    marked = (part for part in module.modules() if part in _trained)
    return any(_trained[part] == model_files.digest_of(part.state_dict()) for part in marked)


def uncompiled(module: Any) -> Any:
    """The module that `torch.compile` wrapped; any other is returned as it is."""
    return getattr(module, COMPILED, module)


def spoiled_in(state: State, module: nn.Module) -> list[str]:
    """The parameters that are NaN in that state, or trainable and infinite.

    A fixed mask may hold -inf.
    """
    trained = {plain_name(name): p.requires_grad for name, p in module.named_parameters()}
    return [
        key
        for key in model_files.not_finite(state)
        if (name := plain_name(key)) in trained and (trained[name] or state[key].isnan().any())
    ]


def header_for(module: nn.Module, trained_for: dict[str, Any], place: str = "") -> dict[str, Any]:
    """The description that goes into a model file. `place` is the module's name in a receiver."""
    module = uncompiled(module)
    cls = parametrize.type_before_parametrizations(module)
    kind = next((name for name, known in _KINDS.items() if cls is known), "custom")
    return {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "class": cls.__name__,
        "settings": {} if kind == "custom" else module.settings(),  # type: ignore[operator]
        "trained_for": trained_for,
        "place": place,
        "versions": versions_of(module.state_dict()),
    }


@torch.no_grad()
def parametrized_values(module: nn.Module, state: State) -> State:
    """The tensors that the module's parametrizations give in that state."""
    values = {}
    for path, part in module.named_modules(remove_duplicate=False):
        if isinstance(part, parametrize.ParametrizationList) and path.count(_PARAMETRIZED) == 1:
            was_training, own = part.training, model_files.state_under(path, state)
            value = torch.func.functional_call(part.eval(), own, ())  # as the loaded model will
            values[plain_name(path.replace(_PARAMETRIZED, ""))] = value
            part.train(was_training)
    return values


def state_to_store(module: nn.Module) -> State:
    """The state, and each parametrized tensor's value so that a plain module can load it."""
    return (state := module.state_dict()) | parametrized_values(module, state)


def _built(kind: str, settings: dict[str, Any]) -> nn.Module:
    """An untrained module of one of the `_KINDS`."""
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
    """As `load_model`, but returns the model and the options that it was trained for."""
    path = model_files.find_model(name_or_file)
    tensors, description = model_files.read_stored(path)
    with model_files.explained(path):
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
    if set(map(plain_name, module.state_dict())) != _for_module(tensors, module).keys():
        with contextlib.suppress(AttributeError):
            target = module.get_submodule(str(description.get("place", "")))
    state = _state_for(target, tensors, description, model_files.is_checkpoint(path))
    if spoiled_in(state, target):
        raise ValueError(f"{path} holds weights that are NaN or infinite")
    if misfit := _load(target, state):
        raise ValueError(
            f"the {name} weights in {path} do not fit this {type(module).__name__}: {misfit}"
        )
    mark_as_trained(target)
    if isinstance(target, Constellation):
        target.suit(trained_for)
    return module.eval(), trained_for


def _state_for(
    module: nn.Module, state: State, description: dict[str, Any], may_hold_more: bool
) -> State:
    """A file's state as the module's `load_state_dict` takes it."""
    own = module.state_dict()
    names, versions = {plain_name(key): key for key in own}, description.get("versions")
    is_bare = description["class"] == model_files.PLAIN["class"] and may_hold_more
    if is_bare and (part := _part_like(set(names), state)):
        state, versions = part, None
    state = {names.get(key, key): x for key, x in _for_module(state, module).items()}
    if not isinstance(versions, dict):  # the same keys suggest the same version
        versions = versions_of(own) if own.keys() == state.keys() else {}
    return with_versions(state, versions)


def _for_module(state: State, module: nn.Module) -> State:
    """Of a parametrized tensor that is stored both ways, keeps the way that the module has it."""
    own, kept = set(map(plain_name, module.state_dict())), dict(state)
    for key in state:
        owner, found, rest = key.partition(_PARAMETRIZED)
        if found and (value := owner + rest.partition(".")[0]) in state:
            kept.pop(key if value in own else value, None)
    return kept


def _part_like(names: set[str], state: State) -> State | None:
    """The submodule's state that has those names, if there is just one."""
    paths = {key.rsplit(".", up)[0] for key in state for up in range(1, key.count(".") + 1)}
    parts = (model_files.state_under(path, state) for path in paths)
    fitting = [part for part in parts if part.keys() == names]
    return fitting[0] if len(fitting) == 1 else None


def _load(module: nn.Module, state: State) -> str | None:
    """Loads the state; or says why it does not fit, and leaves the module as it was."""
    own = module.state_dict()
    if not (difference := _difference(own, state)):
        module.load_state_dict(state)
    elif not any(map(nn.parameter.is_lazy, own.values())):  # which could not be put back
        before = with_versions(model_files.copy_of(own), versions_of(own))
        try:
            module.load_state_dict(state)  # it may adapt, as quantization observers do
            return None
        except (RuntimeError, KeyError):
            module.load_state_dict(before)
    return difference


def _difference(own: State, stored: State) -> str | None:
    """Names the first entry that one state lacks, or that differs in shape."""
    for key in [*own, *stored]:
        if key not in own or key not in stored:
            return f"only the {'file' if key in stored else 'module'} has {plain_name(key)}"
        if not nn.parameter.is_lazy(own[key]):
            here, there = (model_files.shapes_of({key: x[key]})[key] for x in (own, stored))
            if here != there:
                return f"{key} has shape {list(there or ())} there, {list(here or ())} here"
    return None
