"""A GPU is used only if its kernels compile, load, launch and agree with torch."""

import warnings

import pytest
import torch
from launches import counted

from twrc_torch import functional as F
from twrc_torch.evaluation import self_check
from twrc_torch.kernels import backends, loop_ops
from twrc_torch.kernels.gpu import compiler, guard, launcher
from twrc_torch.kernels.gpu.emulator import EmulatedDevice

HOST, CUDA = torch.device("cpu"), torch.device("cuda", 0)


@pytest.fixture
def unchecked(emulated, monkeypatch):
    """cuda:0 is the emulator, and nothing has been checked yet."""
    attempt = guard._try
    monkeypatch.setattr(guard, "_try", lambda _: attempt(HOST))
    monkeypatch.setattr(guard, "_faults", {})
    monkeypatch.setattr(backends, "_warned", set())


def test_the_checks_run_every_kernel(emulated):
    with counted() as tally:
        for job in self_check.JOBS.values():
            list(job(self_check.Subject("gpu", HOST)))
    assert set(compiler.programs()) - set(tally.launches) == set()


def test_a_sound_device_passes_whatever_the_callers_modes(unchecked):
    with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        assert backends.resolve("auto", CUDA) == "gpu"
    assert backends.resolve("auto", CUDA, torch.float64) == "torch"


def failing(error):
    def fail(*_):
        raise error

    return fail


def spoiled(change, decode=loop_ops.turbo_decode):
    return lambda *arguments: change(decode(*arguments))


@pytest.mark.parametrize(
    ("owner", "name", "replacement", "cause"),
    [
        (launcher, "processor_of", failing(ModuleNotFoundError("cuda")), "install cuda-bindings"),
        (launcher, "processor_of", failing(RuntimeError("cannot compile\nlog")), "compile; using"),
        (EmulatedDevice, "run", failing(RuntimeError("no launch")), "no launch"),
        (loop_ops, "turbo_decode", spoiled(lambda x: x * torch.nan), "by nan in the BCJR"),
        (
            loop_ops,
            "turbo_decode",
            spoiled(lambda x: torch.cat([x[:-1], x[-1:] + 0.01])),  # in the last block only
            "by 0.01 in the BCJR",
        ),
    ],
)
def test_any_fault_gives_one_warning_and_torch(
    unchecked, monkeypatch, owner, name, replacement, cause
):
    monkeypatch.setattr(owner, name, replacement)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [backends.resolve("auto", CUDA) for _ in range(2)] == ["torch"] * 2
    assert [cause in str(warning.message) for warning in caught] == [True]
    with pytest.raises(ValueError, match="'gpu' is unavailable: the GPU kernels cannot be used"):
        backends.resolve("gpu", CUDA)


def test_too_little_scratch_memory_is_caught(emulated, monkeypatch):
    backends.resolve("gpu", HOST)
    monkeypatch.setattr(launcher, "_measured", lambda *_: 64)
    with pytest.raises(RuntimeError, match="past the end"):
        F.turbo_decode(torch.zeros(132), 1, "gpu")


def test_forward_mode_does_not_fail_the_check(emulated, monkeypatch):
    monkeypatch.setattr(guard, "_faults", {})
    monkeypatch.setattr(guard, "checks", [lambda _: self_check.error_of("BCJR", subject)])
    subject, llr = self_check.Subject("gpu", HOST), torch.ones(2, 9)
    torch.func.jvp(lambda x: F.bcjr(x, x, emulated), (llr,), (llr,))
    assert not guard._faults
    assert backends.resolve(emulated, HOST) == "gpu" and guard._faults == {HOST: None}
