"""Models the default sweep on an A100. Nothing here runs on a GPU.

Counted: launches, waits and bytes, from the GPU's host code and kernels in the emulator; the
sweep's batches, from its scheduler at an A100's sizes; each frame's iterations, on the CPU.
Assumed: the constants below.
"""

import os
import re
import time
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch
from launches import Tally, counted, training_launches

from twrc_torch import ber_sweep
from twrc_torch.evaluation import monte_carlo
from twrc_torch.evaluation.batch_sizes import batch_sizes, smallest_round
from twrc_torch.evaluation.batching import pieces
from twrc_torch.evaluation.link import Link, xor_of
from twrc_torch.evaluation.workers import Workers
from twrc_torch.kernels.gpu import compiler
from twrc_torch.kernels.gpu.launcher import BLOCK
from twrc_torch.options.experiments import Stopping
from twrc_torch.options.request import read_request

MULTIPROCESSORS, SCHEDULERS, REGISTERS, CLOCK, FREE_MEMORY = 108, 4, 65_536, 1.41e9, 39 * 2**30
BANDWIDTH, LAUNCH, HOST = 1.5e12, 5e-6, 3e-3  # HOST: Python and the copy, for each batch
MEMORY_CYCLES = 650  # of a load whose address is itself loaded
LONE_CYCLES, BUSY_CYCLES = 2.5, 1.5  # for an instruction: of a warp alone, of a full scheduler

# For a frame, from the loops of the sm_80 machine code: 186 instructions a trellis step, 150 a
# symbol and 41 a bit; a wait for memory in every 2.7 steps, 4 symbols and 8 bits.
ITERATION_INSTRUCTIONS, ITERATION_ROUND_TRIPS = 670_000, 1_350
# All the other kernels together. These two are generous guesses.
OTHER_INSTRUCTIONS, OTHER_ROUND_TRIPS = 2_000_000, 8_000

LOOP, SECTOR, WARP = "receive_turbo_log_map_bits", 8, 32
COUNTED_FRAMES = 1024


def counted_batch(**options: object) -> Tally:
    (request,) = read_request({"backend": "gpu", "device": "cpu", **options})
    with request.link() as link, torch.no_grad():
        for frames in (range(1), range(COUNTED_FRAMES)):
            with counted() as tally:
                monte_carlo.tally(link.bit_errors(14, frames), 0, "gpu")
    return tally


def decoded(link: Link, ebn0: float, frames: range) -> tuple[torch.Tensor, torch.Tensor]:
    """Each frame's wrong bits at the end, and its iterations."""
    errors, iterations = [], []
    for piece in pieces(frames, 512):
        evidence, bits = link.over(link.evidence, link.noise_density(ebn0), ebn0, piece)
        result = link.loop(evidence)
        errors.append((result.bits != xor_of(bits)).sum(-1, keepdim=True))
        iterations.append(result.iterations)
    return torch.cat(errors), torch.cat(iterations)


