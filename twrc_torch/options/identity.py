"""What decides a run's results."""

import contextlib
import hashlib
import inspect
from typing import Any

import torch
from torch import nn

from twrc_torch.evaluation.link import Link
from twrc_torch.options.scenario import Scenario


def identity_of(link: Link, scenario: Scenario) -> dict[str, Any]:
    """What decides a link's counts. Models count by their content, not by their name."""
    identity = {**vars(scenario), "seed": link.seed, "path": link.path}
    likelihood, weights = link.receiver.likelihood, link.receiver.loop.weights
    chosen = identity.pop("module") is not None or identity["demapper"] is not None
    identity["demapper"] = fingerprint(likelihood) if chosen else None
    identity["weights"] = None if weights is None else fingerprint(weights)
    return identity


def fingerprint(module: nn.Module) -> str:
    """Changes with a module's weights, its plain attributes, and the source of a user's classes."""
    digest = hashlib.sha256()
    for part in module.modules():
        if not type(part).__module__.startswith(("torch.", "twrc_torch.")):
            with contextlib.suppress(OSError, TypeError):
                digest.update(inspect.getsource(type(part)).encode())
        for name, value in sorted(vars(part).items()):
            plain = isinstance(value, int | float | str | tuple | list | torch.Tensor)
            if plain and name not in ("training", "backend") and not name.startswith("_"):
                digest.update(f"{name}={value!r}".encode())
    for _, tensor in sorted(
        [*module.named_parameters(), *module.named_buffers()], key=lambda t: t[0]
    ):
        digest.update(
            tensor.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().tobytes()
        )
    return f"{type(module).__name__}:{digest.hexdigest()[:16]}"
