"""Brings each frame of a file to a mean energy of 1, as in a simulation."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.demodulation.estimation import Levels, estimate_levels
from twrc_torch.demodulation.fitted_levels import fitted_levels
from twrc_torch.modulation.constellation import Constellation
from twrc_torch.options.scenario import Scenario
from twrc_torch.protocols import Observation
from twrc_torch.signals.contents import PerFrame


class Levelled(NamedTuple):
    observation: Observation  # in single precision, with n0 [frames, 1]
    disturbance: Tensor  # on the same scale; the N0 for an analytic likelihood
    n0: Tensor  # [frames], on the scale of the file
    energy: Tensor  # [frames, terminals], likewise


Estimator = Callable[[Tensor, int, Tensor | None], Levels]


def estimator_for(
    constellation: Constellation | None,
    scenario: Scenario,
    gains: Tensor | None,
    knows_energy: bool = False,
) -> Estimator:
    """Tones show their levels by themselves. Other points need a model of the channel."""
    if constellation is None:
        return estimate_levels
    if gains is not None:
        gains = _divided(gains, _mean_power(gains).sqrt())
    balance = scenario.unit_mean_energy if knows_energy else None
    return functools.partial(
        fitted_levels,
        constellation=constellation,
        gains=gains,
        is_awgn=scenario.channel == "awgn",
        signature=scenario.signature,
        balance=balance,
    )


def levels_of(
    y: Tensor, terminals: int, n0: Tensor | None = None, estimator: Estimator = estimate_levels
) -> Levels:
    """On the scale of y, whatever that is, and so in double precision."""
    unit = torch.view_as_real(y).flatten(1).abs().amax(1).double().clamp_min(1e-150)
    known = None if n0 is None else (n0 / unit.square()).clamp(1e-15, 1e15).float()
    levels = estimator(_divided(y, unit), terminals, known)
    scaled = Levels(*((x.movedim(0, -1) * unit.square()).movedim(-1, 0) for x in levels))
    return scaled if n0 is None else scaled._replace(n0=n0, disturbance=n0.unsqueeze(-1))


def with_leakage(levels: Levels, y: Tensor) -> Levels:
    """A given N0 is the noise alone. Where y shows far more in its empty tones, that counts."""
    heard, given = levels_of(y, levels.energy.shape[-1]).disturbance, levels.disturbance
    return levels._replace(disturbance=heard.where(heard > 1.5 * given, given))


def levelled(y: Tensor, levels: Levels, gains: Tensor | None, gains_on_scale: bool) -> Levelled:
    mean = levels.energy.mean(-1, keepdim=True).clamp_min(1e-300)
    if gains is not None:
        gains = _divided(gains, (mean[:, 0] if gains_on_scale else _mean_power(gains)).sqrt())
    n0, disturbance = (
        (x / mean).clamp(1e-12, 1e12).float() for x in (levels.n0[:, None], levels.disturbance)
    )
    observation = Observation(_divided(y, mean[:, 0].sqrt()), n0, gains)
    return Levelled(observation, disturbance, levels.n0, levels.energy)


def next_gains(gains: PerFrame | None, count: int, csi: str) -> Tensor | None:
    if gains is None:
        return None
    values = gains.take(count)
    if len(values) < count:
        raise ValueError(f"found more frames than the {gains.frames} that have gains")
    if csi == "full" and not values.is_complex():
        raise ValueError("csi full needs complex gains, got real numbers")
    return values if csi == "full" else values.abs()


def check_gains_used(gains: PerFrame | None, frames: int) -> None:
    if gains and gains.frames != frames:
        raise ValueError(
            f"found {frames} frames, so the gains of {gains.frames} cannot be paired with them"
        )


def _mean_power(gains: Tensor) -> Tensor:
    return power_of(gains.abs().double()).mean((1, 2)).clamp_min(1e-300)


def _divided(x: Tensor, unit: Tensor) -> Tensor:
    """Each frame by its own number, into single precision."""
    parts = torch.view_as_real(x) if x.is_complex() else x
    factor = (1 / unit).clamp(max=torch.finfo(parts.dtype).max).to(parts.dtype)
    parts = (parts.flatten(1) * factor.unsqueeze(-1)).float().view(parts.shape)
    return torch.view_as_complex(parts) if x.is_complex() else parts
