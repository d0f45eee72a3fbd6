"""What cffa0b3 and 1e52b41 added to the stored formats keeps opening, and their runs resume."""

import json
import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import second_cases as cases
import third_cases
import torch
from second_cases import STORED, without
from torch.testing import assert_close

import twrc_torch as twrc

WRONG = "blocks with an offset"  # its gains did not turn with the carriers


def each_of(kind):
    both = [(x, name) for x in (cases, third_cases) for name in getattr(x, kind) if name != WRONG]
    return pytest.mark.parametrize(("release", "name"), both, ids=[name for _, name in both])


@each_of("SWEEPS")
def test_sweeps_resume(stored_run, release, name):
    folder, (sweep, options) = stored_run(name), release.SWEEPS[name]
    before = twrc.Results.load(folder).points
    assert sweep(**options()).points == before
    longer = {"ebn0": 15, "max_frames": 200}
    resumed = sweep(**options() | longer, save=True)
    assert resumed.folder == folder and resumed.points[min(before)] == before[min(before)]
    assert resumed.points[15] == sweep(**options() | longer).points[15]


def test_a_run_whose_result_was_wrong_loads_but_is_not_extended(stored_run):
    folder, (sweep, options) = stored_run(WRONG), third_cases.SWEEPS[WRONG]
    before = twrc.Results.load(folder).points
    with pytest.raises(ValueError, match="left out the turn that a carrier offset gives the gain"):
        sweep(**options(), out=folder)
    corrected = sweep(**options(), save=True)
    assert corrected.folder != folder
    assert corrected.points != before == twrc.Results.load(folder).points


def test_a_probe_of_that_release_notices_an_edit(stored_run):
    folder, (sweep, options) = stored_run("own channel"), cases.SWEEPS["own channel"]
    edited = options()
    edited["channel"].chance *= 1.01
    with pytest.raises(ValueError, match="channel.chance has changed"):
        sweep(**edited, out=folder)


def test_so_it_does_a_new_number_that_no_frame_shows(stored_run, monkeypatch):
    folder, (sweep, options) = stored_run("own channel"), cases.SWEEPS["own channel"]
    kind = type(options()["channel"])
    forward = kind.forward

    def edited(self, first, second, n0, generator):
        y, gains = forward(self, first, second, n0, generator)
        return y * (y.abs() < 1e9), gains

    monkeypatch.setattr(kind, "forward", edited)
    with pytest.raises(ValueError, match="its code uses the number 1e"):
        sweep(**options(), out=folder)


@pytest.mark.parametrize(
    "place",
    """coding.bcjr.bcjr coding.turbo.turbo_decode coding.encoder.turbo_encode
    coding.interleaver.umts_interleaver coding.rate_matching.rate_matching_positions
    demodulation.somap.somap demodulation.somap.pair_somap demodulation.likelihoods.log_likelihood
    modulation.fsk.bits_to_tones modulation.transmitter.bit_interleaver experiments.train.train
    training.saving.save_model reporting.metrics.read_metrics learning.model_file.load_model
    experiments.ber.ber_sweep signals.decode.decode_file""".split(),  # noqa: SIM905
)
def test_a_pickled_public_function_is_found(place):
    module, _, name = f"twrc_torch.{place}".rpartition(".")
    public = getattr(twrc.functional, name, None) or getattr(twrc, name)
    assert pickle.loads(f"c{module}\n{name}\n.".encode()) is public


def test_a_pickled_channel_whose_frames_were_wrong_says_so():
    offset = twrc.Impairments(frequency_offset=(0.1, 0))
    channel = twrc.TwoSourceChannel(4, "block", block_length=8, impairments=offset)
    with warnings.catch_warnings(action="error"):
        pickle.loads(pickle.dumps(channel))
    del channel._turns_in_blocks
    with pytest.warns(UserWarning, match="build again any BlindLikelihood"):
        pickle.loads(pickle.dumps(channel))


@each_of("GRIDS")
def test_grids_resume(stored_run, release, name, capsys):
    folder, options = stored_run(name), release.GRIDS[name]
    for sweep in release.STORED.glob("runs/ber-*"):  # without `out`, a grid's sweeps lie beside it
        shutil.copytree(sweep, Path("runs", sweep.name))
    folders, table = set(Path("runs").glob("**/config.json")), (folder / "results.csv").read_text()
    grid = twrc.ber_sweep(**options(), save=True, verbose=True)
    assert capsys.readouterr().out.count("resuming") == len(grid) == 2
    assert grid.folder == folder and set(Path("runs").glob("**/config.json")) == folders
    assert (folder / "results.csv").read_text() == table
    assert grid.rows() == twrc.ber_sweep(**without(options(), "out")).rows()


@each_of("RATES")
def test_rates_resume(stored_run, release, name):
    folder, options = stored_run(name), release.RATES[name]
    resumed = twrc.information_rates(**options() | {"esn0": 14}, save=True)
    fresh = twrc.information_rates(**options() | {"esn0": "10,12,14"})
    assert resumed.folder == folder
    np.testing.assert_allclose(resumed.groups, fresh.groups, atol=1e-5)


@each_of("CHARTS")
def test_charts_are_drawn_again(stored_run, release, name):
    folder = stored_run(name)
    before = json.loads((folder / "threshold.json").read_text())["threshold_db"]
    chart = twrc.exit_chart(**release.CHARTS[name](), save=True)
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


@pytest.mark.filterwarnings("ignore:resuming", "ignore:Eb/N0 is stated")
@each_of("TRAININGS")
def test_training_resumes_to_the_weights_of_the_release(stored_run, capsys, release, name):
    folder = stored_run(name)
    resumed = twrc.train(**release.TRAININGS[name]() | {"steps": 6}, verbose=True)
    assert "resuming after step 4" in capsys.readouterr().out
    assert list(Path("runs").iterdir()) == [folder]
    expected = torch.load(release.STORED / "weights_after_6_steps.pt")[name]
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


def test_a_grid_of_trainings_resumes(stored_run, capsys):
    folder = stored_run("seeds")
    grid = twrc.train(**third_cases.TRAINING_GRID | {"steps": 6}, verbose=True)
    assert grid.folder == folder and capsys.readouterr().out.count("resuming after step 4") == 2


@pytest.mark.parametrize("name", third_cases.SAVED)
def test_files_of_points_build_their_modules(name):
    module, inputs = third_cases.modules(seed=1)[name]
    loaded = twrc.load_model(third_cases.STORED / f"{name.replace(' ', '_')}.safetensors")
    assert_close(loaded(*inputs), module(*inputs))


def test_pickled_results_and_datasets_of_other_signals_load(monkeypatch):
    monkeypatch.chdir(third_cases.STORED)
    results, grid, datasets, items = torch.load("results.pt", weights_only=False)
    assert results.rows() == twrc.ber_sweep(**third_cases.SWEEPS["chirp"][1]()).rows()
    assert grid.rows()[0]["seeds"] == 2
    for loaded in (datasets, third_cases.datasets()):
        assert_close([dataset[1] for dataset in loaded], items, atol=1e-5, rtol=0)
