"""Checks every back end on this machine against the float64 torch back end, and times it.

A GPU may be at hand only for minutes. So its kernels come first and plain torch last, and the
report is written again after each figure.
"""

import contextlib
import dataclasses
import functools
import os
import textwrap
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch

from twrc_torch._activity import doing
from twrc_torch._allowed import first_line_of
from twrc_torch.coding.turbo_code import turbo_decode
from twrc_torch.experiments.cluster import Workers
from twrc_torch.experiments.information import bit_information
from twrc_torch.experiments.self_check import JOBS, TOLERANCE, Subject, error_of
from twrc_torch.kernels import backends, native
from twrc_torch.kernels.gpu import emulator, guard, launcher
from twrc_torch.link.batching import pieces
from twrc_torch.link.chain import Link, xor_of
from twrc_torch.link.description import Runtime, describe
from twrc_torch.link.options import PAPER_K
from twrc_torch.receive.weights import IterationWeights
from twrc_torch.storage.run_folder import versions, write_json

SMALL_BATCH, TURBO, MEGABITS = 16, "turbo Mb/s", PAPER_K / 1e6  # of a frame's message
_LEAST_SECONDS, _LEAST_ON_GPU, _TURBO_ITERATIONS, _TRAINED_ITERATIONS = 0.4, 4096, 6, 8
_MOST_FRAMES = {"training": 256, TURBO: 2**16}
_MOST_SIMULATED = 2**20

# The options of each, and an Eb/N0 at which it loses few frames.
TIMED_JOBS: dict[str, tuple[dict[str, Any], float]] = {
    "default": ({}, 14),
    "joint": ({"csi": "amplitude", "decoder": "joint"}, 10.5),
    "ldpc": ({"code": "amplitude-m4-short", "csi": "amplitude", "decoder": "separate"}, 10),
    "blind": ({"channel": "clarke", "doppler": 0.02, "csi": "blind"}, 11),
    "constellation": ({"constellation": "rayleigh-8x4"}, 9.5),
    "learned": ({"burst_probability": 0.1, "demapper": "burst-m4"}, 16.5),
    "unaligned": ({"unaligned": True, "timing_offset": 0.5}, 10.5),
    "training": ({"iterations": _TRAINED_ITERATIONS}, 14),
    TURBO: ({}, 14),
}
Work = Callable[[int], object]  # does so many frames, and waits for the device
_WIDTH = 100
_SPEEDS = {"small": "frames_per_second_in_small_batches", "large": "frames_per_second"}


def timed(job: str, runtime: Runtime) -> Iterator[tuple[int, float]]:
    """The frames and the frames a second of a small batch, and then of a large one."""
    most = _MOST_FRAMES.get(job, _MOST_SIMULATED)
    with _work_of(job, runtime) as work:
        if on_gpu := runtime.torch_device.type == "cuda":
            work(SMALL_BATCH)  # a first call loads CUDA's libraries, which can take seconds
        yield SMALL_BATCH, SMALL_BATCH / _seconds(work, SMALL_BATCH)
        # A GPU takes as long for one frame as for thousands.
        frames = min(_LEAST_ON_GPU if on_gpu else 64, most)
        while (seconds := _seconds(work, frames)) < _LEAST_SECONDS and frames < most:
            frames = min(4 * frames, most)
        yield frames, frames / seconds


