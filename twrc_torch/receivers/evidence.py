"""What a receiver keeps of its frames while it iterates."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from twrc_torch._torch_internals import tree_leaves, tree_map_only
from twrc_torch.protocols import Observation

_Nested = TypeVar("_Nested")


class Observed(NamedTuple):
    observation: Observation
    table: Tensor


# The stock SOMAP needs only the class metrics [frames, symbols, M^users]; another gets everything.
Evidence = Tensor | Observed


def metrics_of(evidence: Evidence) -> Tensor:
    """The tensor whose frames, symbols, precision and device the loop follows."""
    return evidence if isinstance(evidence, Tensor) else evidence.table


def in_precision(evidence: Evidence, dtype: torch.dtype) -> Evidence:
    if isinstance(evidence, Tensor):
        return evidence.to(dtype)
    return evidence._replace(table=evidence.table.to(dtype))


def frame_tensors(nested: object) -> list[Tensor]:
    """The tensors within tuples, lists and dicts, but for scalars, which all frames share."""
    return [x for x in tree_leaves(nested) if isinstance(x, Tensor) and x.dim()]


def map_frames(function: Callable[[Tensor], Tensor], nested: _Nested) -> _Nested:
    """The same structure, with `function` applied to its `frame_tensors`."""
    return tree_map_only(Tensor, lambda x: function(x) if x.dim() else x, nested)


def select_frames(nested: _Nested, index: Tensor) -> _Nested:
    return map_frames(lambda x: x.index_select(0, index), nested)


def check_frames_first(what: str, nested: object, frames: tuple[int, ...]) -> None:
    for x in frame_tensors(nested):
        if x.shape[: len(frames)] != frames:
            raise ValueError(
                f"{what} must start with the axis of the frames, {list(frames)}, so that finished "
                f"ones can be dropped; got shape {list(x.shape)}"
            )


def to_precision(x: _Nested, precision: torch.dtype | None) -> _Nested:
    """None leaves it as it is."""
    if precision is None or not isinstance(x, Tensor):
        return x
    return x.to(precision.to_complex() if x.is_complex() else precision)  # type: ignore[return-value]
