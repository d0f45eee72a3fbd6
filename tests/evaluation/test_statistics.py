import numpy as np
import pytest
import scipy.stats

from twrc_torch.experiments.statistics import Counts, Estimate, crossing


def counts_of(errors, bits=1000):
    return Counts(
        bits, len(errors), int((errors > 0).sum()), int(errors.sum()), int((errors**2).sum())
    )


@pytest.mark.parametrize("fer", [0.003, 0.02, 0.3])
def test_ber_interval_covers_bursty_errors(fer):
    random = np.random.default_rng(0)
    bursts = (random.random((600, 2000)) < fer) * random.geometric(1 / 60, (600, 2000))
    intervals = [counts_of(errors).ber for errors in bursts]
    assert np.mean([low <= fer * 0.06 <= high for _, low, high in intervals]) > 0.93
    assert np.median([high / low for _, low, high in intervals if low]) < 1 + 30 / (
        2000 * fer
    ) ** 0.5 * (1 + (fer < 0.01) * 2)


def test_independent_errors_give_the_binomial_interval():
    counts = counts_of(np.random.default_rng(0).binomial(1000, 0.01, 3000))
    exact = scipy.stats.binomtest(counts.bit_errors, 3_000_000).proportion_ci()
    assert counts.ber.margin == pytest.approx((exact.high - exact.low) / 2, rel=0.05)


def test_fer_interval_and_bound_without_errors():
    exact = scipy.stats.binomtest(7, 100).proportion_ci()
    assert Counts(10, 100, 7, 9, 13).fer == pytest.approx((0.07, *exact))
    assert Counts(10, 1000, 0, 0, 0).ber == pytest.approx((0, 0, 1 - 0.025 ** (1 / 1000)))


def test_crossing_interpolates_logarithms_and_never_extrapolates():
    curve = [(x, Estimate(p, p / 1.1, p * 1.1)) for x, p in ((1, 1e-2), (2, 1e-4), (3, 0))]
    assert crossing(curve, 1e-3).value == pytest.approx(1.5)
    assert crossing(curve, 1e-5) is None and crossing(curve, 0.1) is None