def _seconds(work: Work, frames: int) -> float:
    """The median of three runs, unless one is so long that starting up cannot matter."""
    times: list[float] = []
    while len(times) < 3 and min(times, default=0) < 5 * _LEAST_SECONDS:
        start = time.perf_counter()
        work(frames)
        times.append(time.perf_counter() - start)
    return sorted(times)[len(times) // 2]


@contextlib.contextmanager
def _work_of(job: str, runtime: Runtime) -> Iterator[Work]:
    """Builds the job's link, and gives the function that is to be timed."""
    options, ebn0 = TIMED_JOBS[job]
    weights = IterationWeights(options["iterations"]) if job == "training" else None
    (description,) = describe(options | vars(runtime) | {"weights": weights})
    with description.link() as link:
        if weights is not None:
            yield functools.partial(_train, link, ebn0, torch.optim.Adam(weights.parameters()))
        elif job == TURBO:
            llr = torch.ones(1, 3 * PAPER_K + 12, device=link.device)  # its time is fixed
            yield lambda frames: float(
                turbo_decode(llr.repeat(frames, 1), _TURBO_ITERATIONS, link.backend)[0, 0]
            )
        else:
            with Workers(link, runtime.threads) as workers:
                yield functools.partial(_simulate, link, ebn0, workers)


def _simulate(link: Link, ebn0: float, workers: Workers, frames: int) -> None:
    share = min(max(frames // workers.count, SMALL_BATCH), link.batching.batch)
    workers.map(lambda own: int(link.bit_errors(ebn0, own).sum()), [*pieces(range(frames), share)])


def _train(link: Link, ebn0: float, optimizer: torch.optim.Optimizer, frames: int) -> float:
    """Takes one training step, and returns its loss."""
    n0 = link.noise_density(ebn0)
    sent = link.send(n0, link.draws(ebn0, range(frames)))
    loss = -bit_information(link.llrs(sent, n0, may_stop=False), xor_of(sent.bits)).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    return loss.item()


class _Candidate(NamedTuple):
    """A back end on a device, under the name that the report gives it."""

    name: str
    runtime: Runtime
    isa: str = ""  # if it is not the fastest
    only_job: str = ""  # if the others are as on an earlier candidate


class _Doctor:
    """Prints its findings, and keeps them in `file` if there is one."""

    def __init__(self, file: Path | None) -> None:
        self.file, self.jobs = file, [*TIMED_JOBS] if file else ["default"]
        self.report: dict[str, Any] = {"versions": versions(), "is_complete": False, "faults": []}

    def note(self, *keys: str, value: object) -> None:
        """Sets report[keys[0]][keys[1]]..., and saves the report."""
        inner = functools.reduce(lambda x, key: x.setdefault(key, {}), keys[:-1], self.report)
        inner[keys[-1]] = value
        if self.file:
            write_json(self.file, self.report)

    def fail(self, fault: str) -> None:
        _say(f"FAILED: {fault}")
        self.note("faults", value=[*self.report["faults"], fault])

    @contextlib.contextmanager
    def trying(self, what: str) -> Iterator[None]:
        """A fault of the driver or the compiler must not hide the other findings."""
        try:
            with doing(what):
                yield
        except Exception as error:
            self.fail(f"{what}: {type(error).__name__}: {first_line_of(error)}")

    def check(self, name: str, runtime: Runtime) -> None:
        """Compares a back end with float64, and on a GPU each of its kernels too."""
        subject = Subject(runtime.backend, runtime.torch_device)
        if subject.backend == "gpu":
            launcher.load_all(subject.device)
            for kernel, fault in guard.check_all(subject.device):
                self.note("kernels", name, kernel, value=fault)
                if fault:
                    self.fail(f"{name}: the kernel {kernel}: {fault}")
        errors = {job: _error_of(job, subject) for job in JOBS}
        self.note("errors", name, value=errors)
        if wrong := [f"{job} {x:.1e}" for job, x in errors.items() if not x < TOLERANCE]:
            self.fail(f"{name} differs from float64 in {', '.join(wrong)}")
        else:
            _say(f"{name}: ok, within {max(errors.values()):.1e} of float64; {runtime.summary()}")

    def time(self, candidate: _Candidate) -> None:
        """Times each job in small and in large batches, and prints a row for each size."""
        name, runtime, _, only_job = candidate
        rows: dict[str, dict[str, float]] = {batch: {} for batch in _SPEEDS}
        for job in (x for x in self.jobs if only_job in ("", x)):
            with self.trying(f"timing {job} on {name}"):
                for batch, (frames, speed) in zip(_SPEEDS, timed(job, runtime), strict=True):
                    self.note("frames_in_a_batch", batch, job, name, value=frames)
                    if job == TURBO:
                        speed *= MEGABITS
                    keys = ("turbo_mbps", batch) if job == TURBO else (_SPEEDS[batch], job)
                    self.note(*keys, name, value=speed)
                    rows[batch][job] = speed
        for batch, row in rows.items():
            self.print_row(f"  {batch}", {job: _rounded(x) for job, x in row.items()})

    def print_row(self, label: str, cells: dict[str, str]) -> None:
        columns = (" " + cells.get(job, "").rjust(max(len(job), 8)) for job in self.jobs)
        print(f"{label:<9}{''.join(columns)}".rstrip(), flush=True)


def doctor(report: str | None = None) -> int:
    """With a file for the `report` it times every kind of link. Returns 1 if anything fails."""
    findings = _Doctor(Path(report).expanduser() if report else None)
    if findings.file:
        findings.file.parent.mkdir(parents=True, exist_ok=True)
    _say(", ".join(f"{name} {version}" for name, version in versions().items()))
    with findings.trying("starting"):
        names = [torch.cuda.get_device_name(x) for x in range(torch.cuda.device_count())]
        findings.note("gpus", value=names)
        _say(f"GPUs: {', '.join(names) or backends.why_no_gpu() or 'torch finds none'}")
        _say(f"default path: {Runtime().summary()}")
    if reason := backends.why_missing("cpu", torch.device("cpu")):
        _say(f"cpu is unavailable: {reason}")
    _say(f"Speeds are in frames/s, in batches of {SMALL_BATCH} and in large ones.")
    print()
    findings.print_row("batch", {job: job for job in findings.jobs})
    for candidate in _candidates():
        with mock.patch.dict(os.environ, TWRC_ISA=candidate.isa):
            with findings.trying(f"checking {candidate.name}"):
                findings.check(candidate.name, candidate.runtime)
            findings.time(candidate)
    findings.note("is_complete", value=True)
    return int(bool(findings.report["faults"]))


def _say(text: str) -> None:
    print(textwrap.fill(text, _WIDTH, subsequent_indent="    "), flush=True)


def _rounded(speed: float) -> str:
    return f"{speed:.2g}" if speed < 10 else f"{speed:,.0f}"


def _error_of(job: str, subject: Subject) -> float:
    """A job's difference from float64. On a GPU it is the larger of the kernels' two forms'."""
    if subject.backend != "gpu":
        return error_of(job, subject)
    errors = []
    for teams, own in (("0", subject), ("1", dataclasses.replace(subject, copies=1))):
        with mock.patch.dict(os.environ, TWRC_GPU_TEAMS=teams):
            errors.append(error_of(job, own))
    return float(torch.tensor(errors, device="cpu").max())  # which keeps a NaN


def _candidates() -> Iterator[_Candidate]:
    """The back ends that this machine has, in the order in which they are examined."""
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    for device in gpus:
        name = "gpu" if device == "cuda:0" else f"gpu on {device}"
        yield _Candidate(name, Runtime(device, "gpu"))
    for device in gpus[:1]:  # which runs the blind receiver's tracker on the CPU
        yield _Candidate("auto", Runtime(device, "auto"), only_job="blind")
    if emulator.is_requested():
        yield _Candidate("gpu, emulated", Runtime("cpu", "gpu"))
    if native.instruction_sets():
        yield _Candidate("cpu", Runtime("cpu", "cpu"))
    for isa in reversed(native.instruction_sets()[:-1]):
        yield _Candidate(f"cpu, {isa}", Runtime("cpu", "cpu"), isa, "default")
    for device in gpus[:1]:
        yield _Candidate(f"torch on {device}", Runtime(device, "torch"))
    yield _Candidate("torch", Runtime("cpu", "torch"))
