"""The caller's modules and torch's settings come back as they were, and do not alter results."""

import contextlib
import tempfile

import numpy as np
import pytest
import torch
from own_channel import Nakagami
from torch import nn
from torch.testing import assert_close

import twrc_torch as twrc
from twrc_torch.link.torch_state import borrowed

pytestmark = pytest.mark.usefixtures("in_empty_folder")
SWEEP = {"k": 40, "iterations": 2, "ebn0": 12, "max_frames": 64}
TRAINING = {"k": 40, "iterations": 2, "steps": 2, "validate_ebn0": 12, "validate_frames": 2}
EXPERIMENTS = {
    "ber": lambda **x: twrc.ber_sweep(**SWEEP, **x),
    "exchange": lambda **x: twrc.exchange_sweep(**SWEEP, **x),
    "rate": lambda **x: twrc.information_rates(k=40, esn0=12, symbols=100, **x),
    "exit": lambda **x: twrc.exit_chart(k=40, iterations=2, frames=2, **x),
    "train": lambda **x: twrc.train(**TRAINING, **x),
}


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.frozen = nn.BatchNorm1d(4).requires_grad_(False).eval()
        self.net = nn.Sequential(nn.Dropout(0.5), nn.Linear(4, 16))
        self.modes = set()

    def forward(self, y, n0, gains):
        self.modes.add((torch.is_grad_enabled(), self.net.training, self.frozen.training))
        return self.net(self.frozen(y.abs().reshape(-1, 4))).view(*y.shape, 4)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_a_module_keeps_its_modes_precision_and_gradients(name):
    module = Mixed().double()
    gradient = module.net[1].bias.grad = torch.ones(16, dtype=torch.float64)
    before = [part.training for part in module.modules()]
    EXPERIMENTS[name](demapper=module)
    assert [part.training for part in module.modules()] == before
    assert module.net[1].bias.grad is gradient and gradient.eq(1).all()
    assert module.net[1].weight.grad is None and module.net[1].weight.dtype == torch.float64
    assert not module.frozen.running_mean.any()
    learning = {(True, True, False), (False, True, False)} if name == "train" else set()
    assert module.modes == {(False, False, False)} | learning


def test_modules_come_back_after_an_error_and_from_another_device():
    module = Mixed()
    weight, before = module.net[1].weight, {k: x.clone() for k, x in module.state_dict().items()}
    with pytest.raises(KeyboardInterrupt), borrowed(module):
        module.to("meta").eval()
        raise KeyboardInterrupt
    assert module.training and module.net[1].weight is weight
    assert_close(module.state_dict(), before)


@contextlib.contextmanager
def float64_default():
    torch.set_default_dtype(torch.float64)
    try:
        yield
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


SETTINGS = {
    "float64": float64_default,
    "autocast": lambda: torch.autocast("cpu"),
    "inference": torch.inference_mode,
    "device": lambda: torch.device("meta"),
}


def everything():
    model = {"demapper": "rayleigh-m4", "threads": 1}
    twrc.generate_file(k=40, frames=1, out="frames.wav", overwrite=True)
    return [
        EXPERIMENTS["ber"](**model).rows(),
        EXPERIMENTS["exchange"](**model).rows(),
        EXPERIMENTS["rate"](**model).groups,
        EXPERIMENTS["exit"](**model).trajectory,
        EXPERIMENTS["train"](hidden=4, out=tempfile.mkdtemp(dir=".")).last.bias.tolist(),
        np.load(twrc.decode_file("frames.wav", overwrite=True).out)["llr"],
    ]


def global_state():
    modes = torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"), torch.get_default_device()
    return (*modes, torch.get_num_threads(), torch.get_rng_state().numpy().tobytes())


@pytest.mark.parametrize("setting", SETTINGS)
def test_global_settings_change_no_result_and_stay(setting):
    expected = everything()
    with SETTINGS[setting]():
        before = global_state()
        np.testing.assert_equal(everything(), expected)
        assert global_state() == before


@pytest.mark.cpu
def test_the_reported_path_is_the_one_that_runs():
    def run(**options):
        with torch.profiler.profile() as profile:
            path = twrc.ber_sweep(k=40, ebn0=12, max_frames=64, threads=1, **options).path
        return path.split()[0], "twrc::receive" in {event.key for event in profile.key_averages()}

    tx = twrc.Transmitter(4, 40, 67)
    assert run(receiver=twrc.RelayReceiver(tx, iterations=1).double()) == ("torch", False)
    assert run(receiver=twrc.RelayReceiver(tx, iterations=1, backend="torch")) == ("torch", False)
    assert run(receiver=twrc.RelayReceiver(tx, Mixed().double())) == ("cpu", True)
    with float64_default():
        assert run() == run(channel=Nakagami(1)) == run(demapper=Mixed()) == ("cpu", True)
