"""Give the relay two antennas: y gets an axis, which the channel and the likelihood agree on."""

import torch

import twrc_torch as twrc

antenna = twrc.TwoSourceChannel(4)


def two_antennas(first, second, n0, generator):
    outputs = [antenna(first, second, n0, generator)[0] for _ in range(2)]
    return torch.stack(outputs, dim=1), None  # y is [frames, antennas, symbols, M]


def combine(y, n0, gains):
    """The antennas fade independently, so their log-likelihoods add."""
    return sum(twrc.functional.log_likelihood(one, n0) for one in y.unbind(1))


if __name__ == "__main__":
    results = twrc.ber_sweep(
        channel=two_antennas, demapper=combine, ebn0="7:9:0.25", max_frames=256
    )
    print(f"FER 0.1 at {results.ebn0_for(fer=0.1).value:.1f} dB with two antennas")
