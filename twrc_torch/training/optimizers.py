"""Builds the optimiser and the course of its learning rate."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from twrc_torch._allowed import check_choice
from twrc_torch._parts import name_of
from twrc_torch.training.recipe import OPTIMIZERS, Recipe

_WARM_UP_STEPS = 100


def build_optimizer(
    given: Any, parameters: Sequence[nn.Parameter], learning_rate: float | None
) -> Optimizer:
    """From a name, a class, a function of the parameters, or an instance.

    The last two keep their own rate, unless `learning_rate` is given.
    """
    if isinstance(given, str):
        check_choice("optimizer", given, OPTIMIZERS)
        given = getattr(torch.optim, OPTIMIZERS[given])
    if isinstance(given, type):
        given = given(parameters, lr=learning_rate or Recipe.learning_rate)
    elif callable(given):
        given = given(parameters)
    if not isinstance(given, Optimizer):
        raise ValueError(f"optimizer must be or give a torch optimizer, got {name_of(given)}")
    held = {id(p) for group in given.param_groups for p in group["params"]}
    if not held & set(map(id, parameters)):
        raise ValueError(f"the optimizer {name_of(given)} has none of the trained parameters")
    for group in given.param_groups if learning_rate else ():
        group["lr"] = learning_rate
        group.pop("initial_lr", None)
    return given


def settings_of(optimizer: Optimizer) -> dict[str, Any]:
    """As the options of a run. Plain Adam is left out, so that released runs still resume."""
    groups = [
        {name: x for name, x in group.items() if name not in ("params", "param_names")}
        for group in optimizer.param_groups
    ]
    rates = [float(group.pop("initial_lr", group.pop("lr"))) for group in groups]
    kind = type(optimizer)
    usual = getattr(torch.optim, kind.__name__, None) is kind and kind([torch.zeros(1, 1)]).defaults
    changed = [
        ", ".join(f"{name}={x}" for name, x in group.items() if not usual or x != usual.get(name))
        for group in groups
    ]
    described = f"{kind.__name__}({'; '.join(changed)})"
    settings = {"learning_rate": rates[0] if len(rates) == 1 else rates}
    return settings if described == "Adam()" else settings | {"optimizer": described}


class Decay(torch.optim.lr_scheduler.LambdaLR):
    """One factor for all groups, also for those that a fine-tuning callback adds later."""

    def get_lr(self) -> list[float | torch.Tensor]:
        factor, groups = self.lr_lambdas[0](self.last_epoch), self.optimizer.param_groups
        return [group.setdefault("initial_lr", group["lr"]) * factor for group in groups]


def rate_factor(step: int, decay_steps: int | None) -> float:
    if decay_steps is None:
        return 1.0
    warm = min((step + 1) / min(_WARM_UP_STEPS, decay_steps / 10), 1)
    return warm * (0.01 + 0.99 * math.cos(math.pi / 2 * min(step / decay_steps, 1)) ** 2)
