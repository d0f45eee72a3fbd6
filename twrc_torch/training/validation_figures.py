"""Pictures and sentences that compare a validation with those of the baselines."""

import math

import torch
from matplotlib.figure import Figure
from torch import Tensor

from twrc_torch.reporting import plots
from twrc_torch.training.validation import AS_RECORDED, Demapping, Validation

_BINS = 10
Compared = dict[str, Validation]  # by receiver, the learned one first


def point_name(ebn0_db: float) -> str:
    return "held out" if ebn0_db == AS_RECORDED else f"{ebn0_db:g} dB"


def format_needed(needed_db: float) -> str:
    if math.isfinite(needed_db):
        return f"{needed_db:.2f} dB"
    return "not reached" if needed_db > 0 else "always"


def headline(compared: Compared) -> str:
    own = compared["learned"].needed_db
    parts = [f"FER 0.1: {format_needed(own)}"]
    for name, other in list(compared.items())[1:]:
        lead = other.needed_db - own
        if math.isfinite(lead):
            parts.append(f"{abs(lead):.2f} dB {'ahead of' if lead >= 0 else 'behind'} {name}")
        else:
            parts.append(f"{name}: {format_needed(other.needed_db)}")
    return "; ".join(parts)


def calibration(measurement: Demapping) -> tuple[Tensor, Tensor, Tensor]:
    """In bins of the stated P(1): its mean, how often the bit was 1, and the share of the bits."""
    stated = measurement.llrs.double().sigmoid()
    bins = (stated * _BINS).long().clamp(max=_BINS - 1)
    size, total, ones = (bins.bincount(w, _BINS) for w in (None, stated, measurement.bits.double()))
    used = size > 0
    return (total / size)[used], (ones / size)[used], (size / size.sum())[used]


def figures(compared: Compared, k: int) -> dict[str, Figure]:
    drawn = {"ber_by_iteration": _by_iteration(compared, k), "calibration": _calibration(compared)}
    if AS_RECORDED in compared["learned"].points:
        return drawn
    curves = [
        (name, [m.counts(k).row(x) for x, m in validation.points.items()])
        for name, validation in compared.items()
    ]
    return {"ber": plots.error_figure(curves, title=headline(compared))} | drawn


def _middle(validation: Validation) -> float:
    return list(validation.points)[len(validation.points) // 2]


def _by_iteration(compared: Compared, k: int) -> Figure:
    ebn0 = _middle(compared["learned"])
    axes = plots.new_axes("iteration", "BER", point_name(ebn0), log=True)
    for (name, validation), colour in zip(compared.items(), plots.COLOURS, strict=False):
        errors = validation.points[ebn0].errors
        ber = errors.double().mean(0) / k
        axes.plot(range(1, len(ber) + 1), ber.where(ber > 0, torch.nan), ".-", c=colour, label=name)
    axes.set_ylim(0.5 / k / len(errors), 1)
    axes.legend()
    return plots.figure_of(axes)


def _calibration(compared: Compared) -> Figure:
    ebn0 = _middle(compared["learned"])
    axes = plots.new_axes(
        "P(1) stated by the demapper", "share of those bits that are 1", point_name(ebn0)
    )
    axes.plot([0, 1], [0, 1], "k:", label="calibrated")
    for (name, validation), colour in zip(compared.items(), plots.COLOURS, strict=False):
        if demapping := validation.points[ebn0].demapping:
            axes.plot(*calibration(demapping)[:2], "o-", c=colour, label=name)
    axes.legend()
    return plots.figure_of(axes)
