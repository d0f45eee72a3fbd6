"""Sweep a fading law that the package lacks. From the command line, with m=2:

twrc ber --link examples/own_channel.py:link --ebn0 9.5:11:0.25
"""

import math

import torch

import twrc_torch as twrc


class Nakagami(torch.nn.Module):
    """Gains of unit mean power and random phase; m=1 is Rayleigh fading."""

    def __init__(self, m, order=4):
        super().__init__()
        self.m, self.order = m, order

    def forward(self, first, second, n0, generator):
        tones = torch.stack([first, second], dim=-1)  # [frames, symbols, 2]
        drawn = {"generator": generator, "device": tones.device}
        power = torch.randn(round(2 * self.m), *tones.shape, **drawn).square().mean(0)
        gains = torch.polar(power.sqrt(), 2 * math.pi * torch.rand(tones.shape, **drawn))
        noise = torch.randn(*first.shape, self.order, dtype=gains.dtype, **drawn)
        return (noise * n0**0.5).scatter_add(-1, tones, gains), gains


def link():
    return {"channel": Nakagami(2)}


if __name__ == "__main__":
    for m in (1, 2):
        results = twrc.ber_sweep(channel=Nakagami(m), ebn0="9.5:14:0.25", max_frames=256)
        print(f"m={m}: FER 0.1 at {results.ebn0_for(fer=0.1).value:.1f} dB")
