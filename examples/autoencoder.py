"""Learn both terminals' points and the relay's likelihood together, in a plain torch loop."""

import torch
from torch import nn

import twrc_torch as twrc

ORDER, DIMENSIONS, N0 = 4, 4, 0.05

if __name__ == "__main__":
    generator = torch.manual_seed(0)
    start = torch.randn(2, ORDER, DIMENSIONS, dtype=torch.complex64)
    constellation, channel = twrc.Constellation(start, trainable=True), twrc.TwoSourceChannel(ORDER)
    likelihood = twrc.NeuralLikelihood(ORDER, dimensions=DIMENSIONS, hidden=32, layers=2)
    optimizer = torch.optim.Adam([*constellation.parameters(), *likelihood.parameters()], lr=0.02)

    for _ in range(300):
        first, second = torch.randint(ORDER, (2, 512))
        y, _ = channel(*constellation(first, second), N0, generator)
        loss = nn.functional.cross_entropy(likelihood(y, N0).flatten(1), first * ORDER + second)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    # The same bits, energy and dimensions as the paper's 4-FSK, with the turbo code around them.
    point = {"k": 400, "decoder": "joint", "ebn0": 12, "max_frames": 64}
    learned = {"constellation": constellation, "demapper": likelihood}
    for name, parts in (("FSK", {}), ("learned", learned)):
        ((_, counts),) = twrc.ber_sweep(**point, **parts).curve()
        print(f"{name}: {counts.frame_errors} of {counts.frames} frames wrong")
