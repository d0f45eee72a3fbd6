"""The two-source channel on samples, not on matched-filter outputs."""

import torch
from torch import Tensor

from twrc_torch._randomness import Draws
from twrc_torch.channels.two_source import TwoSourceChannel
from twrc_torch.modulation.waveform import FSKModulator


def received_samples(
    channel: TwoSourceChannel, modulator: FSKModulator, tones: Tensor, n0: float, draws: Draws
) -> tuple[Tensor, Tensor]:
    """Tones [frames, 2, symbols] to received samples [frames, samples] and the reported gains."""
    impairments, symbols, length = (
        channel.impairments,
        tones.shape[-1],
        modulator.samples_per_symbol,
    )
    delay = round(impairments.timing_offset * length)
    if abs(delay - impairments.timing_offset * length) > 1e-6:
        raise ValueError(
            f"timing_offset must be a whole number of samples, a multiple of 1/{length}; "
            f"got {impairments.timing_offset}"
        )
    gains = channel.draw_fading(draws, symbols) * channel.energy.sqrt()
    carriers = impairments.offsets(draws).unsqueeze(-1)
    first, second = modulator(tones, carriers, gains.mT).unbind(1)
    density = impairments.noise_density(channel.energy.new_full((), n0), draws, symbols)
    noise = draws.normal("noise", symbols, length) * density.sqrt()
    samples = first + torch.nn.functional.pad(second, (delay, -delay)) + noise.flatten(1)
    return samples, impairments.reported(gains, channel.energy, draws)
