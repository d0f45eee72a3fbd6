"""A continuous setting of a channel or a likelihood may be a number, a tensor or a Parameter.

A module registers the Parameters among its settings, and reads them from itself at every call. So
an optimizer, `load_state_dict` and `torch.func.functional_call` all reach them.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from twrc_torch._allowed import check_number
from twrc_torch._checks import check_energy, has_values, is_tracked, is_transformed, values_trusted
from twrc_torch._torch_internals import leaves_of, revision_of

Continuous = float | Tensor
Pair = Sequence[Continuous] | Tensor  # a value for each terminal
_Settings = TypeVar("_Settings")


def needs_derivative(value: object) -> bool:
    """Whether a derivative with respect to the value is being recorded now, in either mode."""
    if not isinstance(value, Tensor):
        return False
    has_tangent = is_transformed() and forward_ad.unpack_dual(value).tangent is not None
    return has_tangent or (value.requires_grad and torch.is_grad_enabled())


def is_used(value: Continuous) -> bool:
    """A zero switches an effect off, unless it is a tensor: its gradient need not be zero."""
    return isinstance(value, Tensor) or bool(value)


def number_of(value: Continuous) -> float:
    """The plain value of a setting, with no gradient."""
    return value.detach().item() if isinstance(value, Tensor) else float(value)


def root(value: Continuous) -> Continuous:
    return value.sqrt() if isinstance(value, Tensor) else math.sqrt(value)


def check_range(name: str, value: Continuous, low: float, high: float) -> None:
    """The value must be one real number from `low` to `high`."""
    if isinstance(value, Tensor) and (value.numel() != 1 or value.is_complex()):
        raise ValueError(
            f"{name} must be one real number, got {value.dtype} of shape {list(value.shape)}"
        )
    with values_trusted(False):  # an optimizer may have moved it
        if not isinstance(value, Tensor):
            check_number(name, value, low, high)
        elif has_values(value):
            check_number(name, number_of(value), low, high)


def check_smooth(name: str, value: Continuous, *corners: float) -> None:
    """Refuses a derivative at a value where it is infinite or does not exist."""
    with values_trusted(False):
        if isinstance(value, Tensor) and needs_derivative(value) and has_values(value):
            for corner in corners:
                if (value == corner).any():
                    raise ValueError(
                        f"{name} has no gradient at {corner:g}; start it elsewhere, or detach it"
                    )


def hold(module: nn.Module, settings: dict[str, object]) -> None:
    """Registers the Parameters among the settings. Those in a pair become name_0 and name_1."""
    for name, value in settings.items():
        _note_sources(module, name, value)
        pair = [*value] if isinstance(value, tuple | list) else []
        for key, item in zip(_keys(name), [value, *pair, None, None], strict=False):
            if isinstance(item, nn.Parameter):
                module.register_parameter(key, item)
            elif isinstance(getattr(module, key, None), nn.Parameter):  # of earlier settings
                delattr(module, key)


def _note_sources(module: nn.Module, name: str, value: object) -> None:
    """Remembers the tensors that a setting was computed from.

    The setting keeps its old value when an optimizer moves those, which `_check_sources` detects.
    """
    if torch.compiler.is_compiling() or is_transformed():
        return
    leaves = [leaf for x in _tensors_in(value) for leaf in leaves_of(x)]
    if leaves or hasattr(module, "_sources"):
        vars(module).setdefault("_sources", {})[name] = [(x, revision_of(x)) for x in leaves]


def _check_sources(module: nn.Module, name: str) -> None:
    """Refuses a setting whose sources have changed, if a gradient may be taken."""
    if hasattr(module, "_sources") and torch.is_grad_enabled():
        sources = vars(module)["_sources"].get(name, ())
        if any(revision_of(x) > then for x, then in sources):
            raise ValueError(
                f"{name} was computed from a tensor that has changed since, so its value and "
                "gradient are out of date; build this part again after each step, as in the "
                "`forward` of a module of your own"
            )


def held(module: nn.Module, name: str, value: Any) -> Any:
    """A setting that was given to `hold`, with the tensors that the module has now."""
    _check_sources(module, name)
    whole, *keys = _keys(name)
    if isinstance(value, tuple | list):
        return tuple(held(module, key, item) for key, item in zip(keys, value, strict=True))
    value = getattr(module, whole, value) if isinstance(value, Tensor) else value
    return value.reshape(()) if isinstance(value, Tensor) and value.numel() == 1 else value


def current(module: nn.Module, settings: _Settings) -> _Settings:
    """As `held`, for a whole dataclass of settings, which checks its values again."""
    now = {name: held(module, name, x) for name, x in vars(settings).items() if _tensors_in(x)}
    return dataclasses.replace(settings, **now) if now else settings  # type: ignore[type-var]


def hold_energy(module: nn.Module, energy: Pair) -> None:
    """Keeps both terminals' energies as the attribute `energy`. Read them with `energy_of`."""
    check_energy(energy)
    _note_sources(module, "energy", energy)
    if isinstance(energy, nn.Parameter):
        module.energy = energy
    elif isinstance(energy, Tensor):
        module.register_buffer("energy", energy)
    else:
        module.register_buffer("energy", torch.tensor([number_of(x) for x in energy]))
        if is_tracked(energy):  # to stack them now would miss the optimizer's steps
            vars(module)["_each_energy"] = tuple(energy)
            hold(module, {"energy": energy})


def given_energy(module: nn.Module) -> Pair:
    """The energies to give to another module, which then shares any tracked tensors."""
    energy = held(module, "energy", getattr(module, "_each_energy", module.energy))
    return energy if is_tracked(energy) else energy_of(module).tolist()


def energy_of(module: nn.Module) -> Tensor:
    """Both terminals' energies as they are now, [2]."""
    _check_sources(module, "energy")
    energy: Any = module.energy
    if hasattr(module, "_each_energy"):
        pairs = zip(held(module, "energy", module._each_energy), energy, strict=True)
        energy = torch.stack([0 * own + x if isinstance(x, Tensor) else own for x, own in pairs])
    if energy.requires_grad or hasattr(module, "_each_energy"):
        with values_trusted(False):  # an optimizer may have moved it
            check_energy(energy)
    return energy


def _keys(name: str) -> tuple[str, str, str]:
    """The attributes that may hold a setting: the whole of it, and each item of a pair."""
    return name, f"{name}_0", f"{name}_1"


def _tensors_in(setting: object) -> list[Tensor]:
    items = setting if isinstance(setting, tuple | list) else [setting]
    return [x for x in items if isinstance(x, Tensor)]
