"""The exact likelihood on a short block of unknown gains, by trying every sequence of tones."""

import itertools

import torch
from torch import Tensor


def enumerated_table(
    y: Tensor,
    n0: float,
    energy: tuple[float, float] = (1, 1),
    prior: Tensor | None = None,
    signature: bool = False,
) -> Tensor:
    """For y [blocks, symbols, M]: log P(y | q1, q2 of one symbol) [blocks, symbols, M, M].

    Given all tones, a block's outputs are one Gaussian vector. `prior` weighs the other symbols.
    """
    blocks, symbols, order = y.shape
    tones = torch.tensor(list(itertools.product(range(order), repeat=2 * symbols)))
    first, second = tones[:, 0::2], tones[:, 1::2]
    covariance = n0 * torch.eye(symbols * order, dtype=torch.float64)
    turns = 1.0, -1.0 if signature else 1.0
    for sent, power, turn in zip((first, second), energy, turns, strict=True):
        signs = turn ** torch.arange(symbols).unsqueeze(-1)
        occupied = (torch.nn.functional.one_hot(sent, order) * signs).flatten(1).double()
        covariance = covariance + power * occupied.unsqueeze(-1) * occupied.unsqueeze(-2)
    flat = y.flatten(1).to(torch.complex128)
    products = (flat.unsqueeze(-1) * flat.conj().unsqueeze(-2)).real.flatten(1)
    scores = -products @ covariance.inverse().flatten(1).T - covariance.logdet()
    prior = torch.zeros(blocks, symbols, order, order) if prior is None else prior
    weights = [prior[:, t].double()[:, first[:, t], second[:, t]] for t in range(symbols)]
    tables = []
    for t in range(symbols):
        others = scores + sum(weights) - weights[t]
        by_symbol = others.view(blocks, order ** (2 * t), order**2, -1)
        tables.append(by_symbol.logsumexp((1, 3)).view(blocks, order, order))
    return torch.stack(tables, dim=1)
