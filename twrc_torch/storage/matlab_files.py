"""Lists the numeric arrays of a .mat file, those in structs and cells too.

SciPy and HDF5 can crash on a damaged file, so another process runs them. It stays for later files.
"""

import contextlib
import functools
import io
import itertools
import math
import os
import pickle
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from twrc_torch.storage.files import start_of, version_of

_MAX_VARIABLES, _MAX_DEPTH, _MAX_ELEMENTS = 100_000, 6, 20_000
_MAX_SPARSE_ENTRIES = 2**26
_HEADER, _START_OF_VARIABLE = 128, 4096
_MOST_SECONDS = 120  # for one answer of that process
SPARSE = "sparse"
_NUMBERS = ("double", "single", "logical", "int", "uint")


class Variable(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[], Any] | None  # an array, which may be sparse; None if it holds no numbers
    kind: str = ""  # SPARSE, or what it holds instead


Named = Iterator[tuple[str, Variable]]


def refuse_octave_formats(path: Path) -> None:
    start = start_of(path)
    kind = "binary" if start.startswith(b"Octave-1-") else "zip" if start[:2] == b"\x1f\x8b" else ""
    if kind or start.startswith((b"# Created by Octave", b"# name:")):
        raise ValueError(
            f"{path} is in Octave's {kind or 'text'} format; save it with `save -v7 FILE ...`"
        )


def matlab_variables(path: Path, stack: contextlib.ExitStack) -> dict[str, Variable]:
    """By names such as y, rx.y, runs{2}.y and rx(2).y.

    Arrays of one shape in a cell, or in a field of a struct array, are also listed as one array
    with a last axis for them.
    """
    request = os.fsencode(path.resolve()), version_of(path)
    stack.callback(_reader.ask, None)
    return {
        name: Variable(
            shape, functools.partial(_reader.ask, (*request, name)) if has else None, kind
        )
        for name, (shape, has, kind) in _reader.ask((*request, None)).items()
    }


class _Reader:
    """The other process. It is started when it is needed, and replaced after any error."""

    def __init__(self) -> None:
        self._child: Any = None
        self._lock = threading.Lock()

    def ask(self, request: tuple[bytes, object, str | None] | None) -> Any:
        """For a file and its version: a variable, or with None the list. No request closes it."""
        with self._lock:
            if request is None and self._child is None:
                return None
            child, self._child = self._child or self._started(), None
            (deadline := threading.Timer(_MOST_SECONDS, child.kill)).start()
            try:
                pickle.dump(request, child.stdin)
                child.stdin.flush()
                answer = pickle.load(child.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                answer = ValueError(f"its reader crashes, or takes over {_MOST_SECONDS} s")
            finally:
                deadline.cancel()
            if isinstance(answer, Exception):
                child.kill()
                child.communicate()
                raise answer
            self._child = child
            return answer

    def _started(self) -> Any:
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
        command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
        return subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment
        )


_reader = _Reader()


def _serve() -> None:
    """Answers a `_Reader` until that is gone. It keeps the latest file open."""
    answer: object
    stack = contextlib.ExitStack()
    opened = functools.lru_cache(1)(lambda path, _: _variables_in(Path(os.fsdecode(path)), stack))
    while True:
        request = pickle.load(sys.stdin.buffer)
        try:
            if request is None:
                stack.close()
                opened.cache_clear()
                answer = None
            elif request[2] is None:
                answer = {
                    x: (y.shape, bool(y.read), y.kind) for x, y in opened(*request[:2]).items()
                }
            else:
                answer = verified(opened(*request[:2])[request[2]].read())
        except Exception as error:  # SciPy and HDF5 raise almost anything
            answer = MemoryError() if isinstance(error, MemoryError) else ValueError(str(error))
        pickle.dump(answer, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)
        sys.stdout.buffer.flush()


def _variables_in(path: Path, stack: contextlib.ExitStack) -> dict[str, Any]:
    import h5py

    if h5py.is_hdf5(path):
        named = _hdf5_members("", stack.enter_context(h5py.File(path, "r")), 0)
    else:
        named = _version_5(stack.enter_context(path.open("rb")), path.stat().st_size)
    return dict(itertools.islice(named, _MAX_VARIABLES))


def _container(name: str, kind: str, children: list[tuple[str, str, Named]]) -> Named:
    """A child is its index as Matlab writes it, its field, and its variables by their endings."""
    yield name, Variable((), None, kind)
    together: dict[str, list[Variable]] = {}
    for index, field, variables in children:
        for ending, variable in variables:
            yield name + index + field + ending, variable
            if index:
                together.setdefault(field + ending, []).append(variable)
    for ending, group in together.items():
        if all(x.read and x.shape == group[0].shape for x in group):
            shape = group[0].shape[:1] if group[0].shape[1:] == (1,) else group[0].shape
            shape = shape[1:] if len(shape) == 2 and shape[0] == 1 else shape
            stacked = functools.partial(_stacked, group, shape)
            yield name + ending, Variable((*shape, len(group)), stacked)


