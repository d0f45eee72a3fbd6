"""What happens to real jobs: NaN, signals, a full disk and a Slurm allocation."""

import errno
import itertools
import os
import signal
from pathlib import Path

import pytest
import torch
from support import as_flags
from tensorboard.summary.writer.record_writer import RecordWriter

import twrc_torch
from twrc_torch.link.chain import Link
from twrc_torch.storage.model_files import read_description
from twrc_torch.training.fitting import Epoch

TINY = {"k": 40, "iterations": 1, "validate_ebn0": 14, "validate_frames": 4}
SCHEDULE = {"steps": 9, "validate_every": 3, "out": "run"}
TRAIN = ["train", *as_flags(TINY | SCHEDULE)]


@pytest.fixture(autouse=True)
def ctrl_c_interrupts():
    """A shell's background job starts with it ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def at_call(monkeypatch, owner, name, number, action):
    calls, original = itertools.count(1), getattr(owner, name)

    def replacement(*arguments):
        if next(calls) == number:
            action()
        return original(*arguments)

    monkeypatch.setattr(owner, name, replacement)


def steps_saved():
    return read_description("run")["trained_for"]["steps"]


def test_nan_reaches_neither_the_weights_nor_the_model_file(in_empty_folder):
    module, step = twrc_torch.NeuralLikelihood(4, hidden=8), itertools.count(1)
    module.last.bias.register_hook(lambda g: g * torch.nan if next(step) == 6 else g)
    with pytest.raises(ValueError, match="gradient is nan at step 6; .* model, run/model"):
        twrc_torch.train(**TINY, **SCHEDULE, demapper=module)
    assert steps_saved() == 3 and all(p.isfinite().all() for p in module.parameters())


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_gives_its_status_and_the_run_resumes(twrc, monkeypatch, number, status):
    handlers = [signal.getsignal(x) for x in (signal.SIGINT, signal.SIGTERM)]
    at_call(monkeypatch, Epoch, "__getitem__", 5, lambda: signal.raise_signal(number))
    stopped, _, err = twrc(*TRAIN)
    assert (stopped, steps_saved()) == (status, 3) and err.count("\n") == 1 and "again" in err
    assert handlers == [signal.getsignal(x) for x in (signal.SIGINT, signal.SIGTERM)]
    assert "resuming after step 3" in twrc(*TRAIN)[1] and steps_saved() == 9


@pytest.mark.parametrize("fewer", ["--steps 2", "--steps 2 --validate-every 1", "--steps 8"])
def test_a_run_that_is_past_its_steps_is_finished(twrc, in_empty_folder, fewer):
    twrc(*TRAIN)
    model = Path("run/model.safetensors").read_bytes()
    status, out, _ = twrc(*TRAIN, *fewer.split())
    assert status == 0 and "resuming after step 9" in out and steps_saved() == 9
    assert Path("run/model.safetensors").read_bytes() == model


def test_sigterm_in_a_script_does_not_exit_with_zero(in_empty_folder, monkeypatch):
    at_call(monkeypatch, Epoch, "__getitem__", 5, lambda: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit) as stop:
        twrc_torch.train(**TINY, **SCHEDULE)
    assert stop.value.code == 143


def test_sigterm_leaves_a_sweep_the_files_of_ctrl_c(twrc, monkeypatch):
    files = []
    for number in (signal.SIGINT, signal.SIGTERM):
        at_call(monkeypatch, Link, "bit_errors", 2, lambda n=number: signal.raise_signal(n))
        assert twrc(f"ber --k 40 --ebn0 1,2,3 --threads 1 --out {number}")[0] == 128 + number
        files.append({path.name for path in Path(str(number)).iterdir()})
    assert files[0] == files[1] >= {"counts.json", "results.csv", "ber.png"}


def test_a_full_disk_keeps_the_last_model(twrc, monkeypatch):
    sync = os.fsync

    def until_a_checkpoint_exists(descriptor):
        if Path("run/checkpoint.ckpt").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", until_a_checkpoint_exists)
    status, _, err = twrc(*TRAIN)
    assert status == 2 and "make room" in err and steps_saved() == 3
    monkeypatch.setattr(os, "fsync", sync)
    assert twrc(*TRAIN)[0] == 0 and steps_saved() == 9


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_full_disk_under_the_log_is_one_line(twrc, monkeypatch):
    def fail():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    at_call(monkeypatch, RecordWriter, "write", 30, fail)
    status, _, err = twrc(*TRAIN)
    assert status == 2 and err.count("\n") == 1 and "make room" in err
    assert twrc(*TRAIN)[0] == 0 and steps_saved() == 9


def test_one_process_inside_a_slurm_allocation(twrc, monkeypatch):
    for name, value in {"NTASKS": "4", "JOB_NAME": "job", "PROCID": "2", "LOCALID": "2"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert twrc(*TRAIN)[0] == 0 and steps_saved() == 9
