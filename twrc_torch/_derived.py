"""Buffers that follow from a module's arguments, and so are not in its `state_dict`."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from twrc_torch._torch_internals import unsaved_buffers


class HasDerivedBuffers(nn.Module):
    """Keeps them valid through the meta device and `to_empty`, after which no load would."""

    def derived_buffers(self) -> dict[str, Tensor]:
        raise NotImplementedError

    def register_derived_buffers(self) -> None:
        for name, value in self._on_cpu().items():
            self.register_buffer(name, value.to(torch.get_default_device()), persistent=False)

    def _on_cpu(self) -> dict[str, Tensor]:
        with torch.device("cpu"):
            return self.derived_buffers()

    def _held(self) -> dict[str, Tensor]:
        return {name: self.get_buffer(name) for name in unsaved_buffers(self)}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self._held()
        super()._apply(fn, recurse)
        for name, now in self._held().items():
            if now is not before[name] and not now.is_meta:
                now.copy_(self._on_cpu().get(name, now) if before[name].is_meta else before[name])
        return self

    def _load_from_state_dict(
        self, state: Any, prefix: str, metadata: dict[str, Any], *others: Any
    ) -> None:
        super()._load_from_state_dict(state, prefix, metadata, *others)
        if metadata.get("assign_to_params_buffers"):
            for name, value in self._on_cpu().items():
                if self.get_buffer(name).is_meta:
                    setattr(self, name, value)
