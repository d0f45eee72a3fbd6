"""Which part of a receiver is trained, and in which modes."""

import functools
from typing import Any

from torch import nn

from twrc_torch._parts import name_of
from twrc_torch.evaluation.link import Link
from twrc_torch.parts.traits import is_stock_receiver

_PLACES = ("likelihood", "loop.somap", "loop.weights", "loop.decoder")


def place_to_train(receiver: object) -> str:
    """The name of the one part that holds all trainable parameters; "" for the whole receiver."""
    parameters = receiver.named_parameters() if isinstance(receiver, nn.Module) else ()
    names = [name for name, parameter in parameters if parameter.requires_grad]
    if not names:
        raise ValueError(f"the receiver {name_of(receiver)} has no parameters to train")
    if not is_stock_receiver(receiver):
        return ""
    return next((x for x in _PLACES if all(name.startswith(f"{x}.") for name in names)), "")


def trainable(part: object) -> list[nn.Parameter]:
    return [p for p in part.parameters() if p.requires_grad] if isinstance(part, nn.Module) else []


def part_at(receiver: object, place: str) -> Any:
    return functools.reduce(getattr, filter(None, place.split(".")), receiver)


def check_loss(loss: str | None, receiver: object, place: str) -> str | None:
    """Only a likelihood has a choice."""
    if place != "likelihood" and loss not in (None, "end-to-end"):
        raise ValueError(
            f"loss {loss} trains only a likelihood; {name_of(receiver)} has other "
            "parameters, and needs loss end-to-end"
        )
    return loss if place == "likelihood" else "end-to-end"


class Learner:
    def __init__(self, link: Link, place: str) -> None:
        self.place = place
        self.model = part_at(link.receiver, place)
        self.parameters = trainable(self.model)
        if not self.parameters:
            raise ValueError(f"{name_of(self.model)} has no parameters to train")
        self._given = link.given_modes

    def start_training(self) -> None:
        """Modes that the caller set within the model hold, and a frozen layer stays as it came."""
        loaded = not self._given[self.model]
        for part in self.model.modules():
            parameters = list(part.parameters())
            frozen = parameters and not any(p.requires_grad for p in parameters)
            part.training = self._given[part] or (loaded and not frozen)
