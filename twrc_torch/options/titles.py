"""Short descriptions of links, for people and for the names of folders."""

from collections.abc import Mapping
from typing import Any

from twrc_torch._parts import is_code, name_of
from twrc_torch.options.scenario import Scenario


def title_of(settings: Mapping[str, Any]) -> str:
    """A short description of a scenario's settings, with each that is not at its default."""
    parts, defaults = [f"M={settings['order']}"], vars(Scenario())
    if "csi" in settings:
        parts.append(f"CSI {settings['csi']}")
    if settings["uncoded"] or "feedback" in settings:
        parts.append(
            "uncoded" if settings["uncoded"] else "BICM-ID" if settings["feedback"] else "BICM"
        )
    for name, value in settings.items():
        if name not in ("order", "csi", "feedback", "uncoded") and value != defaults.get(name):
            parts.append(f"{name.replace('_', ' ')} {brief(value)}")
    return ", ".join(parts)


def brief(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, tuple):
        return "/".join(map(brief, value))
    if is_code(value):
        return name_of(value)
    return (
        f"{value:g}" if isinstance(value, float) else str(value).replace("\\", "/").split("/")[-1]
    )
