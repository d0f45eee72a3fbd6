import csv
from pathlib import Path

import numpy as np
import pytest
from support import logged

from twrc_torch import NeuralLikelihood, ber_sweep, exchange_sweep, save_model
from twrc_torch.link.chain import Link

pytestmark = pytest.mark.usefixtures("in_empty_folder")
SMALL = {"k": 40, "iterations": 2, "ebn0": "10,16,22", "max_frames": 64, "min_ber": 0}
FLAGS = "ber --k 40 --iterations 2 --ebn0 10,16,22 --max-frames 64 --min-ber 0"


def read(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def test_every_combination_has_the_counts_of_its_own_sweep():
    grid = ber_sweep(**SMALL, vary={"order": np.array([2, 8]), "feedback": [True, "off"]})
    assert list(grid) == [(2, True), (2, False), (8, True), (8, False)]
    for (order, feedback), results in grid.items():
        assert results.points == ber_sweep(**SMALL, order=order, feedback=feedback).points
    assert (
        len(grid.rows()) == 4 * 3 * 2
        and len(grid.plot().axes[0].get_legend_handles_labels()[1]) >= 4
    )
    assert "M=" not in grid.title and len(repr(grid)) < 80 and grid._repr_html_().count("<tr>") == 5
    assert not Path("runs").exists()


@pytest.mark.parametrize("out", ["--out grid", ""])
def test_a_grid_resumes_and_grows(twrc, monkeypatch, out):
    assert twrc(FLAGS, "--vary order=2,4 --vary CSI=none,full", out)[0] == 0
    orders, count = set(), Link.bit_errors
    monkeypatch.setattr(
        Link, "bit_errors", lambda x, *a: orders.add(x.transmitter.order) or count(x, *a)
    )
    status, printed, _ = twrc(FLAGS, "--vary order=2,4,8 --vary csi=none,full", out)
    assert status == 0 and orders == {8} and "Eb/N0 for FER 0.1" in printed
    (folder,) = [Path("grid")] if out else Path("runs").glob("grid-*")
    table = read(folder / "comparison.csv")
    assert [(row["order"], row["csi"]) for row in table][-2:] == [("8", "none"), ("8", "full")]
    expected = ber_sweep(**SMALL, order=2, csi="none").ebn0_for(fer=0.1)
    assert float(table[0]["ebn0_db_for_fer_0.1"]) == expected.value
    assert len(read(folder / "results.csv")) == 6 * 3 * 2 and (folder / "ber.png").exists()
    assert "finished" in logged(folder / "tensorboard")["results"][-1][1]


def test_pairs_defaults_and_files(twrc):
    Path("grid.yaml").write_text(
        "vary:\n  Frequency-Offset: 0,0; -0.1,0.1\n  demapper: [default, =A1]"
    )
    save_model(NeuralLikelihood(4), "=A1")
    assert twrc(FLAGS, "--config grid.yaml --out grid")[0] == 0
    rows = [(x["frequency_offset"], x["demapper"]) for x in read("grid/comparison.csv")]
    assert rows[2:] == [("(-0.1, 0.1)", ""), ("(-0.1, 0.1)", "'=A1")]
    assert len(list(Path("grid/sweeps").iterdir())) == 4


def test_objects_are_varied_by_name_and_a_callback_stops_the_grid():
    models = [NeuralLikelihood(4), NeuralLikelihood(4, correction=True)]
    grid = ber_sweep(**SMALL, vary={"demapper": [None, *models]}, out="grid")
    assert list(grid) == [None, "NeuralLikelihood 1", "NeuralLikelihood 2"]
    assert grid["NeuralLikelihood 1"].curve()[-1][1].fer.value == 1
    assert list(exchange_sweep(**SMALL, vary="seed=3,4", callback=lambda _: True)) == [3]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--vary order", "OPTION=A,B"),
        ("--vary order=", "OPTION=A,B"),
        ("--vary order=2 --vary order=4", "each option once"),
        ("--vary ordre=2,4", "did you mean 'order'"),
        ("--vary order=2,3", "power of two from 2 to 256, got 3"),
        ("--vary order=2,2.0", "order 2 twice"),
        ("--vary order=2,4 --order 8", "both given and varied"),
        ("--vary order=4,64 --decoder joint", "up to 32, got 64"),
        ("--vary ebn0=1,2", "unknown option to vary"),
        (f"--vary seed={','.join(map(str, range(257)))}", "at most 256 combinations, got 257"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_runs(twrc, flags, message):
    status, _, error = twrc(FLAGS, flags)
    assert status == 2 and message in error and not Path("runs").exists()
