"""What earlier releases stored under other names. Nothing else in the package knows those.

`torch.save` and `pickle` store a class by its module and its name. Each module that a released
pickle can name is therefore still importable, and finds its classes wherever they are now.
"""

import importlib
import sys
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
_OLD_MODULES = {
    "channels": "fading impairments two_source",
    "coding": "elimination encoder sum_product turbo",
    "demodulation": "amplitude assumed_noise blind coherent likelihoods memory no_csi observation "
    "oracle points refining somap tones",
    "evaluation": "batching comparison exit_chart link rate_curves results statistics",
    "experiments": "ber design design.design training_grid",
    "learning": "model_file neural with_memory",
    "modulation": "constellation fsk pair transmitter waveform",
    "parts": "traits",
    "receivers": "base evidence loop relay terminal weights",
    "signals": "decode generate",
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
    importlib.import_module("twrc_torch.api")
    for place, module in list(sys.modules.items()):
        found = vars(module).get(name) if place.startswith("twrc_torch.") else None
        if getattr(found, "__module__", None) == place and ".algorithms." not in place:
            return found
    raise AttributeError(f"twrc_torch no longer has {name!r}")
