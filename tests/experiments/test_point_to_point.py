import numpy as np
import pytest
import scipy.integrate
import torch
from support import seeded
from torch import nn
from torch.testing import assert_close

import twrc_torch as twrc
from twrc_torch import functional as F

ALONE = {"terminals": 1, "order": 2}


@pytest.mark.parametrize(
    ("options", "closed_form"),
    [
        ({}, lambda snr: 1 / (2 + snr)),
        ({"csi": "amplitude"}, lambda snr: 1 / (2 + snr)),
        ({"channel": "unit"}, lambda snr: np.exp(-snr / 2) / 2),
        ({"csi": "full"}, lambda snr: (1 - (snr / (2 + snr)) ** 0.5) / 2),
    ],
)
def test_uncoded_binary_fsk_matches_its_closed_form(options, closed_form):
    results = twrc.ber_sweep(**ALONE, **options, uncoded=True, ebn0=7, min_frame_errors=500)
    assert results.curve()[0][1].ber.value == pytest.approx(closed_form(10**0.7), rel=0.02)


def test_the_rate_equals_its_integral():
    snr = 10.0

    def loss(empty, full):
        density = np.exp(-empty - full / (1 + snr)) / (1 + snr)
        return density * np.logaddexp(0, (empty - full) * snr / (1 + snr)) / np.log(2)

    rates = twrc.information_rates(**ALONE, esn0=10)
    expected = 1 - scipy.integrate.dblquad(loss, 0, 300, 0, 40)[0]
    assert rates.kinds == ("binary", "symbol")
    assert [rates.rate(kind)[0] for kind in rates.kinds] == pytest.approx([expected] * 2, abs=0.005)


def test_the_exit_threshold_is_near_the_waterfall():
    threshold = twrc.exit_chart(terminals=1, frames=16, iterations=10).threshold_db
    around = threshold + np.array([-0.5, 0.5])
    results = twrc.ber_sweep(terminals=1, iterations=10, ebn0=around, max_frames=64)
    below, above = (counts.fer.value for _, counts in results.curve())
    assert below > 0.5 > above and threshold < 9


def test_the_oracle_without_impairments_is_the_analytic_likelihood():
    y = torch.randn(5, 4, dtype=torch.complex128, generator=seeded())
    oracle = twrc.OracleLikelihood(twrc.Impairments(), terminals=1)(y, 0.3)
    assert_close(oracle.log_softmax(-1), F.log_likelihood(y, 0.3, terminals=1).log_softmax(-1))


def test_a_learned_likelihood_nears_the_oracle(tmp_path):
    link = {"terminals": 1, "frequency_offset": 0.45, "k": 200}
    plan = {"steps": 120, "hidden": 16, "layers": 2, "learning_rate": 0.02, "ebn0_range": "8,12"}
    twrc.train(**link, **plan, validate_ebn0=10, validate_frames=2, out=tmp_path)
    analytic, learned, oracle = (
        twrc.information_rates(**link, demapper=x, esn0=11, symbols=10_000).rate("symbol")[0]
        for x in (None, tmp_path, "oracle")
    )
    assert analytic + 0.2 < oracle - 0.05 < learned < oracle


@pytest.mark.drawn
def test_a_whole_receiver_of_ones_own_trains(tmp_path, capsys):
    class Detector(nn.Module):
        def __init__(self):
            super().__init__()
            self.weights = nn.Parameter(torch.tensor([0.1, -0.1]))  # the wrong way round

        def forward(self, y, n0, gains):
            return y.abs().square() @ self.weights / n0

    link = ALONE | {"uncoded": True, "k": 500, "receiver": Detector()}
    twrc.train(**link, steps=20, learning_rate=0.05, validate_ebn0=10, out=tmp_path, verbose=True)
    assert "analytic" in capsys.readouterr().out
    ber = twrc.ber_sweep(**link, ebn0=10).curve()[0][1].ber.value
    assert ber == pytest.approx(1 / 12, rel=0.15)
