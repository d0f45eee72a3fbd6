"""The numbers of training steps that the host has yet to read. On a GPU, reading makes it wait."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from twrc_torch._checks import Verdicts, checks_postponed


class Diverged(ValueError):
    """Training met a number that is not finite."""


class _Step(NamedTuple):
    number: int
    rate: float
    values: Tensor  # its loss, its gradient's norm, and then whether each check held
    messages: list[str]  # of those checks


@dataclasses.dataclass
class UnreadSteps:
    """`loss` and `verdicts` are those of the step under way."""

    loss: Tensor | None = None  # a subclass of the task may never say
    verdicts: Verdicts = dataclasses.field(default_factory=list)
    steps: list[_Step] = dataclasses.field(default_factory=list)

    @staticmethod
    def of(task: object) -> "UnreadSteps":
        return vars(task).setdefault("_unread_steps", UnreadSteps())

    @staticmethod
    def is_late_on(device: torch.device) -> bool:
        """Elsewhere every step is read at once."""
        return device.type == "cuda"

    def postponing(self, device: torch.device, batch: int) -> contextlib.AbstractContextManager:
        """Postpones checks of values, but for the first batch's, where most mistakes show."""
        if torch.compiler.is_compiling() or not self.is_late_on(device) or batch == 0:
            return contextlib.nullcontext()
        return checks_postponed(self.verdicts)

    def end_step(self, number: int, norm: Tensor, rate: float) -> None:
        loss = norm.new_full((), math.nan) if self.loss is None else self.loss
        values = [x.to(norm) for x in (loss, norm, *(holds for holds, _ in self.verdicts))]
        messages = [message for _, message in self.verdicts]
        self.steps.append(_Step(number, rate, torch.stack(values), messages))
        self.verdicts.clear()

    def read(self, may_overflow: bool) -> Iterator[tuple[int, float, float, float]]:
        """Yields each step's number, loss, norm and rate, and raises at the first that is wrong."""
        steps, self.steps = self.steps, []
        values = iter(torch.cat([x.values for x in steps]).tolist() if steps else ())
        for step, later in zip(steps, [*(x.number for x in steps[1:]), None], strict=False):
            loss, norm = next(values), next(values)
            for message in step.messages:
                if not next(values):
                    raise ValueError(f"{message}; this was found near step {step.number}")
            if not (math.isfinite(norm) or may_overflow):
                raise Diverged(f"the gradient is {norm} at step {step.number}")
            if step.number != later:  # some optimizers try a step several times
                yield step.number, loss, norm, float(step.rate)
