"""A likelihood of your own: any module from (y, n0, gains) to a table [..., symbols, M, M].

twrc train train/own.yaml --module train/own_demapper.py:OwnDemapper --out runs/own
twrc ber --burst-probability 0.1 --ebn0 14:16:0.5 \
    --module train/own_demapper.py:OwnDemapper --demapper runs/own
"""

import torch
from torch import Tensor, nn

from twrc_torch import functional as F


class OwnDemapper(nn.Module):
    """Guesses each symbol's noise level from its sorted powers, then uses the analytic table."""

    def __init__(self, order: int) -> None:
        super().__init__()
        self.log_noise = nn.Sequential(nn.Linear(order, 32), nn.Tanh(), nn.Linear(32, 1))

    def forward(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Tensor:
        n0 = torch.as_tensor(n0, device=y.device)  # a number, or one for each frame
        powers = (y.abs().square() / n0.unsqueeze(-1)).log1p().sort().values
        return F.log_likelihood(y, n0 * self.log_noise(powers).squeeze(-1).exp())
