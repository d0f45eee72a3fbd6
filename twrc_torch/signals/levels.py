"""Brings each frame of a file to a mean energy of 1, as in a simulation."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from twrc_torch.demodulation.estimation import estimate_levels
from twrc_torch.demodulation.observation import Observation, power_of
from twrc_torch.signals.contents import PerFrame
from twrc_torch.signals.inputs import Input

_TABLE_ENTRIES_AT_ONCE = 2**19


class Levelled(NamedTuple):
    observation: Observation  # in single precision, with n0 [frames, 1]
    n0: Tensor  # [frames], on the scale of the file
    energy: Tensor  # [frames, 2], likewise


def levelled_batches(
    source: Input, gains: PerFrame | None, csi: str, keep_scale: bool = False
) -> Iterator[tuple[Levelled, dict[str, np.ndarray]]]:
    """Each comes with what the synchroniser found. `keep_scale` needs the file's own N0."""
    order, done = source.framing.order, 0
    size = max(_TABLE_ENTRIES_AT_ONCE // (source.transmitter.symbols * min(order, 8) * order), 1)
    for y, found in source.batches(size):
        n0 = None if source.n0 is None else torch.from_numpy(source.n0)
        if n0 is not None:
            n0 = n0.expand(len(y)) if len(n0) == 1 else n0.narrow(0, done, len(y))
        if keep_scale and n0 is not None:
            density, energy = n0, n0.new_ones(len(y), 2)
        else:
            density, energy = _levels(y, n0)
        # Only an array with its own N0 promises that the gains are on the scale of y.
        on_scale = n0 is not None and source.recording is None
        observation = _scaled(y, density, energy, _next_gains(gains, len(y), csi), on_scale)
        yield Levelled(observation, density, energy), found
        done += len(y)
    if gains and gains.frames != done:
        raise ValueError(
            f"found {done} frames, so the gains of {gains.frames} cannot be paired with them"
        )


def _next_gains(gains: PerFrame | None, count: int, csi: str) -> Tensor | None:
    if gains is None:
        return None
    values = gains.take(count)
    if len(values) < count:
        raise ValueError(f"found more frames than the {gains.frames} that have gains")
    if csi == "full" and not values.is_complex():
        raise ValueError("csi full needs complex gains, got real numbers")
    return values if csi == "full" else values.abs()


def _levels(y: Tensor, n0: Tensor | None) -> tuple[Tensor, Tensor]:
    power = power_of(y)
    unit = power.mean((1, 2)).clamp_min(1e-300)
    density, energy = estimate_levels(
        power / unit[:, None, None], None if n0 is None else n0 / unit
    )
    return density * unit, energy * unit[:, None]


def _scaled(
    y: Tensor, n0: Tensor, energy: Tensor, gains: Tensor | None, on_scale: bool
) -> Observation:
    mean = energy.mean(-1).clamp_min(1e-300)[:, None, None]
    if gains is not None:
        level = mean if on_scale else power_of(gains).mean((1, 2), keepdim=True).clamp_min(1e-300)
        gains = (gains / level.sqrt()).to(torch.complex64 if gains.is_complex() else torch.float32)
    density = (n0[:, None] / mean[:, 0]).clamp(1e-12, 1e12).float()
    return Observation((y / mean.sqrt()).to(torch.complex64), density, gains)
