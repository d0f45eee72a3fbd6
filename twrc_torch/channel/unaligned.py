"""The channel on samples, for terminals that share neither a clock nor a carrier."""

import math
from typing import Any

import torch
from torch import Tensor

from twrc_torch._torch_internals import tree_map_only
from twrc_torch.algorithms.waveforms import phasor
from twrc_torch.channel.continuous import is_used
from twrc_torch.channel.model import SignalModel
from twrc_torch.kernels import stand_ins
from twrc_torch.kernels.randomness import Draws
from twrc_torch.protocols import Arrivals

_MOST_SAMPLES = 2**23  # of a frame


def shape_of_samples(model: SignalModel, order: int, symbols: int) -> tuple[int, int]:
    """The rows of y, and the samples in each, which leave room for both terminals' tones."""
    given = model.impairments.numbers()
    first, second = given["frequency_offset"]
    band = order + (abs(first - second) + 2 * given["offset_spread"]) * (model.terminals - 1)
    rows = symbols + math.floor(abs(given["timing_offset"]) + given["timing_spread"]) + 1
    if rows * (size := 8 * math.ceil(max(band, 2 * order) / 8)) > _MOST_SAMPLES:
        raise ValueError(
            f"an unaligned frame may have {_MOST_SAMPLES} samples; these delays and offsets need "
            f"{rows} rows of {size}"
        )
    return rows, size


def transmissions(
    model: SignalModel, tones: Tensor, order: int, energy: Tensor, draws: Draws
) -> tuple[tuple[Any, ...], Arrivals]:
    """For tones [frames, terminals, symbols]: what `added_tones` adds, and what the relay is told.

    Each terminal's phase is continuous, and its fading is timed by its own symbols.
    """
    given, (_, terminals, symbols), doppler = model.impairments, tones.shape, model.fading.doppler
    drawn = 2 * draws.uniform("delay", 1).squeeze(1).double() - 1
    delay = given.timing_offset + given.timing_spread * drawn
    offsets = given.offsets(draws, torch.float64)
    errors = torch.stack([delay.new_zeros(1) + x for x in given.deviation_error[:terminals]])
    frequencies = tones + offsets[:, :terminals, None] + errors * (tones.double() - (order - 1) / 2)
    fading = model.fading.draw(draws, symbols, energy.dtype.to_complex())
    phases = frequencies.cumsum(-1) - frequencies
    if is_used(given.phase_noise):
        wandering = given.turned(torch.ones_like(fading), draws, by_offsets=False)
        phases = phases + wandering[..., :terminals].mT.angle() / math.tau
    gains = fading[..., :terminals] * energy.sqrt()

    reported = given.reported(gains * phasor(phases.mT.frac().to(energy)), energy, draws)
    dopplers = None if doppler is None else torch.zeros_like(offsets) + doppler
    told = Arrivals(delay, offsets, reported, dopplers)
    bt = None if given.gaussian_bt is None else delay.new_zeros(()) + given.gaussian_bt
    starts, is_smooth = told.starts[:, :terminals], doppler is not None
    return (frequencies, gains.mT, starts, phases, bt, is_smooth), told


def unaligned_samples(
    model: SignalModel,
    tones: Tensor,
    order: int,
    batch: torch.Size,
    energy: Tensor,
    n0: float | Tensor,
    draws: Draws,
) -> tuple[Tensor, Arrivals]:
    """Maps tones [frames, terminals, symbols] to samples and arrivals, with the axes of `batch`."""
    rows, size = shape_of_samples(model._replace(terminals=tones.shape[1]), order, tones.shape[2])
    sent, told = transmissions(model, tones, order, energy, draws)
    noise = model.impairments.draw_noise(n0, sent[1], (*batch, rows, size), draws)
    y = stand_ins.added_tones(draws.backend, noise, *sent)
    return tree_map_only(Tensor, lambda x: x.reshape(batch + x.shape[1:]), (y, told))
