"""Checks every back end on this machine against the float64 torch back end, and times it.

A GPU may be at hand only for minutes. So its kernels come first and plain torch last, and the
report is written again after each figure.
"""

import contextlib
import dataclasses
import functools
import os
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch

from twrc_torch._activity import doing
from twrc_torch._checks import first_line_of
from twrc_torch.evaluation.self_check import JOBS, TOLERANCE, Subject, error_of
from twrc_torch.experiments import speeds
from twrc_torch.kernels import backends, devices, native
from twrc_torch.kernels.gpu import emulator, guard, launcher
from twrc_torch.options.runtime import Runtime
from twrc_torch.reporting.run_folder import versions, write_json

_WIDTH = 100
_SPEEDS = {"small": "frames_per_second_in_small_batches", "large": "frames_per_second"}


class _Candidate(NamedTuple):
    name: str
    runtime: Runtime
    isa: str = ""  # if it is not the fastest
    only_job: str = ""  # if the others are as on an earlier candidate


class _Doctor:
    """Prints its findings, and keeps them in `file` if there is one."""

    def __init__(self, file: Path | None) -> None:
        self.file, self.jobs = file, [*speeds.JOBS] if file else ["default"]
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
            _say(f"{name}: ok, within {max(errors.values()):.1e} of float64; {runtime.describe()}")

    def time(self, candidate: _Candidate) -> None:
        name, runtime, _, only_job = candidate
        rows: dict[str, dict[str, float]] = {batch: {} for batch in _SPEEDS}
        for job in (x for x in self.jobs if only_job in ("", x)):
            with self.trying(f"timing {job} on {name}"):
                for batch, (frames, speed) in zip(_SPEEDS, speeds.timed(job, runtime), strict=True):
                    self.note("frames_in_a_batch", batch, job, name, value=frames)
                    if job == speeds.TURBO:
                        speed *= speeds.MEGABITS
                    keys = ("turbo_mbps", batch) if job == speeds.TURBO else (_SPEEDS[batch], job)
                    self.note(*keys, name, value=speed)
                    rows[batch][job] = speed
        for batch, row in rows.items():
            self.print_row(f"  {batch}", {job: _rounded(x) for job, x in row.items()})

    def print_row(self, label: str, cells: dict[str, str]) -> None:
        columns = (cells.get(job, "").rjust(max(len(job), 9) + 1) for job in self.jobs)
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
        _say(f"GPUs: {', '.join(names) or devices.why_no_gpu() or 'torch finds none'}")
        _say(f"default path: {Runtime().describe()}")
    if reason := backends.why_missing("cpu", torch.device("cpu")):
        _say(f"cpu is unavailable: {reason}")
    _say(f"Speeds are in frames/s, in batches of {speeds.SMALL_BATCH} and in large ones.")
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
    return f"{speed:,.0f}" if speed >= 100 else f"{speed:.2g}" if speed < 10 else f"{speed:.0f}"


def _error_of(job: str, subject: Subject) -> float:
    """A GPU's is the larger of those of its kernels' two forms."""
    if subject.backend != "gpu":
        return error_of(job, subject)
    errors = []
    for teams, own in (("0", subject), ("1", dataclasses.replace(subject, copies=1))):
        with mock.patch.dict(os.environ, TWRC_GPU_TEAMS=teams):
            errors.append(error_of(job, own))
    return float(torch.tensor(errors, device="cpu").max())  # which keeps a NaN


def _candidates() -> Iterator[_Candidate]:
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    for device in gpus:
        yield _Candidate(
            "gpu" if device == "cuda:0" else f"gpu on {device}", Runtime(device, "gpu")
        )
    for device in gpus[:1]:  # which runs the blind receiver's tracker on the CPU
        yield _Candidate("auto", Runtime(device, "auto"), only_job="blind")
    if emulator.is_requested():
        yield _Candidate("gpu, emulated", Runtime("cpu", "gpu"))
    for place, isa in enumerate(reversed(native.instruction_sets())):
        runtime = Runtime("cpu", "cpu")
        yield (
            _Candidate(f"cpu, {isa}", runtime, isa, "default")
            if place
            else _Candidate("cpu", runtime)
        )
    for device in gpus[:1]:
        yield _Candidate(f"torch on {device}", Runtime(device, "torch"))
    yield _Candidate("torch", Runtime("cpu", "torch"))
