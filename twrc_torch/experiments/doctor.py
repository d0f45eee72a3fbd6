"""Checks every back end on this machine against the float64 torch path, and times it."""

import os
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple
from unittest import mock

import torch
from torch import Tensor

from twrc_torch._randomness import Draws
from twrc_torch.coding.bcjr import bcjr
from twrc_torch.coding.turbo import turbo_decode
from twrc_torch.kernels import backends, native
from twrc_torch.options.request import Request
from twrc_torch.options.runtime import Runtime
from twrc_torch.options.scenario import PAPER_K, Scenario
from twrc_torch.reporting.run_folder import versions

TOLERANCE = 1e-3


class _Candidate(NamedTuple):
    name: str
    runtime: Runtime
    isa: str = ""


def doctor() -> int:
    """Prints a report. Returns 1 if a back end that is present fails, and 0 otherwise."""
    print(", ".join(f"{name} {version}" for name, version in versions().items()))
    print(f"default path: {Runtime().describe()}\n")
    print(
        f"Errors against float64 (allowed: {TOLERANCE:g}); time per frame and iteration at K=1229"
    )
    print(f"{'back end':<22}" + "".join(f"{name:>10}" for name in _CHECKS) + f"{'time':>12}")
    expected = {name: check(_REFERENCE, torch.float64) for name, check in _CHECKS.items()}
    healthy = True
    for candidate in _candidates():
        print(f"{candidate.name:<22}", end="", flush=True)
        try:
            with mock.patch.dict(os.environ, TWRC_ISA=candidate.isa):
                errors = [_error(name, candidate.runtime, expected[name]) for name in _CHECKS]
                timing = _timing(candidate.runtime)
        except Exception as error:  # a driver or compiler fault must not hide the other rows
            print(f"FAILED: {type(error).__name__}: {error}")
            healthy = False
            continue
        passed = all(error < TOLERANCE for error in errors)
        healthy &= passed
        print(
            "".join(f"{e:10.1e}" for e in errors) + f"{timing:>12}  {'ok' if passed else 'FAILED'}"
        )
    for backend in ("cpu", "triton"):
        if reason := backends.why_missing(backend):
            print(f"{backend:<22}unavailable: {reason}")
    if not torch.cuda.is_available():
        print("No GPU is present, so nothing was checked on one.")
    return int(not healthy)


def _candidates() -> Iterator[_Candidate]:
    yield _Candidate("torch on cpu", _REFERENCE)
    for isa in native.instruction_sets():
        yield _Candidate(f"cpu, {isa}", Runtime(device="cpu", backend="cpu"), isa)
    has_triton = backends.why_missing("triton") is None
    if has_triton and backends.triton_is_interpreted():
        yield _Candidate("triton, interpreter", Runtime(device="cpu", backend="triton"))
    for gpu in range(torch.cuda.device_count()):
        for backend in ["torch"] + ["triton"] * (
            has_triton and not backends.triton_is_interpreted()
        ):
            yield _Candidate(f"{backend} on cuda:{gpu}", Runtime(f"cuda:{gpu}", backend))


def _random_llrs(runtime: Runtime, dtype: torch.dtype, *shape: int) -> Tensor:
    draws = Draws("doctor", range(shape[0]), backend="torch")
    return (4 * draws.normal("llrs", *shape[1:]).real).to(runtime.torch_device, dtype)


def _bcjr_outputs(runtime: Runtime, dtype: torch.dtype) -> Tensor:
    systematic, parity = _random_llrs(runtime, dtype, 2, 20, 43)
    return torch.stack(bcjr(systematic, parity, runtime.backend))


def _bcjr_gradient(runtime: Runtime, dtype: torch.dtype) -> Tensor:
    llrs = _random_llrs(runtime, dtype, 2, 20, 43).requires_grad_()
    torch.stack(bcjr(llrs[0], llrs[1], runtime.backend)).sin().sum().backward()
    assert llrs.grad is not None
    return llrs.grad


def _receiver_outputs(decoder: str, iterations: int) -> Callable[[Runtime, torch.dtype], Tensor]:
    def check(runtime: Runtime, dtype: torch.dtype) -> Tensor:
        scenario = Scenario(k=40, csi="amplitude", decoder=decoder, iterations=iterations)
        with Request(scenario, runtime).link() as link:
            n0 = link.noise_density(9)
            sent = link.send(n0, link.draws(9, range(20)))
            return link.receiver.to(dtype)(sent.y, n0, sent.gains).llr

    return check


_REFERENCE = Runtime(device="cpu", backend="torch")
_CHECKS = {
    "BCJR": _bcjr_outputs,
    "gradient": _bcjr_gradient,
    "BICM-ID": _receiver_outputs("xor", 3),
    "joint": _receiver_outputs("joint", 1),
}


def _error(name: str, runtime: Runtime, expected: Tensor) -> float:
    difference = _CHECKS[name](runtime, torch.float32).cpu() - expected
    if name == "gradient":
        return float(difference.norm() / expected.norm())
    return float(difference[expected.abs() < 15].abs().max())


def _timing(runtime: Runtime) -> str:
    if runtime.path == "triton" and backends.triton_is_interpreted():
        return "not timed"
    on_gpu = runtime.torch_device.type == "cuda"
    frames, iterations = 4096 if on_gpu else 256, 1 if runtime.path == "torch" else 10
    llr = _random_llrs(runtime, torch.float32, frames, 3 * PAPER_K + 12)
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        turbo_decode(llr, iterations, runtime.backend).sum().item()  # waits for the device
        seconds.append(time.perf_counter() - start)
    return f"{1e6 * min(seconds) / frames / iterations:.1f} µs"
