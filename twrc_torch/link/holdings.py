"""The code and the plain values that a link's parts hold. They show an edit, such as to the chance
of a rare event, that a few frames of output would not.

A part holds its attributes, parameters and buffers, and what is inside those. A user's code also
holds its class attributes, closures, default arguments and the global variables that it names.
"""

import collections
import contextlib
import dataclasses
import functools
import hashlib
import math
import numbers
import sys
import time
import types
from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from twrc_torch._checks import attribute_of, is_code
from twrc_torch._torch_internals import COMPILED, COMPILER_IDS, state_of
from twrc_torch.storage.files import is_library_file

_MOST_LISTED = 32  # an array with more floats is stored as a hash
_ROUNDING = 2  # units in the last place, by which another machine's `exp` or `pow` may differ
_HOLDERS_OF_SETTINGS = ("types", "argparse", "torch.distributions", "scipy.stats")
_MAX_DEPTH = 40
_RECENT = 30 * 24 * 3600  # seconds

Record = list[float] | str  # what a probe stores of a number or an array


class Held(NamedTuple):
    """A number or an array, as it was at one moment."""

    record: Record
    tolerance: float = 0.0  # relative, for each number by itself
    weighted_sum: float | None = None  # all that the second release's probes stored

    def matches(self, stored: Record) -> bool:
        """Whether a stored record is of the same value, within the tolerance."""
        if isinstance(stored, str) or isinstance(self.record, str):
            return stored == self.record
        return len(stored) == len(self.record) and all(
            math.isclose(x, y, rel_tol=self.tolerance)
            for x, y in zip(stored, self.record, strict=True)
        )


class Holdings:
    """What the parts hold now, by paths such as `channel.stock.energy`."""

    def __init__(self, link: Any) -> None:
        self._numbers: dict[str, Held] = {}
        self._sizes: dict[str, int] = {}  # of whatever holds other things
        self.code = hashlib.sha256()  # of the user's functions, in the order in which they are met
        # The first path of each object. The object is kept, so that no id is used twice.
        self._seen = {id(link): ("", link)}
        for role, part in link.parts.items():
            self._visit(role, part, 0)

    def unchanged_in(self, later: "Holdings") -> dict[str, Held]:
        """Returns the values that are the same later, since a counter or a log is no setting."""
        grown = tuple(f"{x}." for x, size in self._sizes.items() if later._sizes.get(x) != size)
        return {
            path: held
            for path, held in sorted(self._numbers.items())
            if later._numbers.get(path) == held and not path.startswith(grown)
        }

    def _visit(self, path: str, value: Any, depth: int) -> None:
        with contextlib.suppress(Exception):  # a proxy or a lazy mapping may refuse to be read
            self._read(path, value, depth)

    def _read(self, path: str, value: Any, depth: int) -> None:
        """Records a plain value. Of any other, it hashes the code and visits the members."""
        if isinstance(value, float) and value % 1 and 0 <= time.time() - value < _RECENT:
            return  # a reading of the clock
        is_own_function = isinstance(value, types.FunctionType) and _is_users(value)
        if held := _as_held(value):
            self._numbers[path] = held
        elif is_own_function and id(value) in self._seen:  # which of the known ones is it?
            self._numbers[path] = _of_text(self._seen[id(value)][0])
        elif id(value) not in self._seen and depth < _MAX_DEPTH:
            self._seen[id(value)], members = (path, value), _members(value)
            if is_own_function:
                self.code.update(repr([*_meaning_of(value.__code__, value)]).encode())
            elif (outline := _outline_of(value, members)) is not None:
                self._numbers[path] = _of_text(outline)
            if not isinstance(value, Mapping | nn.Module) and hasattr(type(value), "__len__"):
                self._sizes[path] = len(members)
            for key, item in members.items():
                is_special = str(key).startswith("__") and not isinstance(item, types.FunctionType)
                if not (is_special or key in COMPILER_IDS):
                    self._visit(f"{path}.{key}", item, depth + 1)


def _as_held(value: Any) -> Held | None:
    """Records None, text, a built-in function, a number or an array; returns None for the rest."""
    if isinstance(value, types.BuiltinFunctionType | np.ufunc):
        return Held(value.__name__)
    if isinstance(value, str):
        return _of_text(value)
    if isinstance(value, torch.dtype | np.dtype | PurePath):
        return _of_text(value.name if isinstance(value, PurePath) else str(value))
    if isinstance(value, set | frozenset) and all(isinstance(x, numbers.Real) for x in value):
        value = sorted(value)
    if isinstance(value, numbers.Number | np.generic | np.ndarray | Tensor | list | tuple):
        with contextlib.suppress(TypeError, ValueError, RuntimeError):  # it holds no plain numbers
            array = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
            return _of_array(array.detach().cpu().to_dense().flatten())
    is_scalar = value is None or isinstance(value, numbers.Number | range | slice)
    return Held(repr(value)) if is_scalar else None


def _of_text(text: str) -> Held:
    return Held(hashlib.sha256(ascii(text).encode()).hexdigest()[:16])  # it may be a secret


def _outline_of(value: Any, members: Mapping[Any, Any]) -> str | None:
    """What its members do not tell: how many it has, or which of a library's things it is.

    Of a mapping only the keys that are text count, since a cache gains others as it is used.
    """
    if isinstance(value, list | tuple):
        return str(len(members))
    if isinstance(value, Mapping | functools.partial | types.SimpleNamespace | Namespace):
        return str(sorted(key for key in members if isinstance(key, str)))
    if isinstance(value, nn.Module) and not (_is_users(type(value)) or COMPILED in members):
        return type(value).__name__
    is_named = isinstance(value, type | types.FunctionType) and not _is_users(value)
    return value.__name__ if is_named else None


