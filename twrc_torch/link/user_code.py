"""Runs the code that a user names on the command line.

Python imports a module once. So the neighbours that one load imported are forgotten before the
next, while every module that the calling program uses stays as it is.
"""

import contextlib
import importlib
import inspect
import re
import sys
import traceback
from collections.abc import Iterable, Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from types import FunctionType, ModuleType
from typing import TYPE_CHECKING, Any

from twrc_torch.storage.files import decode_text, is_library_file

if TYPE_CHECKING:
    from torch import nn

PREFIX = "twrc_user_"  # of the module that a file is run as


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


def part_named(name: str, **offered: Any) -> Any:
    """The part that an import path names; any other name is returned as it is.

    A class is built as by `instantiate`, and a function that needs no arguments is called.
    """
    if not re.fullmatch(r"(.*\.py|[\w.]{2,}):\w+", name, re.IGNORECASE):
        return name
    if not callable(found := _find("a baseline", name, "NAME")):
        raise ValueError(f"{name} names no class or function")
    needed = (x.default is x.empty for x in inspect.signature(found).parameters.values())
    is_factory = inspect.isclass(found) or not any(needed)
    return _call(found, offered) if is_factory else found


def place_of(error: BaseException) -> str | None:
    """The last line of a user's files that the error passed through, if any."""
    frames = reversed(traceback.extract_tb(error.__traceback__))
    own = (frame for frame in frames if is_own(frame.filename))
    return next((f"{Path(frame.filename).name}, line {frame.lineno}" for frame in own), None)


def _call(function: Any, offered: dict[str, Any]) -> Any:
    """Calls a function or a class with those of the offered arguments that it takes."""
    declared = inspect.signature(function)
    arguments = {name: value for name, value in offered.items() if name in declared.parameters}
    try:
        declared.bind(**arguments)
    except TypeError as error:
        allowed = f"only {', '.join(offered)}" if offered else "no arguments"
        raise ValueError(f"{function.__name__} may require {allowed}: {error}") from None
    with _same_random_numbers():
        return function(**arguments)


@contextlib.contextmanager
def _same_random_numbers() -> Iterator[None]:
    """Seeds torch for the block, so that every process and run gets the same initial weights."""
    import torch  # the command line calls `place_of` without it

    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        yield


def _find(option: str, import_path: str, kind: str) -> Any:
    """Loads the file or module, and returns what the path names in it, or None.

    `option` and `kind` are for a message.
    """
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


class _Imports:
    """Notes what the loaded code imports, also later from inside its functions."""

    def __init__(self) -> None:
        self.folder: Path | None = None
        self.names: set[str] = set()
        self.is_loading = self.is_on_path = False

    def find_spec(self, name: str, *_: object) -> None:
        """As a finder in `sys.meta_path`, it sees every import and leaves it to the others."""
        callers = (frame.f_globals for frame, _ in traceback.walk_stack(sys._getframe()))
        if self.is_loading or any(self._is_loaded(x.get("__name__")) for x in callers):
            self.names.add(name)

    def _is_loaded(self, name: object) -> bool:
        return str(name).startswith(PREFIX) or (name in self.names and is_own(_file_of(str(name))))

    def forget(self) -> None:
        """Unloads the neighbours of the last load, and takes its folder off `sys.path`."""
        neighbours = {name for name in self.names if is_own(_file_of(name))}
        for name in neighbours - _used_by_the_program(neighbours):
            del sys.modules[name]
        if self.is_on_path and str(self.folder) in sys.path:
            sys.path.remove(str(self.folder))
        self.names, self.is_on_path = set(), False


_imports = _Imports()


@contextlib.contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """While it lasts, imports look in `folder` first."""
    _imports.forget()
    _imports.folder = folder
    if _imports not in sys.meta_path:
        sys.meta_path.insert(0, _imports)
    importlib.invalidate_caches()
    # Cached bytecode would hide an edit made within a second.
    writing, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    sys.path.insert(0, str(folder))
    _imports.is_loading = True
    hiding = [name for name in list(sys.modules) if _hides(name, folder)]
    namesakes = {name: sys.modules.pop(name) for name in hiding}
    try:
        yield
    finally:
        sys.dont_write_bytecode, _imports.is_loading = writing, False
        sys.path.remove(str(folder))
        # It stays for imports inside functions, but last, where it hides nothing.
        if str(folder) not in sys.path:
            sys.path.append(str(folder))
            _imports.is_on_path = True
        for name in _imports.names:  # a later import by the program must find its own namesake
            found = PathFinder.find_spec(name.partition(".")[0])
            if is_own(_file_of(name)) and found and found.origin and not is_own(found.origin):
                del sys.modules[name]
        sys.modules.update(namesakes)


def _hides(name: str, folder: Path) -> bool:
    """Whether a module of the user's, from elsewhere, has the name of one in the folder."""
    top = name.partition(".")[0]
    if top == "__main__" or not _is_users_file(file := _file_of(top)):
        return False
    found = PathFinder.find_spec(top, [str(folder)])
    origin = found.origin if found else None
    return origin is not None and Path(origin).resolve() != Path(str(file)).resolve()


def is_own(file: str | None) -> bool:
    """Whether the file lies in the folder of the latest load, and is no library installed there."""
    if file is None or _imports.folder is None:
        return False
    return Path(file).is_relative_to(_imports.folder) and not is_library_file(file)


def _file_of(name: str) -> str | None:
    return getattr(sys.modules.get(name), "__dict__", {}).get("__file__")


def _used_by_the_program(neighbours: set[str]) -> set[str]:
    """The neighbours that the program has imported as well, with what they import in turn."""
    if not neighbours:
        return set()
    others = [x for x in list(sys.modules) if x not in neighbours and not x.startswith(PREFIX)]
    program = [x for x in others if x == "__main__" or _is_users_file(_file_of(x))]
    frames = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
    scopes = [scope for frame in frames for scope in (frame.f_locals, frame.f_globals)]
    scopes += [vars(sys.modules[name]) for name in program]
    used: set[str] = set()
    while found := (_modules_named_in(scopes) & neighbours) - used:
        used |= found | {name.partition(".")[0] for name in found}
        scopes = [vars(sys.modules[name]) for name in used if name in sys.modules]
    return used


def _is_users_file(file: str | None) -> bool:
    return file is not None and not is_library_file(file)


def _modules_named_in(scopes: Iterable[dict[str, object]]) -> set[str]:
    """The modules that the scopes have imported, whole or by `from module import name`."""
    values = [x for scope in scopes for x in list(scope.values())]
    modules = {x.__name__ for x in values if issubclass(type(x), ModuleType)}  # type: ignore[attr-defined]
    return modules | {x.__module__ for x in values if issubclass(type(x), type | FunctionType)}
