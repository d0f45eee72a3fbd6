"""A kernel is used on a GPU only if it compiles, loads, launches and agrees with torch."""

import contextlib
import warnings

import pytest
import torch
from mock_cuda import CUDA, HOST, QuickDevice, mock_cuda

import twrc_torch
from twrc_torch import functional as F
from twrc_torch.experiments import self_check
from twrc_torch.kernels import backends, native, stand_ins
from twrc_torch.kernels.gpu import compiler, guard, launcher
from twrc_torch.kernels.gpu.emulator import EmulatedDevice

pytestmark = pytest.mark.cpu

SWEEP = {"k": 40, "iterations": 3, "ebn0": 14, "max_frames": 50}
LOOP = "receive_turbo_log_map_bits"


@contextlib.contextmanager
def warned():
    """Gives a list, which in the end holds what was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield (said := [])
    said += [str(x.message) for x in caught]


class Faulty(QuickDevice):
    """The `broken` kernels do not compile, and the `wrong` ones leave out half of their items."""

    def __init__(self, broken=(), wrong=(), error=None):
        self.broken, self.wrong, self.loaded = broken, wrong, []
        self.error = error or RuntimeError("cannot compile\nlog")

    def load(self, kernel):
        if kernel in self.broken:
            raise self.error
        self.loaded.append(kernel)

    def run(self, kernel, blocks, threads, parameter):
        first, end, *rest = launcher.HEADER.unpack_from(parameter)
        header = launcher.HEADER.pack(first, end // 2 if kernel in self.wrong else end, *rest)
        super().run(kernel, blocks, threads, header + parameter[len(header) :])


@pytest.mark.parametrize("kernel", compiler.programs())
def test_every_kernel_has_a_check_that_runs_it_and_that_it_passes(emulated, kernel):
    assert guard._fault_of_kernel(HOST, kernel) is None


def test_a_kernel_with_no_check_is_not_used(emulated, monkeypatch):
    monkeypatch.setattr(self_check, "jobs_for", lambda _: ["frames"])
    assert guard._try(HOST, "tally") == "no check runs it"


def test_only_the_kernels_in_use_are_compiled_and_each_once():
    with mock_cuda(device := Faulty()) as cuda:
        twrc_torch.ber_sweep(**SWEEP)
        cuda.launches.clear()
        twrc_torch.ber_sweep(**SWEEP)
    assert sorted(device.loaded) == sorted(cuda.launches) and len(device.loaded) == 8


def test_a_sound_device_passes_whatever_the_callers_modes():
    with mock_cuda(), warned() as said:
        llr = torch.ones(2, 9, device=CUDA)
        with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
            assert backends.resolve("auto", CUDA) == "gpu"
            F.bcjr(llr, llr)
        assert backends.resolve("auto", CUDA, torch.float64) == "torch"
    assert not said


@pytest.mark.parametrize(
    ("device", "hip", "cause"),
    [
        (Faulty(["random_bits"], error=ModuleNotFoundError("cuda")), None, "install cuda-bindings"),
        (Faulty(["random_bits"]), None, "cannot compile; using"),
        (Faulty(wrong=["random_bits"]), None, "bits must be 0 or 1"),
        (Faulty(), "6.4", "they are for NVIDIA GPUs"),
    ],
)
def test_without_its_kernels_a_gpu_gives_way_to_the_cpu(monkeypatch, device, hip, cause):
    monkeypatch.setattr(torch.version, "hip", hip)
    expected = twrc_torch.ber_sweep(**SWEEP, device="cpu")
    with mock_cuda(device):
        with warned() as said:
            chosen, named = (twrc_torch.ber_sweep(**SWEEP, device=x) for x in ("auto", "cuda"))
        with pytest.raises(ValueError, match="'gpu' is unavailable: the GPU kernels cannot be"):
            twrc_torch.ber_sweep(**SWEEP, backend="gpu")
    assert len(said) == 1 and cause in said[0] and said[0].endswith("using the CPU's kernels")
    assert chosen.path == expected.path and named.path.startswith("cpu") and "cuda" in named.path
    assert chosen.points == named.points == expected.points


@pytest.mark.parametrize("fault", ["broken", "wrong"])
def test_threads_stand_in_for_a_team_that_fails(fault):
    with mock_cuda(Faulty(**{fault: [f"{LOOP}_team"]})) as cuda, warned() as said:
        results = twrc_torch.ber_sweep(**SWEEP, backend="gpu")
    assert len(said) == 1 and f"{LOOP}_team cannot be used" in said[0]
    assert said[0].endswith(f"using {LOOP}") and cuda.launches[LOOP]
    assert results.points == twrc_torch.ber_sweep(**SWEEP, device="cpu").points


@pytest.mark.parametrize("kernel", [LOOP, "drawn_classes"])
def test_the_cpu_stands_in_for_a_kernel_that_fails_in_every_form(kernel):
    with mock_cuda(Faulty(wrong=[kernel, f"{kernel}_team"])):
        with warned(), pytest.raises(ValueError, match=f"kernel {kernel} .* use backend 'auto'"):
            twrc_torch.ber_sweep(**SWEEP, backend="gpu")
        with warned() as said:
            results = twrc_torch.ber_sweep(**SWEEP)
        assert f"{kernel} on the CPU" in backends.summary_of("gpu", CUDA)
    assert said[-1].endswith("using its CPU kernel")
    assert results.points == twrc_torch.ber_sweep(**SWEEP, device="cpu").points


def test_a_kernel_that_ruins_the_device_is_named(monkeypatch):
    monkeypatch.setattr(guard, "_is_alive", lambda _: False)
    with mock_cuda(Faulty([f"{LOOP}_team"])), pytest.raises(ValueError, match="_team .* cannot go"):
        twrc_torch.ber_sweep(**SWEEP)


def test_with_no_cpu_kernels_the_check_uses_the_gpus_own(emulated, monkeypatch):
    monkeypatch.setattr(native, "instruction_sets", lambda: ())
    assert guard._try(HOST, "turbo_decode_log_map_team") is None


def test_a_small_error_in_the_last_block_is_caught(emulated, monkeypatch):
    def spoiled(*arguments, decode=stand_ins.turbo_decode):
        llr = decode(*arguments)
        return torch.cat([llr[:-1], llr[-1:] + 0.01 * (arguments[0] == "gpu")])

    monkeypatch.setattr(stand_ins, "turbo_decode", spoiled)
    assert "by 0.01 in the BCJR" in guard._try(HOST, "turbo_decode_log_map")


def test_a_check_that_runs_out_of_memory_is_tried_again():
    device = Faulty(["tally"], error=torch.OutOfMemoryError("full"))
    with mock_cuda(device):
        with pytest.raises(torch.OutOfMemoryError):
            guard._fault_of_kernel(CUDA, "tally")
        device.broken = ()
        assert guard._fault_of_kernel(CUDA, "tally") is None


@pytest.mark.parametrize("teams", ["0", "1"])
def test_too_little_scratch_memory_is_caught(emulated, monkeypatch, teams):
    monkeypatch.setenv("TWRC_GPU_TEAMS", teams)
    F.turbo_decode(torch.zeros(132), 1, "gpu")
    monkeypatch.setattr(launcher, "prepare", lambda *_: 64)
    with pytest.raises(RuntimeError, match="past the end"):
        F.turbo_decode(torch.zeros(132), 1, "gpu")


def test_forward_mode_does_not_fail_the_check(emulated, monkeypatch):
    monkeypatch.setattr(guard, "_faults", {})
    llr = torch.ones(2, 9)
    torch.func.jvp(lambda x: F.bcjr(x, x, emulated), (llr,), (llr,))
    assert not guard._faults
    assert backends.resolve(emulated, HOST) == "gpu" and set(guard._faults.values()) == {None}


def test_the_emulator_can_be_missing(monkeypatch):
    monkeypatch.setattr(native, "library", lambda _: None)
    with pytest.raises(RuntimeError, match="teams of threads only on"):
        EmulatedDevice().load("transmit_team")
