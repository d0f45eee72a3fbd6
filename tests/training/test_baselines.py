"""A user's baselines in training, and the final measurement of a grid."""

import json
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import twrc_torch
from twrc_torch import RelayReceiver, Transmitter, ber_sweep, read_metrics, train
from twrc_torch.link.description import describe
from twrc_torch.storage.run_folder import NEEDED
from twrc_torch.training.validation import final_ebn0

SMALL = {"k": 40, "iterations": 2, "hidden": 8, "steps": 2, "validate_frames": 32}
SMALL |= {"validate_ebn0": 15}
FLAGS = "train --k 40 --iterations 2 --hidden 8 --steps 2 --validate-frames 32 --validate-ebn0 15"
MINE = """
import torch
import twrc_torch as twrc

class Likelihood(torch.nn.Module):
    def __init__(self, order):
        super().__init__()
    def forward(self, y, n0, gains):
        return function(y, n0, gains)

def function(y, n0, gains):
    return twrc.functional.log_likelihood(y, n0)

def receiver():
    return twrc.RelayReceiver(twrc.Transmitter(4, 40, 67), iterations=2)
"""


def last_of(run, receiver):
    row = read_metrics(run, receiver)[-1]
    return row[NEEDED], row["log10_ber/15dB"]


def test_likelihoods_and_receivers_are_validated_on_the_same_frames(in_empty_folder, capsys):
    stock = RelayReceiver(Transmitter(4, 40, 67), iterations=2)
    same = {
        "=a $likelihood_": lambda y, n0, gains: twrc_torch.functional.log_likelihood(y, n0),
        "../a receiver": stock,
        "a function": lambda y, n0, gains: stock(y, n0).llr,
    }
    informed = RelayReceiver(Transmitter(4, 40, 67), "full", iterations=2)
    train(**SMALL, baselines=same | {"informed": informed}, out="run", verbose=True)
    printed = capsys.readouterr().out
    for name in same:
        assert last_of("run", name) == pytest.approx(last_of("run", "analytic"), abs=0.02)
        assert name in printed and f"advantage/dB_ahead_of_{name}" in read_metrics("run")[-1]
    assert last_of("run", "informed")[0] < last_of("run", "analytic")[0] - 2
    logs = list(Path("run/tensorboard").iterdir())
    assert len(logs) == 6
    assert all(
        NEEDED in EventAccumulator(str(x)).Reload().Tags()["scalars"]
        for x in logs
        if x.name != "learned"
    )


def test_the_command_takes_models_classes_and_functions_also_for_a_finished_run(twrc):
    Path("mine.py").write_text(MINE)
    assert twrc(FLAGS, "--out run")[0] == 0
    names = ["Likelihood", "function", "receiver"]
    given = " ".join(f"--baselines {x}=mine.py:{x}" for x in names)
    assert twrc(FLAGS, given, "--baselines shipped=rayleigh-m4 --out run")[0] == 0
    for name in names:
        assert last_of("run", name) == pytest.approx(last_of("run", "analytic"), abs=0.02)
    assert read_metrics("run", "shipped")[-1]["step"] == 2
    parts = json.loads(Path("run/config.json").read_text())["parts"]
    assert parts["baselines"]["function"] == "mine.py:function"
    assert twrc("train run/config.json --out again")[0] == 0
    assert last_of("again", "learned") == last_of("run", "learned")


def test_a_recipe_cannot_name_code(twrc):
    Path("mine.py").write_text("open('ran', 'w')")
    Path("recipe.yaml").write_text("baselines: a=mine.py:x")
    status, _, error = twrc("train recipe.yaml")
    assert status == 2 and "may not name code" in error and not Path("ran").exists()


@pytest.mark.parametrize(
    ("baselines", "message"),
    [
        ({"learned": "oracle"}, "baselines must be"),
        ({"a/b": "oracle", "A:b": "oracle"}, "baselines must be"),
        ({"Analytic": "oracle"}, "baselines must be"),
        ({"a": twrc_torch.NeuralLikelihood}, "baselines must be"),
        ("oracle", "baselines must be"),
        ({"a": 3}, "baselines must be"),
        ({"a": "no-such-model"}, "the baseline a does not fit"),
        ({"a": lambda y, n0, gains: torch.zeros(3)}, "as a likelihood, .*; as a receiver, "),
        ({"a": RelayReceiver(Transmitter(4, 50, 80))}, "the baseline a does not fit"),
    ],
)
def test_a_bad_baseline_is_refused_before_the_run_begins(in_empty_folder, baselines, message):
    with pytest.raises(ValueError, match=message):
        train(**SMALL, baselines=baselines, out="run")
    assert not Path("run").exists()


def test_seeds_that_give_the_same_model_have_no_spread(in_empty_folder):
    options = {**SMALL, "correction": True, "learning_rate": 1e-12}  # it stays the analytic one
    grid = train(**options, vary={"seed": [0, 1, 2]}, out="grid")
    validated = [read_metrics(run)[-1][NEEDED] for run in grid.runs.values()]
    (row,) = grid.rows()
    assert max(validated) - min(validated) > 0.1 and row[f"{NEEDED} std"] < 0.005
    assert f"{row[f'{NEEDED} mean']:.3f} ± {row[f'{NEEDED} margin']:.3f}" in str(grid)


def test_the_final_measurement_agrees_with_a_sweep_and_its_interval_narrows():
    options = {"k": 100, "iterations": 4}
    sweep = ber_sweep(**options, ebn0="13:18:0.25", min_frame_errors=1000, min_ber=1e-3)
    with describe(options)[0].link() as link:
        few, many = (final_ebn0(link, frames, 14) for frames in (500, 8000))
    for final in (few, many):  # within three standard deviations
        assert final.value == pytest.approx(sweep.ebn0_for(fer=0.1).value, abs=1.5 * final.margin)
    assert 2.5 < few.margin / many.margin < 6


@pytest.mark.parametrize("csi", ["none", "amplitude"])
def test_a_baseline_gets_only_the_gains_that_the_run_allows(in_empty_folder, csi):
    seen, stock = [], RelayReceiver(Transmitter(4, 40, 67), iterations=2)

    def likelihood(y, n0, gains):
        seen.append(gains)
        return twrc_torch.functional.log_likelihood(y, n0)

    def receiver(y, n0, gains):
        seen.append(gains)
        return stock(y, n0).llr

    train(**SMALL, csi=csi, baselines={"a": likelihood, "b": receiver}, out="run")
    assert {x is not None and x.dtype for x in seen} == {csi != "none" and torch.float32}


def test_a_baseline_that_has_changed_is_measured_again(in_empty_folder):
    for csi in ("none", "full"):
        mine = RelayReceiver(Transmitter(4, 40, 67), csi, iterations=2)
        train(**SMALL, baselines={"mine": mine}, out="run")
    assert last_of("run", "mine")[0] < last_of("run", "analytic")[0] - 2


def test_a_final_measurement_is_dropped_once_the_run_trains_on(in_empty_folder):
    options = {**SMALL, "correction": True}
    grid = train(**options, vary={"seed": [0]}, out="grid")
    train(**options | {"steps": 3}, out=grid.runs[0,])
    assert grid.rows()[0][f"{NEEDED} mean"] == read_metrics(grid.runs[0,])[-1][NEEDED]