def _stacked(group: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.stack([dense(variable.read()).reshape(shape) for variable in group], axis=-1)


def _version_5(file: IO[bytes], size: int) -> Named:
    import scipy.io

    def read(name: str) -> Any:
        with warnings.catch_warnings(action="ignore"):  # about the objects that it passes
            value = scipy.io.loadmat(file, variable_names=[name])[name]
        return value if hasattr(value, "toarray") else np.asarray(value)

    for name, shape, kind in _listed(file, size):
        if kind in ("cell", "struct") and math.prod(shape) <= _MAX_ELEMENTS:
            try:
                yield from _loaded(name, read(name), 0)
                continue
            except (TypeError, ValueError, NotImplementedError):
                kind = f"{kind} that cannot be read"
        numeric = kind.startswith((*_NUMBERS, SPARSE))
        kind = SPARSE if kind == "logical" else kind  # SciPy lists a sparse logical one so
        yield name, Variable(shape, functools.partial(read, name) if numeric else None, kind)


def _listed(file: IO[bytes], size: int) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """One at a time, since SciPy cannot list a file that has a string, a table or an object."""
    import scipy.io

    header = file.read(_HEADER)
    order: Any = {b"IM": "little", b"MI": "big"}.get(header[-2:])
    if order is None:  # version 4
        yield from scipy.io.whosmat(file)
    position = _HEADER
    while order and position < size:
        file.seek(position)
        start = file.read(_START_OF_VARIABLE)
        length = 8 + int.from_bytes(start[4:8], order)
        if (position := position + length) > size:
            raise EOFError(f"it needs {position} bytes and has {size}")
        with contextlib.suppress(TypeError):
            yield from scipy.io.whosmat(io.BytesIO(header + start[:length]))


def _loaded(name: str, value: Any, depth: int) -> Named:
    plain = type(value) is np.ndarray and depth < _MAX_DEPTH
    if hasattr(value, "toarray") or (plain and value.dtype.kind in "biufc"):
        yield name, Variable(value.shape, lambda: value, "" if plain else SPARSE)
    elif plain and value.dtype.hasobject and value.size <= _MAX_ELEMENTS:
        fields, children = value.dtype.names, []
        for number, item in enumerate(value.ravel("F"), 1):
            index = f"{{{number}}}" if not fields else f"({number})" if value.size > 1 else ""
            parts = {f".{x}": item[x] for x in fields} if fields else {"": item}
            children += [(index, x, _loaded("", part, depth + 1)) for x, part in parts.items()]
        yield from _container(name, "struct" if fields else "cell", children)
    else:
        yield name, Variable((), None, "string or object")


def _hdf5_members(prefix: str, group: Any, depth: int) -> Named:
    import h5py

    for name in group:
        if name[0] != "#" and isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield from _hdf5(prefix + name, group[name], depth + 1)


def _hdf5(name: str, stored: Any, depth: int) -> Named:
    import h5py

    kind = np.asarray(stored.attrs.get("MATLAB_class", "")).astype(str).item()
    if depth > _MAX_DEPTH or "MATLAB_empty" in stored.attrs:
        yield name, Variable((), None, "empty array")
    elif isinstance(stored, h5py.Group) and "MATLAB_sparse" in stored.attrs:
        parts = dict(_hdf5_members("", stored, depth))
        shape = int(stored.attrs["MATLAB_sparse"]), math.prod(parts["jc"].shape) - 1
        yield name, Variable(shape, functools.partial(_sparse_of, parts, shape), SPARSE)
    elif isinstance(stored, h5py.Group):
        yield name, Variable((), None, kind or "struct")
        yield from _hdf5_members(f"{name}.", stored, depth)
    elif stored.external or stored.is_virtual:
        yield name, Variable((), None, "link to data in other files")
    elif h5py.check_ref_dtype(stored.dtype) and stored.size <= _MAX_ELEMENTS:
        # With no class of its own, it is a field of a struct array.
        owner, dot, field = (name, "", "") if kind else name.rpartition(".")
        index = "{{{}}}" if kind else "({})"
        children = [
            (index.format(number), dot + field, _hdf5("", stored.file[link], depth + 1))
            for number, link in enumerate(stored[()].ravel(), 1)
        ]
        yield from _container(owner, kind or "struct", children)
    elif kind and not kind.startswith(_NUMBERS):
        yield name, Variable((), None, kind)
    else:  # HDF5 holds Matlab's axes reversed
        yield name, Variable(stored.shape[::-1], lambda: _complex_joined(stored[()]).T)


def _sparse_of(parts: dict[str, Variable], shape: tuple[int, int]) -> Any:
    """Matlab stores it by columns, and leaves out the parts that are empty."""
    import scipy.sparse

    def part(name: str) -> np.ndarray:
        size, read = parts.get(name, Variable((), None))[:2]
        if math.prod(size) > _MAX_SPARSE_ENTRIES:
            raise ValueError(f"a sparse matrix may have {_MAX_SPARSE_ENTRIES} entries, got {size}")
        return read().ravel() if read else np.empty(0)

    rows, starts = part("ir").astype(np.int64), part("jc").astype(np.int64)
    return scipy.sparse.csc_array((part("data"), rows, starts), shape)


def dense(array: Any) -> np.ndarray:
    return verified(array).toarray() if hasattr(array, "toarray") else array


def verified(array: Any) -> Any:
    """SciPy trusts the indices of a sparse array, and would crash on those of a damaged file."""
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)
    return array


def _complex_joined(array: Any) -> np.ndarray:
    array = np.asarray(array)
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


if __name__ == "__main__":
    _serve()
