"""Lists the numeric arrays of a .mat file, those in structs and cells too.

SciPy and HDF5 can crash on a damaged file, so a child process runs them, and stays for later files.
The caller's process runs `matlab_variables` and `_Reader`; `_serve` and the parsers run in the
child.
"""

import atexit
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

from twrc_torch.storage.files import version_of

SPARSE = "sparse"
_MAX_VARIABLES, _MAX_DEPTH, _MAX_ELEMENTS = 100_000, 6, 20_000
_MAX_SPARSE_ENTRIES = 2**26
_HEADER, _START_OF_VARIABLE = 128, 4096  # bytes
_MOST_SECONDS = 120  # for one answer of the child
_READY = b"the reader is ready\n"
_NUMBERS = ("double", "single", "logical", "int", "uint")


class Variable(NamedTuple):
    """A variable of an array file, whose content is read only when it is needed."""

    shape: tuple[int, ...]
    read: Callable[[], Any] | None  # an array, which may be sparse; None if it holds no numbers
    kind: str = ""  # SPARSE, or what it holds instead
    rows: Callable[[int, int], np.ndarray] | None = None  # takes a first row and a count


_Named = Iterator[tuple[str, Variable]]
_File = tuple[bytes, tuple[int, ...]]  # its path, and its version so that no cached list is stale
_open_files = contextlib.ExitStack()  # in the child


def matlab_variables(path: Path, stack: contextlib.ExitStack) -> dict[str, Variable]:
    """The file's variables, by names such as y, rx.y, runs{2}.y and rx(2).y.

    Arrays of one shape in a cell, or in a field of a struct array, are also listed as one array
    with a last axis for them. The child keeps the file open until `stack` closes.
    """
    file = os.fsencode(path.resolve()), version_of(path)
    stack.callback(_reader.close_files)
    variables = {}
    for name, shape, is_numeric, kind in _reader.call(_list_variables, file):
        read = functools.partial(_reader.call, _read_variable, file, name)
        variables[name] = Variable(shape, read if is_numeric else None, kind)
    return variables


def dense(array: Any) -> np.ndarray:
    return verified(array).toarray() if hasattr(array, "toarray") else array


def verified(array: Any) -> Any:
    """Returns the array, having checked its indices if it is sparse.

    SciPy trusts those indices, and would crash on the ones of a damaged file.
    """
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)
    return array


class _Reader:
    """Calls functions in the child, which starts on demand and is replaced after any error."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._lock = threading.RLock()

    def call(self, function: Callable[..., Any], *arguments: object) -> Any:
        """Returns or raises what the function does. A crash of the child is a ValueError."""
        with self._lock:
            # After a fork the child is another process's, and seems to have ended.
            child: Any = self._child if self._child and self._child.poll() is None else _started()
            self._child = None  # or an interrupted call would leave its answer to the next one
            deadline = threading.Timer(_MOST_SECONDS, child.kill)
            deadline.start()
            try:
                _send((function, arguments), child.stdin)
                answer = pickle.load(child.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                answer = ValueError(f"its reader crashes, or takes over {_MOST_SECONDS} s")
            finally:
                deadline.cancel()
            if isinstance(answer, Exception):
                _stop(child)
                raise answer
            self._child = child
            return answer

    def close_files(self) -> None:
        """Has the child close its files, if there is a child."""
        with self._lock:
            if self._child:
                self.call(_close_files)


_reader = _Reader()


def _started() -> subprocess.Popen[bytes]:
    root = str(Path(__file__).parents[2])
    child = subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join([root, *map(str, sys.path)])},
    )
    atexit.register(_stop, child)
    # Python may print something of its own as it starts.
    if not any(line.endswith(_READY) for line in child.stdout or ()):
        raise ImportError(f"the reader of .mat files could not start in {sys.executable}")
    return child


def _stop(child: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(BrokenPipeError), child:
        child.kill()


def _send(message: object, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _serve() -> None:
    """The child's whole work: it answers each call, until the caller's process closes the pipe."""
    sys.stdout.flush()
    os.write(sys.stdout.fileno(), _READY)
    while True:
        function, arguments = pickle.load(sys.stdin.buffer)
        try:
            answer = function(*arguments)
        except Exception as error:  # SciPy and HDF5 raise almost anything
            answer = MemoryError() if isinstance(error, MemoryError) else ValueError(str(error))
        _send(answer, sys.stdout.buffer)


def _list_variables(file: _File) -> list[tuple[str, tuple[int, ...], bool, str]]:
    """Each variable's name and shape, whether it holds numbers, and its kind."""
    return [(name, x.shape, bool(x.read), x.kind) for name, x in _variables_in(file).items()]


def _read_variable(file: _File, name: str) -> Any:
    return verified(_variables_in(file)[name].read())


def _close_files() -> None:
    _open_files.close()
    _variables_in.cache_clear()


