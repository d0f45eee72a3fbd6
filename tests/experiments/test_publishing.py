"""From a sweep to a paper: Es/N0, targets, tables, legends, and what a run folder records."""

import csv
import json
import math
import shutil
import subprocess
from pathlib import Path

import pytest
import torch
from scipy.stats import norm

import twrc_torch
from twrc_torch import Constellation, Results, ber_sweep
from twrc_torch.cli.commands import COMMANDS

SMALL = {"k": 40, "iterations": 2, "max_frames": 128}
FLAGS = "--k 40 --iterations 2 --max-frames 128"
AWKWARD = ["=1+1", r"$x_1$ & 50% \input{a} #2", "[a] *b* | <i>c</i> ~^ --x"]


def rows_in(file):
    return list(csv.DictReader(Path(file).read_text().splitlines()))


def legend_of(figure):
    legend = figure.legends[0] if figure.legends else figure.axes[0].get_legend()
    return [x.get_text() for x in legend.get_texts() if "no errors" not in x.get_text()]


@pytest.mark.parametrize("link", [{}, {"order": 8, "n": 100}, {"crc": 8}])
def test_esn0_gives_the_frames_of_the_ebn0_that_it_amounts_to(link):
    symbols = twrc_torch.Transmitter(link.get("order", 4), 40, link.get("n", 67)).symbols
    ebn0 = 15 - 10 * math.log10((40 - link.get("crc", 0)) / symbols)
    results = ber_sweep(**SMALL, **link, esn0=15)
    assert results.points == ber_sweep(**SMALL, **link, ebn0=ebn0).points
    assert {row["esn0_db"] for row in results.rows()} == {15}


@pytest.mark.parametrize("command", ["ber", "exchange"])
def test_esn0_is_shown_stored_and_repeated(twrc, command):
    status, out, _ = twrc(f"{command} {FLAGS} --esn0 12:20:2 --target-fer 0.5 --out a")
    assert status == 0 and " Es/N0 " in out and "\n 14.00 " in out and "Eb/N0 for FER 0.5" in out
    assert twrc(f"{command} --config a/config.json --out b")[0] == 0
    assert rows_in("a/results.csv") == rows_in("b/results.csv")
    axes = Results.load("a").plot().axes[0]
    assert "E_s" in axes.get_xlabel() and axes.lines[0].get_xdata()[0] == 12
    assert twrc(f"{command} --config a/config.json --ebn0 30 --out c")[0] == 0
    status, _, error = twrc(f"{command} --esn0 12 --ebn0 12")
    assert status == 2 and "only one" in error


@pytest.mark.parametrize(("order", "rows"), [(4, 2), (8, 2), (16, 4), (64, 8)])
def test_qam_is_a_grid_whose_neighbours_differ_in_one_bit(order, rows):
    points = Constellation.named("qam", order).points[0, :, 0]
    assert len(points.imag.unique()) == rows and len(points.real.unique()) == order // rows
    distance = (points[:, None] - points).abs() + 9 * torch.eye(order)
    pairs = (distance < 1.001 * distance.min()).nonzero().tolist()
    assert all((a ^ b).bit_count() == 1 for a, b in pairs)


def test_uncoded_16_qam_has_its_closed_form():
    link = {"constellation": "qam", "order": 16, "terminals": 1, "channel": "awgn"}
    results = ber_sweep(**link, uncoded=True, k=4000, ebn0=8, max_frames=64)
    x = math.sqrt(0.8 * 10**0.8)
    exact = (3 * norm.sf(x) + 2 * norm.sf(3 * x) - norm.sf(5 * x)) / 4
    assert results.curve()[0][1].ber.value == pytest.approx(exact, rel=0.06)


@pytest.fixture
def grid(in_empty_folder):
    names = dict(zip(AWKWARD, (2, 4, 8), strict=True))
    return ber_sweep(**SMALL, ebn0="10:26:2", target_fer=0.3, vary={"order": names}, out="grid")


def test_a_comparison_prints_as_its_table_and_legends_show_the_names_alone(grid):
    lines = str(grid).splitlines()
    assert "Eb/N0 for FER 0.3" in lines[0] and lines[1].startswith("=1+1")
    assert f"{grid['=1+1'].ebn0_for(fer=0.3).value:.2f} ± " in lines[1]
    assert legend_of(grid.plot()) == [x.replace("$", r"\$") for x in AWKWARD]


