"""The two-source channel on samples, not on matched-filter outputs."""

import math

import torch
from torch import Tensor

from twrc_torch._randomness import Draws
from twrc_torch.channels.two_source import TwoSourceChannel
from twrc_torch.modulation.signature import signed


def sampled_tones(frequencies: Tensor, gains: Tensor, times: Tensor) -> Tensor:
    """Symbols [frames, symbols] at `times` [frames, samples], which count symbols.

    Each starts at phase zero and has the power of its gain. Outside them there is silence.
    """
    symbol = times.floor()
    index = symbol.long().clamp(0, frequencies.shape[-1] - 1)
    phase = ((frequencies.gather(1, index) * (times - symbol)).frac() * (2 * math.pi)).float()
    return torch.complex(phase.cos(), phase.sin()) * gains.gather(1, index) * (index == symbol)


def received_samples(
    channel: TwoSourceChannel,
    frequencies: Tensor,
    times: Tensor,
    samples_per_symbol: float,
    n0: float,
    draws: Draws,
    preamble: int = 0,
) -> tuple[Tensor, Tensor]:
    """Tones [frames, terminals, symbols], in symbol rates, to samples and the reported gains.

    A signature counts its symbols from the end of the `preamble`, and runs through that too.
    """
    impairments, (frames, terminals, symbols) = channel.impairments, frequencies.shape
    gains = channel.draw_fading(draws, symbols) * channel.energy.sqrt()
    sent = signed(gains, -preamble) if channel.signature else gains
    offsets = impairments.offsets(draws)
    signal = sum(
        sampled_tones(
            frequencies[:, who] + offsets[:, who, None],
            sent[..., who] / samples_per_symbol**0.5,
            times - who * impairments.timing_offset,
        )
        for who in range(terminals)
    )
    density = impairments.noise_density(channel.energy.new_full((), n0), draws, symbols)
    density = density.expand(frames, symbols, 1).squeeze(-1)
    deviation = density.sqrt().gather(1, times.long().clamp(0, symbols - 1))
    samples = signal + draws.normal("noise", times.shape[-1]) * deviation
    return samples, impairments.reported(gains[..., :terminals], channel.energy[:terminals], draws)
