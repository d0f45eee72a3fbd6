"""A baseline for slow fading: the paper's FSK with pilots, and the joint decoder.

In a pilot the first terminal sends tone 0 and the second tone 3, so the relay sees each gain alone.
"""

import functools

import torch
from piloted_qpsk import CLARKE, clarke_correlation

import twrc_torch as twrc

TONES = torch.eye(4, dtype=torch.complex64)


def link(spacing=20, boost=3.0, fading=CLARKE, correlation=clarke_correlation):
    """One symbol in `spacing` is a pilot. With a `boost` of 1 the envelope stays constant."""
    is_pilot = torch.arange(1024) % spacing == spacing // 2
    pilots, data = torch.arange(1024)[is_pilot], torch.arange(1024)[~is_pilot]
    transmitter = twrc.Transmitter(4, k=1229, n=2 * len(data))
    energy = len(data) / (len(data) + boost * len(pilots))  # so that Eb/N0 pays for the pilots
    across, among = correlation(data, pilots), correlation(pilots, pilots)

    def channel(first, second, n0, generator):
        tones = TONES.to(first.device)
        sent = boost**0.5 * tones[[0, 3], None, None].repeat(1, len(first), 1024, 1)
        sent[:, :, ~is_pilot] = tones[torch.stack([first, second])]
        return fading(*energy**0.5 * sent, n0, generator)[0] / energy**0.5, None

    @functools.cache
    def wiener(noise):
        """The filter, and the variance of each estimate's error."""
        taps = torch.linalg.solve(among + noise / boost * torch.eye(len(pilots)), across.T)
        return taps.cfloat() / boost**0.5, 1 - (taps.T * across).sum(1).float()

    def likelihood(y, n0, gains):
        taps, error, tones = (x.to(y.device) for x in (*wiener(n0 / energy), TONES))
        h1, h2 = ((y[:, is_pilot, tone] @ taps)[..., None, None, None] for tone in (0, 3))
        first, second = tones[:, None], tones[None]  # [q1, q2, tone]
        variance = n0 / energy + error[:, None, None, None] * (first + second).real
        distance = (y[:, ~is_pilot, None, None] - h1 * first - h2 * second).abs().square()
        return -(distance / variance + variance.log()).sum(-1)

    receiver = twrc.RelayReceiver(transmitter, likelihood, decoder="joint")
    return {"transmitter": transmitter, "channel": channel, "receiver": receiver}


if __name__ == "__main__":
    results = twrc.ber_sweep(**link(), ebn0="7.5:8.5:0.5", max_frames=128)
    print(f"FER 0.1 at {results.ebn0_for(fer=0.1).value:.1f} dB")
