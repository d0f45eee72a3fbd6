"""Models sweeps and training on an A100 and on a T4. Nothing here runs on a GPU.

The real host code makes the launches. One block of each is interpreted from NVRTC's machine code
(machine_code/), and gpu_timing.py scales that to the device. Each frame gets the iterations that it
needs on the CPU. The times of compiling and of the host code are measured on this machine.

With --json, the last line holds the figures for an A100, and those for a T4 under "T4".
"""

import argparse
import contextlib
import functools
import json
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from types import SimpleNamespace
from unittest import mock

import lightning
import numpy as np
import torch
from gpu_timing import Launch, Recorder
from launches import (
    Tally,
    counted_batch,
    emulated_link,
    sweep_batch,
    torch_counted,
    training_launches,
)
from machine_code.device import A100, T4, Gpu, compiled

from twrc_torch import ber_sweep, train
from twrc_torch.evaluation import monte_carlo, self_check
from twrc_torch.evaluation.batch_sizes import batch_sizes, smallest_round
from twrc_torch.evaluation.batching import pieces
from twrc_torch.evaluation.link import Link, xor_of
from twrc_torch.evaluation.workers import Workers
from twrc_torch.kernels.gpu import launcher
from twrc_torch.kernels.gpu.compiler import TEAM_SUFFIX
from twrc_torch.options.experiments import Stopping
from twrc_torch.options.request import read_request

# Assumed: what a GPU adds to the host's time for one of our launches, for one of torch's, and for
# the wait at the end of a batch.
OWN_LAUNCH, TORCH_LAUNCH, WAIT = 20e-6, 5e-6, 20e-6
LOOP, RECORDED_FRAMES, SAMPLED_FRAMES = "receive_turbo_log_map_bits", 64, 2**15
TRAINING = {"learn": "weights", "iterations": 8, "batch": 128}
TARGETS = {
    "first_result_compile_seconds": 25,
    "batch_64_ms": 2,
    "batch_512_ms": 4,
    "training_step_ms": 5,
}


def decoded(link: Link, ebn0: float, frames: range) -> tuple[torch.Tensor, np.ndarray]:
    """Each frame's wrong bits at the end, and its iterations."""
    errors, iterations = [], []
    for piece in pieces(frames, 512):
        evidence, bits = link.over(link.evidence, link.noise_density(ebn0), ebn0, piece)
        result = link.loop(evidence)
        errors.append((result.bits != xor_of(bits)).sum(-1, keepdim=True))
        iterations.append(result.iterations)
    return torch.cat(errors), torch.cat(iterations).numpy()


