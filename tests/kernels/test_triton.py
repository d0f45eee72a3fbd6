"""The Triton kernels: on the GPU if there is one, and otherwise in Triton's interpreter."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import assert_llrs_match, gradient_error, randn

from twrc_torch import ber_sweep
from twrc_torch import functional as F
from twrc_torch._messages import saturate
from twrc_torch.coding.bcjr import bcjr_messages

pytest.importorskip("triton")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.mark.parametrize("max_log", [False, True])
def test_forward_matches_float64(max_log):
    gaussian = (5 * randn(2, 16, 30)).clamp(-15, 15)
    llrs = torch.cat([gaussian, 15 * gaussian.sign(), gaussian[:, :1]], dim=1)  # 33: two blocks
    kernel = torch.stack(F.bcjr(*llrs.float().to(DEVICE), "triton", max_log=max_log))
    assert_llrs_match(kernel.cpu(), torch.stack(F.bcjr(*llrs, max_log=max_log)))


@pytest.mark.parametrize(
    ("width", "steps", "max_log"), [(1, 16, False), (1, 16, True), (3, 6, False)]
)
def test_values_and_gradient(width, steps, max_log):
    outputs = []

    def one_pass(reference, *inputs):
        inputs = [saturate(x.to(DEVICE)) for x in inputs]
        out = bcjr_messages(*inputs, max_log, "torch" if reference else "triton")
        outputs.append(saturate(torch.stack(out)).cpu())
        return outputs[-1]

    assert gradient_error(one_pass, *(6 * randn(2, 20, steps, width)).float()) < 1e-3
    assert_llrs_match(*outputs)


def test_saturated_input_stays_finite():
    llrs = (randn(2, 32, 12).sign() * torch.tensor([30, 1e4, torch.inf] * 4)).float().to(DEVICE)
    out = torch.stack(F.bcjr(*llrs.requires_grad_(), "triton"))
    out.sum().backward()
    assert out.isfinite().all() and llrs.grad.isfinite().all()


@pytest.mark.parametrize("iterations", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_a_sweep_gives_the_counts_of_the_torch_path(iterations):
    options = {"k": 40, "iterations": iterations, "ebn0": 17, "max_frames": 32, "device": DEVICE}
    results = ber_sweep(**options, backend="triton")
    assert results.path.startswith("triton") and results.curve(1)[0][1].bit_errors
    assert results.points == ber_sweep(**options, backend="torch").points


def compiled(arch, names):
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    command = [sys.executable, Path(__file__).with_name("compile_triton.py"), str(arch), *names]
    return json.loads(subprocess.check_output(command, env=environment))


@pytest.mark.parametrize("arch", [80, pytest.param(90, marks=pytest.mark.slow)])
def test_kernels_compile_and_the_8_state_ones_do_not_spill(arch):
    names = [
        f"{kind}/{sums}" for kind in ("forward", "backward") for sums in ("log-map", "max-log")
    ]
    usage = compiled(arch, [*names, "joint/log-map"])
    assert all(kernel["REG"] > 0 for kernel in usage.values())
    assert all(usage[name]["STACK"] == usage[name]["LOCAL"] == 0 for name in names)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_takes_triton_and_agrees_with_the_cpu():
    options = {"ebn0": 13.25, "max_frames": 1024, "min_frame_errors": 1e6}
    gpu, cpu = (ber_sweep(**options, device=device) for device in ("cuda", "cpu"))
    assert gpu.path.startswith("triton")
    assert gpu.curve()[0][1].frame_errors == pytest.approx(cpu.curve()[0][1].frame_errors, abs=5)
