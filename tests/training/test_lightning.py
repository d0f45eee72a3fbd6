"""DataLoaders, `predict`, the learning-rate finder, checkpoints as models, and grids of runs."""

import csv
import os
import statistics
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.tuner import Tuner
from support import as_flags
from torch import nn
from torch.testing import assert_close
from torch.utils.data import ConcatDataset, DataLoader, default_collate, random_split

import twrc_torch
from twrc_torch import (
    NeuralLikelihood,
    SimulatedFrames,
    load_model,
    read_metrics,
    save_model,
    train,
)

pytestmark = [
    pytest.mark.usefixtures("in_empty_folder"),
    pytest.mark.filterwarnings("ignore:::lightning"),
]
SHORT = {"iterations": 1, "validate_frames": 2, "steps": 2}
TINY = SHORT | {"k": 40, "validate_ebn0": 14}


def trainer(**options):
    quiet = dict.fromkeys(["enable_progress_bar", "enable_model_summary", "logger"], False)
    return lightning.Trainer(accelerator="cpu", **quiet, **options)


def task_for(frames):
    receiver = twrc_torch.RelayReceiver(frames.transmitter, NeuralLikelihood(4, hidden=8))
    return twrc_torch.ReceiverTask(frames.transmitter, receiver)


def test_a_task_finds_its_rate_predicts_and_leaves_a_checkpoint_that_loads():
    frames = SimulatedFrames(16, k=40)
    task, loader, fitter = task_for(frames), DataLoader(frames, 4), trainer(max_epochs=6)
    found = Tuner(fitter).lr_find(task, loader, num_training=20, early_stop_threshold=None)
    fitter.fit(task, loader)
    assert fitter.optimizers[0].param_groups[0]["lr"] == pytest.approx(found.suggestion())
    stored = load_model(fitter.checkpoint_callback.best_model_path)
    assert_close(stored.cpu().state_dict(), task.receiver.likelihood.cpu().state_dict())
    unlabelled = [{"y": frame["y"], "n0": frame["n0"]} for frame in frames]
    (llrs,), batch = fitter.predict(task, DataLoader(unlabelled, 16)), default_collate(unlabelled)
    with torch.no_grad():
        assert_close(llrs, task.receiver(batch["y"], batch["n0"]).llr)


def test_a_checkpoint_of_any_lightning_module_loads_into_an_instance_and_runs_no_code():
    network = NeuralLikelihood(4, hidden=8)
    state = nn.ModuleDict({"other": nn.Linear(1, 1), "net": network}).state_dict()
    torch.save({"state_dict": state}, "own.ckpt")
    assert_close(
        load_model("own.ckpt", NeuralLikelihood(4, hidden=8)).first.bias, network.first.bias
    )
    torch.save({"state_dict": state, "hyper_parameters": Path()}, "code.ckpt")
    with pytest.raises(ValueError, match="could run code"):
        load_model("code.ckpt", network)


def test_validation_frames_are_not_training_frames_by_accident():
    frames, twin = SimulatedFrames(8, k=40), SimulatedFrames(4, k=40)

    def fit(*datasets):
        trainer(max_steps=1).fit(task_for(frames), *(DataLoader(x, 2) for x in datasets))

    with pytest.raises(ValueError, match="same seed"):
        fit(frames, twin)
    with pytest.raises(ValueError, match="same seed"):
        train(**SHORT, data=ConcatDataset([frames, twin]))
    with pytest.warns(UserWarning, match="repeats the draws"):
        fit(frames, SimulatedFrames(4, k=40, ebn0_range=(14, 14)))
    fit(frames, SimulatedFrames(4, k=40, seed=1))
    fit(*random_split(frames, [4, 4]))


def test_a_dataloader_gives_its_dataset_its_batch_size_and_its_collation():
    def collate(items):
        sizes.append(len(items))
        return default_collate(items)

    frames, sizes = SimulatedFrames(12, k=40), []
    loader = DataLoader(frames, 3, shuffle=True, collate_fn=collate)
    loaded, plain = train(**SHORT, data=loader, out="a"), train(**SHORT, data=frames, batch=3)
    assert_close(loaded.state_dict(), plain.state_dict(), atol=0, rtol=0)
    assert sizes.count(3) == 2
    with pytest.raises(ValueError, match="batch is the DataLoader's 3"):
        train(**SHORT, data=loader, batch=4)