def _of_array(array: Tensor) -> Held:
    """Lists a few floats, so that they can be compared up to rounding, and hashes the rest."""
    sizes = array.to(torch.complex128).abs()
    total = float(sizes @ torch.linspace(1, 2, len(sizes), dtype=torch.float64, device="cpu"))
    weighted_sum = total if math.isfinite(total) else None
    if array.is_complex():
        array = torch.view_as_real(array.resolve_conj()).flatten()
    is_float = array.is_floating_point()
    values = array.double() + 0.0 if is_float else array.long()  # with no negative zero
    if len(values) > _MOST_LISTED or not is_float or weighted_sum is None:
        digest = hashlib.sha256(values.contiguous().numpy().tobytes()).hexdigest()[:16]
        is_small_integer = len(values) == 1 and not is_float and abs(int(values)) < 2**53
        return Held(values.tolist() if is_small_integer else digest, 0.0, weighted_sum)
    precision = min(torch.finfo(array.dtype).eps, torch.finfo(torch.float32).eps)
    return Held(values.tolist(), _ROUNDING * precision, weighted_sum)


def _members(value: Any) -> Mapping[Any, Any]:
    """Returns what the value holds, by the names that it has for them."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, set | frozenset):
        value = sorted(x for x in value if isinstance(x, str))
    if isinstance(value, list | tuple | collections.deque):
        return dict(enumerate(value))
    if isinstance(value, functools.partial):
        return {"function": value.func, **dict(enumerate(value.args)), **value.keywords}
    if isinstance(value, types.MethodType):
        return {"self": value.__self__, "function": value.__func__}
    if isinstance(value, property | functools.cached_property):
        return {"function": value.fget if isinstance(value, property) else value.func}
    if isinstance(value, types.ModuleType):
        return vars(value) if _is_users(value) else {}
    if isinstance(value, type):  # its bases too, whose methods `super` may call
        own = [base for base in reversed(value.__mro__) if _is_users(base)]
        bases = {f"base {number}": base for number, base in enumerate(own[:-1])}
        return {name: x for cls in own for name, x in vars(cls).items()} | bases
    members = {  # a slot's value is in the instance
        name: attribute_of(value, name) if isinstance(x, types.MemberDescriptorType) else x
        for name, x in _members(type(value)).items()
    }
    if isinstance(value, types.FunctionType) and _is_users(value):
        members |= _variables_of(value)
    if isinstance(value, staticmethod | classmethod) or "__wrapped__" in _attributes(value):
        members["wrapped"] = value.__wrapped__  # as by torch.no_grad or functools.cache
    is_settings = str(type(value).__module__).startswith(_HOLDERS_OF_SETTINGS)
    if not (members or is_settings or is_code(value) or dataclasses.is_dataclass(value)):
        return {}  # a library's object, such as a logger
    return members | (state_of(value) if isinstance(value, nn.Module) else _attributes(value))


def _attributes(value: Any) -> dict[str, Any]:
    return attribute_of(value, "__dict__", {})


def _variables_of(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    """Yields a function's default arguments, its closure, and the globals that it names."""
    code = function.__code__
    arguments = reversed(code.co_varnames[: code.co_argcount])
    yield from zip(arguments, reversed(function.__defaults__ or ()), strict=False)
    yield from (function.__kwdefaults__ or {}).items()
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it was never assigned
            yield name, cell.cell_contents
    named = [x for x in _meaning_of(code, None) if isinstance(x, str)]
    package = function.__globals__.get("__package__")
    for name in named:
        # A module that is no global may be imported inside the function.
        imported = sys.modules.get(name) or sys.modules.get(f"{package}.{name}")
        value = function.__globals__.get(name, imported)
        is_module = isinstance(value, types.ModuleType) and _is_users(value)
        entries = {f"{name}.{x}": vars(value)[x] for x in named if is_module and x in vars(value)}
        if entries or name in function.__globals__:
            yield from (entries or {name: value}).items()  # of a module, what the code names


def _meaning_of(code: types.CodeType, function: types.FunctionType | None) -> Iterator[object]:
    """Its bytecode, and the names and constants in it and in the functions that it defines.

    With the `function`, its docstring and the names of the user's other functions are left out.
    """
    yield code.co_code
    for name in code.co_names:
        named = function and function.__globals__.get(name)
        yield None if isinstance(named, types.FunctionType) and _is_users(named) else name
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _meaning_of(constant, function)
        elif function is None or constant is not function.__doc__:
            yield sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant


def _is_users(definition: type | types.FunctionType | types.ModuleType) -> bool:
    """Whether it was written in a user's file or notebook, and not in an installed package."""
    if isinstance(definition, type):
        name = definition.__module__
        scope = {"__name__": name} | _attributes(sys.modules.get(name))
    else:
        scope = definition.__globals__ if callable(definition) else vars(definition)
    package = str(scope.get("__name__")).partition(".")[0]
    if package == "__main__":  # its file may be that of a runner, such as pytest or a profiler
        return True
    if file := scope.get("__file__") or _attributes(sys.modules.get(package)).get("__file__"):
        return not is_library_file(file)
    return package not in sys.stdlib_module_names
