"""Commands, training and CUDA graphs on a mock CUDA device."""

import csv
import functools
import json
import re
from pathlib import Path

import lightning
import pytest
import torch
from mock_cuda import CUDA, mock_cuda
from support import ROOT, randn

import twrc_torch
from twrc_torch.cli import main
from twrc_torch.experiments.paper import measurements
from twrc_torch.kernels import likelihood_ops
from twrc_torch.kernels.gpu import guard, launcher
from twrc_torch.link.torch_state import borrowed

pytestmark = pytest.mark.cpu

SHORT = "--k 40 --iterations 2"
BER = f"ber {SHORT} --ebn0 9 --max-frames 8"
TRAIN = f"train {SHORT} --steps 2 --batch 3 --validate-frames 2"
SIGNED = "--k 40 --channel clarke --doppler 0.02 --signature --ebn0 8 --frames 5"
SESSIONS = [
    [f"{BER} --out a", "plot a --out a.png", f"{BER} --backend torch"],
    [f"{BER} --code ira --n 80 --min-sum", f"{BER} --constellation rayleigh-8x4"],
    [f"{BER} --channel clarke --doppler 0.02 --vary demapper=analytic,doppler-m4"],
    [f"{BER} --link {ROOT}/examples/own_channel.py:link --csi amplitude"],
    ["rate --esn0 5 --symbols 500", "exit --k 40 --ebn0 14 --frames 4"],
    [f"exchange {SHORT} --ebn0 14 --max-frames 8", "design --k 64 --n 128 --frames 16"],
    [f"{TRAIN} --hidden 4 --out t", f"{TRAIN} --hidden 4 --out t --steps 3", f"{BER} --demapper t"],
    ["generate --k 40 --frames 20 --ebn0 14 --out x.npz", "decode x.npz", f"{TRAIN} --data x.npz"],
    [f"generate {SIGNED} --out s.sigmf-meta", "decode s.sigmf-meta --csi blind --decoder joint"],
]


@pytest.fixture
def cuda(monkeypatch, in_empty_folder):
    """Its kernels are taken as checked; test_guard.py checks them on it."""
    monkeypatch.setattr(guard, "_try", lambda *_: None)
    with mock_cuda() as device:
        yield device


def test_it_refuses_mixed_devices_and_counts_waits(cuda):
    x = torch.ones(3, device="cuda")
    assert (x * torch.tensor(2.0)).sum().device == CUDA and not cuda.waits
    for mistake in (
        lambda: x + torch.ones(3),
        lambda: torch.rand(3, device=CUDA, generator=torch.Generator()),
        x.numpy,
    ):
        with pytest.raises((RuntimeError, TypeError, ValueError), match="device|generator"):
            mistake()
    cuda.waits.clear()
    x.cpu(), x.tolist(), float(x[0]), x[x > 0], torch.tensor([1.0], device=CUDA)
    assert cuda.waits.total() == 5


def test_the_tests_below_leave_no_command_out():
    tried = {line.split()[0] for session in SESSIONS for line in session} | {"doctor", "paper"}
    assert tried == set(main.COMMANDS)


@pytest.mark.parametrize("session", SESSIONS, ids=lambda lines: lines[0].split()[0])
def test_commands(cuda, twrc, session):
    for line in session:
        cuda.launches.clear()
        status, out, error = twrc(line)
        assert status == 0, error
        assert cuda.launches or "--backend torch" in line or line.startswith("plot")


def test_doctor_takes_the_gpus_kernels_first(cuda, twrc, quick_doctor):
    status, out, _ = twrc("doctor")
    checked = re.findall("(?m)^(.*): ok", out)
    assert status == 0 and "GPUs: mock" in out
    assert checked[:3] == ["gpu", "auto", "cpu"] and checked[-2:] == ["torch on cuda:0", "torch"]


