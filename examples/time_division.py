"""A baseline for the paper's channel: the terminals take turns, and send QPSK with no CSI.

Each has 512 of the 1024 symbols. A symbol's four dimensions hold a reference and three QPSK values.
"""

import torch

import twrc_torch as twrc

QPSK = torch.tensor([1, 1j, -1j, -1])  # Gray-labelled


def link(reference=1.25):
    """`reference` is the first dimension's energy, over that of each other one."""
    values = QPSK[torch.cartesian_prod(*[torch.arange(4)] * 3)]
    points = twrc.Constellation(torch.column_stack([torch.full((64,), reference**0.5), values]))
    transmitter, fading = twrc.Transmitter(64, k=1229, n=3072), twrc.TwoSourceChannel(64)
    likelihood = twrc.analytic_likelihood(terminals=1, constellation=points)
    decode = twrc.TerminalReceiver(transmitter, likelihood)

    def channel(first, second, n0, generator):
        turns = torch.stack(points(first, second), dim=1)  # [frames, 2, 512, 4]
        return fading(turns, None, n0, generator)[0], None

    def receiver(y, n0, gains):
        llr = decode(y, n0).llr
        return -llr.sign().prod(1) * llr.abs().amin(1)  # of the XOR

    return {"transmitter": transmitter, "channel": channel, "receiver": receiver}


if __name__ == "__main__":
    results = twrc.ber_sweep(**link(), ebn0="5.75:6.25:0.25", max_frames=128)
    print(f"FER 0.1 at {results.ebn0_for(fer=0.1).value:.1f} dB")