class Unusual(NeuralLikelihood):
    def __init__(self, extra=None):
        super().__init__(4, hidden=8)
        self.extra = extra
        self.register_buffer("mask", torch.tensor([0, -torch.inf]))
        self.register_buffer("wide", torch.ones(2, dtype=torch.complex128) * bool(extra))

    def get_extra_state(self):
        return self.extra

    def set_extra_state(self, state):
        self.extra = state


def test_a_model_file_holds_any_state_that_loads_without_running_code():
    extra = {"version": 2, "sparse": [torch.eye(3).to_sparse()]}
    model = Unusual(extra)
    for steps in (1, 2):
        train(**TINY | {"steps": steps}, demapper=model, out="run")
    for file in ("run", save_model(model, "saved.safetensors")):
        loaded = load_model(file, Unusual())
        assert_close(loaded.state_dict(), model.state_dict())
    model.requires_grad_(False).last.bias.fill_(torch.nan)
    with pytest.raises(ValueError, match="last.bias of Unusual is NaN"):
        save_model(model, "saved.safetensors")
    with pytest.raises(ValueError, match="_extra_state must be made of tensors"):
        train(**TINY, demapper=Unusual(Path()), out="other")


@pytest.mark.parametrize("damage", [os.remove, lambda file: os.truncate(file, 100)])
def test_a_lost_model_and_lost_metrics_are_restored(damage):
    train(**TINY, out="run")
    model, last = Path("run/model.safetensors").read_bytes(), read_metrics("run")[-1]
    damage("run/model.safetensors")
    Path("run/metrics.csv").unlink()
    train(**TINY, out="run")
    assert Path("run/model.safetensors").read_bytes() == model
    (restored,) = read_metrics("run")
    assert restored | {"cross_entropy/training_loss": last["cross_entropy/training_loss"]} == last


def test_a_run_goes_on_with_another_back_end():
    train(**TINY, backend="torch", out="run")
    train(**TINY | {"steps": 3}, out="run")
    assert [row["step"] for row in read_metrics("run")] == [0, 2, 3]


def test_a_grid_gives_the_spread_of_its_seeds(twrc):
    words = "--vary hidden=4,8 --vary seed=0,1 --out grid"
    status, out, _ = twrc("train", *as_flags(TINY), words)
    with Path("grid/comparison.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert status == 0 and [(x["hidden"], x["seeds"]) for x in rows] == [("4", "2"), ("8", "2")]
    losses = [read_metrics(f"grid/runs/hidden-8-seed-{x}")[-1]["val/loss"] for x in (0, 1)]
    assert float(rows[1]["val/loss std"]) == pytest.approx(statistics.stdev(losses))
    assert f"{statistics.mean(losses):.3f} ±" in out and Path("grid/comparison.png").exists()
    assert "hidden must be" in twrc("train --vary hidden=4,0")[2] and not Path("runs").exists()


def test_each_run_of_a_grid_has_its_own_folder():
    options = {name: x for name, x in TINY.items() if name != "steps"}
    grid = train(**options, vary={"steps": [2, 1], "mix": ["channel=clarke doppler=0.02"]})
    assert [row["steps done"] for row in grid.rows()] == ["2", "1"]


@pytest.mark.drawn
def test_objects_in_a_grid_have_names_start_alike_and_print_without_type_3_fonts():
    network = NeuralLikelihood(4, hidden=8)
    grid = train(**TINY, vary={"demapper": {"mine": network, "again": network}}, out="grid")
    mine, again = (load_model(grid.runs[name,]) for name in ("mine", "again"))
    assert_close(mine.state_dict(), again.state_dict())
    assert mine.last.bias.any() and not network.last.bias.any()
    named = {"demapper": {"mine": mine, "paper": None}}
    sweeps = twrc_torch.ber_sweep(k=40, ebn0=10, max_frames=64, vary=named)
    assert list(sweeps.sweeps) == [("mine",), ("paper",)]
    for figure in (grid.plot(), sweeps.plot()):
        figure.savefig("figure.pdf")
        assert b"/Type3" not in (pdf := Path("figure.pdf").read_bytes()) and b"/FontFile2" in pdf
