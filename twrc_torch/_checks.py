"""Checks of tensors and of a user's parts, whose errors name the value and what is allowed."""

import contextlib
import inspect
import math
import reprlib
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from types import EllipsisType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from twrc_torch import _torch_internals as internals
from twrc_torch._activity import holding

_trusted = ContextVar("trusted", default=False)
Verdicts = list[tuple[Tensor, str]]  # whether each check holds, and what to say if it does not
_postponed = ContextVar[Verdicts | None]("postponed", default=None)
_ABSENT = object()


def check_energy(energy: Sequence[float | Tensor] | Tensor) -> None:
    def is_allowed(x: float | Tensor) -> bool:
        if isinstance(x, Tensor):
            return x.numel() == 1 and (not has_values(x) or is_allowed(x.detach().item()))
        return 0 <= x < math.inf

    is_pair = energy.shape == (2,) if isinstance(energy, Tensor) else isinstance(energy, Sequence)
    if not is_pair or len(energy) != 2 or not all(map(is_allowed, energy)):
        shown = reprlib.repr(energy.detach().tolist() if isinstance(energy, Tensor) else energy)
        raise ValueError(f"energy must be two finite numbers, neither negative; got {shown}")


def values_trusted(trusted: bool = True) -> contextlib.AbstractContextManager[None]:
    """Skips checks of values that stock parts have made, since those make a GPU's host wait."""
    return holding(_trusted, trusted)


def checks_postponed(verdicts: Verdicts) -> contextlib.AbstractContextManager[None]:
    """Keeps checks of values on the device, and adds them to `verdicts` for the caller to read."""
    return holding(_postponed, verdicts)


def _postpone(x: Tensor, holds: Callable[[Tensor], Tensor], message: str) -> None:
    """Adds a verdict, if checks are being postponed. `holds` gives a boolean for each element."""
    verdicts = None if torch.compiler.is_compiling() else _postponed.get()
    if verdicts is not None and _could_be_read(x):
        verdicts.append((holds(x.detach()).all(), message))


def is_transformed() -> bool:
    """Whether torch.func or forward mode is at work. Neither can see into a kernel."""
    return internals.in_function_transform() or internals.in_forward_mode()


def is_vmapped(x: Tensor) -> bool:
    """Whether x stands for a batch of tensors, so that no branch can depend on its values."""
    if torch.compiler.is_compiling():
        return internals.in_function_transform()
    return torch.func.debug_unwrap(x).dim() > x.dim()


def has_values(x: Tensor) -> bool:
    """False for placeholder or trusted tensors, while tracing, and while a CUDA graph is captured.

    Only shapes are checked then. It is also false while checks are postponed.
    """
    return _could_be_read(x) and _postponed.get() is None