@pytest.mark.parametrize("is_whole", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_paper(cuda, twrc, monkeypatch, is_whole):
    def first_for_all(*arguments, sweep=measurements._sweep):
        if not results:  # with enough iterations for any claim
            results.append(sweep(measurements.MANY_ITERATIONS, *arguments[1:]))
        return results[0]

    results = []
    if not is_whole:
        monkeypatch.setattr(measurements, "_sweep", first_for_all)
    monkeypatch.setattr(measurements, "QUICK", measurements.Effort(500, 1, 1, 0.1))
    status, out, error = twrc("paper --quick")
    assert status == 0 and "cuda:0" in out, error


def run_tutorial():
    cells = json.loads((ROOT / "examples/tutorial.ipynb").read_text())["cells"]
    names = {}
    for cell in (x for x in cells if x["cell_type"] == "code"):
        exec("".join(cell["source"]), names)
    assert "cuda:0" in names["results"]["learned"].path and Path("gfsk.tex").exists()


def test_the_tutorial_cut_short(cuda, monkeypatch):
    def with_options(function, **options):
        return lambda **given: function(**given | options)

    sweep = with_options(twrc_torch.ber_sweep, ebn0=9, max_frames=4, k=40, iterations=2)
    train = with_options(twrc_torch.train, steps=1, batch=2, validate_frames=2, iterations=2)
    monkeypatch.setattr(twrc_torch, "ber_sweep", sweep)
    monkeypatch.setattr(twrc_torch, "train", train)
    run_tutorial()


@pytest.mark.slow
def test_the_whole_tutorial(cuda):
    run_tutorial()


def test_borrowed_tensors_come_home_in_any_shape(cuda):
    module = torch.nn.BatchNorm1d(2)
    view = module.running_var[:1]
    with borrowed(module):
        module.to(CUDA)
        module.running_var += 1
        module.running_mean = torch.ones(3, 2, device=CUDA)
        module.register_buffer("new", torch.ones(1, device=CUDA))
    assert not any(x.is_cuda for x in module.state_dict().values())
    assert module.running_mean.shape == (3, 2) and view.item() == 2


class Waits(lightning.Callback):
    """Those from the start of the second batch to the start of the last."""

    def __init__(self, cuda):
        self.cuda, self.seen = cuda, []

    def on_train_batch_start(self, *_):
        self.seen.append(self.cuda.waits.copy())

    def between_steps(self):
        return self.seen[-1] - self.seen[1]


SMALL = {"k": 40, "iterations": 2, "batch": 3, "validate_frames": 2, "validate_ebn0": 9}


@pytest.mark.parametrize(
    "options",
    [
        {"hidden": 4, "offset_spread": 0.1, "burst_probability": 0.1, "loss": "end-to-end"},
        {"learn": "weights", "accumulate": 2},
        {"learn": "weights", "code": "ira", "n": 80, "min_sum": True},
        {"learn": "weights", "decoder": "separate", "csi": "amplitude", "channel": "block"},
        {"learn": "weights", "csi": "amplitude", "link": f"{ROOT}/examples/own_channel.py:link"},
        {"learn": "constellation", "dimensions": 2},
        {"demapper": "doppler-m4", "channel": "clarke", "doppler": 0.02},
        {"hidden": 4, "data": "x.npz", "validate_ebn0": None, "batch": 70},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_training_step_never_waits(cuda, twrc, options, monkeypatch):
    monkeypatch.setattr(launcher, "FRAMES_OF_A_CORE", 0)  # or the tracker would run on the CPU
    twrc("generate --k 40 --frames 20 --ebn0 14 --out x.npz")
    options = {name: x for name, x in (SMALL | options).items() if x is not None}
    twrc_torch.train(**options, steps=4, callbacks=(waits := Waits(cuda)))
    assert len(waits.seen) >= 4 and not waits.between_steps()


def test_it_logs_and_learns_what_the_cpu_does(cuda):
    def trained(device):
        logger = lightning.pytorch.loggers.CSVLogger(device, version=0)
        where = {"device": device, "logger": logger, "out": f"on-{device}"}
        weights = twrc_torch.train(**SMALL, learn="weights", steps=3, **where)
        with Path(logger.log_dir, "metrics.csv").open() as file:
            rows = [x for x in csv.DictReader(file) if x["train/loss"]]
        assert len(rows) == 3
        return weights.table(), [(int(x["step"]), float(x["train/loss"])) for x in rows]

    torch.testing.assert_close(trained("cuda"), trained("cpu"))


def test_a_gradient_that_is_not_finite_is_found_before_anything_is_saved(cuda):
    class Spoiler(lightning.Callback):
        def on_after_backward(self, trainer, task):
            if trainer.global_step == 2:
                next(task.receiver.parameters()).grad[0] = torch.nan

    with pytest.raises(ValueError, match="gradient is nan at step 3"):
        twrc_torch.train(**SMALL, learn="weights", steps=5, callbacks=Spoiler(), out="run")
    assert not Path("run/model.safetensors").exists()


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [("bits", -1, "bits must be 0 or 1"), ("y", torch.inf, "y contains"), ("n0", -1, "n0 must be")],
)
def test_a_later_batch_is_checked_too(cuda, name, value, message):
    data = twrc_torch.SimulatedFrames(3, k=40)
    batches = [torch.utils.data.default_collate([frame]) for frame in data]
    for batch in batches:
        batch.pop("tones", None)
    batches[1][name] = batches[1][name] * 0.0 + value
    receiver = twrc_torch.RelayReceiver(data.transmitter, twrc_torch.NeuralLikelihood(4, hidden=4))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cuda", max_epochs=1, limit_val_batches=0, **quiet)
    with pytest.raises(ValueError, match=f"{message}.* near step 2"):
        trainer.fit(twrc_torch.ReceiverTask(data.transmitter, receiver), iter(batches))


def frames(seed):
    draw = functools.partial(torch.randn, generator=torch.Generator().manual_seed(seed))
    return (2 * draw(3, 40, 4, dtype=torch.complex64)).to(CUDA)


def tracked(frames, backend="auto"):
    blind = twrc_torch.BlindLikelihood(twrc_torch.TwoSourceChannel(2, "block"), backend=backend)
    return blind.to(CUDA)(randn(frames, 4, 2, dtype=torch.complex64).to(CUDA), 0.5)


def test_the_tracker_takes_the_gpu_only_for_a_large_batch_or_by_name(cuda):
    def launches(run):
        run()
        cuda.launches.clear()
        run()
        return cuda.launches["track_gains"]

    many = launcher.FRAMES_OF_A_CORE * torch.get_num_threads()
    assert [launches(lambda x=x: tracked(x)) for x in (1, many - 1, many)] == [0, 0, 1]
    assert launches(lambda: tracked(1, "gpu")) == 1 and tracked(5).equal(tracked(5, "gpu"))
    sweep = {"k": 40, "channel": "block", "csi": "blind", "ebn0": 12, "max_frames": 8}
    assert not launches(lambda: twrc_torch.ber_sweep(**sweep))
    cuda.processor.has_watchdog = True
    assert not launches(lambda: tracked(many))
    assert launches(lambda: tracked(2 * launcher.BLOCK * cuda.multiprocessors + 1, "gpu")) == 3


def test_gradients_are_added_in_a_fixed_order(cuda):
    points = twrc_torch.Constellation(randn(4, 2, dtype=torch.complex64), trainable=True).to(CUDA)
    points(torch.zeros(9, dtype=torch.long, device=CUDA))[0].real.sum().backward()
    assert points.table.grad.any() and not cuda.unordered
    offsets = twrc_torch.Impairments(torch.nn.Parameter(torch.zeros(2)))
    channel = twrc_torch.TwoSourceChannel(4, impairments=offsets).to(CUDA)
    twrc_torch.train(**SMALL, channel=channel, steps=1)
    assert not cuda.unordered
    tones = torch.zeros(1, 9, dtype=torch.long, device=CUDA)
    channel(tones, tones, 0.1, 0)[0].abs().sum().backward()
    assert cuda.unordered  # outside `train`, that is for the user to ask of torch


def test_a_compiled_likelihood_reads_n0_on_the_device(cuda, monkeypatch):
    y, energy = frames(0), torch.ones(2, device=CUDA)
    expected = likelihood_ops.rayleigh(y, energy, 0.8, False, "gpu")
    traced = likelihood_ops.RAYLEIGH[False, True].forward
    n0 = torch.full((), 0.5, dtype=torch.float64, device=CUDA)
    with cuda.captured() as replay:
        captured = traced(y, energy, n0, "gpu")
        monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
        likelihood_ops.rayleigh(y, energy, 0.5, False, "gpu")  # which must make no host tensor
    n0.fill_(0.8)
    replay()
    assert torch.equal(captured, expected)


def test_a_capture_with_no_call_before_it_says_so(cuda):
    receiver, y = twrc_torch.RelayReceiver(twrc_torch.Transmitter(4, 40, 80)).cuda(), frames(0)
    with cuda.captured(), pytest.raises(RuntimeError, match="once before the capture"):
        receiver(y, 0.5)
