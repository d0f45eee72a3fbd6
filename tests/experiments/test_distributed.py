import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from support import ROOT, as_flags, loopback

from twrc_torch import Results, ber_sweep, information_rates
from twrc_torch.experiments import cluster

SWEEP = {
    "k": 40,
    "iterations": 4,
    "ebn0": "12,22",
    "min_frame_errors": 1000,
    "max_frames": 120_000,
    "device": "cpu",
}


@pytest.mark.parametrize(
    "parts",
    [pytest.param({}, marks=pytest.mark.slow), {"link": f"{ROOT}/examples/own_channel.py:link"}],
)
def test_two_processes_under_torchrun_give_the_counts_of_one(tmp_path, parts):
    environment = loopback()
    launcher = [
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={environment['MASTER_PORT']}",
    ]
    options = SWEEP | parts | {"max_frames": 5000}
    command = [
        sys.executable,
        "-m",
        *launcher,
        "-m",
        "twrc_torch",
        "ber",
        *as_flags(options),
        "--out",
        tmp_path,
    ]
    out = subprocess.check_output(command, env=environment, text=True)
    assert out.count("in each of 2 processes") == 1
    assert Results.load(tmp_path).points == ber_sweep(**options).points


def start_pair(*words):
    environment = loopback() | {"WORLD_SIZE": "2"}
    command = [sys.executable, "-m", "twrc_torch", *words, "--threads=1"]
    return [
        subprocess.Popen(
            command, env=environment | {"RANK": rank}, stderr=subprocess.PIPE, text=True
        )
        for rank in "01"
    ]


@pytest.mark.slow
def test_a_killed_worker_loses_nothing(tmp_path):
    leader, worker = start_pair("ber", *as_flags(SWEEP), "--out", tmp_path)
    while leader.poll() is None and not (tmp_path / "counts.json").exists():
        time.sleep(0.005)
    worker.kill()
    worker.communicate()
    assert "lost contact" in leader.communicate(timeout=60)[1]
    expected = ber_sweep(**SWEEP).points
    assert Results.load(tmp_path).points != expected
    assert ber_sweep(**SWEEP, threads=3, out=tmp_path).points == expected


@pytest.mark.slow
def test_rates_are_the_same_in_two_processes(tmp_path):
    options = {"k": 60, "esn0": "8:12:1", "symbols": 2000, "device": "cpu"}
    for process in start_pair("rate", *as_flags(options), "--out", tmp_path):
        assert (process.communicate(timeout=120)[1], process.returncode) == ("", 0)
    stored = information_rates(**options | {"esn0": 8}, out=tmp_path)
    assert np.array_equal(stored.groups, information_rates(**options).groups)


@pytest.mark.parametrize(("device", "backend"), [("cuda", "cpu:gloo,cuda:nccl"), ("cpu", "gloo")])
def test_a_sweep_leaves_a_group_that_training_on_gpus_can_use(monkeypatch, device, backend):
    started = []
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: device == "cuda")
    monkeypatch.setattr(cluster.dist, "is_nccl_available", lambda: True)
    monkeypatch.setattr(cluster.dist, "init_process_group", lambda x, **_: started.append(x))
    monkeypatch.setattr(cluster.atexit, "register", lambda _: None)
    cluster._group.__wrapped__()
    assert started == [backend]
