import csv

import numpy as np
import pytest
import scipy.integrate

from twrc_torch import ber_sweep, exchange_sweep, exit_chart, information_rates
from twrc_torch.experiments.exit import gaussian_information


@pytest.mark.parametrize(("order", "claimed"), [(2, 0.2), (4, 0.26), (8, 0.3)])
def test_most_efficient_rates_are_near_the_papers(order, claimed):
    rate, _ = information_rates(
        order=order, csi="amplitude-approx", esn0="3:12:1", symbols=60_000
    ).most_efficient()
    assert rate.value == pytest.approx(claimed, abs=0.04) and rate.margin < 0.02


def test_standard_errors_match_the_spread_between_seeds():
    runs = [
        information_rates(k=60, esn0=12, symbols=2000, seed=seed, channel="block")
        for seed in range(40)
    ]
    stated = np.mean([run.standard_error()[0] for run in runs])
    assert np.std([run.rate()[0] for run in runs]) == pytest.approx(stated, rel=0.3)


@pytest.mark.drawn
def test_rates_resume_and_are_stored(tmp_path):
    information_rates(k=60, esn0="10,12", symbols=2000, out=tmp_path)
    rates = information_rates(k=60, esn0="12,14", symbols=2000, out=tmp_path)
    assert np.array_equal(
        rates.groups, information_rates(k=60, esn0="10,12,14", symbols=2000).groups
    )
    with (tmp_path / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["symbol_rate"]) for row in rows] == rates.rate("symbol").tolist()
    assert rates.limit(0.99) is None and rates.most_efficient() is None


def test_gaussian_information_equals_its_integral():
    def integrand(x):
        return np.exp(-((x - 2) ** 2) / 8) / np.sqrt(8 * np.pi) * np.logaddexp(0, -x) / np.log(2)

    assert np.interp(
        1 - scipy.integrate.quad(integrand, -40, 40)[0], *gaussian_information()
    ) == pytest.approx(2, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("feedback", [True, False])
def test_exit_threshold_is_near_the_point_where_half_the_frames_fail(feedback, tmp_path):
    chart = exit_chart(k=5114, feedback=feedback, frames=16, out=tmp_path)
    around = chart.threshold_db + np.linspace(-0.4, 0.4, 5)
    half = ber_sweep(k=5114, feedback=feedback, ebn0=around, max_frames=128).ebn0_for(fer=0.5)
    assert half is not None and abs(half.value - chart.threshold_db) < 0.4
    assert chart.trajectory[0][0] == pytest.approx(
        chart.demapper[max(chart.demapper)][1][0], abs=0.01
    )
    assert chart.trajectory[1][-1] > 0.99 and (tmp_path / "exit.png").exists()


def test_uncoded_exchange_matches_closed_forms(tmp_path):
    results = exchange_sweep(
        order=2, uncoded=True, k=500, ebn0=15, min_frame_errors=2000, out=tmp_path
    )
    routing, three, two = (counts.ber.value for counts in results.points[15])

    def in_series(*rates):
        return (1 - np.prod(1 - 2 * np.array(rates))) / 2

    hop = 1 / (2 + 10**1.5)
    relay = (
        ber_sweep(order=2, uncoded=True, k=500, ebn0=15, min_frame_errors=2000)
        .curve()[0][1]
        .ber.value
    )
    assert (routing, three, two) == pytest.approx(
        (in_series(hop, hop), in_series(hop, hop, hop), in_series(hop, relay)), rel=0.02
    )


@pytest.mark.drawn
def test_throughput_and_energy_accounting(tmp_path):
    exchange_sweep(k=40, n=80, csi="amplitude", energy="2,1", ebn0=40, max_frames=64, out=tmp_path)
    with (tmp_path / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["messages_per_slot"]) for row in rows] == pytest.approx([1 / 2, 2 / 3, 1])
    assert [float(row["total_ebn0_db"]) for row in rows] == pytest.approx(
        [43.01, 41.76, 41.76], abs=0.01
    )
