import json
from pathlib import Path

import pytest
import torch

from twrc_torch.experiments import doctor
from twrc_torch.kernels import likelihood_ops, native
from twrc_torch.kernels.gpu import compiler, guard

pytestmark = [pytest.mark.cpu, pytest.mark.usefixtures("quick_doctor")]
LINKS = ["default", "joint", "ldpc", "blind", "constellation", "learned", "unaligned", "training"]


def test_the_report_has_every_link_on_every_back_end(twrc):
    status, out, _ = twrc("doctor --report new/r.json")
    report = json.loads(Path("new/r.json").read_text())
    assert status == 0 and report["is_complete"] and max(map(len, out.splitlines())) <= 100
    for table in (report["frames_per_second"], report["frames_per_second_in_small_batches"]):
        assert [*table] == LINKS and all(x["cpu"] > 0 < x["torch"] for x in table.values())
    assert len(report["errors"]) == out.count(": ok") == len(native.instruction_sets()) + 1
    assert report["turbo_mbps"]["large"]["cpu"] > 0 and "turbo Mb/s" in out


def test_a_report_that_is_cut_short_keeps_what_it_has(twrc, monkeypatch):
    def timed(job, runtime, usual=doctor.timed):
        if job in ("joint", "blind"):
            raise RuntimeError("no memory") if job == "joint" else KeyboardInterrupt
        return usual(job, runtime)

    monkeypatch.setattr(doctor, "timed", timed)
    assert twrc("doctor --report r.json")[0] == 130
    report = json.loads(Path("r.json").read_text())
    assert [*report["frames_per_second"]] == ["default", "ldpc"] and not report["is_complete"]
    assert report["faults"] == ["timing joint on cpu: RuntimeError: no memory"]


def test_it_catches_a_wrong_kernel(twrc, monkeypatch):
    def spoiled(backend, kernel, *arguments, launch=likelihood_ops.launch, **sizes):
        launch(backend, kernel, *arguments, **sizes)
        if kernel == "fold_table":
            arguments[-1].mul_(1.01)

    monkeypatch.setattr(likelihood_ops, "launch", spoiled)
    status, out, _ = twrc("doctor")
    assert status == 1 and out.count("from float64 in likelihood") == len(native.instruction_sets())


@pytest.mark.filterwarnings("ignore:the kernel")
def test_it_names_each_kernel_for_which_another_stands_in(twrc, emulated, monkeypatch):
    faults = dict.fromkeys(compiler.programs()) | {"transmit_team": "wrong", "log_ring": "worse"}
    monkeypatch.setattr(guard, "_faults", {(torch.device("cpu"), k): x for k, x in faults.items()})
    monkeypatch.setattr(doctor, "_candidates", lambda all=doctor._candidates: [next(all())])
    status, out, _ = twrc("doctor")
    assert status == 1 and "kernel transmit_team: wrong" in out and "kernel log_ring: worse" in out


@pytest.mark.parametrize("is_built", [False, True])
def test_a_torch_without_cuda_is_not_taken_for_a_machine_without_a_gpu(twrc, monkeypatch, is_built):
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: is_built)
    monkeypatch.setattr(doctor, "_candidates", list)
    for said in (twrc("doctor")[1], twrc("ber --device cuda")[2]):
        assert ("is built without CUDA" in said) != is_built
