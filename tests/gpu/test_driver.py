"""The driver calls, through NVIDIA's real bindings into a stand-in for libcuda."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from twrc_torch.kernels import native
from twrc_torch.kernels.gpu import compiler

pytestmark = pytest.mark.cpu
pytest.importorskip("cuda.bindings")
SCRIPT = """
import os, threading
from types import SimpleNamespace as Fake
import torch
from twrc_torch.kernels import bit_ops
from twrc_torch.kernels.gpu import cuda, guard, launcher

guard._try = lambda _, kernel: device.load(kernel)
properties = Fake(major=8, minor=0, multi_processor_count=1, total_memory=2**30)
torch.cuda.get_device_properties = lambda _: properties
torch.cuda.current_stream = lambda _: Fake(cuda_stream=77)
device = cuda.CudaDevice(torch.device("cuda", 1))
launcher.processor_of = lambda _: device

truth = torch.randint(2, (301, 40), dtype=torch.uint8)
def count():
    errors = bit_ops.count_errors(torch.zeros(301, 1, 2, dtype=torch.int32), truth, "gpu")
    print(torch.equal(errors[:, 0], truth.sum(1)))
count()
(other := threading.Thread(target=count)).start()
other.join()
os.environ["TWRC_GPU_TEAMS"] = "0"
count()
print(device.has_watchdog)
torch.cuda.current_stream = lambda _: Fake(cuda_stream=0)
count()
"""


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_loading_and_launching(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for kernel in ("count_errors", "count_errors_team"):
        compiler.cubin(kernel, "sm_80")  # NVRTC would ask more of a driver than this one has
    source = Path(__file__).with_name("fake_driver.cpp")
    build = ["c++", "-shared", "-fPIC", source, "-o", tmp_path / "libcuda.so.1", "-ldl"]
    subprocess.run(build, check=True)
    environment = os.environ | {
        "LD_LIBRARY_PATH": str(tmp_path),
        "EMULATOR": native.library("emulated")._name,
        "TEAMS": native.library("emulated_teams")._name,
    }
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True
    )
    assert run.stdout.split() == ["True"] * 4, run.stderr
    assert "cuLaunchKernel failed with CUDA_ERROR_INVALID_VALUE" in run.stderr
