import os
import re
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch

from twrc_torch.kernels.gpu import compiler, launcher

pytestmark = pytest.mark.cpu

nvrtc = pytest.importorskip("cuda.bindings.nvrtc")
ARCHITECTURES = ("sm_75", "sm_80", "sm_90", "sm_120")
# The slow tests compile every kernel for every architecture. These stand for their source files.
QUICK = {
    "receive_turbo_log_map_bits": "sm_90",
    "receive_ldpc_min_sum_bits_team": "sm_120",
    "bcjr_backward_bits_max_log_team": "sm_75",
    "ldpc_step_backward_exact": "sm_80",
    "track_gains": "sm_120",
    "rayleigh_table_backward": "sm_75",
    "somap_backward_bits": "sm_90",
    "log_two_rings_backward": "sm_80",
}
T4_SHARED_MEMORY = 64 * 1024


def cases():
    for kernel in compiler.programs():
        for architecture in ARCHITECTURES:
            marks = () if QUICK.get(kernel) == architecture else pytest.mark.slow
            yield pytest.param(kernel, architecture, marks=marks)


@pytest.mark.parametrize(("kernel", "architecture"), list(cases()))
def test_it_compiles_and_only_64_states_may_spill(kernel, architecture):
    cubin, log = compiler.compile_kernel(kernel, architecture)
    assert cubin.startswith(b"\x7fELF") and f"twrc_{kernel}".encode() in cubin
    spills = re.findall(r"(\d+) bytes spill", log)
    assert spills and "warning" not in log
    assert "pairs" in kernel or set(spills) == {"0"}
    assert all(2 * int(x) <= T4_SHARED_MEMORY for x in re.findall(r"(\d+) bytes smem", log))


def test_the_cache_is_used_checked_and_optional(tmp_path, monkeypatch):
    compiled, compile_kernel = [], compiler.compile_kernel
    monkeypatch.setattr(
        compiler, "compile_kernel", lambda *a: compiled.append(a) or compile_kernel(*a)
    )
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cubin = compiler.cubin("tally", "sm_80")
    assert compiler.cubin("tally", "sm_80") == cubin and len(compiled) == 1

    (stored,) = (x for x in compiler.cache_folder().iterdir() if not x.suffix)
    stored.write_bytes(stored.read_bytes()[:-9])
    assert compiler.cubin("tally", "sm_80") == cubin and len(compiled) == 2
    assert compiler.cubin("tally", "sm_90") != cubin

    headers = compiler._headers(False)
    edited = headers | {"bytes.hpp": headers["bytes.hpp"] + "\n"}
    monkeypatch.setattr(compiler, "_headers", lambda _: edited)
    compiler.cubin("tally", "sm_80")
    assert len(compiled) == 4

    monkeypatch.setenv("XDG_CACHE_HOME", str(stored))  # a file, in which no folder can be made
    assert compiler.cubin("tally", "sm_80").startswith(b"\x7fELF")


def test_a_failure_names_its_cause():
    with pytest.raises(RuntimeError, match="cannot compile tally for sm_11: .*arch"):
        compiler.compile_kernel("tally", "sm_11")


def test_of_many_that_want_a_kernel_one_compiles_it(tmp_path, monkeypatch):
    def slowly(kernel, _):
        compiled.append(kernel)
        time.sleep(0.2)
        return compiler.Compiled(b"code", "")

    compiled = []
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(compiler, "compile_kernel", slowly)
    # Each thread has a lock of its own on the file, as a process does.
    with ThreadPoolExecutor(8) as ranks:
        assert set(ranks.map(compiler.cubin, ["tally"] * 8, ["sm_80"] * 8)) == {b"code"}
    assert compiled == ["tally"]


@pytest.mark.parametrize(
    ("gpu", "chosen"),
    [((8, 6), "sm_86"), ((10, 3), "sm_101"), ((12, 1), "sm_120"), ((13, 0), None)],
)
def test_an_older_compiler_takes_a_lower_minor_version(monkeypatch, gpu, chosen):
    of_12_8 = [50, 70, 75, 80, 86, 89, 90, 100, 101, 120]
    monkeypatch.setattr(nvrtc, "nvrtcGetSupportedArchs", lambda: (0, of_12_8))
    if chosen:
        assert compiler.architecture_for(*gpu) == chosen
    else:
        with pytest.raises(RuntimeError, match="sm_50 to sm_120, but not for sm_130"):
            compiler.architecture_for(*gpu)


def test_other_threads_run_during_a_compile_and_ctrl_c_ends_it(monkeypatch):
    def started(*arguments, popen=subprocess.Popen, **options):
        processes.append(popen(*arguments, **options))
        threading.Timer(0.3, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)).start()
        return processes[-1]

    processes, usual = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(subprocess, "Popen", started)
    with pytest.raises(KeyboardInterrupt):
        compiler.compile_kernel("receive_backward_turbo_log_map_pairs_team", "sm_80")
    signal.signal(signal.SIGINT, usual)
    assert [x.wait() for x in processes] == [-signal.SIGKILL]


@pytest.mark.skipif(sys.platform != "linux", reason="needs an affinity")
def test_compiling_all_keeps_to_the_cores_that_it_was_given(monkeypatch):
    threads = set()
    device = SimpleNamespace(load=lambda _: (threads.add(threading.get_ident()), time.sleep(1e-3)))
    monkeypatch.setattr(launcher, "processor_of", lambda _: device)
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {4, 5, 6})
    launcher.load_all(torch.device("cuda"))
    assert len(threads) == 3
