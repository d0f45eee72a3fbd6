"""Input that could be taken for something else."""

import shutil
import warnings
from pathlib import Path

import pytest

from twrc_torch import Results
from twrc_torch.experiments.results_csv import results_in
from twrc_torch.link.fields import decibel_grid

SWEEP = "ber --k 40 --iterations 2 --max-frames 20"


@pytest.mark.parametrize("grid", ["0:2:20", "0:5:10", "-10:2:10", "-4:2:6", "0:0.5:3", "2:2:8"])
def test_a_grid_in_matlabs_order_warns(grid):
    start, step, stop = grid.split(":")
    with pytest.warns(UserWarning, match=f"write {start}:{stop}:{step}"):
        decibel_grid(grid)


@pytest.mark.parametrize("grid", ["0:20:2", "14:14:1", "-6:2:2", "0:1:1", "-9:-1:3", "12:14.2:0.5"])
def test_ordinary_grids_do_not(grid):
    with warnings.catch_warnings(action="error"):
        assert decibel_grid(grid)


@pytest.mark.parametrize("text", ["ebn0: &a [*a]", None])
def test_aliases_that_multiply_are_refused(twrc, text):
    levels = [f"&a{i} [{', '.join([f'*a{i - 1}' if i else '1'] * 9)}]" for i in range(10)]
    Path("c.yaml").write_text(text or f"ebn0: [{', '.join(levels)}]")
    status, _, error = twrc("ber --config c.yaml")
    assert status == 2 and "more than 100000 values" in error


@pytest.mark.parametrize("key", ["k", "csi", "ebn0", "demapper", "x" * 900])
def test_messages_are_short(twrc, key):
    Path("c.yaml").write_text(f"{key}: {'word,' * 5000}")
    status, _, error = twrc("ber --config c.yaml")
    assert status == 2 and len(error) < 500 and error.count("\n") == 1


def test_a_tilde_is_the_home_folder(twrc, tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    shutil.copy(
        Path(__file__).parents[2] / "models/rayleigh-m4.safetensors", home / "m.safetensors"
    )
    (home / "c.yaml").write_text("out: ~/run\nebn0: 14\ndemapper: ~/m.safetensors")
    for words in (
        f"{SWEEP} --config ~/c.yaml",
        "plot ~/run ~/run/results.csv --out ~/a.png",
        "generate --k 40 --ebn0 30 --frames 1 --out ~/a.cf32",
        "decode ~/a.cf32 --side ~/a.cf32.side.npz --out ~/b.npz --plot ~/b.png",
    ):
        assert twrc(words)[0] == 0, words
    assert list(tmp_path.iterdir()) == [home] and Results.load("~/run").points


def test_a_csv_file_is_drawn_for_itself(twrc, monkeypatch):
    twrc(SWEEP, "--ebn0 10 --out first"), twrc(SWEEP, "--ebn0 11.5,13 --out second")
    text, drawn = Path("second/results.csv").read_text(), []
    monkeypatch.setattr("twrc_torch.drawing.draw_errors", lambda _, x, *a, **k: drawn.append(x))
    for name in ("other.csv", "results.csv"):
        Path("first", name).write_text(text)
        with warnings.catch_warnings(action="ignore"):
            assert twrc("plot", f"first/{name}")[0] == 0
        assert [row["ebn0_db"] for row in drawn.pop()] == [11.5, 13]
    Path("b.csv").write_text(
        text.upper().replace(",", ";").replace(".", ","), "utf-16", newline="\r\n"
    )
    assert results_in(Path("b.csv"))[0].points == Results.load("second").points
    Path("b.csv").write_text("a,b\n1,2\n")
    assert "is no results.csv: it lacks" in twrc("plot b.csv")[2]
    Path("first/other.json").write_text("{}")
    assert twrc("plot first/other.json")[0] == 2
