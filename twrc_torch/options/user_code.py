"""Runs the code that a user names on the command line."""

import contextlib
import importlib
import inspect
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from twrc_torch._files import decode_text
from twrc_torch.options.neighbours import PREFIX, importing_from, is_own

if TYPE_CHECKING:
    from torch import nn


def instantiate(import_path: str, **offered: Any) -> "nn.Module":
    """`file.py:Class` or `package.module:Class`, given those of `offered` that it takes."""
    from torch import nn

    found = _find("module", import_path, "Class")
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        source, _, name = import_path.rpartition(":")
        raise ValueError(f"{source} has no torch.nn.Module class named {name!r}")
    return _call(found, offered)


def call(import_path: str) -> Any:
    """The result of `file.py:function` or `package.module:function`."""
    found = _find("link", import_path, "function")
    if not callable(found):
        source, _, name = import_path.rpartition(":")
        raise ValueError(f"{source} has no function named {name!r}")
    return _call(found, {})


def place_of(error: BaseException) -> str | None:
    """The last line of a user's files that the error passed through, if any."""
    frames = reversed(traceback.extract_tb(error.__traceback__))
    own = (frame for frame in frames if is_own(frame.filename))
    return next((f"{Path(frame.filename).name}, line {frame.lineno}" for frame in own), None)


def _call(function: Any, offered: dict[str, Any]) -> Any:
    signature = inspect.signature(function)
    arguments = {name: value for name, value in offered.items() if name in signature.parameters}
    try:
        signature.bind(**arguments)
    except TypeError as error:
        allowed = f"only {', '.join(offered)}" if offered else "no arguments"
        raise ValueError(f"{function.__name__} may require {allowed}: {error}") from None
    with _same_random_numbers():
        return function(**arguments)


@contextlib.contextmanager
def _same_random_numbers() -> Iterator[None]:
    """So that every process and every run gets the same initial weights."""
    import torch  # the command line calls `place_of` without it

    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        yield


def _find(option: str, import_path: str, kind: str) -> Any:
    source, _, name = import_path.rpartition(":")
    if not source:
        raise ValueError(
            f"{option} must be FILE.py:{kind} or package.module:{kind}; got {import_path!r}"
        )
    file = Path(source).expanduser().resolve() if source.lower().endswith(".py") else None
    try:
        with importing_from(file.parent if file else Path.cwd()), _same_random_numbers():
            module = _run_file(file) if file else importlib.import_module(source)
    except (ImportError, SyntaxError, FileNotFoundError) as error:
        raise ValueError(f"cannot import {source}: {error}") from None
    return getattr(module, name, None)


def _run_file(file: Path) -> ModuleType:
    module = sys.modules[PREFIX + file.stem] = ModuleType(PREFIX + file.stem)
    module.__file__ = str(file)
    data = file.read_bytes()
    source = decode_text(data) if b"\0" in data else data  # Python itself reads no UTF-16
    exec(compile(source, file, "exec"), vars(module))
    return module
