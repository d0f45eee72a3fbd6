"""Checks every back end on this machine against the float64 torch back end, and times it."""

import dataclasses
import os
import time
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import torch

from twrc_torch._activity import doing
from twrc_torch.evaluation.self_check import JOBS, TOLERANCE, Subject, error_of
from twrc_torch.experiments.ber import ber_sweep
from twrc_torch.kernels import backends, native
from twrc_torch.kernels.gpu import emulator, guard, launcher
from twrc_torch.options.runtime import Runtime
from twrc_torch.reporting.run_folder import versions

_TIMED: dict[str, Any] = {"ebn0": 14, "min_frame_errors": 10**9}
_SECONDS_TO_TIME, _MOST_FRAMES = 0.5, 2**20


class _Candidate(NamedTuple):
    name: str
    runtime: Runtime
    isa: str = ""


def doctor() -> int:
    """Prints a report. Returns 1 if a back end that is present fails, and 0 otherwise."""
    print(", ".join(f"{name} {version}" for name, version in versions().items()))
    print(f"default path: {Runtime().describe()}\n")
    print(f"Errors against float64 (allowed: {TOLERANCE:g}); speed of the default link at 14 dB")
    print(f"{'back end':<17}" + "".join(_cell(job, job) for job in JOBS) + f"{'frames/s':>11}")
    passed = [_report(candidate) for candidate in _candidates()]
    if reason := backends.why_missing("cpu", torch.device("cpu")):
        print(f"{'cpu':<17}unavailable: {reason}")
    if not torch.cuda.device_count():
        print("No GPU is present, so nothing was checked on one.")
    return int(not all(passed))


def _report(candidate: _Candidate) -> bool:
    name, runtime = candidate.name, candidate.runtime
    try:
        with doing(f"checking {name}"), mock.patch.dict(os.environ, TWRC_ISA=candidate.isa):
            subject = Subject(runtime.backend, runtime.torch_device)
            errors = _errors(subject)
            speed = _frames_per_second(runtime)
    except Exception as error:  # a driver or compiler fault must not hide the other rows
        print(f"{name:<17}FAILED: {type(error).__name__}: {error}", flush=True)
        return False
    passed = all(error < TOLERANCE for error in errors)
    cells = "".join(_cell(job, f"{error:.1e}") for job, error in zip(JOBS, errors, strict=True))
    print(f"{name:<17}{cells}{speed:11,.0f}  {'ok' if passed else 'FAILED'}", flush=True)
    return passed


def _cell(job: str, text: str) -> str:
    return "  " + text.rjust(max(len(job), len("1.0e-07")))


def _errors(subject: Subject) -> list[float]:
    """For each job. A GPU's is the larger of those of its kernels' two forms."""
    if subject.backend != "gpu":
        return [error_of(job, subject) for job in JOBS]
    launcher.load_all(subject.device)
    by_form = []
    for teams, own in (("0", subject), ("1", dataclasses.replace(subject, copies=1))):
        with mock.patch.dict(os.environ, TWRC_GPU_TEAMS=teams):
            by_form.append([error_of(job, own) for job in JOBS])
    if faults := guard.faults_on(subject.device):  # another form, or the CPU, has stood in
        raise RuntimeError(faults[0])
    return torch.tensor(by_form).amax(0).tolist()


def _candidates() -> Iterator[_Candidate]:
    yield _Candidate("torch on cpu", Runtime("cpu", "torch"))
    for isa in native.instruction_sets():
        yield _Candidate(f"cpu, {isa}", Runtime("cpu", "cpu"), isa)
    if emulator.is_requested():
        yield _Candidate("gpu, emulated", Runtime("cpu", "gpu"))
    for gpu in range(torch.cuda.device_count()):
        for backend in ("torch", "gpu"):
            yield _Candidate(f"{backend} on cuda:{gpu}", Runtime(f"cuda:{gpu}", backend))


def _frames_per_second(runtime: Runtime) -> float:
    """Of the whole chain, in ever longer sweeps until one takes long enough to trust."""
    frames = 16
    while True:
        start = time.perf_counter()
        ber_sweep(max_frames=frames, **_TIMED, **vars(runtime))
        seconds = time.perf_counter() - start
        # A GPU takes as long for one frame as for thousands.
        enough = frames >= 4096 or runtime.torch_device.type == "cpu"
        if (seconds > _SECONDS_TO_TIME and enough) or frames >= _MOST_FRAMES:
            return frames / seconds
        frames *= 4
