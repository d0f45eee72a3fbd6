"""Telling a user's parts from the stock ones, and checking what they return."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from twrc_torch._checks import as_llrs


def name_of(part: object) -> str:
    return getattr(part, "__name__", type(part).__name__)


def runs_as(part: object, stock: type[nn.Module]) -> bool:
    """Whether a call would run `stock.forward` and nothing else, so a shortcut can stand in."""
    return (
        isinstance(part, stock)
        and type(part).forward is stock.forward
        and "forward" not in vars(part)
        and not (part._forward_hooks or part._forward_pre_hooks)
        and not (part._backward_hooks or part._backward_pre_hooks)
    )


def is_stock(part: object) -> bool:
    """Whether no code but this package's and torch's runs in it."""
    return isinstance(part, nn.Module) and all(
        type(module).__module__.startswith(("twrc_torch.", "torch.nn."))
        and runs_as(module, type(module))
        and not any(is_code(x) for name, x in vars(module).items() if not name.startswith("_"))
        for module in part.modules()
    )


def is_code(value: object) -> bool:
    """A part need not be a module: it may be a function, or for a decoder any object."""
    return callable(value) or hasattr(value, "step")


def check_call(role: str, part: Any, *arguments: str) -> None:
    """The part must take that many positional arguments."""
    wanted = f"the {role} must be a module or function of ({', '.join(arguments)})"
    if not callable(part) or isinstance(part, type):
        given = f"the class {part.__name__}, not an instance" if callable(part) else name_of(part)
        raise ValueError(f"{wanted}; got {given}")
    function = part.forward if type(part).__call__ is nn.Module.__call__ else part
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except ValueError:  # compiled code may have none
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise ValueError(
            f"{wanted}; {name_of(part)} takes ({', '.join(signature.parameters)})"
        ) from None


def unpacked(role: str, part: object, output: Any, *names: str) -> Sequence[Any]:
    if not isinstance(output, tuple | list) or len(output) != len(names):
        given = f"{len(output)} values" if isinstance(output, tuple | list) else name_of(output)
        raise ValueError(
            f"the {role} {name_of(part)} must return ({', '.join(names)}), got {given}"
        )
    return output


def check_output(
    what: str, x: Any, shape: Sequence[Any] | None, device: torch.device | None
) -> None:
    """`what` names the output and its part. A `shape` may start with ... for any leading axes."""
    if not isinstance(x, Tensor):
        raise ValueError(f"{what} must be a torch.Tensor, got {name_of(x)}")
    if device is not None and x.device != device:
        raise ValueError(f"{what} must be on {device}, got {x.device}")
    if shape is not None:
        sizes = [..., *x.shape[1 - len(shape) :]] if shape[:1] == (...,) else list(x.shape)
        if sizes != list(shape):
            wanted = ", ".join("..." if size is ... else str(size) for size in shape)
            raise ValueError(f"{what} must have shape [{wanted}], got {list(x.shape)}")


def checked_logs(what: str, x: Any, shape: Sequence[Any], device: torch.device | None) -> Tensor:
    """A part's LLRs or log-likelihoods, in at least float32."""
    check_output(what, x, shape, device)
    if not x.is_floating_point():
        raise ValueError(f"{what} must hold floating-point log values, got {x.dtype}")
    return as_llrs(what, x)
