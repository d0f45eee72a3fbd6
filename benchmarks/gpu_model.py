"""Models sweeps and training on an A100 and on a T4. Nothing here runs on a GPU.

The real host code makes the launches. One block of each is interpreted from NVRTC's machine code
(machine_code/), and gpu_timing.py scales that to the device. Each frame gets the iterations that it
needs on the CPU. The times of compiling and of the host code are measured on this machine.

The figures in milliseconds are the device's own, and the notes beside them add the host's.
With --json, the last line holds the figures for an A100, and those for a T4 under "T4".
"""

import argparse
import contextlib
import json
import os
import statistics
import tempfile
from collections.abc import Callable
from time import perf_counter, process_time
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

import twrc_torch as twrc
from twrc_torch.experiments import monte_carlo, self_check
from twrc_torch.experiments.cluster import Workers
from twrc_torch.experiments.experiment_options import Stopping
from twrc_torch.kernels.gpu import launcher
from twrc_torch.kernels.gpu.compiler import TEAM_SUFFIX
from twrc_torch.link.batching import batch_sizes, pieces, smallest_round, team_frames
from twrc_torch.link.chain import Link, xor_of
from twrc_torch.link.description import describe
from twrc_torch.training.task import UnreadSteps

# Assumed: what a GPU adds to the host's time for one of our launches, and for one of torch's.
OWN_LAUNCH, TORCH_LAUNCH = 20e-6, 5e-6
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
        for teams in (False, True):
            with self.device.in_use(), mock.patch.dict(os.environ, TWRC_GPU_TEAMS=str(int(teams))):
                self._record(teams)
        self.host_times = self._host_times()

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

    def _host_times(self) -> np.ndarray:
        """When the host has made each launch of a batch, and when it is done, if it never waits."""
        samples = []
        with self.device.in_use(), emulated_link() as link:
            sweep_batch(link, 1)
            with mock.patch.object(self.device, "run", lambda *_: times.append(perf_counter())):
                for _ in range(200):
                    times = [perf_counter()]
                    sweep_batch(link, 1)
                    samples.append(np.diff([*times, perf_counter()]))
        steps = np.median(samples, axis=0) + OWN_LAUNCH  # the last stands for the wait
        return steps.cumsum() + self.torch.launches.total() * TORCH_LAUNCH

    def kernels(self, frames: int) -> list[str]:
        """Those that the host code launches for such a batch, in order."""
        names = [x for x in self.launches if not x.endswith(TEAM_SUFFIX)]
        works = (launcher.Work(self._items(x, frames), (), 1, x == LOOP, x != LOOP) for x in names)
        return [launcher.forms_of(x, self.device, w)[0] for x, w in zip(names, works, strict=True)]

    def _items(self, kernel: str, frames: int) -> int:
        recorded = self.launches[kernel].items
        return 1 if "layout" in kernel else -(-recorded * frames // RECORDED_FRAMES)

    def seconds(self, needed: np.ndarray, with_host: bool = True) -> float:
        """For frames that need so many iterations each."""
        frames, (*issued, done) = len(needed), self.host_times * with_host
        free = self.device.torch_seconds(self.torch, frames / RECORDED_FRAMES)
        for kernel, at in zip(self.kernels(frames), issued, strict=True):
            launch = self.launches[kernel]._replace(items=self._items(kernel, frames))
            if kernel in self.loops:
                free = max(free, at) + self.device.loop_seconds(*self.loops[kernel], needed)
            else:
                free = max(free, at) + self.device.seconds(launch)
        return free + done - issued[-1]

    def typical_ms(self, needed: np.ndarray, frames: int) -> tuple[float, float, float]:
        """Over many batches: the device's median time, that with the host's, and its longest."""
        alone, whole = (
            [1e3 * self.seconds(x, with_host) for x in needed.reshape(-1, frames)]
            for with_host in (False, True)
        )
        return statistics.median(alone), statistics.median(whole), max(alone)

    def sizes(self, link: Link) -> tuple[int, int, int]:
        """The fewest frames in a round of a sweep, the most in a batch, and those for teams."""
        gpu, cuda = self.device.gpu, torch.device("cuda", 0)
        properties = SimpleNamespace(multi_processor_count=gpu.multiprocessors)
        with mock.patch.multiple(
            torch.cuda,
            mem_get_info=lambda _: (gpu.memory - 2**30, gpu.memory),
            memory_reserved=lambda _: 0,
            memory_allocated=lambda _: 0,
            get_device_properties=lambda _: properties,
        ):
            batch = batch_sizes(link, "gpu", cuda)[1]
            return smallest_round("gpu", cuda), batch, team_frames("gpu", cuda)

    def curve(self, link: Link, stopping: Stopping) -> list[tuple[list[str], float]]:
        """The kernels and the seconds of each batch."""
        (smallest, batch, for_teams), batches = self.sizes(link), []

        def errors(ebn0: float, frames: range) -> torch.Tensor:
            wrong, needed = decoded(link, ebn0, frames)
            batches.append((self.kernels(len(frames)), self.seconds(needed)))
            return wrong

        trial = monte_carlo.Trial(link, errors, [1], batch)
        with mock.patch.multiple(
            monte_carlo, smallest_round=lambda *_: smallest, team_frames=lambda *_: for_teams
        ):
            list(monte_carlo.simulate(trial, stopping, Workers(link, 1), {}))
        return batches

    def compile_seconds(self, kernels: list[str]) -> float:
        """With their checks, which are timed on the CPU."""
        jobs = [job for kernel in kernels for job in self_check.jobs_for(kernel)]
        compiling = sum(compiled(x, self.device.gpu.architecture).compile_seconds for x in kernels)
        return compiling + _checking_seconds(jobs)


def _checking_seconds(jobs: list[str]) -> float:
    self_check._expected.cache_clear()
    start = process_time()
    for job in jobs:
        self_check.error_of(job, self_check.Subject("cpu", torch.device("cpu")))
    return process_time() - start


class _Steps(lightning.Callback):
    """Notes when each step starts. All of the second step happens within `during`."""

    def __init__(self, during: Callable[[contextlib.ExitStack], None] = lambda _: None) -> None:
        self.starts, self._during, self._stack = [], during, contextlib.ExitStack()

    def on_train_batch_start(self, *_: object) -> None:
        self.starts.append(perf_counter())
        self._stack.close()
        if len(self.starts) == 2:
            self._during(self._stack)


def _train(callback: _Steps, steps: int, **options: object) -> None:
    options |= {"validate_frames": 1, "validate_ebn0": 14, "validate_every": steps, "steps": steps}
    with tempfile.TemporaryDirectory() as out:
        twrc.train(**TRAINING | options, backend="gpu", device="cpu", callbacks=callback, out=out)


def _own_steps(count: int) -> list[float]:
    """When each step starts in a user's own loop, with frames so short that they take no time."""
    sender = twrc.Transmitter(4, 40, backend="gpu")
    channel, weights = twrc.TwoSourceChannel(4, backend="gpu"), twrc.IterationWeights(8)
    receiver = twrc.RelayReceiver(sender, iterations=8, weights=weights, backend="gpu")
    optimizer, starts = torch.optim.Adam(weights.parameters()), []
    for step in range(count):
        starts.append(perf_counter())
        bits = torch.randint(2, (2, 1, sender.k))
        llr = receiver(channel(*sender(bits), 0.1, step)[0], 0.1).llr
        optimizer.zero_grad()
        torch.nn.functional.softplus(llr * (1 - 2 * (bits[0] ^ bits[1]))).mean().backward()
        optimizer.step()
    return starts


def training_seconds(gpu: Gpu) -> tuple[float, float, float]:
    """The device's time for a whole step of `train`. Then the host's time, which overlaps with it,
    in a loop of one's own and in `train`, where Lightning adds to it.
    """
    device, seen = Recorder(gpu), []

    def record(stack: contextlib.ExitStack) -> None:
        seen.extend(map(stack.enter_context, (device.recording(), torch_counted())))

    with device.in_use():
        _train(_Steps(record), 3)
        with mock.patch.object(UnreadSteps, "is_late_on", staticmethod(lambda _: True)):
            _train(tiny := _Steps(), 500, k=40, batch=1)
        own = _own_steps(500)
    launches, tally = seen
    extra = len(launches) * OWN_LAUNCH + tally.launches.total() * TORCH_LAUNCH
    on_device = sum(map(device.seconds, launches)) + device.torch_seconds(tally)
    return on_device, *(statistics.median(np.diff(x)) + extra for x in (own, tiny.starts))


def report_forms(sweeps: Sweeps, needed: np.ndarray) -> None:
    """What gpu/launcher.py chooses by."""
    print("  the loop in ms, by threads alone / by teams: at 14 dB, and with 30 iterations for all")
    for each in (1, 16, 64, 128, 256, 512, 1024):
        frames, cells = each * sweeps.device.multiprocessors, ""
        for kind in (np.resize(needed, frames), np.full(frames, 30)):
            alone, teams = (
                1e3 * sweeps.device.loop_seconds(*x, kind) for x in sweeps.loops.values()
            )
            cells += f"{alone:10.1f} /{teams:7.1f}"
        print(f"  {each:5} frames for each multiprocessor{cells}", flush=True)


def report(gpu: Gpu, link: Link, stopping: Stopping, needed: np.ndarray) -> dict[str, float]:
    sweeps = Sweeps(gpu)
    batches, batch = sweeps.curve(link, stopping), sweeps.sizes(link)[1]
    small, medium = (sweeps.typical_ms(needed, frames) for frames in (64, 512))
    on_device, on_host, in_train = training_seconds(gpu)
    first = sweeps.compile_seconds(batches[0][0])
    every = sweeps.compile_seconds([*{x for kernels, _ in batches for x in kernels}])
    values = first, small[0], medium[0], 1e3 * on_device
    notes = (
        f"{every:.0f} for the whole curve",
        *(
            f"at worst {x[2]:.2f}; typically {x[1]:.2f} with the host's time"
            for x in (small, medium)
        ),
        f"meanwhile the host takes {1e3 * on_host:.2f}, or {1e3 * in_train:.2f} in `train`",
    )
    print(f"\nModelled: {gpu.name}")
    for (name, target), value, note in zip(TARGETS.items(), values, notes, strict=True):
        print(f"  {name:<30}{value:7.2f}  ({f'target {target}; ' * (gpu is A100)}{note})")
    speed = batch / sweeps.seconds(np.resize(needed, batch))
    print(f"  batches of {batch:,} at 14 dB: {speed:,.0f} frames/s")
    print(f"  default curve: {sum(x for _, x in batches):.2f} s in {len(batches)} batches")
    report_forms(sweeps, needed)
    with_host = small[1], medium[1], 1e3 * max(on_device, in_train)
    names = *TARGETS, *(f"{name}_with_host" for name in [*TARGETS][1:])
    return {name: round(float(x), 3) for name, x in zip(names, values + with_host, strict=True)}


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
    start = perf_counter()
    twrc.ber_sweep(device="cpu", threads=1)
    print(f"Measured: the default curve takes {perf_counter() - start:.1f} s on one core here")
    request, stopping = describe({"device": "cpu", "threads": 1}, Stopping)
    with request.link() as link:
        needed = decoded(link, 14, range(SAMPLED_FRAMES))[1]
        figures = [report(gpu, link, stopping, needed) for gpu in (A100, T4)]
    if as_json:
        print(json.dumps(figures[0] | {"T4": figures[1]}))


if __name__ == "__main__":
    main()
