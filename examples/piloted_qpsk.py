"""A baseline for slow fading: each terminal sends QPSK with pilots, in two dimensions of its own.

The relay estimates each gain from the pilots by a Wiener filter, and decodes each message alone.
"""

import functools
import math

import torch

import twrc_torch as twrc

QPSK = torch.tensor([1, 1j, -1j, -1])  # Gray-labelled
CLARKE = twrc.TwoSourceChannel(4, "clarke", doppler=0.02)


def clarke_correlation(these, those):
    return torch.special.bessel_j0(2 * math.pi * 0.02 * (these[:, None] - those).double())


def link(spacing=16, boost=3.0, fading=CLARKE, correlation=clarke_correlation):
    """One value in `spacing` is a pilot, with `boost` times the energy of the others."""
    symbol = torch.arange(2048) // 2  # of each value
    is_pilot = torch.arange(2048) % spacing == spacing // 2
    pilots, data = symbol[is_pilot], symbol[~is_pilot]
    transmitter = twrc.Transmitter(4, k=1229, n=2 * len(data))
    energy = len(data) / (len(data) + boost * len(pilots))  # so that Eb/N0 pays for the pilots
    across, among = correlation(data, pilots), correlation(pilots, pilots)

    def channel(first, second, n0, generator):
        sent = torch.full((len(first), 2, 2048), boost**0.5 + 0j, device=first.device)
        sent[..., ~is_pilot] = QPSK.to(first.device)[torch.stack([first, second], dim=1)]
        y, _ = fading(energy**0.5 * sent.unflatten(-1, (1024, 2)), None, n0, generator)
        return y.flatten(2) / energy**0.5, None

    @functools.cache
    def wiener(noise):
        """The filter, and the variance of each estimate's error."""
        taps = torch.linalg.solve(among + noise / boost * torch.eye(len(pilots)), across.T)
        return taps.cfloat() / boost**0.5, 1 - (taps.T * across).sum(1, keepdim=True).float()

    def likelihood(y, n0, gains):
        taps, error = (x.to(y.device) for x in wiener(n0 / energy))
        expected = (y[..., is_pilot] @ taps).unsqueeze(-1) * QPSK.to(y.device)
        return -(y[..., ~is_pilot, None] - expected).abs().square() / (n0 / energy + error)

    decode = twrc.TerminalReceiver(transmitter, likelihood)

    def receiver(y, n0, gains):
        llr = decode(y, n0).llr
        return -llr.sign().prod(1) * llr.abs().amin(1)  # of the XOR

    return {"transmitter": transmitter, "channel": channel, "receiver": receiver}


if __name__ == "__main__":
    results = twrc.ber_sweep(**link(), ebn0="3.75:4.5:0.25", max_frames=128)
    print(f"FER 0.1 at {results.ebn0_for(fer=0.1).value:.1f} dB")
