from twrc_torch.experiments import doctor
from twrc_torch.kernels import likelihood_ops, native


def test_doctor_passes_good_kernels_and_catches_a_wrong_one(twrc, emulated, monkeypatch):
    monkeypatch.setattr(doctor, "_SECONDS_TO_TIME", 0)
    monkeypatch.setattr(doctor, "_TIMED", doctor._TIMED | {"k": 40, "iterations": 1})
    status, out, _ = twrc("doctor")
    assert status == 0 and out.count(" ok") >= len(native.instruction_sets()) + 2
    assert "gpu, emulated" in out and "frames/s" in out

    def spoiled(backend, kernel, *arguments, launch=likelihood_ops.launch, **sizes):
        launch(backend, kernel, *arguments, **sizes)
        if kernel == "fold_table":
            arguments[-1].mul_(1.01)

    monkeypatch.setattr(likelihood_ops, "launch", spoiled)
    monkeypatch.setattr(doctor, "JOBS", ["likelihood"])
    status, out, _ = twrc("doctor")
    assert status == 1 and out.count("FAILED") >= len(native.instruction_sets()) + 1
