"""The kernels in which a block of threads shares a frame, in the emulator.

They also take every test that has the `kernels` fixture.
"""

import re
from types import SimpleNamespace

import pytest
import torch
from launches import counted

import twrc_torch as twrc
from twrc_torch import functional as F
from twrc_torch.experiments import self_check
from twrc_torch.kernels.gpu import compiler, launcher
from twrc_torch.link import batching, chain

HOST = torch.device("cpu")
BARRIERS = [
    pytest.param(number, id=f"{path.name}:{number}")
    for path in sorted(compiler._CSRC.rglob("*pp"))
    for number, line in enumerate(path.read_text().splitlines(), start=1)
    if re.match(r"\s*barrier\(\);", line)
]


@pytest.fixture
def teams(emulated, monkeypatch):
    monkeypatch.setenv("TWRC_GPU_TEAMS", "1")
    return emulated


def drawn(*shape):
    generator = torch.Generator().manual_seed(shape[1])
    return torch.randn(shape, generator=generator, dtype=torch.float64)


@pytest.mark.parametrize("steps", [4, 31, 32, 33, 43, 257, 1232, 5117])
@pytest.mark.parametrize("size", [3, 12])
def test_a_pass_and_its_gradient_are_exact_at_any_length(teams, steps, size):
    def results(llrs, backend):
        llrs = llrs.requires_grad_()
        out = torch.stack(F.bcjr(*llrs.unbind(), backend)).clamp(-29, 29)  # as far as it is exact
        return out, *torch.autograd.grad(out, llrs, drawn(*out.shape).to(out))

    llrs = (size * drawn(2, steps, 3).mT).clamp(-27, 27)
    for mine, exact in zip(results(llrs.float(), teams), results(llrs, "torch"), strict=True):
        torch.testing.assert_close(mine.double(), exact, atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("k", "frames", "options"),
    [
        (40, 7, {}),
        (41, 5, {"n": 400}),  # bits are repeated
        (333, 3, {"decoder": "joint"}),
        (530, 3, {"decoder": "separate", "order": 8}),
        (1229, 5, {"max_log": True}),
        (5114, 3, {}),
    ],
)
def test_the_loop_and_its_gradient_agree_with_the_cpu(teams, k, frames, options):
    def results(backend):
        weights = twrc.IterationWeights(3)
        receiver = twrc.RelayReceiver(senders, weights=weights, backend=backend, **own)
        decoded = receiver(y.cpu() if backend == "cpu" else y, n0, history=True)
        history, used = decoded.history.to(y.device), decoded.iterations.to(y.device)
        factors = drawn(frames, 3, k).to(decoded.history.device)
        loss = (decoded.history.clamp(-10, 10) * factors).sum()  # the mock goes back on its device
        of_y, *of_weights = torch.autograd.grad(loss, [y, *weights.parameters()])
        of_weights = torch.cat([x.flatten() for x in of_weights])
        return history, used, of_y, of_weights

    own = options | {"iterations": 3}
    order, n = own.pop("order", 4), own.pop("n", 2 * k)
    pair = [twrc.Transmitter(order, k, n, interleaver_seed=seed) for seed in (0, 1)]
    senders = pair if own.get("decoder") == "separate" else pair[0]
    tones = pair[0](drawn(2, frames, k) > 0)
    n0 = pair[0].noise_density(12)
    y = twrc.TwoSourceChannel(order)(*tones, n0, 0)[0].requires_grad_()
    # A weight's gradient is a long sum that nearly cancels, so float32 leaves either 1e-3 off.
    tolerances = 2e-5, 0, 2e-4, 3e-3
    for mine, theirs, tolerance in zip(results(teams), results("cpu"), tolerances, strict=True):
        assert (mine - theirs).abs().max() <= tolerance * theirs.abs().max()


@pytest.mark.parametrize("line", BARRIERS)
@pytest.mark.cpu
def test_leaving_out_any_barrier_is_a_race(teams, monkeypatch, line):
    subject = self_check.Subject(teams, HOST, copies=1)
    assert self_check.error_of("counts", subject) < self_check.TOLERANCE
    monkeypatch.setattr(launcher.processor_of(HOST).emulation, "skipped_barrier", line)
    with pytest.raises(RuntimeError, match="has a race"):
        self_check.error_of("counts", subject)


def test_those_are_all_the_barriers():
    text = "".join(path.read_text() for path in compiler._CSRC.rglob("*pp"))
    calls = len(re.findall(r"(?<!void )\bbarrier\(", text))
    assert len({x.values for x in BARRIERS}) == calls > 0 and text.count("__syncthreads") == 1


@pytest.mark.parametrize(
    ("kernel", "frames", "has_watchdog", "is_team"),
    [
        ("receive_turbo_log_map_bits", 512, False, True),
        ("receive_turbo_log_map_bits", 2**17, False, False),
        ("receive_turbo_log_map_pairs", 512, False, True),
        ("receive_turbo_log_map_pairs", 2**14, False, False),
        ("receive_turbo_log_map_pairs", 2**17, True, True),
        ("tally", 1, True, False),
    ],
)
def test_the_form_follows_the_size(kernel, frames, has_watchdog, is_team):
    a100 = SimpleNamespace(multiprocessors=108, has_watchdog=has_watchdog)
    forms = launcher.forms_of(kernel, a100, launcher.Work(frames, (), 30, True))
    assert compiler.is_team(forms[0]) == is_team


def test_a_wrong_setting_is_named(emulated, monkeypatch):
    monkeypatch.setenv("TWRC_GPU_TEAMS", "yes")
    with pytest.raises(ValueError, match="TWRC_GPU_TEAMS must be 0 or 1, got 'yes'"):
        F.turbo_decode(torch.zeros(132), 1, "gpu")


@pytest.mark.cpu
def test_under_a_watchdog_launches_are_short_and_the_counts_stay(emulated, monkeypatch):
    options = {"k": 40, "iterations": 3, "ebn0": 14, "max_frames": 75, "device": "cpu"}
    monkeypatch.setattr(launcher.processor_of(HOST), "has_watchdog", True)
    monkeypatch.setattr(launcher, "_WATCHED_EFFORT", 2000)
    twrc.ber_sweep(**options, backend="gpu")
    with counted() as tally:
        results = twrc.ber_sweep(**options, backend="gpu")
    assert tally.launches["receive_turbo_log_map_bits_team"] > 3
    assert results.points == twrc.ber_sweep(**options).points


@pytest.mark.cpu
def test_a_sweeps_counts_do_not_follow_its_batches(emulated, monkeypatch):
    """Max-log amplifies rounding so much that a frame's errors show which form decoded it."""

    def points(batch):
        monkeypatch.setattr(chain, "batch_sizes", lambda *_: (batch, batch))
        options = {"k": 100, "n": 165, "ebn0": 13, "iterations": 20, "max_log": True}
        limits = {"max_frames": 128, "min_frame_errors": 999}
        return twrc.ber_sweep(**options, **limits, backend="gpu", device="cpu").points

    monkeypatch.setattr(launcher, "TEAM_FRAMES_WITH_REFILLS", 20)
    monkeypatch.setattr(batching, "TEAM_FRAMES_WITH_REFILLS", 20)
    mixed = points(128)
    assert points(16) == mixed
    monkeypatch.setenv("TWRC_GPU_TEAMS", "0")
    assert points(128) != mixed
