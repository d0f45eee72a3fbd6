"""Model files: tensors and a JSON description in the safetensors format, which holds no code.

Checkpoints and bare `state_dict`s are read as if they were such files.
"""

import contextlib
import copy
import hashlib
import io
import json
import pickle
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from twrc_torch._allowed import warn
from twrc_torch._torch_internals import COMPILED, versions_of
from twrc_torch.storage import files

State = dict[str, Any]  # a module's extra state may be anything
SUFFIX = ".safetensors"
MODEL = f"model{SUFFIX}"  # in a run's folder
DESCRIPTION = "twrc"  # its key in a model file's header, and in a checkpoint
PARAMETRIZED = "twrc parametrized"  # in a checkpoint, what the parametrizations give
PLAIN = {  # stands in for the description of a bare state_dict
    "format_version": files.FORMAT_VERSION,
    "kind": "custom",
    "class": "module",
    "trained_for": {"terminals": None},
}
_PACKED = "twrc packed"  # no attribute has a space in its name
_MAX_HEADER = 10**8  # bytes, as in safetensors
_PLAIN_TYPES = {torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.complex64}
_PLAIN_TYPES |= {torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8, torch.bool}


class StoredModel(NamedTuple):
    """What a model file holds."""

    state: State
    description: dict[str, Any]


def copy_of(state: Mapping[str, Any]) -> State:
    """A deep copy of the state, on the CPU."""
    return {
        key: x.detach().cpu().clone() if isinstance(x, Tensor) else copy.deepcopy(x)
        for key, x in state.items()
    }


def shapes_of(state: Mapping[str, Any]) -> dict[str, torch.Size | None]:
    """The shape of each entry. Extra state may change its shape, and has None here."""
    return {
        key: x.shape if isinstance(x, Tensor) and not key.endswith("_extra_state") else None
        for key, x in state.items()
    }


def digest_of(state: Mapping[str, Any]) -> str:
    """A short hash of the state's values, in the order of their names."""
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
    """The state as safetensors can hold it. Other entries go into one tensor, in torch's format."""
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
    """Undoes `packed`."""
    state: State = dict(tensors)
    if (content := state.pop(_PACKED, None)) is not None:
        state |= torch.load(io.BytesIO(content.numpy().tobytes()), weights_only=True)
    return state


def shipped_models() -> dict[str, Path]:
    """The files of the models that come with the package, by their names."""
    return files.shipped_files("storage/models", "models", f"*{SUFFIX}")


def model_path(name: str | Path, preferred: str = MODEL) -> Path | None:
    """A file; or else a shipped model; or else, in a folder, the `preferred` file or the model."""
    path, shipped = Path(name).expanduser(), shipped_models().get(str(name).lower())
    found = [x for x in (path, shipped, path / preferred, path / MODEL) if x and x.is_file()]
    if found[1:] and found[0] == shipped:
        warn(
            f"{name} is taken to be the shipped model; for your folder of that name, give its full "
            f"path or the text ./{name}"
        )
    return next(iter(found), None)


def find_model(name: str | Path) -> Path:
    """As `model_path`, but a name that stands for no file is an error."""
    if path := model_path(name):
        return path
    raise ValueError(
        f"no model {str(name)!r}: give a file, or one of {', '.join(shipped_models())}"
    )


def plain_name(key: str) -> str:
    """An entry's name, as if no module had been compiled."""
    return key.replace(f"{COMPILED}.", "")


def write_stored(model: StoredModel, path: Path) -> None:
    """Writes a model file."""
    tensors = packed({plain_name(key): x for key, x in model.state.items()})
    header = {DESCRIPTION: json.dumps(model.description)}
    with files.replacing(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, header))


def read_stored(name_or_file: str | Path) -> StoredModel:
    """Reads a model file, a checkpoint or a `state_dict`, wherever `find_model` finds it."""
    path = find_model(name_or_file)
    with explained(path):
        if is_checkpoint(path):
            state, description = model_in(_checkpoint(path))
        elif is_model_file(path):
            state, description = unpacked(safetensors.torch.load(path.read_bytes())), _header(path)
        else:
            raise ValueError("it is of another format")
        version = description["format_version"]
    files.check_format(path, version)
    return StoredModel({plain_name(key): x for key, x in state.items()}, description)


def read_description(name_or_file: str | Path) -> dict[str, Any]:
    return read_stored(name_or_file).description


def model_in(checkpoint: dict[str, Any], description: dict[str, Any] | None = None) -> StoredModel:
    """Takes from a checkpoint the part that is described, by default the main one.

    A checkpoint that this package did not write is taken whole.
    """
    state = {plain_name(key): x for key, x in checkpoint["state_dict"].items()}
    if DESCRIPTION not in checkpoint:
        versions = versions_of(checkpoint["state_dict"])
        return StoredModel(state, PLAIN | {"versions": versions} if versions else PLAIN)
    description = description or json.loads(checkpoint[DESCRIPTION])
    state = {key.removeprefix("link."): x for key, x in state.items()}
    state |= checkpoint.get(PARAMETRIZED, {})
    path = ".".join(filter(None, (description.get("role", "receiver"), description["place"])))
    return StoredModel(state_under(path, state), description)


def state_under(name: str, state: State) -> State:
    """The entries of the submodule of that name, without that name before them."""
    return {key[len(name) + 1 :]: x for key, x in state.items() if key.startswith(f"{name}.")}


def _header(path: Path) -> dict[str, Any]:
    """A model file's description, from the JSON that follows the header's length.

    safetensors itself gives the header only for a path that is UTF-8.
    """
    with path.open("rb") as file:
        header = json.loads(file.read(min(int.from_bytes(file.read(8), "little"), _MAX_HEADER)))
    stored = (header.get("__metadata__") or {}).get(DESCRIPTION)
    return PLAIN if stored is None else json.loads(stored)


def is_checkpoint(path: Path) -> bool:
    """Whether `torch.save` wrote it. A spreadsheet is a zip file too."""
    return (start := files.start_of(path)).startswith(b"PK\x03\x04") and b"data.pkl" in start


def is_model_file(path: Path) -> bool:
    """Whether the file starts as a checkpoint or a safetensors file does."""
    return is_checkpoint(path) or files.start_of(path)[7:9] == b"\0{"  # the header of safetensors


def _checkpoint(path: Path) -> dict[str, Any]:
    """Loads what `torch.save` wrote, with a bare `state_dict` wrapped as a checkpoint."""
    if not zipfile.is_zipfile(path):
        raise EOFError
    with path.open("rb") as file:  # torch would go by the ending of a name
        stored = torch.load(file, map_location="cpu", weights_only=True)
    if not isinstance(stored, dict) or not stored:
        raise ValueError("it holds no state")
    if "format_version" in stored and path.with_name(MODEL).exists() and DESCRIPTION not in stored:
        stored[DESCRIPTION] = json.dumps(_header(path.with_name(MODEL)))  # of an earlier release
    return stored if "state_dict" in stored else {"state_dict": stored}


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turns whatever a wrong or damaged file makes a library raise into one clear error."""
    try:
        yield
    except pickle.UnpicklingError:
        raise ValueError(
            f"{path} must hold only tensors, numbers and text, saved with torch.save's defaults; "
            "loading anything else could run code"
        ) from None
    except (EOFError, safetensors.SafetensorError):
        raise ValueError(f"{path} is truncated or damaged") from None
    except (RuntimeError, KeyError, TypeError, ValueError, AttributeError):
        raise ValueError(
            f"{path} is not a twrc model file, nor a checkpoint or state_dict in the zip format of "
            "torch.save"
        ) from None
