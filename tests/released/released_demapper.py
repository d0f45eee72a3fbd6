"""The own module of the stored runs. They hold a hash of the class's text: do not edit it."""

import torch
from torch import nn

from twrc_torch import functional as F


def assumed(n0):
    return 1.5 * n0


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(0.5 + torch.rand(()) / 10)

    def forward(self, y, n0, gains=None):
        return self.weight * F.log_likelihood(y, assumed(n0))
