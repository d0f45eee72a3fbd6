"""What the joint decoder and iteration weights cost in the fused loop. Needs an idle machine."""

import torch
from timing import Job, compare, in_turns

from twrc_torch import IterationWeights, RelayReceiver, Transmitter, TwoSourceChannel

K, FRAMES, ITERATIONS = 1229, 64, 30


def iterating(**options: object) -> Job:
    transmitter = Transmitter(4, K, 2048)
    bits = torch.randint(2, (2, FRAMES, K), generator=torch.Generator().manual_seed(0))
    n0 = transmitter.noise_density(13)
    y, _ = TwoSourceChannel(4)(*transmitter(bits), n0, 0)
    receiver = RelayReceiver(transmitter, early_stop=False, **options)
    return Job(lambda: receiver(y, n0), FRAMES * ITERATIONS, repeats=5)


@torch.no_grad()
def main() -> None:
    torch.set_num_threads(1)
    weights = IterationWeights(ITERATIONS)
    for weight in weights.parameters():
        weight.sub_(0.05).abs_()
    jobs = iterating(), iterating(decoder="joint"), iterating(weights=weights)
    plain, joint, weighted = in_turns(*jobs, rounds=15)
    compare("BICM-ID iteration, joint / XOR", joint, plain, "≤ 12")
    compare("BICM-ID iteration, with weights / without", weighted, plain, "≤ 1.3")


if __name__ == "__main__":
    main()