def test_a_grid_is_one_run_in_tensorboard(grid):
    assert [x.parent.name for x in Path("grid").rglob("tensorboard")] == ["grid"]
    assert len(list(Path("grid/sweeps").glob("*/ber.png"))) == 3


def test_tables_keep_labels_as_text(grid, twrc):
    for ending in ("tex", "md", "csv"):
        assert twrc(f"plot grid --table t.{ending} --target-fer 0.3")[0] == 0
    needed = grid["=1+1"].ebn0_for(fer=0.3)
    first, second, _ = rows_in("t.csv")
    assert (first["run"], second["run"]) == ("'=1+1", AWKWARD[1])
    assert [float(first[f"ebn0_db_for_fer_0.3{x}"]) for x in ("", "_low", "_high")] == [*needed]
    latex = Path("t.tex").read_text()
    assert rf"=1+1 & {needed.value:.2f} $\pm$ {needed.margin:.2f} dB & " in latex
    assert r"\$x\_1\$ \& 50\% \textbackslash{}input\{a\} \#2 & " in latex
    markdown_it = pytest.importorskip("markdown_it")  # rich needs it
    page = markdown_it.MarkdownIt().enable("table").render(Path("t.md").read_text())
    assert "<td>[a] *b* | &lt;i&gt;c&lt;/i&gt; ~^ --x</td>" in page
    assert not Path("runs").exists() and "bits per dimension" in latex
    assert float(first["bits_per_dimension"]) == grid["=1+1"].bits_per_dimension


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_table_compiles(grid):
    grid.save_table("t.tex")
    Path("a.tex").write_text(r"\documentclass{article}\begin{document}\input{t}\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], check=True, stdin=subprocess.DEVNULL)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--table t.txt", ".tex, .md, .csv"),
        ("--table grid/results.csv", "exists"),
        ("--table t.md --labels a,a,b", "different label"),
        ("--table t.md --out t.doc", ".png"),
    ],
)
def test_a_table_is_refused_before_anything_is_written(grid, twrc, flags, message):
    status, _, error = twrc(f"plot grid {flags}")
    assert status == 2 and message in error and not list(Path().glob("t.*"))


def halved(y, n0, gains):
    return twrc_torch.functional.log_likelihood(y, 2 * n0)


def test_a_run_folder_records_its_calls_its_version_and_the_users_parts(twrc):
    twrc(f"ber {FLAGS} --ebn0 14 --out", "a")
    ber_sweep(**SMALL, ebn0=[15], out="a")
    config = json.loads(Path("a/config.json").read_text())
    assert config["calls"] == [
        f"twrc ber {FLAGS} --ebn0 14 --out a",
        "twrc_torch.ber_sweep(k=40, iterations=2, max_frames=128, ebn0=[15], out='a')",
    ]
    assert config["versions"][-1]["twrc-torch"] == twrc_torch.__version__

    grid = ber_sweep(**SMALL, ebn0=14, vary={"demapper": {"mine": halved}}, out="b")
    config = json.loads((grid["mine"].folder / "config.json").read_text())
    assert config["parts"] == {"demapper": f"{__name__}:halved"}
    assert f"vary={{'demapper': {{'mine': '<{__name__}:halved>'}}}}" in config["calls"][0]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_lists_each_option_once_with_the_most_used_first(name):
    listed = [x.name for fields in COMMANDS[name].sections().values() for x in fields]
    assert len(set(listed)) == len(listed)
    assert name not in ("ber", "exchange", "exit") or listed[0] == "ebn0"


def test_the_paper_draws_one_figure(twrc, monkeypatch):
    from twrc_torch.experiments.paper import measurements

    monkeypatch.setattr(measurements, "QUICK", measurements.Effort(200, 1, 64, 0.1))
    monkeypatch.setattr(measurements, "TARGET_BER", 0.1)
    assert twrc("paper --quick --figure 2 --out paper")[0] == 0
    assert {x.stem for x in Path("paper").glob("*.p??")} == {"2-order-and-csi"}
    assert len(list(Path("paper/sweeps").iterdir())) == 10 and not Path("paper/claims.md").exists()
