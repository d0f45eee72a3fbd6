"""Small questions about any part: its name, its call, and the shape of its output."""

import functools
import inspect
import itertools
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from twrc_torch._torch_internals import has_hooks, replica_on, tree_leaves

_ABSENT = object()
_Method = TypeVar("_Method", bound=Callable)


def name_of(part: object) -> str:
    return getattr(part, "__name__", type(part).__name__)


def runs_as(part: object, stock: Any) -> bool:
    """Whether a call would run `stock.forward` and nothing else, so a shortcut can stand in."""
    return (
        isinstance(part, stock)
        and type(part).forward is stock.forward
        and "forward" not in vars(part)
        and not has_hooks(part)
    )


def is_ours(module: nn.Module) -> bool:
    """Whether its class is this package's or torch's."""
    return type(module).__module__.startswith(("twrc_torch.", "torch.nn."))


def follows_input(method: _Method) -> _Method:
    """Lets a stock part take inputs on another device than its own, which it does not leave.

    The call goes to a replica, whose tensors are copies that pass their gradients back.
    """

    @functools.wraps(method)
    def run(part: nn.Module, *arguments: Any, **options: Any) -> Any:
        if not torch.compiler.is_compiling():
            given = arguments[0] if arguments else None
            if not isinstance(given, Tensor):
                leaves = tree_leaves((arguments, options))
                given = next((x for x in leaves if isinstance(x, Tensor)), None)
            own = next(itertools.chain(part.buffers(), part.parameters()), given)
            if own is not None and given is not None and own.device != given.device:
                part = part if own.is_meta else replica_on(given.device, part, is_ours)
        return method(part, *arguments, **options)

    return cast(_Method, run)


def is_code(value: object) -> bool:
    """A part need not be a module: it may be a function, or for a decoder any object."""
    return callable(value) or attribute_of(value, "step", _ABSENT) is not _ABSENT


def attribute_of(value: object, name: str, default: Any = None) -> Any:
    """As `getattr`, for what a part holds: a property or `__getattr__` can raise anything."""
    try:
        return getattr(value, name)
    except Exception:
        return default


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


def check_output(
    what: str,
    x: object,
    shape: Sequence[int | EllipsisType] | None,
    device: torch.device | None = None,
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
