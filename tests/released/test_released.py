"""Programs and files from a release keep working."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest
import released_cases as cases
import second_cases
import third_cases
import torch
from released_cases import STORED
from released_demapper import Scaled
from support import ROOT
from torch.testing import assert_close

import twrc_torch as twrc
from twrc_torch.cli.main import main

RELEASES = {"f2b1a22": cases, "cffa0b3": second_cases, "1e52b41": third_cases}
each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)
SIGNALS = {name: release for release in RELEASES.values() for name in release.SIGNALS}


def record_of(release):
    return json.loads((release.STORED / "record.json").read_text())


@each_release
def test_signatures_have_only_grown(release):
    now = cases.signatures(twrc.design_code)
    for name, then in record_of(release)["signatures"].items():
        old, new = then["parameters"], now[name]["parameters"]
        if then["module"]:  # where a pickle looks for the class
            found = getattr(importlib.import_module(then["module"]), name)
            assert found.__module__ == now[name]["module"], name
        positional = [p for p in old if p[1].startswith("POSITIONAL")]
        assert new[: len(positional)] == positional and all(p in new for p in old), name
        assert all(p[2] is not None or p[1].startswith("VAR") for p in new if p not in old), name


@each_release
def test_flags_keep_their_defaults(release):
    now = cases.flags()
    for command, flags in record_of(release)["flags"].items():
        assert flags.items() <= now[command].items(), command


@pytest.mark.parametrize("name", cases.SWEEPS)
def test_sweeps_resume(stored_run, name):
    folder, (sweep, options) = stored_run(name), cases.SWEEPS[name]
    before = twrc.Results.load(folder).points
    assert sweep(**options).points == before
    longer = options | {"ebn0": 15, "max_frames": 200}
    resumed = sweep(**longer, save=True)
    assert resumed.folder == folder and resumed.points[12] == before[12]
    assert resumed.points[15] == sweep(**longer).points[15]
    assert sweep(**longer, out=folder).points == resumed.points


@pytest.mark.parametrize("name", cases.RATES)
def test_rates_resume(stored_run, name):
    folder, options = stored_run(name), cases.RATES[name]
    resumed = twrc.information_rates(**options | {"esn0": 14}, save=True)
    fresh = twrc.information_rates(**options | {"esn0": "10,12,14"})
    assert resumed.folder == folder
    np.testing.assert_allclose(resumed.groups, fresh.groups, atol=1e-5)


def test_an_exit_chart_is_drawn_again(stored_run):
    folder = stored_run("exit")
    before = json.loads((folder / "threshold.json").read_text())["threshold_db"]
    chart = twrc.exit_chart(**cases.EXIT, save=True)
    assert chart.folder == folder and chart.threshold_db == pytest.approx(before, abs=0.02)


@pytest.mark.slow
def test_the_paper_resumes_and_writes_every_file(stored_run, monkeypatch):
    folder = stored_run("paper")
    (sweep,) = folder.glob("sweeps/*")
    before = twrc.Results.load(sweep).points
    cases.shrink_paper(monkeypatch.setattr)
    assert main(cases.PAPER) == 0
    assert twrc.Results.load(sweep).points == before
    assert [len(list(folder.glob(f"[1-4]-*.{end}"))) for end in ("png", "pdf", "csv")] == [4] * 3
    claims = (folder / "claims.csv").read_text().splitlines()
    assert next(x for x in claims if "Least Eb/N0, CSI, for M=2, 4, 8" in x).endswith("holds")


@pytest.mark.parametrize("name", cases.TRAININGS)
def test_training_resumes(stored_run, capsys, name):
    folder, options = stored_run(name), cases.TRAININGS[name] | {"steps": 6}
    model = twrc.load_model(folder, Scaled() if name == "own" else None)
    resumed = twrc.train(**options, verbose=True)
    assert "resuming after step 4" in capsys.readouterr().out
    assert list(Path("runs").iterdir()) == [folder]
    whole = twrc.train(**options, out="whole")
    assert_close(resumed.state_dict(), whole.state_dict(), atol=1e-4, rtol=0)
    assert not all(map(torch.equal, model.parameters(), resumed.parameters()))


@each_release
def test_state_dicts_and_whole_modules_load(release):
    stored = torch.load(release.STORED / "modules.pt", weights_only=False)
    for name, (module, inputs) in release.modules(seed=2).items():
        module.load_state_dict(stored[name]["state"])
        for loaded in (module, stored[name]["whole"]):
            assert_close(cases.output(loaded, inputs), stored[name]["output"], atol=1e-3, rtol=0)


def test_pickled_results_load():
    counts, rates, chart = torch.load(STORED / "results.pt", weights_only=False)
    assert counts.rows() == twrc.ber_sweep(**cases.SWEEP).rows()
    assert rates.rate("joint") == pytest.approx(twrc.information_rates(**cases.RATE).rate("joint"))
    assert chart.threshold_db > 10


@pytest.mark.parametrize("name", SIGNALS)
def test_generated_files_decode_and_a_seed_gives_the_same_frames(tmp_path, name):
    release = SIGNALS[name]
    again = twrc.generate_file(**release.SIGNALS[name], out=tmp_path / name)
    llrs, iterations = [], 1 if release is cases else 10
    stored, options = release.STORED / "signals" / name, release.SIGNALS[name]
    unstated = {"energy": options["energy"]} if "energy" in options else {}  # by a release
    for index, (file, flags) in enumerate(((stored, {}), (stored, unstated), (again, {}))):
        out = tmp_path / f"{index}.npz"
        report = twrc.decode_file(file, out=out, iterations=iterations, **flags)
        assert (report.frames, report.bit_errors) == (2, 0)
        llrs.append(np.load(report.out)["llr"])
    np.testing.assert_allclose(*llrs[1:], atol=0.05)


def test_one_version_is_stated_everywhere_and_a_resumed_run_lists_both(stored_run):
    version = twrc.__version__
    assert f'\nversion = "{version}"\n' in (ROOT / "pyproject.toml").read_text()
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
    folders = stored_run("stock"), stored_run("neural")
    twrc.ber_sweep(**cases.SWEEP, save=True)
    twrc.train(**cases.TRAININGS["neural"] | {"steps": 5})
    for folder in folders:
        used = json.loads((folder / "config.json").read_text())["versions"]
        assert [x["twrc-torch"] for x in used] == ["0.1.0", version]
