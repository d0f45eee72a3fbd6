"""Train a demapper inside the loop, end to end, to distrust symbols that a burst has hit."""

import torch
from torch import nn

import twrc_torch as twrc


class Wary(nn.Module):
    """Scales each symbol's table, judging by its powers and by how sure the decoder is."""

    def __init__(self, order, iterations):
        super().__init__()
        self.trust = nn.Sequential(nn.Linear(order + 1, 16), nn.SiLU(), nn.Linear(16, 1))
        self.offset = nn.Parameter(torch.zeros(iterations))
        self.exact = twrc.SOMAP()

    def forward(self, observation, table, prior, iteration, state):
        if state is None:  # what need not be computed again
            state = (observation.y.abs().square() / observation.n0).log1p().sort().values - 2
        certainty = prior.abs().mean(2).log1p()
        trust = (self.trust(torch.cat([state, certainty], -1)) + self.offset[iteration]).exp()
        return self.exact(observation, table * trust.unsqueeze(-1), prior, iteration, state)


if __name__ == "__main__":
    torch.manual_seed(0)
    transmitter = twrc.Transmitter(order=4, k=200, n=400)
    stock = twrc.RelayReceiver(transmitter, iterations=3)
    learned = twrc.RelayReceiver(transmitter, somap=Wary(4, iterations=3), iterations=3)
    link = {"transmitter": transmitter, "burst_probability": 0.1}

    schedule = {"steps": 150, "batch": 16, "learning_rate": 0.03, "validate_ebn0": 17}
    twrc.train(**link, receiver=learned, ebn0_range=(14, 18), **schedule)

    for name, receiver in (("stock", stock), ("learned", learned)):
        ((_, counts),) = twrc.ber_sweep(**link, receiver=receiver, ebn0=17, max_frames=128).curve()
        print(f"{name}: {counts.frame_errors} of {counts.frames} frames wrong")
