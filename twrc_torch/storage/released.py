"""What earlier releases stored under other names, or in other ways.

`torch.save` and `pickle` store a class by its module and its name. Each module that a released
pickle can name is therefore still importable, and finds its classes wherever they are now.
"""

import importlib
import math
import re
import sys
from collections.abc import Callable, Mapping
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# The options of a link in the first release. A run's identity always lists these.
FIRST_OPTIONS = """order k n uncoded interleaver_seed channel rician_factor energy block_length
frequency_offset offset_spread timing_offset burst_probability burst_db gain_error csi demapper
module n0_scale decoder feedback iterations early_stop max_log weights""".split()  # noqa: SIM905
# Results that were wrong. A run that a correction affects has its key in the identity, and so a
# released folder, which lacks that, is not extended.
TURNS_IN_BLOCKS = "turns_in_blocks"
CORRECTIONS = {
    TURNS_IN_BLOCKS: "it is from a release whose block fading left out the turn that a carrier "
    "offset gives the gain, so its frames cannot be joined with new ones"
}


def turns_within_blocks(channel: Mapping[str, Any]) -> bool:
    """Whether those settings have block fading with a carrier offset, which turns its gains."""
    has_offsets = any(channel.get("frequency_offset", ())) or channel.get("offset_spread")
    has_blocks = channel.get("channel") == "block" and channel.get("block_length") != 1
    return bool(has_offsets) and has_blocks


_OLD_MODULES = {
    "channels": "fading impairments two_source",
    "coding": "bcjr elimination encoder interleaver rate_matching sum_product turbo",
    "demodulation": "amplitude assumed_noise blind coherent likelihoods memory no_csi observation "
    "oracle points refining somap tones",
    "evaluation": "batching comparison exit_chart link rate_curves results statistics",
    "experiments": "ber design design.design train training_grid",
    "learning": "model_file neural with_memory",
    "modulation": "constellation fsk pair transmitter waveform",
    "parts": "traits",
    "receivers": "base evidence loop relay terminal weights",
    "reporting": "metrics",
    "signals": "decode generate",
    "training": "saving",
}


class OldModules:
    """A finder and loader for `sys.meta_path`, which comes after Python's own."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        folder, _dot, module = name.removeprefix("twrc_torch.").partition(".")
        is_old = folder in _OLD_MODULES and module in ("", *_OLD_MODULES[folder].split())
        if not (is_old and name.startswith("twrc_torch.")):
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's default will do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _wherever_it_is_now


def _wherever_it_is_now(name: str) -> Any:
    """The class or function of that name. The public names import every module that has one."""
    for public in map(importlib.import_module, ("twrc_torch.api", "twrc_torch.functional")):
        if name in vars(public) and name[0] != "_":  # a private function may have the same name
            return getattr(public, name)
    for place, module in list(sys.modules.items()):
        found = vars(module).get(name) if place.startswith("twrc_torch.") else None
        if getattr(found, "__module__", None) == place and ".algorithms." not in place:
            return found
    raise AttributeError(f"twrc_torch no longer has {name!r}")


def other_constants(stored: list[float], call_parts: Callable[[], None]) -> str | None:
    """Names a number that the user's code hands to torch now or did then, but not both.

    Released probes have such a list of numbers in place of a hash of the code.
    """
    import torch  # here, since `import twrc_torch` loads this module

    from twrc_torch._torch_internals import caller_of_torch

    used: set[float] = set()

    class Watcher(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, call: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            given = [*args, *(kwargs or {}).values()]
            floats = [x for x in given if isinstance(x, float) and math.isfinite(x)]
            if floats and caller_of_torch() not in ("torch", "twrc_torch"):
                if re.search("add|sub|mul|div", getattr(call, "__name__", "")):
                    floats = [x for x in floats if min(abs(x), abs(x - 1)) > 1e-4]  # mere rounding
                used.update(floats)
            return call(*args, **kwargs or {})

    with torch.compiler.set_stance("force_eager"), Watcher():  # a compiled part must run its code
        call_parts()
    now = sorted(used) if len(used) <= 1000 else []  # more were taken for data
    for verb, these, others in (("uses", now, stored), ("no longer uses", stored, now)):
        for x in these:
            if not any(math.isclose(x, y, rel_tol=1e-4) for y in others):
                return f"its code {verb} the number {x:g}"
    return None
