"""Learn a correction to max-log BCJR inside the turbo decoder, which does the interleaving."""

import torch
from torch import nn

import twrc_torch as twrc
from twrc_torch import functional as F


class Corrected(nn.Module):
    """Max-log overstates its certainty. A convolution along the trellis learns by how much."""

    def __init__(self):
        super().__init__()
        self.scales = nn.Conv1d(4, 2, kernel_size=5, padding=2)
        nn.init.zeros_(self.scales.weight)
        nn.init.constant_(self.scales.bias, 2.0)

    def forward(self, systematic, parity):  # LLRs [frames, k+3, 1]
        extrinsics = torch.stack(F.bcjr(systematic[..., 0], parity[..., 0], max_log=True), dim=-1)
        sizes = torch.cat([systematic, parity, extrinsics], dim=-1).abs().log1p()
        return (extrinsics * self.scales(sizes.mT).mT.sigmoid()).split(1, dim=-1)


if __name__ == "__main__":
    transmitter = twrc.Transmitter(order=4, k=200, n=400)
    decoder = twrc.TurboDecoder(200, constituent=Corrected())
    learned = twrc.RelayReceiver(transmitter, code_decoder=decoder, iterations=3)
    max_log = twrc.RelayReceiver(transmitter, max_log=True, iterations=3)

    schedule = {"steps": 40, "batch": 16, "learning_rate": 0.03, "validate_ebn0": 13}
    twrc.train(transmitter=transmitter, receiver=learned, ebn0_range=(12, 14), **schedule)

    point = {"transmitter": transmitter, "ebn0": 13, "max_frames": 512, "min_frame_errors": 512}
    for name, receiver in (("max-log", max_log), ("learned", learned)):
        ((_, counts),) = twrc.ber_sweep(**point, receiver=receiver).curve()
        print(f"{name}: BER {counts.ber.value:.3f}")
