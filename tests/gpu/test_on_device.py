"""What a user does on a GPU. It runs on a real one if there is one, and on the mock otherwise."""

import contextlib
import functools

import lightning
import pytest
import torch
from mock_cuda import CUDA, mock_cuda
from support import randn
from torch import nn
from torch.testing import assert_close

import twrc_torch as twrc
from twrc_torch.experiments import doctor
from twrc_torch.kernels.gpu import guard

SMALL = {"iterations": 2, "batch": 3, "validate_frames": 2, "steps": 2}


@pytest.fixture(autouse=True)
def mock(pytestconfig, monkeypatch, in_empty_folder):
    """None on a real GPU."""
    if pytestconfig.option.on != "cpu":
        yield getattr(pytestconfig, "mock_device", None)
        return
    monkeypatch.setattr(guard, "_try", lambda *_: None)
    with mock_cuda() as device:
        yield device


def test_the_kernels_run_and_agree_with_the_cpu(mock):
    options = {"ebn0": 13.5, "max_frames": 200 if mock else 100_000, "min_frame_errors": 10**6}
    gpu, cpu = (twrc.ber_sweep(**options, device=device) for device in ("auto", "cpu"))
    assert gpu.path.startswith("gpu (CUDA kernels)")
    errors = [x.curve()[0][1].frame_errors for x in (gpu, cpu)]
    assert errors[1] and errors[0] == pytest.approx(errors[1], rel=0.005)


@pytest.mark.parametrize("job", ["default", "joint", "ldpc", "blind", "constellation", "learned"])
def test_nothing_of_a_link_that_insists_on_the_gpu_is_run_on_the_cpu(job):
    options = doctor.TIMED_JOBS[job][0] | {"k": 40, "iterations": 2, "backend": "gpu"}
    options |= {"code": "ira", "n": 80} if job == "ldpc" else {}
    assert twrc.ber_sweep(**options, ebn0=12, max_frames=4).path.startswith("gpu")
    if job != "learned":
        twrc.train(**options | SMALL, learn="weights", validate_ebn0=12)
    if job in ("default", "ldpc"):
        file = twrc.generate_file(**sent_of(options), frames=2, ebn0=30, out="a.cf32")
        assert twrc.decode_file(file, backend="gpu").bit_errors == 0
        twrc.exchange_sweep(**options, ebn0=12, max_frames=4)


def sent_of(options):
    return {name: x for name, x in options.items() if name in ("k", "n", "code", "backend")}


def stock_parts():
    transmitter, code = twrc.Transmitter(4, 40, 80), twrc.LDPCCode.repeat_accumulate(40, 80)
    ldpc, slow = twrc.Transmitter(4, 40, encoder=code), twrc.TwoSourceChannel(4, "block")
    bits, y = randn(3, 40) > 0, randn(3, 40, 4, dtype=torch.complex64)
    tones, points = transmitter(bits), twrc.Constellation.named("chirp")

    def relay(likelihood="none", sender=transmitter, **options):
        return twrc.RelayReceiver(sender, likelihood, iterations=1, **options), y, 2.0

    return {
        "transmitter": (transmitter, bits),
        "ldpc transmitter": (ldpc, bits),
        "encoder": (twrc.TurboEncoder(40), bits),
        "decoder": (twrc.TurboDecoder(40, 1), randn(3, 132).float()),
        "points": (points, tones, tones),
        "channel": (slow, tones, tones, 0.1, 0),
        "modulator": (twrc.FSKModulator(4), tones),
        "filters": (twrc.MatchedFilterBank(4, 4), y.flatten(1)),
        "relay": relay(weights=twrc.IterationWeights(1)),
        "ldpc": relay(sender=ldpc),
        "own likelihood": relay(lambda y, n0, gains: twrc.functional.log_likelihood(y, n0)),
        "of points": relay(twrc.analytic_likelihood(constellation=points)),
        "blind": relay(twrc.BlindLikelihood(slow)),
        "oracle": relay(twrc.OracleLikelihood(twrc.Impairments((0.1, 0)))),
        "neural": relay(twrc.load_model("burst-m4")),
        "terminal": (twrc.TerminalReceiver(transmitter, iterations=1), y, 2.0),
    }


def test_a_stock_part_follows_its_input_and_stays_where_it_is():
    for name, (part, *inputs) in stock_parts().items():
        moved = [x.to(CUDA) if isinstance(x, torch.Tensor) else x for x in inputs]
        there, here = (x[0] if isinstance(x, tuple) else x for x in (part(*moved), part(*inputs)))
        assert there.is_cuda and not any(x.is_cuda for x in part.state_dict().values()), name
        assert_close(there.cpu(), here, atol=0.01, rtol=0.01, msg=name)
        back = part.to(CUDA)(*inputs)
        assert (back[0] if isinstance(back, tuple) else back).is_cpu, name
        part.cpu()


