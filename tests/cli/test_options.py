import json
from pathlib import Path

import pytest
import torch

from twrc_torch.cli.commands import COMMANDS
from twrc_torch.storage.config_file import read_options

QUICK = "ber --k 40 --iterations 2 --max-frames 64"
CONFIG = "# café\nk: 40\nebn0: 10:14:1\nMax-Frames: 1e2\n"
CONFIG += "feedback: No\nmin_frame_errors: 1e6\nCSI: Full\n"


@pytest.mark.parametrize("name", COMMANDS)
def test_help(twrc, capsys, name):
    assert name in twrc("--help")[1]
    with pytest.raises(SystemExit) as stop:
        twrc(name, "--help")
    out = capsys.readouterr().out
    assert stop.value.code == 0 and "example: twrc" in out
    headings = [line for line in out.splitlines() if line.endswith(":") and line[0] != " "]
    assert len(set(headings)) == len(headings) > 0


@pytest.mark.drawn
def test_default_folder_resumes_and_plot_overlays(twrc):
    status, out, _ = twrc(QUICK, "--ebn0 -5:5:5")
    assert status == 0 and "path: " in out and " -5.00 " in out
    assert "resuming" in twrc(QUICK, "--ebn0 -5:5:5")[1]
    twrc(QUICK, "--ebn0 12 --no-feedback")
    runs = list(Path("runs").iterdir())
    assert len(runs) == 2
    assert twrc("plot", *runs, "--out both.pdf --labels $a^$,_b")[0] == 0
    assert Path("both.pdf").read_bytes().startswith(b"%PDF")
    assert "--overwrite" in twrc("plot", *runs, "--out both.pdf")[2]
    assert "curves 1 to 2; got 3" in twrc("plot", *runs, "--iteration 3")[2]


def test_flags_override_a_file(twrc):
    Path("c.yaml").write_text(CONFIG, encoding="utf-8")
    assert twrc("ber --config c.yaml --k 41 --out run")[0] == 0
    config = json.loads(Path("run/config.json").read_text())
    assert config["sweep"]["ebn0"] == [10, 11, 12, 13, 14] and config["sweep"]["max_frames"] == 100
    assert [config["identity"][key] for key in ("k", "feedback", "csi")] == [41, False, "full"]


@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252"],
)
def test_files_as_people_save_them(tmp_path, encoding):
    (tmp_path / "clean").write_text(CONFIG, encoding="utf-8")
    (tmp_path / "saved").write_bytes(CONFIG.replace("\n", "\r\n").encode(encoding))
    assert read_options(tmp_path / "saved") == read_options(tmp_path / "clean")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("itertions: 3", "did you mean 'iterations'"),
        ("k: 40\nK: 41", "line 2: 'k' is given twice"),
        ("k: [40", "line 1"),
        ("", "option: value"),
        ("- k", "option: value"),
        ("k: !!python/object/apply:os.getpid []", "k must be a whole number"),
        ("k:", "k must be a whole number"),
    ],
)
def test_bad_files(twrc, content, message):
    Path("c.yaml").write_text(content)
    status, _, error = twrc("ber --config c.yaml")
    assert status == 2 and message in error


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("ber --k 39", "40 to 5114, got 39"),
        ("ber --order 6", "power of two from 2 to 256, got 6"),
        ("ber --n 100", "1233 to 100000, got 100"),
        ("ber --ebn0 5:1:1", "got '5:1:1'"),
        ("ber --ebn0 0:100:1e-9", "at most 1000 points"),
        ("ber --ebn0 nan", "got 'nan'"),
        ("ber --max-frames 1.5", "whole number"),
        ("ber --csi some", "one of none, amplitude-approx, amplitude, full"),
        ("ber --rician-factor 3", "needs channel rician"),
        ("ber --oder 4", "did you mean '--order'"),
        ("ber --config missing.yaml", "missing.yaml: No such file"),
        ("bre", "did you mean 'ber'"),
        ("plot nowhere", "no counts.json"),
        (f"ber --device cuda:{torch.cuda.device_count()}", "no such GPU"),
    ],
)
def test_bad_flags_get_one_line_and_write_nothing(twrc, words, message):
    status, _, error = twrc(words)
    assert status == 2 and message in error and error.count("\n") == 1
    assert not list(Path().iterdir())
