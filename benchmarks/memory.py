"""Peak resident memory of large jobs, each in a process of its own (Linux)."""

import resource
import subprocess
import sys
import tempfile

import torch

from twrc_torch import (
    RelayReceiver,
    Transmitter,
    TwoSourceChannel,
    ber_sweep,
    decode_file,
    generate_file,
)


def sweep(frames: int, **options: object) -> None:
    ber_sweep(max_frames=frames, min_frame_errors=10**9, device="cpu", threads=2, **options)


def training_step() -> None:
    transmitter = Transmitter(4, 1229, 2048)
    bits = torch.randint(2, (2, 64, 1229), generator=torch.Generator().manual_seed(0))
    n0 = transmitter.noise_density(13.4)
    y, _ = TwoSourceChannel(4)(*transmitter(bits), n0, 0)
    llr = RelayReceiver(transmitter, iterations=30, early_stop=False)(y.requires_grad_(), n0).llr
    target = (bits[0] ^ bits[1]).float()
    torch.nn.functional.binary_cross_entropy_with_logits(llr, target).backward()


def recording(frames: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        capture = generate_file(
            frames=frames, start=999, out=f"{folder}/capture.sigmf-meta", threads=1
        )
        decode_file(capture, csi="amplitude", out=f"{folder}/decoded.npz", threads=1)


JOBS = {
    "start-up": lambda: None,
    "sweep, 20,000 frames": lambda: sweep(20_000, ebn0=14),
    "sweep, 400,000 frames": lambda: sweep(400_000, ebn0=14),
    "sweep, M=256, K=5114": lambda: sweep(128, ebn0=8, order=256, k=5114, csi="amplitude"),
    "the same on the torch path": lambda: sweep(
        8, ebn0=8, order=256, k=5114, csi="amplitude", backend="torch", iterations=2
    ),
    "training step, 30 iterations, batch 64": training_step,
    "SigMF recording, 300 frames": lambda: recording(300),
    "SigMF recording, 3,000 frames": lambda: recording(3000),
}

if __name__ == "__main__":
    if len(sys.argv) > 1:
        JOBS[sys.argv[1]]()
        print(
            f"{sys.argv[1]:<42}{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:6.0f} MB"
        )
    else:
        for name in JOBS:
            subprocess.run([sys.executable, __file__, name], check=True)
