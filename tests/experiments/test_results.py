import math

import pytest
from matplotlib.figure import Figure

from twrc_torch import Results, ber_sweep, exchange_sweep
from twrc_torch.experiments.statistics import Counts

SHORT = {"k": 40, "iterations": 3, "ebn0": "12,14,40", "max_frames": 64}


def test_it_shows_itself_briefly_and_as_text():
    results = ber_sweep(**SHORT)
    assert "3 points from 12 to 40 dB" in repr(results) and len(repr(results)) < 120
    results.title = "<script>"
    page = results._repr_html_()
    assert page.count("<tr>") == 4 and "<script>" not in page and "<td>&lt;5.6e-02</td>" in page


def test_rows_carry_the_options_also_from_a_folder(tmp_path):
    results = ber_sweep(**SHORT, order=8, energy="1,2", out=tmp_path)
    rows = results.rows(config=True)
    assert rows == Results.load(tmp_path).rows(config=True)
    assert {(row["order"], row["energy"], row["terminals"]) for row in rows} == {(8, (1, 2), 2)}
    assert all(row.items() > plain.items() for row, plain in zip(rows, results.rows(), strict=True))


@pytest.mark.drawn
def test_plots():
    results, axes = ber_sweep(**SHORT), Figure().subplots()
    assert results.plot()._repr_png_().startswith(b"\x89PNG")
    assert results.plot("fer", ax=axes) is axes.figure
    assert list(axes.lines[0].get_ydata()) == [c.fer.value for _, c in results.curve()[:2]]
    with pytest.raises(ValueError, match="one of ber, fer"):
        results.plot("ser")


@pytest.mark.parametrize("sweep", [ber_sweep, exchange_sweep])
def test_a_callback_stops_a_sweep_which_then_resumes(sweep, tmp_path):
    options = SHORT | {"ebn0": "8,10,12"}
    stopped = sweep(**options, out=tmp_path, callback=lambda results: len(results.points) == 2)
    assert list(stopped.points) == list(Results.load(tmp_path).points) == [8, 10]
    assert sweep(**options, out=tmp_path, callback=lambda _: None).points == sweep(**options).points


def test_a_line_is_broken_at_a_point_without_errors():
    points = {x: [Counts(40, 100, errors, errors, errors)] for x, errors in enumerate((9, 0, 3, 1))}
    line = Results("", "", [1], points).plot().axes[0].lines[0]
    assert [*map(math.isnan, line.get_ydata())] == [False, True, False, False]
