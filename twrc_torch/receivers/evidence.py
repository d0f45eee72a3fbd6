"""What a receiver keeps of its frames while it iterates."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from twrc_torch.demodulation.observation import Observation


class Observed(NamedTuple):
    observation: Observation
    table: Tensor


# The stock SOMAP needs only the class metrics [frames, symbols, M^users]; another gets everything.
Evidence = Tensor | Observed


def metrics_of(evidence: Evidence) -> Tensor:
    """The tensor whose frames, symbols, precision and device the loop follows."""
    return evidence if isinstance(evidence, Tensor) else evidence.table


def check_frames_first(what: str, tensors: Any, frames: tuple[int, ...]) -> None:
    for x in tree_leaves(tensors):
        if isinstance(x, Tensor) and x.dim() and x.shape[: len(frames)] != frames:
            raise ValueError(
                f"{what} must start with the axis of the frames, {list(frames)}, so that finished "
                f"ones can be dropped; got shape {list(x.shape)}"
            )


def select_frames(tensors: Any, index: Tensor) -> Any:
    """Those frames of a tensor, or of each one in nested tuples, lists and dicts."""
    return tree_map_only(
        torch.Tensor, lambda x: x.index_select(0, index) if x.dim() else x, tensors
    )
