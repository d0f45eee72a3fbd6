"""Model files: tensors and a JSON description in the safetensors format, which holds no code."""

import contextlib
import json
import pickle
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import nn

from twrc_torch._files import replacing, shipped_files
from twrc_torch._torch_internals import COMPILED
from twrc_torch.learning.neural import NeuralLikelihood
from twrc_torch.learning.states import State, digest_of, not_finite, packed, shapes_of, unpacked
from twrc_torch.learning.with_memory import MemoryLikelihood
from twrc_torch.receivers.weights import IterationWeights

FORMAT_VERSION = 1
SUFFIX = ".safetensors"
MODEL = f"model{SUFFIX}"  # in a run's folder
DESCRIPTION = "twrc"  # its key in a model file's header, and in a checkpoint
_KINDS: dict[str, Any] = {
    "neural": NeuralLikelihood,
    "memory": MemoryLikelihood,
    "weights": IterationWeights,
}
_MAX_HEADER = 10**8  # bytes, as in safetensors
_PLAIN = {  # stands in for the description of a bare state_dict
    "format_version": FORMAT_VERSION,
    "kind": "custom",
    "class": "module",
    "trained_for": {"terminals": None},
}
_trained: weakref.WeakKeyDictionary[nn.Module, str] = weakref.WeakKeyDictionary()


def shipped_models() -> dict[str, Path]:
    return shipped_files("learning/models", "models", f"*{SUFFIX}")


def mark_as_trained(module: nn.Module) -> None:
    _trained[module] = digest_of(module.state_dict())


def is_trained(module: nn.Module) -> bool:
    """Whether it holds weights from a model file or from training, and not only initial ones."""
    marked = (part for part in module.modules() if part in _trained)
    return any(_trained[part] == digest_of(part.state_dict()) for part in marked)


def uncompiled(module: Any) -> Any:
    return getattr(module, COMPILED, module)


def _plain_name(key: str) -> str:
    return key.replace(f"{COMPILED}.", "")


def spoiled_in(state: State, module: nn.Module) -> list[str]:
    """Its parameters that are NaN there, or trainable and infinite. A mask may hold -inf."""
    trained = {_plain_name(name): p.requires_grad for name, p in module.named_parameters()}
    return [
        key
        for key in not_finite(state)
        if (name := _plain_name(key)) in trained and (trained[name] or state[key].isnan().any())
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


def write_model(
    module: nn.Module, path: Path, trained_for: dict[str, Any], place: str = ""
) -> None:
    write_state(module.state_dict(), describe(module, trained_for, place), path)


def write_state(state: State, description: dict[str, Any], path: Path) -> None:
    tensors = packed({_plain_name(key): x for key, x in state.items()})
    with replacing(path) as temporary:
        temporary.write_bytes(
            safetensors.torch.save(tensors, {DESCRIPTION: json.dumps(description)})
        )


def model_in(checkpoint: dict[str, Any]) -> tuple[State, dict[str, Any]]:
    """The trained part's state and description. Of another's checkpoint, all of its state."""
    state = {_plain_name(key): x for key, x in checkpoint["state_dict"].items()}
    if DESCRIPTION not in checkpoint:
        return state, _PLAIN
    description = json.loads(checkpoint[DESCRIPTION])
    state = {key.removeprefix("link."): x for key, x in state.items()}
    return _under(".".join(filter(None, ("receiver", description["place"]))), state), description


def _under(name: str, state: State) -> State:
    return {key[len(name) + 1 :]: x for key, x in state.items() if key.startswith(f"{name}.")}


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


def read_description(name_or_file: str | Path) -> dict[str, Any]:
    path = _find(name_or_file)
    with _explained(path):
        description = model_in(_checkpoint(path))[1] if _is_checkpoint(path) else _header(path)
        version = description["format_version"]
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version!r}; this release reads {FORMAT_VERSION}"
        )
    return description


def _header(path: Path) -> dict[str, Any]:
    """safetensors gives it only for a path that is UTF-8. It is JSON, after its length."""
    with path.open("rb") as file:
        header = json.loads(file.read(min(int.from_bytes(file.read(8), "little"), _MAX_HEADER)))
    stored = (header.get("__metadata__") or {}).get(DESCRIPTION)
    return _PLAIN if stored is None else json.loads(stored)


def _is_checkpoint(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


def _checkpoint(path: Path) -> dict[str, Any]:
    stored = torch.load(path, map_location="cpu", weights_only=True)
    if "format_version" in stored and path.with_name(MODEL).exists() and DESCRIPTION not in stored:
        stored[DESCRIPTION] = json.dumps(_header(path.with_name(MODEL)))  # of an earlier release
    if not stored:
        raise ValueError("it is empty")
    return stored if "state_dict" in stored else {"state_dict": stored}


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except pickle.UnpicklingError:
        raise ValueError(f"{path} is damaged, or holds objects that could run code") from None
    except (
        RuntimeError,
        EOFError,
        safetensors.SafetensorError,
        KeyError,
        TypeError,
        ValueError,
        AttributeError,
    ):
        raise ValueError(f"{path} is truncated or damaged, or is not a twrc model file") from None


def read_state(name_or_file: str | Path) -> State:
    path = _find(name_or_file)
    with _explained(path):
        if _is_checkpoint(path):
            return model_in(_checkpoint(path))[0]
        stored = unpacked(safetensors.torch.load(path.read_bytes()))
    return {_plain_name(key): x for key, x in stored.items()}


def read_model(
    name_or_file: str | Path, module: nn.Module | None
) -> tuple[nn.Module, dict[str, Any]]:
    """The model, and the options that it was trained for."""
    path = _find(name_or_file)
    description, tensors = read_description(path), read_state(path)
    with _explained(path):
        trained_for, name = dict(description["trained_for"]), description["class"]
        if module is None and description["kind"] != "custom":
            with torch.random.fork_rng(devices=[]):
                module = _KINDS[description["kind"]](**description["settings"])
    if module is None:
        raise ValueError(
            f"{path} holds the weights of a {name}; name that class with --module, "
            "or pass an instance to load_model"
        )
    target = module
    if set(map(_plain_name, module.state_dict())) != tensors.keys():
        with contextlib.suppress(AttributeError):
            target = module.get_submodule(str(description.get("place", "")))
    own = target.state_dict()
    if description is _PLAIN and _is_checkpoint(path):
        tensors = _part_like(set(map(_plain_name, own)), tensors)
    if spoiled_in(tensors, target):
        raise ValueError(f"{path} holds weights that are NaN or infinite")
    if misfit := _misfit({_plain_name(key): x for key, x in own.items()}, tensors):
        raise ValueError(
            f"the {name} weights in {path} do not fit this {type(module).__name__}: {misfit}"
        )
    target.load_state_dict({key: tensors[_plain_name(key)] for key in own})
    mark_as_trained(target)
    return module.eval(), trained_for


def _part_like(names: set[str], state: State) -> State:
    """The submodule's state that has those names, if there is just one; otherwise all."""
    paths = {key.rsplit(".", up)[0] for key in state for up in range(1, key.count(".") + 1)}
    fitting = [part for path in paths if (part := _under(path, state)).keys() == names]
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


def _find(name_or_file: str | Path) -> Path:
    path, shipped = Path(name_or_file).expanduser(), shipped_models()
    for candidate in (path, shipped.get(str(name_or_file).lower()), path / MODEL):
        if candidate and candidate.is_file():
            return candidate
    raise ValueError(f"no model {str(name_or_file)!r}: give a file, or one of {', '.join(shipped)}")
