"""Which parts of a link are trained, and saving them."""

import functools
import json
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from twrc_torch._allowed import OWN, listed, warn
from twrc_torch._checks import name_of
from twrc_torch._torch_internals import leaves_behind
from twrc_torch.kernels.randomness import Draws
from twrc_torch.link.chain import Link
from twrc_torch.link.description import Description
from twrc_torch.link.fields import parse_option, plain_value
from twrc_torch.link.objects import receiver_settings
from twrc_torch.link.options import Scenario
from twrc_torch.link.torch_state import forked_rng
from twrc_torch.receive.neural import MemoryLikelihood, NeuralLikelihood
from twrc_torch.receive.receivers import Receiver
from twrc_torch.receive.stopping import frame_tensors
from twrc_torch.receive.trained import header_for, spoiled_in, state_to_store, uncompiled
from twrc_torch.receive.traits import Traits
from twrc_torch.receive.weights import IterationWeights
from twrc_torch.storage.model_files import MODEL, SUFFIX, StoredModel, write_stored
from twrc_torch.training.recipe import Recipe
from twrc_torch.transmit.constellations import Constellation, sketch_of

_PLACES = ("likelihood", "loop.somap", "loop.weights", "loop.decoder")
_OF_THE_LOOP = ("iterations", "max_log", "min_sum", "decoder", "feedback")  # options
SENDERS = ("constellation", "transmitter", "channel")  # the roles that come before y


def place_to_train(receiver: object, others: Collection[nn.Parameter] = ()) -> str | None:
    """The name of the one part that holds all trainable parameters; "" for the whole receiver.

    `others` are trained elsewhere, or not at all. If the receiver has only those, it returns None.
    """
    parameters = receiver.named_parameters() if isinstance(receiver, nn.Module) else ()
    names = [name for name, p in parameters if p.requires_grad and id(p) not in map(id, others)]
    if not names and others:
        return None
    if not names:
        raise ValueError(f"the receiver {name_of(receiver)} has no parameters to train")
    if not Traits.of(receiver=receiver).stock.receiver:
        return ""
    return next((x for x in _PLACES if all(name.startswith(f"{x}.") for name in names)), "")


def trainable(*parts: object) -> list[nn.Parameter]:
    """The parts' parameters that require a gradient, each once even if several parts hold it."""
    modules = [part for part in parts if isinstance(part, nn.Module)]
    return list({id(p): p for x in modules for p in x.parameters() if p.requires_grad}.values())


def part_at(owner: object, path: str) -> Any:
    """The attribute at a dotted path; for "", the owner."""
    return functools.reduce(getattr, filter(None, path.split(".")), owner)


def check_loss(loss: str | None, receiver: object, place: str | None) -> str | None:
    """The loss that can train that place, or None if any can.

    The losses on the table of likelihoods reach only what comes before it.
    """
    if place == "likelihood" or (place is None and Traits.of(receiver=receiver).stock.receiver):
        return loss
    if loss not in (None, "end-to-end"):
        raise ValueError(
            f"loss {loss} trains only a likelihood; {name_of(receiver)} has other "
            "parameters, and needs loss end-to-end"
        )
    return "end-to-end"


class SenderGradients:
    """What a trial shows of the gradients before y. It warns of parameters that get none.

    Attributes:
        has_gradient: whether y has one, so that a step must differentiate through the channel.
        parameters: those of the senders that the gradient reaches.
        roles: the parts that hold them.
    """

    def __init__(self, link: Link, n0: float) -> None:
        self.has_gradient, self.roles, self.parameters = False, list[str](), list[nn.Parameter]()
        if link.replay is not None:
            return
        held = trainable(*(getattr(link, role) for role in SENDERS))
        outputs = _differentiable_outputs(link, n0)
        reached = leaves_behind(x.grad_fn for x in outputs)
        self.has_gradient = bool(outputs)
        self.parameters = left = _without(held, _without(held, reached))
        for role in SENDERS:  # a constellation may lie within the channel too
            if len(rest := _without(left, trainable(getattr(link, role)))) < len(left):
                self.roles, left = [*self.roles, role], rest
        receiving = trainable(link.receiver)
        missed = set(map(id, _without(held, [*reached, *receiving])))
        if names := [name for name, p in link.named_parameters() if id(p) in missed]:
            warn(
                f"{listed(names)} will not be trained, since y has no gradient for that. Symbol "
                "numbers have none, so a transmitter that learns must give complex vectors"
            )
        if strays := _without(reached, [*held, *receiving]):
            warn(
                f"y depends on a tensor of shape {list(strays[0].shape)} that requires a gradient, "
                "but is no Parameter of a part; only an optimizer of your own would train it"
            )


