"""The options that decide a run's results, in the form that its folder stores.

An option that a release did not have is left out while it is at its default, so that the folders of
that release keep their identity.
"""

import contextlib
import hashlib
import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from twrc_torch._allowed import ADDED_LATER
from twrc_torch._parts import is_code
from twrc_torch.evaluation.link import Link
from twrc_torch.kernels import backends
from twrc_torch.options.codes import name_by_content
from twrc_torch.options.constellations import name_by_points
from twrc_torch.parts.traits import is_trusted

OWN = "own"  # in place of a user's part, which is known by its probes
_NOT_HASHED = ("training", "backend", "terminals")


def models_in(link: Link, settings: Mapping[str, Any]) -> dict[str, Any]:
    """What the options `demapper` and `weights` came to."""
    if link.loop is None:
        return {}
    chosen = settings.get("module") is not None or settings["demapper"] is not None
    return {"demapper": link.opened.likelihood if chosen else None, "weights": link.loop.weights}


def identity_of(link: Link, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Stock models count by their content, not by their name."""
    identity = {name: OWN if is_code(value) else value for name, value in settings.items()}
    identity.pop("module", None)
    if code := name_by_content(link.transmitter):
        identity |= {"code": code, "degrees": None, "code_seed": None, "message_positions": None}
    if link.constellation is None or is_trusted(link.constellation):
        identity["constellation"] = name_by_points(link.constellation)
    for name, default in ADDED_LATER.items():
        if identity.get(name, default) == default:
            identity.pop(name, None)
    for name, model in models_in(link, settings).items():
        identity[name] = None if model is None else fingerprint(model) if is_trusted(model) else OWN
    return identity | {"seed": link.seed, "path": backends.stored_name(link.chosen_backend)}


def fingerprint(module: nn.Module) -> str:
    """A hash of weights and plain attributes.

    The first release knew a user's module by it too, with the source of its classes.
    """
    digest = hashlib.sha256()
    for part in module.modules():
        if not type(part).__module__.startswith(("torch.", "twrc_torch.")):
            with contextlib.suppress(OSError, TypeError):
                digest.update(inspect.getsource(type(part)).encode())
        for name, value in sorted(vars(part).items()):
            plain = isinstance(value, int | float | str | tuple | list | torch.Tensor)
            if plain and name not in _NOT_HASHED and not name.startswith("_"):
                digest.update(f"{name}={value!r}".encode())
    for _, tensor in sorted(
        [*module.named_parameters(), *module.named_buffers()], key=lambda t: t[0]
    ):
        digest.update(
            tensor.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().tobytes()
        )
    return f"{type(module).__name__}:{digest.hexdigest()[:16]}"


def upgraded(
    stored: dict[str, Any], identity: Mapping[str, Any], models: Mapping[str, Any]
) -> dict[str, Any]:
    """A stored identity, with OWN for the fingerprint of a part that is now probed."""
    return stored | {
        name: OWN
        for name, model in models.items()
        if identity[name] == OWN
        and isinstance(model, nn.Module)
        and stored.get(name) == fingerprint(model)
    }
