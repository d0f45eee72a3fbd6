"""What a run or a file stores of its link is what was used, and gives it again."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import twrc_torch as twrc
from twrc_torch import drawing
from twrc_torch.cli.main import main
from twrc_torch.experiments.results import curve_rows
from twrc_torch.storage import matlab_files

pytestmark = pytest.mark.usefixtures("in_empty_folder")
TINY = {"k": 40, "iterations": 1, "steps": 1, "validate_frames": 2, "validate_ebn0": 12}
TINY["logger"] = False
POINT = {"k": 40, "iterations": 1, "ebn0": 12, "max_frames": 4}


@pytest.mark.parametrize("file", ["a.mat", "a.npz"])
@pytest.mark.parametrize("shape", [(8, 1), (8, 2), (2, 2), (2, 4)])
def test_points_come_back_from_a_generated_file_with_no_doubt(shape, file):
    generator = torch.Generator().manual_seed(0)
    sent = twrc.Constellation(torch.randn(2, *shape, dtype=torch.cfloat, generator=generator))
    twrc.generate_file(constellation=sent, k=40, frames=1, out=file)
    with warnings.catch_warnings(action="error"):
        torch.testing.assert_close(twrc.Constellation.named(file).points.cpu(), sent.points.cpu())


def test_a_crash_of_the_mat_reader_is_one_error_and_the_next_file_reads():
    file = twrc.generate_file(k=40, frames=2, out="a.mat")
    twrc.FileFrames(file)
    matlab_files._reader._child.kill()
    with pytest.raises(ValueError, match="a.mat is truncated or damaged .its reader crashes"):
        twrc.FileFrames(file)
    assert len(twrc.FileFrames(file)) == 2


@pytest.mark.parametrize(
    ("code", "n"),
    [
        ({"code": "ira", "n": 120, "puncture": "40:79"}, 80),
        ({"puncture_mask": "110" * 44}, 88),
        ({"uncoded": True}, 67),
    ],
)
def test_trained_points_suggest_the_rate_that_was_sent(code, n):
    points = twrc.train(learn="constellation", **code, out="points", **TINY)
    for given in ("points", points):
        assert twrc.ber_sweep(constellation=given, **POINT).config["n"] == n


@pytest.mark.parametrize(
    ("option", "name", "size"),
    [("constellation", "rayleigh-8x4", {"n": 120}), ("demapper", "burst-m4", {"hidden": 2})],
)
def test_a_folder_with_the_name_of_a_shipped_model_is_pointed_out(option, name, size):
    twrc.train(name, out=name, **size, **TINY)
    with pytest.warns(UserWarning, match=f"{name} is taken to be the shipped model"):
        assert twrc.ber_sweep(**{option: name}, **POINT).config[option] == name
    own = twrc.ber_sweep(**{option: f"./{name}"}, **POINT).config[option]
    assert own == str(Path(name).resolve())


NETWORK = """
import torch
class Net(torch.nn.Module):
    def __init__(self, order, hidden=16):
        super().__init__()
        self.first, self.last = torch.nn.Linear(order, hidden), torch.nn.Linear(hidden, order**2)
    def forward(self, y, n0, gains):
        return self.last(self.first(y.abs())).unflatten(-1, (y.shape[-1],) * 2)
"""


def test_a_class_gets_the_sizes_of_its_training_and_is_not_left_untrained_in_silence():
    Path("net.py").write_text(NETWORK)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(initial weights|no effect)")
        model = twrc.train(module="net.py:Net", hidden=5, out="net", **TINY)
        assert twrc.ber_sweep(module="net.py:Net", demapper="net", **POINT).points
    assert model.first.out_features == 5
    with pytest.warns(UserWarning, match="Net has only its initial weights"):
        twrc.ber_sweep(module="net.py:Net", **POINT)


@pytest.mark.parametrize("csi", ["amplitude", "amplitude-approx"])
def test_a_likelihood_that_throws_known_phases_away_says_so(csi):
    with pytest.warns(UserWarning, match="on channel awgn, csi none knows them"):
        twrc.ber_sweep(channel="awgn", csi=csi, **POINT)


def test_a_resumed_run_reports_what_the_whole_one_does():
    run = {"learn": "constellation", "constellation": "chirp", "csi": "full", "n": 100}
    run |= {"max_log": True, "energy": (1, 4), "accumulate": 2, "validate_every": 2}
    run = TINY | run | {"iterations": 3, "validate_frames": 4}
    for steps, out in ((4, "whole"), (2, "resumed"), (4, "resumed")):
        twrc.train(**run | {"steps": steps}, out=out)
    assert twrc.read_metrics("resumed")[-1] == twrc.read_metrics("whole")[-1]


@pytest.mark.parametrize("file", ["a.npz", "a.mat"])
def test_an_axis_of_one_may_be_left_out(file):
    link = {"constellation": "psk", "terminals": 1}
    made = np.load(twrc.generate_file(k=100, ebn0=30, frames=6, out="made.npz", **link))
    arrays = {x: made[x].squeeze() for x in ("y", "gains", "xor_bits")}
    if file == "a.npz":
        np.savez(file, k=100, **arrays)
    else:
        scipy.io.savemat(file, {"k": 100} | {name: x.T for name, x in arrays.items()})
    assert twrc.decode_file(file, csi="full", **link).frame_errors == 0


@pytest.mark.parametrize("inside", ["", "results.csv"])
@pytest.mark.parametrize("place", [{"out": "grid"}, {"save": True}])
def test_a_grid_is_plotted_with_a_curve_for_each_sweep(place, inside, monkeypatch):
    grid, drawn = twrc.ber_sweep(vary={"order": [2, 4]}, **place, **POINT), {}
    monkeypatch.setattr(
        drawing, "draw_errors", lambda _, x, *a, label, **k: drawn.update({label: x})
    )
    assert main(["plot", str(grid.folder / inside), "--out", "a.png"]) == 0
    assert drawn == {f"order {m}": curve_rows(grid[m]) for m in (2, 4)}


def test_a_carrier_offset_turns_a_blocks_gain_and_the_blind_receiver_follows():
    impairments = twrc.Impairments(frequency_offset=(0.1, -0.05))
    channel = twrc.TwoSourceChannel(4, "block", block_length=8, impairments=impairments)
    tones = torch.zeros(1, 8, dtype=torch.long)
    gains = channel(tones, tones, 0.1, 0)[1][0].cpu()
    turns = torch.exp(2j * torch.pi * torch.tensor([0.1, -0.05], device="cpu"))
    torch.testing.assert_close(gains[1:] / gains[:-1], turns.expand(7, 2))
    assert twrc.BlindLikelihood(channel).memory.correlation == pytest.approx(turns.tolist())


@pytest.mark.parametrize("offsets", [{"frequency_offset": (0.1, 0)}, {"offset_spread": 0.1}])
def test_a_released_folder_without_that_turn_loads_but_is_not_extended(offsets):
    link = {"channel": "block", "block_length": 8, **offsets, **POINT}
    first = twrc.ber_sweep(**link, save=True)
    config = json.loads((file := first.folder / "config.json").read_text())
    del config["identity"]["turns_in_blocks"]
    file.write_text(json.dumps(config))
    old = first.folder.rename(first.folder.with_name(first.folder.name[:-8] + "0" * 8))
    assert twrc.Results.load(old).points == first.points
    with pytest.raises(ValueError, match="left out the turn that a carrier offset gives"):
        twrc.ber_sweep(**link, out=old)
    assert twrc.ber_sweep(**link, save=True).folder != old
