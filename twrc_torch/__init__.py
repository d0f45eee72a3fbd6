"""Exact, fast, differentiable receivers for the noncoherent two-way relay channel."""

import sys
from typing import TYPE_CHECKING, Any

from twrc_torch.kernels import gpu as _gpu
from twrc_torch.storage.released import OldModules as _OldModules

__version__ = "0.4.0"  # an editable install's metadata would miss a later checkout

# The command line answers without torch, so until that is loaded a name is imported on first use.
# Once it is, importing registers the operators, which a saved torch.export program needs.
if TYPE_CHECKING or "torch" in sys.modules:
    from twrc_torch.api import *  # noqa: F403
if TYPE_CHECKING:
    from twrc_torch.training.task import ReceiverTask as ReceiverTask


def __getattr__(name: str) -> Any:
    if name == "ReceiverTask":  # it loads Lightning
        import twrc_torch.drawing  # noqa: F401
        from twrc_torch.training.task import ReceiverTask

        return ReceiverTask
    if name == "__all__" or not (name.startswith("_") or name == "api"):
        import twrc_torch.api as api

        public = [x for x in vars(api) if not x.startswith("_")]
        if name == "__all__":
            return [*public, "ReceiverTask"]
        if name in public or name in globals():
            return vars(api)[name] if name in public else globals()[name]
    raise AttributeError(f"module 'twrc_torch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__getattr__("__all__"))


def _check_gpu(device: Any, kernel: str) -> None:
    from twrc_torch.experiments.self_check import check_gpu

    check_gpu(device, kernel)


_gpu.checks.append(_check_gpu)
sys.meta_path.append(_OldModules())