class Sweeps:
    """The default sweep's batches on a GPU."""

    def __init__(self, gpu: Gpu) -> None:
        self.device, self.launches, self.loops = Recorder(gpu), {}, {}
        self.device.is_full = True
        for teams in (True, False):
            with self.device.in_use(), mock.patch.dict(os.environ, TWRC_GPU_TEAMS=str(int(teams))):
                self._record(teams)
        self.host_seconds = self._host_seconds()

    def _record(self, teams: bool) -> None:
        """Every launch of a batch. The loop's is timed apart, with one iteration and with two."""
        launches, self.torch = self._batch(skipped=LOOP)
        self.launches |= {x.kernel: x for x in launches}
        shorter = 1 if teams else 8  # threads that work alone are too slow to interpret in full
        sizes = {"k": round(1229 / shorter), "n": 2048 // shorter, "early_stop": False}
        self.device.scale = 1229 / sizes["k"]
        one, two = (
            next(x for x in self._batch(iterations=count, **sizes)[0] if LOOP in x.kernel)
            for count in (1, 2)
        )
        self.device.scale, iteration = 1, two.cost + one.cost * -1
        self.loops[one.kernel] = one._replace(cost=one.cost + iteration * -1), iteration

    def _batch(self, skipped: str = "", **options: object) -> tuple[list[Launch], Tally]:
        with emulated_link(**options) as link:
            sweep_batch(link, RECORDED_FRAMES)
            with self.device.recording(skipped) as launches, torch_counted() as tally:
                sweep_batch(link, RECORDED_FRAMES)
        return launches, tally

    def _host_seconds(self) -> float:
        with self.device.in_use(), emulated_link() as link:
            sweep_batch(link, 1)
            with mock.patch.object(self.device, "run", lambda *_: None):
                python = _typical_seconds(lambda: sweep_batch(link, 1))
        own = len(self.kernels(1)) * OWN_LAUNCH
        return python + own + self.torch.launches.total() * TORCH_LAUNCH + WAIT

    def kernels(self, frames: int) -> list[str]:
        """Those that the host code chooses for such a batch, with the loop's last."""
        names = [x for x in (*self.launches, *self.loops) if not x.endswith(TEAM_SUFFIX)]
        works = (launcher.Work(self._items(x, frames), (), 1, x == LOOP) for x in names)
        return [launcher.forms_of(x, self.device, w)[0] for x, w in zip(names, works, strict=True)]

    def _items(self, kernel: str, frames: int) -> int:
        recorded = self.launches[kernel].items if kernel in self.launches else RECORDED_FRAMES
        return 1 if "layout" in kernel else -(-recorded * frames // RECORDED_FRAMES)

    def seconds(self, needed: np.ndarray) -> float:
        """For frames that need so many iterations. The host's time is not taken to overlap."""
        *others, loop = self.kernels(len(needed))
        scaled = (self.launches[x]._replace(items=self._items(x, len(needed))) for x in others)
        return (
            self.host_seconds
            + self.device.torch_seconds(self.torch, len(needed) / RECORDED_FRAMES)
            + sum(map(self.device.seconds, scaled))
            + self.device.loop_seconds(*self.loops[loop], needed)
        )

    def typical_ms(self, needed: np.ndarray, frames: int) -> tuple[float, float]:
        """The median and the longest time of many batches."""
        times = [1e3 * self.seconds(x) for x in needed.reshape(-1, frames)]
        return statistics.median(times), max(times)

    def sizes(self, link: Link) -> tuple[int, int]:
        """The fewest frames in a round of a sweep, and the most in a batch."""
        gpu, cuda = self.device.gpu, torch.device("cuda", 0)
        properties = SimpleNamespace(multi_processor_count=gpu.multiprocessors)
        with mock.patch.multiple(
            torch.cuda,
            mem_get_info=lambda _: (gpu.memory - 2**30, gpu.memory),
            memory_reserved=lambda _: 0,
            memory_allocated=lambda _: 0,
            get_device_properties=lambda _: properties,
        ):
            return smallest_round("gpu", cuda), batch_sizes(link, "gpu", cuda)[1]

    def curve(self, link: Link, stopping: Stopping) -> list[tuple[int, float]]:
        """The frames and the seconds of each batch."""
        (smallest, batch), batches = self.sizes(link), []

        def errors(ebn0: float, frames: range) -> torch.Tensor:
            wrong, needed = decoded(link, ebn0, frames)
            batches.append((len(frames), self.seconds(needed)))
            return wrong

        trial = monte_carlo.Trial(errors, 1, link.transmitter.k, batch, smallest_round=smallest)
        limits = monte_carlo.Limits(
            stopping.min_frame_errors, stopping.max_frames, stopping.min_ber
        )
        list(monte_carlo.simulate(trial, stopping.ebn0, limits, Workers(link, 1), {}))
        return batches

    def compile_seconds(self, kernels: list[str]) -> float:
        """With the float64 results that their checks need."""
        jobs = {job for kernel in kernels for job in self_check.jobs_for(kernel)}
        compiling = sum(compiled(x, self.device.gpu.architecture).compile_seconds for x in kernels)
        return compiling + sum(map(_reference_seconds, jobs))


@functools.cache
def _reference_seconds(job: str) -> float:
    start = time.process_time()
    self_check._expected.__wrapped__(job)
    return time.process_time() - start


def _typical_seconds(work: Callable[[], object]) -> float:
    times = [time.perf_counter()]
    for _ in range(200):
        work()
        times.append(time.perf_counter())
    return statistics.median(np.diff(times))


class _Steps(lightning.Callback):
    """Notes when each step starts. All of the second step happens within `during`."""

    def __init__(self, during: Callable[[contextlib.ExitStack], None] = lambda _: None) -> None:
        self.starts, self._during, self._stack = [], during, contextlib.ExitStack()

    def on_train_batch_start(self, *_: object) -> None:
        self.starts.append(time.perf_counter())
        self._stack.close()
        if len(self.starts) == 2:
            self._during(self._stack)


def _train(steps: _Steps, **options: object) -> None:
    with tempfile.TemporaryDirectory() as folder:
        brief = {"validate_frames": 1, "validate_ebn0": 14, "validate_every": options["steps"]}
        train(
            **TRAINING | brief | options, backend="gpu", device="cpu", callbacks=steps, out=folder
        )


def training_seconds(gpu: Gpu) -> tuple[float, float]:
    """The device's time for a whole step of `train`, and the host's. The two overlap."""
    device, seen = Recorder(gpu), []

    def record(stack: contextlib.ExitStack) -> None:
        seen.extend(map(stack.enter_context, (device.recording(), torch_counted())))

    with device.in_use():
        _train(_Steps(record), steps=3)
        _train(tiny := _Steps(), steps=500, k=40, batch=1)  # whose time is all the host's
    launches, tally = seen
    extra = len(launches) * OWN_LAUNCH + tally.launches.total() * TORCH_LAUNCH
    on_device = sum(map(device.seconds, launches)) + device.torch_seconds(tally)
    return on_device, statistics.median(np.diff(tiny.starts)) + extra


def report(gpu: Gpu, link: Link, stopping: Stopping, needed: np.ndarray) -> dict[str, float]:
    sweeps = Sweeps(gpu)
    batches, batch = sweeps.curve(link, stopping), sweeps.sizes(link)[1]
    small, medium = (sweeps.typical_ms(needed, frames) for frames in (64, 512))
    on_device, on_host = training_seconds(gpu)
    first = sweeps.compile_seconds(sweeps.kernels(batches[0][0]))
    every = sweeps.compile_seconds([*{x for frames, _ in batches for x in sweeps.kernels(frames)}])
    values = first, small[0], medium[0], 1e3 * max(on_device, on_host)
    notes = (
        f"{every:.0f} for the whole curve",
        f"at worst {small[1]:.2f}; the host takes {1e3 * sweeps.host_seconds:.2f}",
        f"at worst {medium[1]:.2f}",
        f"the device takes {1e3 * on_device:.2f}, and the host {1e3 * on_host:.2f}",
    )
    print(f"\nModelled: {gpu.name}")
    for (name, target), value, note in zip(TARGETS.items(), values, notes, strict=True):
        print(f"  {name:<30}{value:7.2f}  ({f'target {target}; ' * (gpu is A100)}{note})")
    speed = batch / sweeps.seconds(np.resize(needed, batch))
    print(f"  batches of {batch:,} at 14 dB: {speed:,.0f} frames/s")
    print(f"  default curve: {sum(x for _, x in batches):.2f} s in {len(batches)} batches")
    print("  the loop in ms, by teams / by threads alone; at 14 dB, and with 30 iterations for all")
    for each in (1, 16, 32, 64, 128, 256, 512):
        kinds = (
            np.resize(needed, each * gpu.multiprocessors),
            np.full(each * gpu.multiprocessors, 30),
        )
        pairs = (
            [sweeps.device.loop_seconds(*x, kind) for x in sweeps.loops.values()] for kind in kinds
        )
        cells = "".join(f"{1e3 * teams:10.1f} /{1e3 * alone:7.1f}" for teams, alone in pairs)
        print(f"  {each:5} frames for each multiprocessor{cells}", flush=True)
    return {name: round(float(x), 3) for name, x in zip(TARGETS, values, strict=True)}


def report_counts() -> None:
    frames = 1024
    with mock.patch.dict(os.environ, TWRC_EMULATE_GPU="1"):
        tally = counted_batch(frames)
    launches, megabytes = tally.launches.total(), tally.bytes.total() / frames / 1e6
    print(f"Counted: a batch of {frames} frames at 14 dB takes {launches} launches (target 12),")
    print(f"{tally.waits} wait (target 1) and {megabytes:.2f} MB for each frame (target 1.5)")
    for options in ({}, {"weighted": True, "order": 8, "decoder": "joint"}):
        few, many = (training_launches(iterations, **options) for iterations in (10, 20))
        print(f"training {options}: {few} launches for ten iterations, and {many} for twenty")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--json", action="store_true", help="end with the figures as JSON")
    as_json = parser.parse_args().json
    torch.set_num_threads(1)
    report_counts()
    start = time.perf_counter()
    ber_sweep(device="cpu", threads=1)
    print(f"Measured: the default curve takes {time.perf_counter() - start:.1f} s on one core here")
    request, stopping = read_request({"device": "cpu", "threads": 1}, Stopping)
    with request.link() as link:
        needed = decoded(link, 14, range(SAMPLED_FRAMES))[1]
        figures = [report(gpu, link, stopping, needed) for gpu in (A100, T4)]
    if as_json:
        print(json.dumps(figures[0] | {"T4": figures[1]}))


if __name__ == "__main__":
    main()
