"""What a run of the loop leaves for each frame, whether one kernel ran it or Python did."""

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
    frames, llrs, verdicts, history, errors = (list[Tensor]() for _ in range(5))
    bits = None if truth is None else truth.float()
    for step in steps:
        frames.append(step.frames)
        verdicts = [_updated(verdicts, step.frames, step.converged)]
        if bits is not None:
            wrong = _wrong_bits(step.llr, bits.index_select(0, step.frames))
            errors.append(_updated(errors, step.frames, wrong))
        else:
            llrs = [_updated(llrs, step.frames, step.llr)]
            history += llrs if keeps_history else []
    ran, count, size = torch.cat(frames), frames[0].shape[0], step.llr.shape[1]
    return Outputs(
        llrs[0] if llrs else step.llr.new_empty(count, 0),
        torch.stack(history, dim=1) if history else step.llr.new_empty(count, 0, size),
        torch.stack(errors, dim=1) if errors else ran.new_empty(count, 0),
        ran.new_zeros(count).index_add(0, ran, torch.ones_like(ran)),
        verdicts[0],
    )


def _updated(earlier: list[Tensor], frames: Tensor, latest: Tensor) -> Tensor:
    """The last of `earlier`, with those frames replaced."""
    if not earlier or latest.shape[0] == earlier[-1].shape[0]:
        return latest
    return earlier[-1].index_copy(0, frames, latest)


def as_if_stopped(steps: Sequence[Iteration], truth: Tensor | None) -> Outputs:
    """What early stopping gives, from a run without it."""
    llrs = torch.stack([step.llr for step in steps], dim=1)
    done = torch.stack([step.converged for step in steps], dim=1)
    last = (done.cumsum(1) == 0).sum(1, keepdim=True).clamp_max(len(steps) - 1)
    shown = torch.arange(len(steps), device=llrs.device).minimum(last)
    past = llrs.gather(1, shown.unsqueeze(-1).expand_as(llrs))
    errors = last[:, :0] if truth is None else _wrong_bits(past, truth.float().unsqueeze(1))
    return Outputs(past.select(1, -1), past, errors, last.squeeze(1) + 1, done.any(1))


def _wrong_bits(llr: Tensor, truth: Tensor) -> Tensor:
    """In floats, on which torch is several times as fast as on booleans."""
    wrong = truth
    for decisions in llr.detach().sign().clamp_min(0).split(truth.shape[-1], dim=-1):
        wrong = (decisions - wrong).abs()
    return wrong.sum(-1).long()