def test_a_gradient_comes_home_to_a_parameter():
    energy = nn.Parameter(torch.ones(2))
    channel, tones = twrc.TwoSourceChannel(4, energy=energy), torch.zeros(2, 9, dtype=torch.long)
    losses = (channel(x, x, 0.1, 0)[0].abs().sum() for x in (tones.to(CUDA), tones))
    assert_close(*(torch.autograd.grad(x, energy)[0] for x in losses), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("signal", [{}, {"constellation": "chirp"}, {"code": "ira", "n": 80}])
def test_training_on_simulated_frames(signal):
    frames = twrc.SimulatedFrames(12, k=40, **signal)
    twrc.train(data=frames, hidden=4, **SMALL)
    assert all(x.is_cpu for x in frames[0].values())


def test_a_trainer_of_the_users_with_workers_that_cannot_use_cuda():
    frames = twrc.SimulatedFrames(4, k=40)
    receiver = twrc.RelayReceiver(frames.transmitter, twrc.NeuralLikelihood(4, hidden=8))
    task = twrc.ReceiverTask(frames.transmitter, receiver).to(CUDA)
    assert not any(x.is_cuda for x in frames._link.state_dict().values())
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_epochs=1, limit_val_batches=0, **quiet)
    trainer.fit(task, torch.utils.data.DataLoader(frames, 2))
    assert trainer.strategy.root_device == CUDA and receiver.likelihood.last.bias.any()


@pytest.mark.parametrize("device", ["auto", "cpu"])
def test_cuda_as_torchs_default_device(device):
    with torch.device(CUDA):
        model = twrc.train(k=40, hidden=4, **SMALL, device=device, out="run")
        assert_close(model.state_dict(), twrc.load_model("run").state_dict())
        twrc.train(data=twrc.SimulatedFrames(8, k=40), hidden=4, **SMALL, device=device)
        file = twrc.generate_file(k=40, frames=2, ebn0=30, out="a.cf32", device=device)
        assert twrc.decode_file(file, device=device).bit_errors == 0


@pytest.mark.parametrize(
    "options", [{"learn": "constellation", "dimensions": 2}, {"learn": "weights", "n": 200}]
)
def test_training_resumes_to_the_last_bit(options):
    plan = SMALL | options | {"k": 40, "validate_ebn0": 9, "batch": 32}
    whole = twrc.train(**plan | {"steps": 4}, out="whole")
    twrc.train(**plan, out="split")
    resumed = twrc.train(**plan | {"steps": 4}, out="split")
    assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    assert not torch.are_deterministic_algorithms_enabled()


@contextlib.contextmanager
def captured(mock, warm_up):
    """Gives the function that replays it."""
    if mock:
        warm_up()
        with mock.captured() as replay:
            yield replay
        return
    (side := torch.cuda.Stream()).wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        warm_up()
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        yield graph.replay


SLOW = functools.partial(twrc.TwoSourceChannel, 4, "clarke", doppler=0.02)
OFFSETS = twrc.Impairments(offset_spread=0.05)
CAPTURED = {
    "xor": lambda: ("none", {}),
    "joint": lambda: ("none", {"decoder": "joint"}),
    "blind": lambda: (twrc.BlindLikelihood(SLOW()), {}),
    "untold": lambda: ("blind", {"signature": True}),
    "signature": lambda: (
        twrc.BlindLikelihood(SLOW(signature=True, impairments=OFFSETS)),
        {"decoder": "joint"},
    ),
    "memory": lambda: (twrc.load_model("doppler-m4").requires_grad_(False), {}),
    "own somap": lambda: ("none", {"somap": lambda *x: twrc.SOMAP()(*x)}),
}


@pytest.mark.parametrize("name", CAPTURED)
def test_a_captured_receiver_follows_y_and_n0(mock, name):
    transmitter, (likelihood, options) = twrc.Transmitter(4, 41, 80), CAPTURED[name]()
    receiver = twrc.RelayReceiver(transmitter, likelihood, iterations=8, **options).to(CUDA)
    channel = SLOW(signature=receiver.signature)
    bits = (randn(2, 2, 3, 41) > 0).to(CUDA)
    (y, _), (later, _) = (
        channel(*transmitter(x), n0, 1) for x, n0 in zip(bits, (1e-4, 1e-3), strict=True)
    )
    n0 = torch.full((), 1e-4, device=CUDA)  # so that the warm-up stops early
    with captured(mock, lambda: receiver(y, n0)) as replay:
        decoded = receiver(y, n0)
    y.copy_(later), n0.fill_(1e-3)
    replay()
    assert torch.equal(decoded.bits.bool(), bits[1, 0] ^ bits[1, 1])
    assert_close(decoded.llr, receiver(y, n0).llr, atol=0.1, rtol=0.01)


def test_a_backward_pass_can_be_captured_too(mock):
    weights, y = twrc.IterationWeights(3), 2 * randn(3, 40, 4, dtype=torch.complex64).to(CUDA)
    receiver = twrc.RelayReceiver(twrc.Transmitter(4, 40, 80), iterations=3, weights=weights)

    def gradients():
        return torch.autograd.grad(receiver(y, 0.5).llr.sin().sum(), [*weights.parameters()])

    receiver.to(CUDA)
    with captured(mock, gradients) as replay:
        held = gradients()
    y.copy_(y.flip(1))
    replay()
    assert_close(held, gradients(), atol=0, rtol=0)
