import torch

from twrc_torch.experiments import doctor
from twrc_torch.kernels import likelihood_ops, native
from twrc_torch.kernels.gpu import guard


def test_doctor_passes_good_kernels_and_catches_a_wrong_one(twrc, emulated, monkeypatch):
    monkeypatch.setattr(doctor, "_SECONDS_TO_TIME", 0)
    monkeypatch.setattr(doctor, "_TIMED", doctor._TIMED | {"k": 40, "iterations": 1})
    monkeypatch.setattr(doctor, "JOBS", ["frames", "likelihood", "constellation", "LDPC"])
    status, out, _ = twrc("doctor")
    assert status == 0 and out.count(" ok") >= len(native.instruction_sets()) + 2
    assert "gpu, emulated" in out and "frames/s" in out
    assert "likelihood  constellation" in out

    def spoiled(backend, kernel, *arguments, launch=likelihood_ops.launch, **sizes):
        launch(backend, kernel, *arguments, **sizes)
        if kernel == "fold_table":
            arguments[-1].mul_(1.01)

    monkeypatch.setattr(likelihood_ops, "launch", spoiled)
    monkeypatch.setattr(doctor, "JOBS", ["likelihood"])
    status, out, _ = twrc("doctor")
    assert status == 1 and out.count("FAILED") >= len(native.instruction_sets()) + 1


def test_it_reports_a_kernel_for_which_another_stands_in(twrc, emulated, monkeypatch):
    monkeypatch.setattr(doctor, "_candidates", lambda all=doctor._candidates: [[*all()][-1]])
    monkeypatch.setattr(doctor, "JOBS", ["frames"])
    monkeypatch.setattr(guard, "_faults", {(torch.device("cpu"), "transmit_team"): "it is wrong"})
    status, out, _ = twrc("doctor")
    assert status == 1 and "FAILED: RuntimeError: transmit_team: it is wrong" in out
