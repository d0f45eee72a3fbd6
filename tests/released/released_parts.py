"""The own parts of the runs that cffa0b3 stored. The runs hold probes of them: do not edit them."""

import torch
from torch import nn

import twrc_torch as twrc


class Outage(nn.Module):
    """A channel that loses whole frames, with numbers held in each way that a probe records."""

    def __init__(self, chance=0.02):
        super().__init__()
        self.stock, self.boost, self.tilts = twrc.TwoSourceChannel(4), 1.25, [1.0, 0.9, 1.1, 1.0]
        self.register_buffer("chance", torch.tensor(chance))

    def forward(self, first, second, n0, generator):
        y, gains = self.stock(first, second, n0, generator)
        heard = torch.rand(len(y), 1, 1, generator=generator) >= self.chance
        return y * heard * torch.tensor(self.tilts) * self.boost * 0.8, gains


class Damped(nn.Module):
    """A demapper inside the loop, with a state and a parameter."""

    def __init__(self):
        super().__init__()
        self.exact, self.keep = twrc.SOMAP(), nn.Parameter(torch.tensor(0.2))

    def forward(self, observation, table, prior, iteration, state):
        extrinsic, _ = self.exact(observation, table, prior, iteration, None)
        extrinsic = extrinsic if state is None else extrinsic.lerp(state, self.keep)
        return extrinsic, extrinsic


class Normed(nn.Module):
    """A likelihood with running statistics, dropout and a constant."""

    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(1)
            layers = nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Dropout(0.1), nn.Linear(4, 16)
        self.net = nn.Sequential(*layers)
        self.register_buffer("scale", torch.tensor(2.0))

    def forward(self, y, n0, gains):
        return self.scale * self.net(y.abs().log1p().reshape(-1, 4)).view(*y.shape, 4)


def clipped(y, n0, gains):
    return twrc.functional.log_likelihood(y.sgn() * y.abs().clamp(max=2.5), n0)


def link():
    return {"channel": Outage()}
