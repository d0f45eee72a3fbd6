"""Sionna's channel in our sweep, and our receiver in its `sim_ber`. Needs `sionna-no-rt` 2."""

import torch
from sionna.phy import config
from sionna.phy.channel import AWGN, GenerateFlatFadingChannel
from sionna.phy.utils import sim_ber

import twrc_torch as twrc

config.device = "cpu"
fading, noise = GenerateFlatFadingChannel(num_tx_ant=2, num_rx_ant=1), AWGN()
constellation, transmitter = twrc.Constellation.named("chirp"), twrc.Transmitter(4, k=400, n=667)
likelihood = twrc.analytic_likelihood("none", constellation=constellation)
receiver = twrc.RelayReceiver(transmitter, likelihood, decoder="joint")


def channel(first, second, n0, generator):
    """With a constellation, a channel gets vectors [frames, symbols, D]."""
    config.seed = generator.initial_seed()  # so that the sweep can be repeated
    gains = fading(first.shape[:2].numel()).view(*first.shape[:2], 2)
    return noise(gains[..., :1] * first + gains[..., 1:] * second, n0), gains


def our_link(batch_size, ebno_db):
    """Sionna's Monte Carlo function returns the true bits and their LLRs, whose sign is ours."""
    bits, n0 = torch.randint(2, (2, batch_size, 400)), transmitter.noise_density(float(ebno_db))
    y, _ = twrc.TwoSourceChannel(4)(*constellation(*transmitter(bits)), n0, torch.default_generator)
    return (bits[0] ^ bits[1]).float(), receiver(y, n0).llr


if __name__ == "__main__":
    parts = {"transmitter": transmitter, "constellation": constellation, "receiver": receiver}
    # Sionna has one seed for all threads.
    results = twrc.ber_sweep(
        **parts, channel=channel, ebn0=10, max_frames=256, device="cpu", threads=1
    )
    print(f"Sionna's channel in our sweep: FER {results.curve()[0][1].fer.value:.2f}")

    _, fer = sim_ber(our_link, torch.tensor([10.0]), 128, 2, soft_estimates=True, verbose=False)
    print(f"our receiver in sim_ber: FER {fer.item():.2f}")
