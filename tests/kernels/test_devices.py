"""GPUs that are absent, broken or too few, with torch's view of them mocked."""

import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

import twrc_torch
from twrc_torch.kernels import backends
from twrc_torch.kernels.gpu import guard

pytestmark = [
    pytest.mark.cpu,
    pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU"),
]
TRAIN = "train --k 40 --iterations 1 --hidden 4 --steps 1 --validate-ebn0 9 --validate-frames 1"


@pytest.fixture
def two_counted_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    backends._warn_once.cache_clear()


@pytest.mark.parametrize("command", ["ber --k 40 --ebn0 9 --max-frames 8", TRAIN])
def test_a_gpu_that_cannot_start(twrc, two_counted_gpus, command):
    status, out, error = twrc(command)
    assert status == 0 and "path: cpu" in out
    assert error.count("\n") == 1 and "warning: cuda:0 cannot start (" in error
    assert twrc(command, "--device cpu")[::2] == (0, "")
    status, _, error = twrc(command, "--device cuda:1")
    assert status == 2 and error.count("\n") == 1 and "cuda:1 cannot start (" in error


def test_the_optimizer_is_not_told_of_a_gpu_that_cannot_start(two_counted_gpus, monkeypatch, twrc):
    """As in a CUDA build of torch, whose Adam starts a GPU that is said to be available."""
    monkeypatch.setattr(torch.cuda, "_is_compiled", lambda: True)
    monkeypatch.setattr(torch._C, "_cuda_getDeviceCount", lambda: 0, raising=False)
    monkeypatch.setenv("PYTORCH_NVML_BASED_CUDA_CHECK", "1")  # as importing Lightning does
    told = []
    with register_optimizer_step_pre_hook(lambda *_: told.append(torch.cuda.is_available())):
        assert twrc(TRAIN, "--device cpu")[0] == 0
    assert told == [False] and torch.cuda.is_available()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--device cuda:1 --devices 2", "2 processes cannot share cuda:1"),
        ("--devices 3", "at most 2, the number of GPUs; got 3"),
        ("--device cuda:2", "finds no such GPU"),
        ("--device mps", "mps lacks float64"),
    ],
)
def test_impossible_devices_get_one_line(twrc, two_counted_gpus, monkeypatch, words, message):
    monkeypatch.setattr(backends, "_fault_of", lambda _: None)
    monkeypatch.setattr(guard, "fault_of", lambda _: None)
    status, _, error = twrc(TRAIN, words)
    assert status == 2 and message in error and error.count("\n") == 1


def test_parts_are_built_on_the_device_of_what_they_are_given():
    transmitter = twrc_torch.Transmitter(4, 40, positions=torch.arange(80, device="meta"))
    receivers = twrc_torch.RelayReceiver(transmitter), twrc_torch.TerminalReceiver(transmitter)
    assert all(x.is_meta for part in (transmitter, *receivers) for x in part.buffers())
