"""What the loop holds for each frame, and early stopping.

Frames that have converged leave the loop, and their outputs are gathered.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from twrc_torch._checks import is_being_captured, is_vmapped
from twrc_torch._torch_internals import tree_leaves, tree_map_only
from twrc_torch.algorithms.bicm_id import Beliefs

_Nested = TypeVar("_Nested")


class Observed(NamedTuple):
    """The evidence for a SOMAP other than the stock one."""

    observation: Any  # an Observation, or what the chain needs of one
    table: Tensor


# The stock SOMAP needs only the metrics [frames, symbols, classes]; another gets everything.
Evidence = Tensor | Observed


def metrics_of(evidence: Evidence) -> Tensor:
    """The tensor whose frames, symbols, precision and device the loop follows."""
    return evidence if isinstance(evidence, Tensor) else evidence.table


def in_precision(evidence: Evidence, dtype: torch.dtype) -> Evidence:
    """Converts the metrics, and leaves any observation as it is."""
    if isinstance(evidence, Tensor):
        return evidence.to(dtype)
    return evidence._replace(table=evidence.table.to(dtype))


def to_precision(x: _Nested, precision: torch.dtype | None) -> _Nested:
    """Converts a real or complex tensor. Anything else stays as it is, as it does with None."""
    if precision is None or not isinstance(x, Tensor):
        return x
    return x.to(precision.to_complex() if x.is_complex() else precision)  # type: ignore[return-value]


def frame_tensors(nested: object) -> list[Tensor]:
    """The tensors within tuples, lists and dicts, but for scalars, which all frames share."""
    return [x for x in tree_leaves(nested) if isinstance(x, Tensor) and x.dim()]


def map_frames(function: Callable[[Tensor], Tensor], nested: _Nested) -> _Nested:
    """The same structure, with `function` applied to its `frame_tensors`."""
    return tree_map_only(Tensor, lambda x: function(x) if x.dim() else x, nested)


def select_frames(nested: _Nested, index: Tensor) -> _Nested:
    return map_frames(lambda x: x.index_select(0, index), nested)


def check_frames_first(what: str, nested: object, frames: tuple[int, ...]) -> None:
    """Refuses tensors whose first axes are not those of the frames."""
    for x in frame_tensors(nested):
        if x.shape[: len(frames)] != frames:
            raise ValueError(
                f"{what} must start with the axis of the frames, {list(frames)}, so that finished "
                f"ones can be dropped; got shape {list(x.shape)}"
            )


class Iteration(NamedTuple):
    """The outputs of one iteration, for the frames that ran in it."""

    frames: Tensor  # their numbers
    llr: Tensor  # [frames, codewords · k]
    converged: Tensor
    beliefs: Beliefs[Evidence]


class EarlyStopping:
    """Keeps track of the frames, while the loop works on fewer and fewer of them."""

    def __init__(self, like: Tensor, is_on: bool, names: tuple[str, str]) -> None:
        self._is_on, self._names = is_on, names  # the names of the SOMAP and the decoder
        self._active = torch.arange(like.shape[0], device=like.device)

    def record(self, llr: Tensor, done: Tensor, beliefs: Beliefs[Evidence]) -> Iteration:
        """Notes which of the frames that ran are done, and labels their outputs."""
        self._done = done
        return Iteration(self._active, llr, done, beliefs)

    def unfinished(self, beliefs: Beliefs[Evidence]) -> Beliefs[Evidence] | None:
        """The beliefs of the frames that need another iteration, or None if none does."""
        if not self._is_on:
            return beliefs
        for name, state in zip(self._names, beliefs[-2:], strict=True):
            check_frames_first(f"the state of {name}", state, (len(self._active),))
        going = (~self._done).nonzero().squeeze(-1)  # the only wait for the device
        if 0 < len(going) < len(self._active):
            self._active, beliefs = select_frames((self._active, beliefs), going)
        return beliefs if len(going) else None


def has_fixed_shapes(x: Tensor) -> bool:
    """Whether finished frames cannot be dropped, since no shape may depend on a value."""
    is_captured = not torch.compiler.is_compiling() and is_being_captured(x.device)
    return torch.compiler.is_exporting() or is_captured or x.is_meta or is_vmapped(x)


class Outputs(NamedTuple):
    """The loop's outputs. Those not asked for are empty, and a stopped frame repeats its last."""

    llr: Tensor  # [frames, codewords · k]; not asked for if the errors are
    history: Tensor  # [frames, iterations, codewords · k]
    errors: Tensor  # [frames, iterations], wrong bits of the XOR
    used: Tensor  # [frames], iterations
    converged: Tensor  # [frames]
    messages: Any = None  # [frames, 2, k], once `llr` and `history` have become those of the XOR

    def padded(self, iterations: int) -> "Outputs":
        """Repeats the last iteration's outputs, for a run that ended before that many."""

        def longer(x: Tensor) -> Tensor:
            missing = iterations - x.shape[1] if x.shape[1] else 0
            return torch.cat([x, *[x[:, -1:]] * missing], dim=1) if missing else x

        return self._replace(history=longer(self.history), errors=longer(self.errors))

    def with_frames(self, frames: Tensor, others: "Outputs") -> "Outputs":
        """Replaces the outputs of those frames by `others`."""
        pairs = zip(self[:-1], others, strict=False)
        copies = (
            x.index_copy(0, frames, new) if x.numel() and new.numel() else x for x, new in pairs
        )
        return Outputs._make([*copies, self.messages])


def outputs_of(steps: Iterable[Iteration], keeps_history: bool, truth: Tensor | None) -> Outputs:
    """Gathers all frames' outputs. Errors are counted if the true bits [frames, k] are given."""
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
    """Counts errors of the codewords' XOR in floats, which are faster in torch than booleans."""
    wrong = truth
    for decisions in llr.detach().sign().clamp_min(0).split(truth.shape[-1], dim=-1):
        wrong = (decisions - wrong).abs()
    return wrong.sum(-1).long()
