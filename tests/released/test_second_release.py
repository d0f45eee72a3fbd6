"""What cffa0b3 added to the stored formats keeps opening: probes, grids, designs and own parts."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import second_cases as cases
import torch
from second_cases import STORED, without
from torch.testing import assert_close

import twrc_torch as twrc


@pytest.mark.parametrize("name", cases.SWEEPS)
def test_sweeps_resume(stored_run, name):
    folder, (sweep, options) = stored_run(name), cases.SWEEPS[name]
    before = twrc.Results.load(folder).points
    assert sweep(**options()).points == before
    longer = {"ebn0": 15, "max_frames": 200}
    resumed = sweep(**options() | longer, save=True)
    assert resumed.folder == folder and resumed.points[min(before)] == before[min(before)]
    assert resumed.points[15] == sweep(**options() | longer).points[15]


def test_a_probe_of_that_release_notices_an_edit(stored_run):
    folder, (sweep, options) = stored_run("own channel"), cases.SWEEPS["own channel"]
    edited = options()
    edited["channel"].chance *= 1.01
    with pytest.raises(ValueError, match="channel.chance has changed"):
        sweep(**edited, out=folder)


@pytest.mark.parametrize("name", cases.GRIDS)
def test_grids_resume(stored_run, name, capsys):
    folder, options = stored_run(name), cases.GRIDS[name]
    for sweep in STORED.glob("runs/ber-*"):  # without `out`, a grid's sweeps lie beside it
        shutil.copytree(sweep, Path("runs", sweep.name))
    folders, table = set(Path("runs").glob("**/config.json")), (folder / "results.csv").read_text()
    grid = twrc.ber_sweep(**options(), save=True, verbose=True)
    assert capsys.readouterr().out.count("resuming") == len(grid) == 2
    assert grid.folder == folder and set(Path("runs").glob("**/config.json")) == folders
    assert (folder / "results.csv").read_text() == table
    assert grid.rows() == twrc.ber_sweep(**without(options(), "out")).rows()


def test_probed_rates_and_charts_resume(stored_run):
    folder, options = stored_run("probed rate"), cases.RATES["probed rate"]
    resumed = twrc.information_rates(**options() | {"esn0": 14}, save=True)
    fresh = twrc.information_rates(**options() | {"esn0": "10,12,14"})
    assert resumed.folder == folder
    np.testing.assert_allclose(resumed.groups, fresh.groups, atol=1e-5)

    folder = stored_run("probed exit")
    before = json.loads((folder / "threshold.json").read_text())["threshold_db"]
    chart = twrc.exit_chart(**cases.CHARTS["probed exit"](), save=True)
    assert chart.folder == folder and chart.threshold_db == pytest.approx(before, abs=0.02)


def test_the_recipe_of_a_design_gives_its_matrix():
    recipe = json.loads(cases.ALIST.with_name("design.json").read_text())
    degrees = {int(degree): share for degree, share in recipe["degrees"].items()}
    code = twrc.LDPCCode.repeat_accumulate(recipe["k"], recipe["n"], degrees, recipe["seed"])
    stored = twrc.LDPCCode.from_alist(cases.ALIST)
    assert (code.parity_check_matrix != stored.parity_check_matrix).nnz == 0


@pytest.mark.slow
def test_a_design_is_made_again_in_its_folder(stored_run):
    folder = stored_run("design")
    assert twrc.design_code(**cases.DESIGN).folder == folder
    assert (folder / "code.alist").read_text() == cases.ALIST.read_text()


@pytest.mark.filterwarnings("ignore:resuming")
@pytest.mark.parametrize("name", cases.TRAININGS)
def test_training_resumes_to_the_weights_that_the_release_reached(stored_run, capsys, name):
    folder = stored_run(name)
    resumed = twrc.train(**cases.TRAININGS[name]() | {"steps": 6}, verbose=True)
    assert "resuming after step 4" in capsys.readouterr().out
    assert list(Path("runs").iterdir()) == [folder]
    expected = torch.load(STORED / "weights_after_6_steps.pt")[name]
    # A bias before a batch norm has only rounding for a gradient, which Adam scales up.
    adrift = {"net.0.bias", "net.1.running_mean"} if name == "own model" else ()
    assert_close(
        *(without(x, *adrift) for x in (resumed.state_dict(), expected)), atol=1e-4, rtol=0
    )


def test_a_model_file_loads_into_its_place_in_a_receiver():
    stored, other = (cases.modules(seed)["own somap"][0] for seed in (1, 2))
    assert other.loop.somap.keep != stored.loop.somap.keep
    loaded = twrc.load_model(STORED / "somap.safetensors", other)
    assert loaded.loop.somap.keep == stored.loop.somap.keep


def test_pickled_results_and_datasets_load(monkeypatch):
    monkeypatch.chdir(STORED)
    grid, design, report, pair, datasets, items = torch.load("results.pt", weights_only=False)
    assert grid.rows() == twrc.ber_sweep(**without(cases.GRIDS["grid"](), "out")).rows()
    assert design.code.k == 40 and design.results.rows()
    assert (report.frames, report.bit_errors) == (2, 0)
    receiver, inputs = cases.modules(seed=1)["separate turbo"]
    assert_close(pair.llr, receiver(*inputs).llr, atol=1e-3, rtol=0)
    assert_close([dataset[1] for dataset in datasets], items, atol=1e-5, rtol=0)


def test_an_observation_that_a_somap_kept_is_found_by_its_old_name():
    assert pickle.loads(b"ctwrc_torch.demodulation.observation\nObservation\n.") is twrc.Observation
