"""Which parts of a link are trained, and in which modes."""

import functools
import warnings
from collections.abc import Collection, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from twrc_torch._allowed import listed
from twrc_torch._parts import name_of
from twrc_torch._randomness import Draws
from twrc_torch._torch_internals import leaves_behind
from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.torch_state import forked_rng
from twrc_torch.parts.traits import is_stock_receiver

_PLACES = ("likelihood", "loop.somap", "loop.weights", "loop.decoder")
SENDERS = ("constellation", "transmitter", "channel")  # the roles that come before y


def place_to_train(receiver: object, others: Collection[nn.Parameter] = ()) -> str | None:
    """The name of the one part that holds all trainable parameters; "" for the whole receiver.

    `others` are trained elsewhere. With no more than those, there is no place.
    """
    parameters = receiver.named_parameters() if isinstance(receiver, nn.Module) else ()
    names = [name for name, p in parameters if p.requires_grad and id(p) not in map(id, others)]
    if not names and others:
        return None
    if not names:
        raise ValueError(f"the receiver {name_of(receiver)} has no parameters to train")
    if not is_stock_receiver(receiver):
        return ""
    return next((x for x in _PLACES if all(name.startswith(f"{x}.") for name in names)), "")


def trainable(*parts: object) -> list[nn.Parameter]:
    """Each one once, also if several of the parts hold it."""
    modules = [part for part in parts if isinstance(part, nn.Module)]
    return list({id(p): p for x in modules for p in x.parameters() if p.requires_grad}.values())


def part_at(owner: object, path: str) -> Any:
    return functools.reduce(getattr, filter(None, path.split(".")), owner)


def check_loss(loss: str | None, receiver: object, place: str | None) -> str | None:
    """The losses on the table of likelihoods reach only what comes before it."""
    if place == "likelihood" or (place is None and is_stock_receiver(receiver)):
        return loss
    if loss not in (None, "end-to-end"):
        raise ValueError(
            f"loss {loss} trains only a likelihood; {name_of(receiver)} has other "
            "parameters, and needs loss end-to-end"
        )
    return "end-to-end"


class Sending:
    """What a trial shows of the gradients before y.

    Attributes:
        has_gradient: whether y has one, so that a step must differentiate through the channel.
        roles: the parts whose parameters it reaches.
    """

    def __init__(self, link: Link, n0: float) -> None:
        self.has_gradient, self.roles, self.parameters = False, list[str](), list[nn.Parameter]()
        held = trainable(*(getattr(link, role) for role in SENDERS))
        if link.replay is not None:
            return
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
            warnings.warn(
                f"{listed(names)} will not be trained, since y has no gradient for that. Symbol "
                "numbers have none, so a transmitter that learns must give complex vectors",
                stacklevel=2,
            )
        if strays := _without(reached, [*held, *receiving]):
            warnings.warn(
                f"y depends on a tensor of shape {list(strays[0].shape)} that requires a gradient, "
                "but is no Parameter of a part; only an optimizer of your own would train it",
                stacklevel=2,
            )


def _differentiable_outputs(link: Link, n0: float) -> list[Tensor]:
    with forked_rng(link.device), torch.enable_grad():
        try:
            sent = link.send(n0, Draws("gradients", range(3), link.device, link.backend))
        except RuntimeError:  # it has run without gradients, and so calls the like of .numpy()
            return []
    return [x for x in (sent.y, sent.gains) if x is not None and x.requires_grad]


def _without(these: Iterable[nn.Parameter], those: Iterable[nn.Parameter]) -> list[nn.Parameter]:
    dropped = set(map(id, those))
    return [p for p in these if id(p) not in dropped]


class Learner:
    """`place` is the trained part of the receiver, if it has one.

    Attributes:
        parts: the trained modules, by their paths in the link. The first is the run's `model`.
        whole, path: the least module that holds them all, and its path.
    """

    def __init__(self, link: Link, place: str | None, sending: Sending) -> None:
        paths = [] if place is None else [f"receiver.{place}".rstrip(".")]
        self.parts: dict[str, nn.Module] = {x: part_at(link, x) for x in paths + sending.roles}
        self.place, self.sending, self._given = place, sending, link.given_modes
        self.model = next(iter(self.parts.values()))
        self.path = next(iter(self.parts)) if len(self.parts) == 1 else ""
        self.whole: nn.Module = part_at(link, self.path)
        if not trainable(self.model):
            raise ValueError(f"{name_of(self.model)} has no parameters to train")

    @property
    def parameters(self) -> list[nn.Parameter]:
        return trainable(*self.parts.values())

    def start_training(self) -> None:
        """Modes that the caller set within a model hold, and a frozen layer stays as it came."""
        for model in self.parts.values():
            loaded = not self._given[model]
            for part in model.modules():
                parameters = list(part.parameters())
                frozen = parameters and not any(p.requires_grad for p in parameters)
                part.training = self._given[part] or (loaded and not frozen)
