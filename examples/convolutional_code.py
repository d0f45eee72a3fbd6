"""Replace the turbo code with the rate 1/2 convolutional code (7, 5), decoded by BCJR."""

import torch
from torch import nn

import twrc_torch as twrc


class Convolutional(nn.Module):
    """A branch is the register's three bits as a number, newest first; two zeros end the frame."""

    def __init__(self, k):
        super().__init__()
        self.k, self.length = k, 2 * (k + 2)
        new, middle, old = (torch.arange(8) >> shift & 1 for shift in (2, 1, 0))
        self.register_buffer("labels", torch.stack([new, new ^ middle ^ old, new ^ old], 1).bool())

    def forward(self, bits):
        register = nn.functional.pad(bits.long(), (2, 2))
        branches = 4 * register[..., 2:] + 2 * register[..., 1:-1] + register[..., :-2]
        return self.labels[branches, 1:].flatten(-2)

    def step(self, channel, state):
        llr = channel.view(len(channel), -1, 2).clamp(-30, 30)
        branch = llr @ self.labels[:, 1:].T.to(llr)  # [frames, steps, 8]
        start = llr.new_tensor([0, -1e9, -1e9, -1e9]).expand(len(llr), 4)
        alpha, beta = [start], [start]
        for early, late in zip(branch.unbind(1), branch.flip(1).unbind(1), strict=True):
            alpha.append((alpha[-1].repeat(1, 2) + early).view(-1, 4, 2).logsumexp(2))
            beta.append((beta[-1].repeat_interleave(2, 1) + late).view(-1, 2, 4).logsumexp(1))
        before = torch.stack(alpha[:-1], 1).repeat(1, 1, 2)
        after = torch.stack(beta[-2::-1], 1).repeat_interleave(2, 2)
        paths = (before + branch + after).unsqueeze(-1)
        ones, zeros = (paths.where(x, -1e9).logsumexp(2) for x in (self.labels, ~self.labels))
        posterior = ones - zeros  # of the message bit and both coded bits
        extrinsic = posterior[..., 1:] - llr
        return posterior[:, : self.k, :1], extrinsic.view_as(channel), None


def link():
    return {"transmitter": twrc.Transmitter(order=8, k=100, encoder=Convolutional(100))}


if __name__ == "__main__":
    results = twrc.ber_sweep(**link(), iterations=4, ebn0=13)
    for iteration in (1, 4):
        print(f"iteration {iteration}: BER {results.curve(iteration)[0][1].ber.value:.4f}")
