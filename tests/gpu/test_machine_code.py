"""NVRTC's own machine code, run in the interpreter that benchmarks/gpu_model.py times."""

import pytest
import torch
from gpu_timing import _round
from machine_code.clock import Cost
from machine_code.device import A100, T4, InterpretedDevice

import twrc_torch as twrc

pytestmark = pytest.mark.cpu

pytest.importorskip("cuda.bindings")


def results(backend, k, code, differentiates):
    encoder = twrc.LDPCCode.repeat_accumulate(k, 2 * k) if code == "ldpc" else "turbo"
    sender = twrc.Transmitter(4, k, 2 * k, encoder=encoder, backend=backend)
    bits = torch.randint(2, (2, 1, k), generator=torch.Generator().manual_seed(k))
    n0 = sender.noise_density(13)
    y = twrc.TwoSourceChannel(4, backend=backend)(*sender(bits), n0, 0)[0]
    receiver = twrc.RelayReceiver(sender, iterations=2, backend=backend)
    llr = receiver(y.requires_grad_(differentiates), n0).llr.clamp(-15, 15)
    return y, llr, *(torch.autograd.grad(llr.sin().sum(), y) if differentiates else ())


@pytest.mark.parametrize(
    ("gpu", "teams", "k", "code", "differentiates"),
    [
        (A100, "1", 300, "turbo", False),
        *(
            pytest.param(gpu, teams, k, code, True, marks=pytest.mark.slow)
            for gpu in (A100, T4)
            for teams, k in (("0", 40), ("1", 1229))
            for code in ("turbo", "ldpc")
        ),
    ],
    ids=lambda x: getattr(x, "name", None),
)
def test_it_computes_what_the_cpu_does(monkeypatch, gpu, teams, k, code, differentiates):
    monkeypatch.setenv("TWRC_GPU_TEAMS", teams)
    with InterpretedDevice(gpu).in_use():
        interpreted = results("gpu", k, code, differentiates)
    for mine, theirs in zip(interpreted, results("cpu", k, code, differentiates), strict=True):
        assert (mine - theirs).abs().max() <= 1e-4 * theirs.abs().max()


def test_blocks_on_one_multiprocessor_queue_for_it():
    def cycles(cost, each):
        return _round(A100, cost, each * A100.multiprocessors, 0) * A100.hertz

    assert cycles(Cost(1000, 0, 0), 8) == pytest.approx(1000)
    assert cycles(Cost(1000, 1000, 0), 8) == pytest.approx(8000)
    assert cycles(Cost(1000, 100, 500), 2) == pytest.approx(1250)
