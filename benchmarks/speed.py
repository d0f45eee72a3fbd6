"""Speed beside Sionna, as ratios in one run. Needs the `benchmark` extra and an idle machine."""

import functools
from collections.abc import Callable
from dataclasses import replace

import torch
from sionna.phy.fec.turbo import TurboDecoder, TurboEncoder
from timing import Job, compare, in_turns, sweep

from twrc_torch import functional as F
from twrc_torch.link.description import Runtime
from twrc_torch.link.torch_state import torch_threads

K, ITERATIONS = 1229, 10


def decoding(decode: Callable, frames: int, repeats: int = 1, backward: bool = False) -> Job:
    noise = torch.randn(frames, 3 * K + 12, generator=torch.Generator().manual_seed(0))
    llr = (1.8 * noise - 1.7).requires_grad_(backward)

    def run() -> None:
        with torch.set_grad_enabled(backward):
            out = decode(llr)
        if backward:
            out.sum().backward()

    return Job(run, frames * ITERATIONS, repeats)


def thread_scaling() -> None:
    def decoder_on(threads: int) -> Job:
        def decode(llr: torch.Tensor) -> None:
            with torch_threads(threads):
                for _ in range(20):
                    F.turbo_decode(llr, ITERATIONS, "cpu")

        return replace(decoding(decode, 2048), units=20 * 2048 * ITERATIONS)

    def chain_on(threads: int) -> Job:
        return sweep(102_400, ebn0=14, threads=threads)

    for what, job_on in (("turbo_decode", decoder_on), ("whole chain", chain_on)):
        compare(f"{what}, one thread / two", *in_turns(job_on(1), job_on(2), rounds=7), "≥ 1.7")


def main() -> None:
    torch.set_num_threads(1)
    print(f"torch {torch.__version__}; {Runtime(device='cpu').summary()}")
    encoder = TurboEncoder(constraint_length=4, rate=1 / 3, terminate=True)
    sionna = TurboDecoder(encoder, num_iter=ITERATIONS, algorithm="map", hard_out=False)
    ours = functools.partial(F.turbo_decode, iterations=ITERATIONS, backend="cpu")
    by_batch = {size: round(decoding(sionna, size).time()) for size in (512, 1024, 2048, 4096)}
    print("Sionna by batch size, µs:", by_batch)

    theirs, decoder, chain = in_turns(
        decoding(sionna, min(by_batch, key=by_batch.get)),
        decoding(ours, 512, repeats=50),
        sweep(102_400, ebn0=14),
        rounds=3,
    )
    compare("iteration, Sionna / turbo_decode", theirs, decoder, "≥ 350")
    compare("Sionna iteration / whole chain for a frame at 14 dB", theirs, chain, "≥ 20")
    thread_scaling()
    training = decoding(sionna, 64, backward=True), decoding(ours, 64, 10, backward=True)
    compare("with backward, Sionna / turbo_decode", *in_turns(*training, rounds=3), "≥ 200")
    chains = sweep(8192, csi="amplitude", ebn0=11.47), sweep(8192, csi="amplitude-approx", ebn0=13)
    compare("whole chain at FER 0.1, exact / approximate amplitude", *in_turns(*chains), "≤ 2")


if __name__ == "__main__":
    main()
