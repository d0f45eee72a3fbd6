"""What a run of the loop leaves for each frame, whether one kernel ran it or Python did."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from twrc_torch.receivers.stopping import Iteration


class Outputs(NamedTuple):
    """Those that were not asked for are empty. A frame that has stopped repeats its last."""

    llr: Tensor  # [frames, codewords · k]; not asked for if the errors are
    history: Tensor  # [frames, iterations, codewords · k]
    errors: Tensor  # [frames, iterations], wrong bits of the XOR
    used: Tensor  # [frames], iterations
    converged: Tensor  # [frames]

    def padded(self, iterations: int) -> "Outputs":
        """For a run that ended before that many."""

        def longer(x: Tensor) -> Tensor:
            missing = iterations - x.shape[1] if x.shape[1] else 0
            return torch.cat([x, *[x[:, -1:]] * missing], dim=1) if missing else x

        return self._replace(history=longer(self.history), errors=longer(self.errors))

    def with_frames(self, frames: Tensor, others: "Outputs") -> "Outputs":
        """`others` take the place of those frames."""
        pairs = zip(self, others, strict=True)
        return Outputs(*(x.index_copy(0, frames, new) if x.numel() else x for x, new in pairs))


def outputs_of(steps: Iterable[Iteration], keeps_history: bool, truth: Tensor | None) -> Outputs:
    """Errors are counted if the true bits [frames, k] are given."""
    history, errors, frames = [], [], []
    for step in steps:
        history += [step.llr] if keeps_history else []
        errors += [] if truth is None else [_wrong_bits(step.llr, truth)]
        frames.append(step.active)
    llr, ran = step.llr, torch.cat(frames)
    return Outputs(
        llr,
        torch.stack(history, dim=1) if history else llr.new_empty(len(llr), 0, llr.shape[1]),
        torch.stack(errors, dim=1) if errors else ran.new_empty(len(llr), 0),
        ran.new_zeros(len(llr)).index_add(0, ran, torch.ones_like(ran)),
        step.converged,
    )


def as_if_stopped(steps: Sequence[Iteration], truth: Tensor | None) -> Outputs:
    """What early stopping gives, from a run without it."""
    llrs = torch.stack([step.llr for step in steps], dim=1)
    done = torch.stack([step.converged for step in steps], dim=1)
    last = (done.cumsum(1) == 0).sum(1, keepdim=True).clamp_max(len(steps) - 1)
    shown = torch.arange(len(steps), device=llrs.device).minimum(last)
    past = llrs.gather(1, shown.unsqueeze(-1).expand_as(llrs))
    errors = last[:, :0] if truth is None else _wrong_bits(past, truth.unsqueeze(1))
    return Outputs(past.select(1, -1), past, errors, last.squeeze(1) + 1, done.any(1))


def _wrong_bits(llr: Tensor, truth: Tensor) -> Tensor:
    decisions = (llr > 0).split(truth.shape[-1], dim=-1)
    return (functools.reduce(torch.logical_xor, decisions) != truth).sum(-1)
