"""Model files: tensors and a JSON description in the safetensors format, which holds no code."""

import contextlib
import hashlib
import json
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from twrc_torch._files import replacing, shipped_files
from twrc_torch._torch_internals import COMPILED
from twrc_torch.learning.neural import NeuralLikelihood
from twrc_torch.learning.with_memory import MemoryLikelihood
from twrc_torch.receivers.weights import IterationWeights

FORMAT_VERSION = 1
SUFFIX = ".safetensors"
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


def digest_of(state: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for _, x in sorted(state.items()):
        digest.update(x.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()[:16]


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


def write_model(
    module: nn.Module, path: Path, trained_for: dict[str, Any], place: str = ""
) -> None:
    """`place` is the module's name within a receiver."""
    module = uncompiled(module)
    kind = next((name for name, known in _KINDS.items() if type(module) is known), "custom")
    description = {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "class": type(module).__name__,
        "settings": {} if kind == "custom" else module.settings(),  # type: ignore[operator]
        "trained_for": trained_for,
        "place": place,
    }
    tensors = {
        _plain_name(name): x.detach().cpu().contiguous().clone()
        for name, x in module.state_dict().items()
    }
    with replacing(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, {"twrc": json.dumps(description)}))


def load_model(name_or_file: str | Path, module: nn.Module | None = None) -> nn.Module:
    """Loads a trained model. A file never names code to run.

    Args:
        name_or_file: a shipped model's name, a training folder, a file from `train` or
            `save_model`, or a `state_dict` in the safetensors format.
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
    # safetensors gives the header only of a file whose path is UTF-8. It is JSON, after its length.
    with _explained(path), path.open("rb") as file:
        header = json.loads(file.read(min(int.from_bytes(file.read(8), "little"), _MAX_HEADER)))
        stored = (header.get("__metadata__") or {}).get("twrc")
        description = _PLAIN if stored is None else json.loads(stored)
        version = description["format_version"]
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version!r}; this release reads {FORMAT_VERSION}"
        )
    return description


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (
        safetensors.SafetensorError,
        KeyError,
        TypeError,
        ValueError,
        AttributeError,
        RecursionError,
    ):
        raise ValueError(f"{path} is truncated or damaged, or is not a twrc model file") from None


def read_model(
    name_or_file: str | Path, module: nn.Module | None
) -> tuple[nn.Module, dict[str, Any]]:
    """The model, and the options that it was trained for."""
    path = _find(name_or_file)
    description = read_description(path)
    with _explained(path):
        tensors = {_plain_name(k): x for k, x in safetensors.torch.load(path.read_bytes()).items()}
        trained_for, name = dict(description["trained_for"]), description["class"]
        if module is None and description["kind"] != "custom":
            with torch.random.fork_rng(devices=[]):
                module = _KINDS[description["kind"]](**description["settings"])
    if module is None:
        raise ValueError(
            f"{path} holds the weights of a {name}; name that class with --module, "
            "or pass an instance to load_model"
        )
    if not all(x.isfinite().all() for x in tensors.values()):
        raise ValueError(f"{path} holds weights that are NaN or infinite")
    target = module
    if set(map(_plain_name, module.state_dict())) != tensors.keys():
        with contextlib.suppress(AttributeError):
            target = module.get_submodule(str(description.get("place", "")))
    own = target.state_dict()
    if misfit := _misfit({_plain_name(key): x for key, x in own.items()}, tensors):
        raise ValueError(
            f"the {name} weights in {path} do not fit this {type(module).__name__}: {misfit}"
        )
    target.load_state_dict({key: tensors[_plain_name(key)] for key in own})
    mark_as_trained(target)
    return module.eval(), trained_for


def _misfit(own: Mapping[str, Tensor], stored: Mapping[str, Tensor]) -> str | None:
    """Found before loading, which would leave the module half changed."""
    for key in [*own, *stored]:
        if key not in own or key not in stored:
            return f"only the {'file' if key in stored else 'module'} has {key}"
        if not nn.parameter.is_lazy(own[key]) and own[key].shape != stored[key].shape:
            return f"{key} has shape {list(stored[key].shape)} there, {list(own[key].shape)} here"
    return None


def _find(name_or_file: str | Path) -> Path:
    path, shipped = Path(name_or_file).expanduser(), shipped_models()
    for candidate in (path, shipped.get(str(name_or_file).lower()), path / f"model{SUFFIX}"):
        if candidate and candidate.is_file():
            return candidate
    raise ValueError(f"no model {str(name_or_file)!r}: give a file, or one of {', '.join(shipped)}")
