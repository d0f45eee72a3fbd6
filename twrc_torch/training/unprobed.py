"""What can be checked of a checkpoint that holds no probes, such as one of the first release."""

import math
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from twrc_torch.evaluation.link import Link
from twrc_torch.formats.model_files import MODEL, read_description
from twrc_torch.options.identity import fingerprint
from twrc_torch.reporting.run_folder import read_json
from twrc_torch.training import validation


def gives_logged_rate(link: Link, folder: Path, step: int) -> bool | None:
    """Whether a validation of that step comes out as it was logged; None if the log lacks it."""
    schedule = read_json(folder / "config.json", "schedule")["schedule"]
    ebn0 = schedule.get("validate_ebn0", [validation.AS_RECORDED])[0]
    logs, tag = folder / "tensorboard", f"information_rate/{ebn0:g}dB"
    # The first release had one log for all receivers.
    logged = (_logged(logs, f"{tag}/learned") | _logged(logs / "learned", tag)).get(step)
    if logged is None:
        return None
    demapping = validation.measure(link, ebn0, schedule["validate_frames"]).demapping
    return demapping is not None and math.isclose(
        demapping.rate, logged, rel_tol=2e-5, abs_tol=2e-5
    )


def _logged(folder: Path, tag: str) -> dict[int, float]:
    log = EventAccumulator(str(folder)).Reload() if folder.is_dir() else None
    events = log.Scalars(tag) if log and tag in log.Tags()["scalars"] else []
    return {event.step: event.value for event in events}


def had_this_start(model: nn.Module, folder: Path) -> bool:
    """Whether the run began with this source and these weights."""
    file = folder / MODEL
    return file.exists() and fingerprint(model) in read_description(file)["trained_for"].values()
