"""Makes a user's own likelihood module from an import path."""

import importlib
import importlib.util
import inspect
import sys
from pathlib import Path
from types import ModuleType

import torch
from torch import nn


def instantiate(import_path: str, order: int, csi: str, seed: int = 0) -> nn.Module:
    """`file.py:Class` or `package.module:Class`, given `order` and `csi` if it takes them."""
    source, _, name = import_path.rpartition(":")
    if not source:
        raise ValueError(
            f"module must be FILE.py:Class or package.module:Class; got {import_path!r}"
        )
    found = getattr(_import(source), name, None)
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise ValueError(f"{source} has no torch.nn.Module class named {name!r}")
    signature = inspect.signature(found)
    arguments = {k: v for k, v in {"order": order, "csi": csi}.items() if k in signature.parameters}
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise ValueError(f"{name} may require only `order` and `csi`: {error}") from None
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return found(**arguments)


def _import(source: str) -> ModuleType:
    try:
        if not source.endswith(".py"):
            if "" not in sys.path:  # as with `python -m`, the working folder counts
                sys.path.append("")
            return importlib.import_module(source)
        spec = importlib.util.spec_from_file_location(f"twrc_user_{Path(source).stem}", source)
        assert spec and spec.loader
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module
    except (ImportError, SyntaxError, FileNotFoundError) as error:
        raise ValueError(f"cannot import {source}: {error}") from None
