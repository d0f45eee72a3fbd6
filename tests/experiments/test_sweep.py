import csv
import json
import subprocess
import sys
import time

import filelock
import pytest
from support import as_flags, logged

from twrc_torch import Results, ber_sweep

SMALL = {"k": 40, "iterations": 4, "ebn0": "12,16", "min_frame_errors": 30, "device": "cpu"}


def test_counts_do_not_depend_on_threads_batches_or_the_grid(monkeypatch):
    expected = ber_sweep(**SMALL, threads=1).points
    assert ber_sweep(**SMALL, threads=3).points == expected
    assert ber_sweep(**SMALL | {"ebn0": 16}).points[16] == expected[16]
    assert ber_sweep(**SMALL, seed=1).points != expected
    monkeypatch.setattr("twrc_torch.link.chain.batch_sizes", lambda *_: (7, 20))
    assert ber_sweep(**SMALL).points == expected


def test_torch_path_gives_the_same_counts():
    assert ber_sweep(**SMALL, backend="torch").points == ber_sweep(**SMALL).points


def test_raising_the_limits_extends_a_run(tmp_path):
    first = ber_sweep(**SMALL, max_frames=70, out=tmp_path)
    assert first.points[16][-1].frames == 70
    more = SMALL | {"min_frame_errors": 90}
    assert ber_sweep(**more, out=tmp_path).points == ber_sweep(**more).points
    assert (
        ber_sweep(**SMALL, out=tmp_path).points
        == Results.load(tmp_path).points
        == ber_sweep(**more).points
    )


def test_a_killed_sweep_resumes_to_the_same_counts(tmp_path):
    options = SMALL | {"ebn0": "12,22", "min_frame_errors": 10**5, "max_frames": 100_000}
    flags = as_flags(options)
    process = subprocess.Popen(
        [sys.executable, "-m", "twrc_torch", "ber", *flags, "--out", tmp_path]
    )
    while process.poll() is None and not (tmp_path / "counts.json").exists():
        time.sleep(0.005)
    process.kill()
    process.wait()
    expected = ber_sweep(**options).points
    assert Results.load(tmp_path).points != expected
    assert ber_sweep(**options, out=tmp_path).points == expected


@pytest.mark.drawn
def test_files(tmp_path):
    ber_sweep(**SMALL | {"ebn0": "12,50,60"}, max_frames=128, out=tmp_path)
    with (tmp_path / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(float(r["ebn0_db"]), int(r["iteration"])) for r in rows] == [
        (x, i) for x in (12, 50) for i in (1, 2, 3, 4)
    ]
    assert float(rows[0]["ber"]) == int(rows[0]["bit_errors"]) / int(rows[0]["frames"]) / 40
    assert float(rows[-1]["ber"]) == 0 < float(rows[-1]["ber_high"])
    config = json.loads((tmp_path / "config.json").read_text())
    assert (
        config["format_version"] == 1
        and config["identity"]["n"] == 67
        and "torch" in config["versions"][0]
    )
    assert (tmp_path / "ber.png").read_bytes().startswith(b"\x89PNG")
    log = logged(tmp_path / "tensorboard")
    assert log.keys() == {"results", "curves/ber"}, "scalars would be smoothed across Eb/N0"
    assert log["curves/ber"][-1][1].startswith(b"\x89PNG")
    assert "finished" in (text := log["results"][-1][1]) and f"{float(rows[3]['ber']):.2e}" in text


def test_nothing_mixes_into_a_run(tmp_path):
    ber_sweep(**SMALL, out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.glob("[!.]*.*")}
    for change in ({"seed": 1}, {"order": 8}, {"feedback": False}, {"backend": "torch"}):
        with pytest.raises(ValueError, match="another configuration"):
            ber_sweep(**SMALL | change, out=tmp_path)
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(ValueError, match="another process"):
        ber_sweep(**SMALL, out=tmp_path)
    with pytest.raises(ValueError, match="not empty"):
        ber_sweep(**SMALL, out=tmp_path / "tensorboard")
    assert before == {path: path.read_bytes() for path in before}


@pytest.mark.parametrize(
    ("content", "message"), [("{", "damaged"), ('{"format_version": 9}', "version 9")]
)
def test_unreadable_counts_are_left_alone(tmp_path, content, message):
    ber_sweep(**SMALL, out=tmp_path)
    (tmp_path / "counts.json").write_text(content)
    with pytest.raises(ValueError, match=message):
        ber_sweep(**SMALL, out=tmp_path)
    assert (tmp_path / "counts.json").read_text() == content
