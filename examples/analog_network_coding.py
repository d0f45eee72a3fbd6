"""A baseline from end to end: the relay does not decode, but scales what it hears and sends it on.

The channel and the FSK are the paper's. The first terminal knows its own tones and no gain. It
decodes the XOR, which with its own message gives it the other's.
"""

import torch

import twrc_torch as twrc

TONES = torch.eye(4)


def link(nodes=24):
    """The likelihood averages over that many values of the second hop's power."""
    transmitter, fading = twrc.Transmitter(4, k=1229, n=2048), twrc.TwoSourceChannel(4)
    power = torch.linspace(-7, 2.5, nodes).exp()
    tone = torch.arange(4)
    senders = TONES[:, None] + TONES[tone[:, None] ^ tone]  # [own tone, XOR, tone]

    def channel(first, second, n0, generator):
        heard, _ = fading(first, second, n0, generator)
        y, _ = fading(heard / (2 + 4 * n0) ** 0.5, None, n0, generator)  # at an energy of 1
        return y, first  # what the terminal knows takes the place of the gains

    def likelihood(y, n0, own):
        """Given that power, each tone's output is Gaussian."""
        variance = power[:, None] * (senders[:, :, None] + n0) / (2 + 4 * n0) + n0
        weight = power.log() - power - variance.log().sum(-1)  # [own tone, XOR, node]
        variance, weight = variance.to(y.device), weight.to(y.device)
        table = y.real.new_empty(y.shape)
        for q in range(4):
            fit = torch.einsum("st,xnt->sxn", y[own == q].abs().square(), 1 / variance[q])
            table[own == q] = (weight[q] - fit).logsumexp(-1)
        return table

    decode = twrc.TerminalReceiver(transmitter, likelihood)

    def receiver(y, n0, own):  # a sweep of two terminals would refuse a bare TerminalReceiver
        return decode(y, n0, own)

    return {"transmitter": transmitter, "channel": channel, "receiver": receiver}


if __name__ == "__main__":
    results = twrc.ber_sweep(**link(), ebn0="17.5:18.5:0.5", max_frames=128)
    print(f"FER 0.1 at {results.ebn0_for(fer=0.1).value:.1f} dB")
