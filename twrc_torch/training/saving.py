"""Writes a model file from a training loop of the user's."""

import json
from pathlib import Path
from typing import Any

from torch import nn

from twrc_torch._parts import name_of
from twrc_torch.formats.model_files import MODEL, StoredModel, write_stored
from twrc_torch.learning.model_file import describe, spoiled_in, state_to_store, uncompiled
from twrc_torch.learning.neural import NeuralLikelihood
from twrc_torch.learning.with_memory import MemoryLikelihood
from twrc_torch.modulation.constellation import Constellation
from twrc_torch.options.fields import parse_option, plain_value
from twrc_torch.options.objects import receiver_settings
from twrc_torch.options.scenario import Scenario
from twrc_torch.receivers.base import Receiver
from twrc_torch.receivers.weights import IterationWeights
from twrc_torch.training.learner import part_at, place_to_train, trainable


def save_model(module: nn.Module, path: str | Path, **trained_for: Any) -> Path:
    """Writes a model file for `load_model`, `--demapper`, `--weights` or `--constellation`.

    Args:
        module: the model. Of a receiver or a `ReceiverTask`, the trainable part is stored.
        path: the file, or a folder, which gets model.safetensors.
        trained_for: options such as `order=4, csi="none"`, and any notes. A sweep refuses a model
            whose order, csi or terminals are not its own.

    Returns:
        The file's path.

    >>> import tempfile
    >>> from twrc_torch import NeuralLikelihood, save_model
    >>> save_model(NeuralLikelihood(4, hidden=8), tempfile.mkdtemp(), note="untrained").name
    'model.safetensors'
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"module must be a torch.nn.Module, got {name_of(module)}")
    model, shown, place = trained_part_of(module)
    given = {name: _recordable(name, value) for name, value in trained_for.items()}
    for name in given.keys() & {name for name, x in shown.items() if x is not None}:
        if str(given[name]).removesuffix("-approx") != str(shown[name]).removesuffix("-approx"):
            raise ValueError(
                f"this {name_of(model)} is for {name} {shown[name]}, got {given[name]}"
            )
    if spoiled := spoiled_in(model.state_dict(), model):
        raise ValueError(f"{spoiled[0]} of {name_of(model)} is NaN or infinite; nothing was saved")
    file = Path(path).expanduser()
    file = file / MODEL if file.is_dir() else file
    file.parent.mkdir(parents=True, exist_ok=True)
    write_stored(StoredModel(state_to_store(model), describe(model, shown | given, place)), file)
    return file


def trained_part_of(module: nn.Module) -> tuple[nn.Module, dict[str, Any], str]:
    """With the options that the objects show, and its name within the receiver."""
    module = uncompiled(module)
    if any(cls.__name__ == "ReceiverTask" for cls in type(module).__mro__):  # without Lightning
        module = uncompiled(module.receiver)
    place, shown = "", {}
    if isinstance(module, Receiver):
        settings = receiver_settings(module) | {"order": module.frame_shape[1]}
        names = ("order", "csi", "iterations", "max_log", "min_sum", "decoder", "feedback")
        place = (trainable(module) and place_to_train(module)) or ""
        names = names[:2] if place == "likelihood" else names  # type: ignore[assignment]
        shown = {name: settings[name] for name in names if name in settings}
        shown["terminals"] = module.terminals
        module = uncompiled(part_at(module, place))
    if isinstance(module, NeuralLikelihood | MemoryLikelihood):
        shown |= {"order": module.order, "csi": module.csi, "terminals": module.terminals}
    if isinstance(module, Constellation):
        shown |= {"order": module.order, **module.suits}
    if isinstance(module, IterationWeights):
        shown |= module.settings()
    return module, {"terminals": None} | shown, place


def _recordable(name: str, value: Any) -> Any:
    if name in Scenario.__dataclass_fields__ and value is not None:
        value = parse_option(Scenario, name, value)
    value = str(value) if isinstance(value, Path) else plain_value(value)
    try:
        json.dumps(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be made of numbers, text and lists; got {name_of(value)}"
        ) from None
    return value
