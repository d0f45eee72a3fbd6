"""Speed beside Sionna, as ratios in one run. Needs the `benchmark` extra and an idle machine."""

import itertools
import time
from collections.abc import Callable

import torch

from twrc_torch import RelayReceiver, Transmitter, TwoSourceChannel, ber_sweep
from twrc_torch import functional as F
from twrc_torch.evaluation.scenario import Runtime

K, ITERATIONS = 1229, 10


def best_times(*jobs: Callable[[], object], repeats: int) -> list[float]:
    """The fastest run of each job in µs. They take turns, so that drift hits all alike."""
    best = [float("inf")] * len(jobs)
    for _, (index, job) in itertools.product(range(repeats), enumerate(jobs)):
        start = time.perf_counter()
        job()
        best[index] = min(best[index], 1e6 * (time.perf_counter() - start))
    return best


def channel_llrs(frames: int) -> torch.Tensor:
    return torch.randn(frames, 3 * K + 12, generator=torch.Generator().manual_seed(0)) * 1.8 - 1.7


def decoder_time(decode: Callable, frames: int, repeats: int, backward: bool = False) -> float:
    """µs per frame and iteration."""
    llr = channel_llrs(frames).requires_grad_(backward)

    def job() -> None:
        out = decode(llr)
        if backward:
            out.sum().backward()

    return best_times(job, repeats=repeats)[0] / frames / ITERATIONS


def sionna_times() -> tuple[float, float]:
    from sionna.phy.fec.turbo import TurboDecoder, TurboEncoder

    encoder = TurboEncoder(constraint_length=4, rate=1 / 3, terminate=True)
    decoder = TurboDecoder(encoder, num_iter=ITERATIONS, algorithm="map", hard_out=False)
    with torch.no_grad():
        by_batch = {size: decoder_time(decoder, size, 1) for size in (512, 1024, 2048, 4096)}
    print("Sionna by batch size, µs:", {size: round(t) for size, t in by_batch.items()})
    return min(by_batch.values()), decoder_time(decoder, 64, 1, backward=True)


def sweep_times(frames: int, *variants: dict) -> list[float]:
    """µs per frame of whole sweeps: draw, encode, channel, demodulate, decode, count."""
    fixed = {"max_frames": frames, "min_frame_errors": 10**9, "device": "cpu", "threads": 1}
    jobs = [lambda variant=variant: ber_sweep(**fixed | variant) for variant in variants]
    return [t / frames for t in best_times(*jobs, repeats=5)]


def iteration_times() -> list[float]:
    """µs per frame for one BICM-ID iteration, XOR and joint."""
    transmitter = Transmitter(4, K, 2048)
    tones = transmitter(torch.randint(2, (2, 64, K), generator=torch.Generator().manual_seed(0)))
    n0 = transmitter.noise_density(13)
    y, _ = TwoSourceChannel(4)(*tones, n0, 0)
    receivers = [RelayReceiver(transmitter, decoder=d, early_stop=False) for d in ("xor", "joint")]
    return [t / 64 / 30 for t in best_times(*(lambda r=r: r(y, n0) for r in receivers), repeats=15)]


def compare(what: str, first: float, second: float, target: str) -> None:
    print(f"{what:<54}{first:10.1f} /{second:7.1f} µs = {first / second:7.2f}   target {target}")


def main() -> None:
    torch.set_num_threads(1)
    print(f"torch {torch.__version__}; {Runtime(device='cpu').describe()}")
    sionna, sionna_training = sionna_times()

    def ours(llr: torch.Tensor) -> torch.Tensor:
        return F.turbo_decode(llr, ITERATIONS, "cpu")

    compare("iteration, Sionna / turbo_decode", sionna, decoder_time(ours, 512, 30), "≥ 350")
    training = decoder_time(ours, 64, 10, backward=True)
    compare("with backward, Sionna / turbo_decode", sionna_training, training, "≥ 200")
    one, two = sweep_times(102_400, {"ebn0": 14}, {"ebn0": 14, "threads": 2})
    compare("Sionna iteration / whole chain for a frame at 14 dB", sionna, one, "≥ 20")
    compare("whole chain, one thread / two", one, two, "≥ 1.7")
    exact, approximate = sweep_times(
        8192, {"csi": "amplitude", "ebn0": 11.47}, {"csi": "amplitude-approx", "ebn0": 13.0}
    )
    compare("whole chain at FER 0.1, exact / approximate amplitude", exact, approximate, "≤ 2")
    xor, joint = iteration_times()
    compare("BICM-ID iteration, joint / XOR", joint, xor, "≤ 12")


if __name__ == "__main__":
    main()
