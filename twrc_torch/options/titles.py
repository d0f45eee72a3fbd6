"""Short descriptions of links, for people and for the names of folders."""

from collections.abc import Mapping
from typing import Any

from twrc_torch._parts import is_code, name_of
from twrc_torch.options.scenario import Scenario, brief


def title_of(settings: Mapping[str, Any]) -> str:
    """A short description of a scenario's settings, with each that is not at its default."""
    parts, defaults = [], vars(Scenario())
    if "order" in settings:
        parts.append(f"M={settings['order']}")
    if "csi" in settings:
        parts.append(f"CSI {settings['csi']}")
    if settings.get("uncoded"):
        parts.append("uncoded")
    elif "feedback" in settings:
        parts.append("BICM-ID" if settings["feedback"] else "BICM")
    for name, value in settings.items():
        if name not in ("order", "csi", "feedback", "uncoded") and value != defaults.get(name):
            shown = name_of(value) if is_code(value) else brief(value)
            parts.append(f"{name.replace('_', ' ')} {shown}")
    return ", ".join(parts)


def describe_load(bits_per_dimension: float) -> str:
    """Links are comparable in Eb/N0 only if they agree in this."""
    return f"{bits_per_dimension:.4g} message bits per complex dimension, for each terminal"
