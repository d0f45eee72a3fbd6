from twrc_torch.experiments import doctor
from twrc_torch.kernels import native


def test_doctor_passes_good_kernels_and_catches_a_wrong_one(twrc, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setattr(doctor, "PAPER_K", 40)
    status, out, _ = twrc("doctor")
    assert status == 0 and out.count(" ok") > len(native.instruction_sets())

    call = native.call

    def slightly_wrong(kernel, *arguments):
        call(kernel, *arguments)
        if kernel == "bcjr":
            arguments[2].mul_(1.01)

    monkeypatch.setattr(native, "call", slightly_wrong)
    status, out, _ = twrc("doctor")
    assert status == 1 and out.count("FAILED") == len(native.instruction_sets())
