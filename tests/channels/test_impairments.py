import numpy as np
import pytest
import torch
from support import seeded, up_to_a_constant
from torch.testing import assert_close

from twrc_torch import Impairments, OracleLikelihood, TwoSourceChannel
from twrc_torch import functional as F

TONES = torch.randint(4, (2, 40, 500), generator=seeded())


def weights(offset):
    d = np.arange(4)[:, None] + offset - np.arange(4)
    return torch.from_numpy(np.exp(1j * np.pi * d) * np.sinc(d))


def through(n0=1e-20, **impairments):
    return TwoSourceChannel(4, impairments=Impairments(**impairments)).double()(*TONES, n0, 0)


def test_carrier_offsets_leak_as_stated():
    y, gains = through(frequency_offset=(0.25, -1.4))
    assert_close(
        y, gains[..., :1] * weights(0.25)[TONES[0]] + gains[..., 1:] * weights(-1.4)[TONES[1]]
    )


def test_a_whole_symbol_of_delay_shifts_the_second_terminal():
    y, gains = through(timing_offset=1.0)
    assert_close(
        y[:, 1:],
        gains[:, 1:, :1] * weights(0)[TONES[0, :, 1:]]
        + gains[:, :-1, 1:] * weights(0)[TONES[1, :, :-1]],
    )


def test_bursts_and_gain_errors_have_the_stated_sizes():
    (clean, exact), (hit, noisy) = through(), through(0.01, burst_probability=0.1, gain_error=0.2)
    power = ((hit - clean).abs() ** 2).mean(-1)
    assert (power > 0.06).double().mean().item() == pytest.approx(0.1, abs=0.006)
    assert power.mean().item() == pytest.approx(0.01 * (1 + 0.1 * 100), rel=0.06)
    assert ((noisy - exact).abs() ** 2).mean().item() == pytest.approx(0.2, rel=0.03)


def test_oracle_is_the_gaussian_mixture_density():
    options = {"frequency_offset": (0.25, -0.1), "burst_probability": 0.1}
    y = through(0.05, **options)[0][0, :50]
    first, second = (w[:, :, None] * w[:, None].conj() for w in (weights(0.25), weights(-0.1)))
    parts = []
    for share, n0 in ((0.9, 0.05), (0.1, 0.05 * 101)):
        covariance = (
            0.5 * first[:, None] + 1.5 * second[None] + n0 * torch.eye(4, dtype=torch.float64)
        )
        quadratic = torch.einsum("si,abij,sj->sab", y.conj(), covariance.inverse(), y).real
        parts.append(np.log(share) - quadratic - covariance.logdet().real)
    table = OracleLikelihood(Impairments(**options), (0.5, 1.5))(y, 0.05)
    assert_close(table, up_to_a_constant(torch.logaddexp(*parts)))


def test_oracle_without_impairments_is_the_analytic_likelihood():
    y = through(0.05)[0][0]
    assert_close(
        OracleLikelihood(Impairments())(y, 0.05), up_to_a_constant(F.log_likelihood(y, 0.05))
    )