@functools.cache
def _variables_in(file: _File) -> dict[str, Any]:
    """Opens the file, and returns its variables by their names."""
    import h5py

    path = Path(os.fsdecode(file[0]))
    if h5py.is_hdf5(path):
        named = _hdf5_members("", _open_files.enter_context(h5py.File(path, "r")), 0)
    else:
        named = _mat5_members(_open_files.enter_context(path.open("rb")), path.stat().st_size)
    return dict(itertools.islice(named, _MAX_VARIABLES))


def _container(name: str, kind: str, elements: list[tuple[str, str, _Named]]) -> _Named:
    """Yields a cell or a struct, its elements, and those of one shape stacked on a last axis.

    Each element is its index as Matlab writes it, its field, and its variables by their endings.
    """
    yield name, Variable((), None, kind)
    together: dict[str, list[Variable]] = {}
    for index, field, variables in elements:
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


def _mat5_members(file: IO[bytes], size: int) -> _Named:
    """The variables of a file in one of Matlab's formats before 7.3."""
    import scipy.io

    def read(name: str) -> Any:
        with warnings.catch_warnings(action="ignore"):  # about the objects that it passes
            value = scipy.io.loadmat(file, variable_names=[name])[name]
        return value if hasattr(value, "toarray") else np.asarray(value)

    for name, shape, kind in _mat5_headers(file, size):
        if kind in ("cell", "struct") and math.prod(shape) <= _MAX_ELEMENTS:
            try:
                yield from _mat5_item(name, read(name), 0)
                continue
            except (TypeError, ValueError, NotImplementedError):
                kind = f"{kind} that cannot be read"
        numeric = kind.startswith((*_NUMBERS, SPARSE))
        kind = SPARSE if kind == "logical" else kind  # SciPy lists a sparse logical one so
        yield name, Variable(shape, functools.partial(read, name) if numeric else None, kind)


def _mat5_headers(file: IO[bytes], size: int) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """Yields each variable's name, shape and class.

    SciPy gets one variable at a time, since it cannot list a file that has a string, a table or an
    object.
    """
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


def _mat5_item(name: str, value: Any, depth: int) -> _Named:
    """Yields a value that SciPy has loaded, and the variables within it."""
    plain = type(value) is np.ndarray and depth < _MAX_DEPTH
    if hasattr(value, "toarray") or (plain and value.dtype.kind in "biufc"):
        yield name, Variable(value.shape, lambda: value, "" if plain else SPARSE)
    elif plain and value.dtype.hasobject and value.size <= _MAX_ELEMENTS:
        fields, elements = value.dtype.names, []
        for number, item in enumerate(value.ravel("F"), 1):
            index = f"{{{number}}}" if not fields else f"({number})" if value.size > 1 else ""
            parts = {f".{x}": item[x] for x in fields} if fields else {"": item}
            elements += [(index, x, _mat5_item("", part, depth + 1)) for x, part in parts.items()]
        yield from _container(name, "struct" if fields else "cell", elements)
    else:
        yield name, Variable((), None, "string or object")


def _hdf5_members(prefix: str, group: Any, depth: int) -> _Named:
    """The variables of a group in a file of format 7.3, less links that may lead elsewhere."""
    import h5py

    for name in group:
        if name[0] != "#" and isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield from _hdf5_item(prefix + name, group[name], depth + 1)


def _hdf5_item(name: str, stored: Any, depth: int) -> _Named:
    """Yields an HDF5 group or dataset, and the variables within it."""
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
        elements = [
            (index.format(number), dot + field, _hdf5_item("", stored.file[link], depth + 1))
            for number, link in enumerate(stored[()].ravel(), 1)
        ]
        yield from _container(owner, kind or "struct", elements)
    elif kind and not kind.startswith(_NUMBERS):
        yield name, Variable((), None, kind)
    else:  # HDF5 holds Matlab's axes reversed
        yield name, Variable(stored.shape[::-1], lambda: _complex_joined(stored[()]).T)


def _sparse_of(parts: dict[str, Variable], shape: tuple[int, int]) -> Any:
    """Matlab stores a sparse matrix by columns, and leaves out the parts that are empty."""
    import scipy.sparse

    def part(name: str) -> np.ndarray:
        size, read = parts.get(name, Variable((), None))[:2]
        if math.prod(size) > _MAX_SPARSE_ENTRIES:
            raise ValueError(f"a sparse matrix may have {_MAX_SPARSE_ENTRIES} entries, got {size}")
        return read().ravel() if read else np.empty(0)

    rows, starts = part("ir").astype(np.int64), part("jc").astype(np.int64)
    return scipy.sparse.csc_array((part("data"), rows, starts), shape)


def _complex_joined(array: Any) -> np.ndarray:
    """Turns the records in which format 7.3 stores complex numbers into such numbers."""
    array = np.asarray(array)
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array