def is_being_captured(device: torch.device) -> bool:
    """Whether work on the device goes into a CUDA graph, where the host can wait for nothing."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def _could_be_read(x: Tensor) -> bool:
    if torch.compiler.is_compiling() or is_being_captured(x.device):
        return False
    return not (internals.is_placeholder(x) or _trusted.get() or is_vmapped(x))


def check_tensor(name: str, x: object) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(x).__name__}")
    if x.dim() == 0:
        raise ValueError(f"{name} must have at least one axis, got a scalar")


def check_length(name: str, x: Tensor, length: int) -> None:
    check_tensor(name, x)
    if x.shape[-1] != length:
        raise ValueError(f"{name} must have shape [..., {length}], got {list(x.shape)}")


def check_logs(name: str, x: Tensor) -> None:
    """Checks the type of LLRs or log-likelihoods, without reading them."""
    check_tensor(name, x)
    if not x.is_floating_point():
        raise TypeError(f"{name} must hold floating-point log values, got {x.dtype}")


def as_llrs(name: str, x: Tensor) -> Tensor:
    """Checks LLRs or log-likelihoods, and widens half precision to float32."""
    check_logs(name, x)
    message = f"{name} contains NaN; only numbers and ±inf are allowed"
    # The maximum is NaN if any element is, and costs less than a mask.
    if has_values(x) and x.numel() and x.detach().amax().isnan():
        raise ValueError(message)
    _postpone(x, lambda x: ~x.isnan(), message)
    return x if x.dtype == torch.float64 else x.float()


def check_finite(name: str, x: Tensor) -> None:
    message = f"{name} contains NaN or infinity; only finite values are allowed"
    _postpone(x, torch.isfinite, message)
    if has_values(x) and x.numel():
        x = x.detach().resolve_conj()
        parts = torch.view_as_real(x) if x.is_complex() else x
        if not parts.sum().isfinite() and not parts.isfinite().all():
            raise ValueError(message)


def check_indices(name: str, x: Tensor, count: int) -> None:
    """Every element must be a whole number below `count`."""
    check_tensor(name, x)
    allowed = "0 or 1" if count == 2 else f"whole numbers from 0 to {count - 1}"
    if x.is_complex():
        raise TypeError(f"{name} must be {allowed}, got {x.dtype}")
    _postpone(x, lambda x: _is_index(x.double(), count), f"{name} must be {allowed}")
    if not has_values(x) or not x.numel() or x.dtype == torch.bool:
        return
    low, high = (bound.item() for bound in torch.aminmax(x.detach()))
    if not 0 <= low <= high < count or (x.is_floating_point() and x.frac().any()):
        wide = x.detach().double()
        wrong = wide[~_is_index(wide, count)][0].item()
        raise ValueError(f"{name} must be {allowed}, got {wrong:g}")


def _is_index(x: Tensor, count: int) -> Tensor:
    return (x >= 0) & (x < count) & (x.frac() == 0)


def from_numpy(n0: float | Tensor | np.ndarray) -> float | Tensor:
    """Turns an array of noise densities into a tensor. Any other value stays."""
    return torch.from_numpy(n0.astype(np.float64, order="C")) if isinstance(n0, np.ndarray) else n0


def as_noise_density(n0: float | Tensor, like: Tensor, shape: Sequence[int]) -> Tensor:
    """N0 as a tensor that broadcasts to `shape`, the axes of y before the tones."""
    n0 = from_numpy(n0)
    if isinstance(n0, Tensor):
        if has_values(n0) and not ((n0 > 0) & n0.isfinite()).all():
            raise ValueError(f"n0 must be positive and finite, got {n0.min().item()}")
        _postpone(n0, lambda x: (x > 0) & x.isfinite(), "n0 must be positive and finite")
        sizes = zip(reversed(n0.shape), reversed(shape), strict=False)
        if n0.dim() > len(shape) or any(size not in (1, full) for size, full in sizes):
            raise ValueError(f"n0 must broadcast to shape {list(shape)}, got {list(n0.shape)}")
        return n0.to(like)
    if torch.compiler.is_compiling():
        density = like.new_ones(()) * n0  # a product keeps n0 a variable of the graph
        assert_noise_density(density)
        return density
    check_noise_density(n0, like.dtype)
    return like.new_full((), n0)


def assert_noise_density(n0: Tensor) -> None:
    """Checks N0 on its device, within a compiled graph."""
    internals.assert_on_device((n0 > 0) & n0.isfinite(), "n0 must be positive and finite")


def check_noise_density(n0: float, dtype: torch.dtype) -> None:
    if not 0 < n0 < math.inf:
        raise ValueError(f"n0 must be positive and finite, got {n0}")
    if not torch.finfo(dtype).tiny <= n0 <= torch.finfo(dtype).max:
        raise ValueError(f"n0 must be within the range of {dtype}, got {n0}; rescale the signal")


def is_tracked(value: object) -> bool:
    """Whether a derivative may be asked for with respect to it, or to one of its items."""
    if isinstance(value, tuple | list):
        return any(map(is_tracked, value))
    return isinstance(value, Tensor) and (
        isinstance(value, nn.Parameter) or value.requires_grad or is_transformed()
    )


def name_of(part: object) -> str:
    """The name of a function or a class, or else of the object's class."""
    return getattr(part, "__name__", type(part).__name__)


def is_code(value: object) -> bool:
    """Whether the value can be a part: a callable, or for a decoder any object with `step`."""
    return callable(value) or attribute_of(value, "step", _ABSENT) is not _ABSENT


def attribute_of(value: object, name: str, default: Any = None) -> Any:
    """As `getattr`, for what a part holds: a property or `__getattr__` can raise anything."""
    try:
        return getattr(value, name)
    except Exception:
        return default


def check_call(role: str, part: Any, *arguments: str) -> None:
    """Checks that the part can be called with those positional arguments."""
    wanted = f"the {role} must be a module or function of ({', '.join(arguments)})"
    if not callable(part) or isinstance(part, type):
        given = f"the class {part.__name__}, not an instance" if callable(part) else name_of(part)
        raise ValueError(f"{wanted}; got {given}")
    function = part.forward if type(part).__call__ is nn.Module.__call__ else part
    try:
        accepted = inspect.signature(function, follow_wrapped=False)
    except ValueError:  # compiled code may have none
        return
    try:
        accepted.bind(*arguments)
    except TypeError:
        taken = ", ".join(accepted.parameters)
        raise ValueError(f"{wanted}; {name_of(part)} takes ({taken})") from None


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


def runs_as(part: object, stock: Any) -> bool:
    """Whether a call would run `stock.forward` and nothing else, so a shortcut can stand in."""
    return (
        isinstance(part, stock)
        and type(part).forward is stock.forward
        and "forward" not in vars(part)
        and not internals.has_hooks(part)
    )


def is_trusted(part: object) -> bool:
    """Whether no code of the user's is anywhere within the part."""
    return isinstance(part, nn.Module) and all(
        internals.is_ours(module)
        and runs_as(module, type(module))
        and not any(is_code(x) for name, x in vars(module).items() if not name.startswith("_"))
        for module in part.modules()
    )


def modules_in(part: object) -> list[nn.Module]:
    """A part that is a module, with all that it holds; nothing for any other part."""
    return list(part.modules()) if isinstance(part, nn.Module) else []