class A100:
    def __init__(self, iteration_bytes: float, other_bytes: float, launches: int) -> None:
        self.iteration_bytes, self.other_bytes = iteration_bytes, other_bytes
        self.launches = launches
        log = compiler.compile_kernel(LOOP, "sm_80").log
        registers = -(-int(re.search(r"Used (\d+) registers", log)[1]) // 8) * 8
        self.threads = REGISTERS // (registers * BLOCK) * BLOCK * MULTIPROCESSORS

    @staticmethod
    def seconds(warps: int, instructions: int, round_trips: int, moved: float) -> float:
        """The longest of one warp's latency, the schedulers' work and the memory's."""
        latency = instructions * LONE_CYCLES + round_trips * MEMORY_CYCLES
        issue = -(-warps // (MULTIPROCESSORS * SCHEDULERS)) * instructions * BUSY_CYCLES
        return max(latency / CLOCK, issue / CLOCK, moved / BANDWIDTH)

    def batch_seconds(self, iterations: np.ndarray) -> float:
        """Plays the queue out. A finished thread costs bandwidth while a neighbour still runs."""
        frames, warps = len(iterations), -(-len(iterations) // WARP)
        other = self.seconds(
            warps, OTHER_INSTRUCTIONS, OTHER_ROUND_TRIPS, frames * self.other_bytes
        )
        total, taken = HOST + self.launches * LAUNCH + other, 0
        left = np.zeros(self.threads, dtype=int)
        while taken < frames or left.any():
            idle = np.flatnonzero(left == 0)[: frames - taken]
            left[idle], taken = iterations[taken : taken + len(idle)], taken + len(idle)
            warps, sectors = (left.reshape(-1, size).any(1).sum() for size in (WARP, SECTOR))
            moved = sectors * SECTOR * self.iteration_bytes
            total += self.seconds(warps, ITERATION_INSTRUCTIONS, ITERATION_ROUND_TRIPS, moved)
            left = np.maximum(left - 1, 0)
        return total


def sizes_on_an_a100(link: Link) -> tuple[int, int]:
    with mock.patch.multiple(
        torch.cuda,
        mem_get_info=lambda _: (FREE_MEMORY, FREE_MEMORY),
        memory_reserved=lambda _: 0,
        memory_allocated=lambda _: 0,
        get_device_properties=lambda _: SimpleNamespace(multi_processor_count=MULTIPROCESSORS),
    ):
        cuda = torch.device("cuda", 0)
        chunk, batch = batch_sizes(link, "gpu", cuda)
        assert chunk == batch, "the launches were counted for a batch in one chunk"
        return smallest_round("gpu", cuda), batch


def curve_seconds(link: Link, stopping: Stopping, gpu: A100) -> list[float]:
    """Of each batch."""
    smallest, batch = sizes_on_an_a100(link)
    seconds = []

    def errors(ebn0: float, frames: range) -> torch.Tensor:
        wrong, iterations = decoded(link, ebn0, frames)
        seconds.append(gpu.batch_seconds(iterations.numpy()))
        return wrong

    trial = monte_carlo.Trial(errors, 1, link.transmitter.k, batch, smallest_round=smallest)
    limits = monte_carlo.Limits(stopping.min_frame_errors, stopping.max_frames, stopping.min_ber)
    list(monte_carlo.simulate(trial, stopping.ebn0, limits, Workers(link, 1), {}))
    return seconds


def main() -> None:
    os.environ["TWRC_EMULATE_GPU"] = "1"
    tally = counted_batch()
    print(f"A batch of the default sweep at 14 dB; bytes for each of {COUNTED_FRAMES} frames")
    for name, launches in tally.launches.items():
        print(f"  {name:<24}{launches:3}{tally.bytes[name] / COUNTED_FRAMES:12,.0f}")
    megabytes = tally.bytes.total() / COUNTED_FRAMES / 1e6
    print(f"{tally.launches.total()} launches (target 12), {tally.waits} wait (target 1)")
    print(f"{megabytes:.2f} MB a frame (target 1.5)\n")

    for options in ({}, {"decoder": "joint"}, {"weighted": True, "order": 8, "decoder": "joint"}):
        few, many = (training_launches(iterations, **options) for iterations in (10, 20))
        print(f"training {options}: {few} launches for ten iterations, and {many} for twenty")

    request, stopping = read_request({"device": "cpu", "threads": 1}, Stopping)
    with request.link() as link, torch.no_grad():
        batch = sizes_on_an_a100(link)[1]
        iterations = decoded(link, 14, range(batch))[1].numpy()
        other_bytes = (tally.bytes.total() - tally.bytes[LOOP]) / COUNTED_FRAMES
        iteration_bytes = tally.bytes[LOOP] / iterations[:COUNTED_FRAMES].sum()
        gpu = A100(iteration_bytes, other_bytes, tally.launches.total())
        lone = gpu.seconds(1, ITERATION_INSTRUCTIONS, ITERATION_ROUND_TRIPS, 0)
        print(
            f"\nModelled: {gpu.threads:,} threads; an iteration takes {1e3 * lone:.1f} ms or more"
        )
        speed = batch / gpu.batch_seconds(iterations)
        print(f"batches of {batch:,} at 14 dB: {speed:,.0f} frames/s (target 600,000)", flush=True)
        batches = curve_seconds(link, stopping, gpu)

    start = time.perf_counter()
    ber_sweep(device="cpu", threads=1)
    core, curve = time.perf_counter() - start, sum(batches)
    print(f"default curve: {curve:.2f} s in {len(batches)} batches; one core here, {core:.1f} s")
    print(f"ratio {core / curve:.0f} (target 10)")


if __name__ == "__main__":
    main()
