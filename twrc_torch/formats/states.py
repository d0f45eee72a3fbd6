"""A `state_dict` with whatever torch allows in it: masks of -inf, sparse tensors, extra state."""

import copy
import hashlib
import io
import pickle
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

State = dict[str, Any]  # a module's extra state may be anything
_PACKED = "twrc packed"  # no attribute has a space in its name
_PLAIN_TYPES = {torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.complex64}
_PLAIN_TYPES |= {torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8, torch.bool}


def copy_of(state: Mapping[str, Any]) -> State:
    """On the CPU."""
    return {
        key: x.detach().cpu().clone() if isinstance(x, Tensor) else copy.deepcopy(x)
        for key, x in state.items()
    }


def shapes_of(state: Mapping[str, Any]) -> dict[str, torch.Size | None]:
    """Extra state may change its shape, and has none here."""
    return {
        key: x.shape if isinstance(x, Tensor) and not key.endswith("_extra_state") else None
        for key, x in state.items()
    }


def digest_of(state: Mapping[str, Any]) -> str:
    digest = hashlib.sha256()
    for key in sorted(state):
        digest.update(_bytes_of(state[key]))
    return digest.hexdigest()[:16]


def _bytes_of(entry: object) -> bytes:
    if isinstance(entry, Tensor):
        return _dense(entry).flatten().contiguous().view(torch.uint8).numpy().tobytes()
    if isinstance(entry, Mapping | list | tuple):
        return b",".join(map(_bytes_of, entry.items() if isinstance(entry, Mapping) else entry))
    return repr(entry).encode()


def _dense(x: Tensor) -> Tensor:
    return (x.dequantize() if x.is_quantized else x.detach().to_dense()).cpu().resolve_conj()


def not_finite(state: Mapping[str, Any]) -> list[str]:
    """The names of the tensors that hold NaN or an infinity."""
    return [k for k, x in state.items() if isinstance(x, Tensor) and not _dense(x).isfinite().all()]


def packed(state: Mapping[str, Any]) -> dict[str, Tensor]:
    """For safetensors. What that cannot hold goes into one tensor of bytes, in torch's format."""
    state = copy_of(state)
    plain = {
        key: x.contiguous()
        for key, x in state.items()
        if isinstance(x, Tensor) and x.layout == torch.strided and x.dtype in _PLAIN_TYPES
    }
    if not (others := {key: x for key, x in state.items() if key not in plain}):
        return plain
    try:
        torch.save(others, content := io.BytesIO())
        plain[_PACKED] = torch.frombuffer(bytearray(content.getvalue()), dtype=torch.uint8)
        unpacked(plain)
    except (pickle.PickleError, AttributeError, TypeError):
        raise ValueError(
            f"{', '.join(others)} must be made of tensors, numbers, text, lists and dicts, so that "
            "loading it runs no code"
        ) from None
    return plain


def unpacked(tensors: Mapping[str, Tensor]) -> State:
    state: State = dict(tensors)
    if (content := state.pop(_PACKED, None)) is not None:
        state |= torch.load(io.BytesIO(content.numpy().tobytes()), weights_only=True)
    return state