def _differentiable_outputs(link: Link, n0: float) -> list[Tensor]:
    """Sends a few frames, and returns whichever of y and the gains have a gradient."""
    with forked_rng(link.device), torch.enable_grad():
        try:
            sent = link.send(n0, Draws("gradients", range(3), link.device, link.backend))
        except RuntimeError:  # it has run without gradients, and so calls the like of .numpy()
            return []
    return [x for x in frame_tensors((sent.y, sent.gains)) if x.requires_grad]


def _without(these: Iterable[nn.Parameter], those: Iterable[nn.Parameter]) -> list[nn.Parameter]:
    dropped = set(map(id, those))
    return [p for p in these if id(p) not in dropped]


class Learner:
    """The parts of a link that a run trains.

    Attributes:
        place: the name of the receiver's trained part; "" for all of it, and None for none.
        parts: the trained modules, by their paths in the link. The first is the run's `model`.
        whole, path: the least module that holds them all, and its path.
    """

    def __init__(self, description: Description, link: Link, recipe: Recipe) -> None:
        self.link = link
        self.sending = SenderGradients(link, link.noise_density(recipe.ebn0_range[0]))
        self.place = self._place_for(description, recipe.learn)
        paths = [] if self.place is None else [f"receiver.{self.place}".rstrip(".")]
        self.parts: dict[str, nn.Module] = {x: part_at(link, x) for x in paths + self.sending.roles}
        self.model = next(iter(self.parts.values()))
        self.path = next(iter(self.parts)) if len(self.parts) == 1 else ""
        self.whole: nn.Module = part_at(link, self.path)
        if not trainable(self.model):
            raise ValueError(f"{name_of(self.model)} has no parameters to train")

    @property
    def parameters(self) -> list[nn.Parameter]:
        return trainable(*self.parts.values())

    def _place_for(self, description: Description, learn: str) -> str | None:
        receiver, of_senders = self.link.receiver, self.sending.parameters
        if "receiver" in description.objects:
            return place_to_train(receiver, of_senders)
        if learn != "constellation":
            place = "loop.weights" if learn == "weights" else "likelihood"
            its_own = _without(trainable(part_at(receiver, place)), of_senders)
            return None if of_senders and not its_own else place
        if "constellation" not in self.sending.roles:
            raise ValueError(
                "learn constellation needs a channel whose y is differentiable in the vectors that "
                f"it gets; that of {name_of(self.link.channel)} is not"
            )
        # A model that comes as an object is trained too, and one that comes by name is not.
        objects = trainable(description.scenario.demapper, description.scenario.weights)
        return place_to_train(receiver, _without(trainable(receiver), objects) + of_senders)

    def start_training(self) -> None:
        """Sets training mode, except where the caller chose modes or froze a layer."""
        given_modes = self.link.given_modes
        for model in self.parts.values():
            loaded = not given_modes[model]
            for part in model.modules():
                parameters = list(part.parameters())
                frozen = parameters and not any(p.requires_grad for p in parameters)
                part.training = given_modes[part] or (loaded and not frozen)


def descriptions_of(
    link: Link, paths: Collection[str], trained_for: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """The description of the link's part at each path, by the name of its model file."""
    if "constellation" in paths:
        trained_for = trained_for | {"constellation": OWN}  # whichever points it has by now
    elif sketch := sketch_of(link.constellation):
        trained_for = trained_for | {"points": sketch}
    described: dict[str, dict[str, Any]] = {}
    for path in paths:
        role, _, place = path.partition(".")
        description = header_for(part_at(link, path), trained_for, place)
        name = f"{role}{SUFFIX}" if described else MODEL
        described[name] = description if role == "receiver" else description | {"role": role}
    return described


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
    write_stored(StoredModel(state_to_store(model), header_for(model, shown | given, place)), file)
    return file


def trained_part_of(module: nn.Module) -> tuple[nn.Module, dict[str, Any], str]:
    """Returns the part to store, the options that it shows, and its name within the receiver."""
    module = uncompiled(module)
    if any(cls.__name__ == "ReceiverTask" for cls in type(module).__mro__):  # without Lightning
        module = uncompiled(module.receiver)
    place, shown = "", {}
    if isinstance(module, Receiver):
        settings = receiver_settings(module) | {"order": module.frame_shape[1]}
        place = (trainable(module) and place_to_train(module)) or ""
        names = ("order", "csi", *(() if place == "likelihood" else _OF_THE_LOOP))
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
    """A value of `trained_for` as JSON can hold it, parsed if it is an option of a link."""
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
