"""Early stopping: frames that have converged leave the loop."""

from typing import NamedTuple

import torch
from torch import Tensor

from twrc_torch._checks import is_being_captured, is_vmapped
from twrc_torch.algorithms.bicm_id import Beliefs
from twrc_torch.receivers.evidence import Evidence, check_frames_first, select_frames


class Iteration(NamedTuple):
    """Of the frames that ran."""

    frames: Tensor  # their numbers
    llr: Tensor  # [frames, codewords · k]
    converged: Tensor
    beliefs: Beliefs[Evidence]


class Stopping:
    """Keeps track of the frames, while the loop works on fewer and fewer of them."""

    def __init__(self, like: Tensor, is_on: bool, names: tuple[str, str]) -> None:
        self._is_on, self._names = is_on, names  # of the SOMAP and the decoder
        self._active = torch.arange(like.shape[0], device=like.device)

    def record(self, llr: Tensor, done: Tensor, beliefs: Beliefs[Evidence]) -> Iteration:
        """Takes the outputs of the frames that ran."""
        self._done = done
        return Iteration(self._active, llr, done, beliefs)

    def unfinished(self, beliefs: Beliefs[Evidence]) -> Beliefs[Evidence] | None:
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
