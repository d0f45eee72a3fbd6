"""What a gradient costs beside an evaluation. One thread; needs an idle machine."""

import torch
from timing import Job, compare, in_turns

from twrc_torch import LDPCCode, RelayReceiver, Transmitter, TwoSourceChannel

K, FRAMES, ITERATIONS = 1229, 64, 8


def jobs(transmitter: Transmitter, **options: object) -> tuple[Job, Job]:
    """Forward and backward with a gradient for y; and evaluation."""
    bits = torch.randint(2, (2, FRAMES, K), generator=torch.Generator().manual_seed(0))
    n0 = transmitter.noise_density(13)
    y, _ = TwoSourceChannel(4)(*transmitter(bits), n0, 0)
    receiver = RelayReceiver(transmitter, iterations=ITERATIONS, early_stop=False, **options)

    def differentiate() -> None:
        receiver(y.detach().requires_grad_(), n0).llr.sum().backward()

    units = FRAMES * ITERATIONS
    return Job(differentiate, units, repeats=2), Job(lambda: receiver(y, n0), units, repeats=4)


def main() -> None:
    torch.set_num_threads(1)
    turbo = Transmitter(4, K, 2048)
    ldpc = Transmitter(4, K, encoder=LDPCCode.named("amplitude-m4-short"))
    for name, pair, target in (
        ("turbo, XOR", jobs(turbo), 6),
        ("turbo, joint", jobs(turbo, decoder="joint"), 8),
        ("LDPC", jobs(ldpc), 8),
    ):
        compare(f"{name}: with a gradient / without", *in_turns(*pair, rounds=5), f"≤ {target}")


if __name__ == "__main__":
    main()
