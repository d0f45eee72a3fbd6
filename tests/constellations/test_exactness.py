"""The likelihoods of a constellation against dense densities, FSK's, and closed forms."""

import itertools
import math
from unittest import mock

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch
from support import randn, received, seeded
from torch.testing import assert_close

import twrc_torch as twrc
from twrc_torch import Constellation, Impairments, TwoSourceChannel, analytic_likelihood

ENERGY = (1.25, 0.75)


def normalised(table, terminals=2):
    return table.flatten(-terminals).log_softmax(-1)


def sent(constellation, n0, terminals=2, symbols=37, **channel):
    first, second = torch.randint(constellation.order, (2, symbols), generator=seeded())
    vectors = constellation(first, second if terminals == 2 else None)
    return TwoSourceChannel(2, energy=ENERGY, **channel)(*vectors, n0, 0)


def dense_density(y, n0, signals, gains=None):
    """Of each y, for the terminals' vectors `signals`."""
    covariance, mean = n0 * torch.eye(y.shape[-1], dtype=y.dtype), 0
    for terminal, x in enumerate(signals):
        if gains is None:
            covariance = covariance + ENERGY[terminal] * x.outer(x.conj())
        else:
            mean = mean + gains[:, terminal, None] * x
    quadratic = ((y - mean).conj() * torch.linalg.solve(covariance, (y - mean).T).T).sum(-1)
    return -quadratic.real - torch.linalg.slogdet(covariance)[1]


def dense_table(y, n0, points, gains=None):
    return torch.stack([dense_density(y, n0, x, gains) for x in itertools.product(*points)], -1)


@pytest.mark.parametrize("terminals", [1, 2])
@pytest.mark.parametrize("csi", ["none", "full"])
@pytest.mark.parametrize(("order", "dimensions"), [(2, 1), (4, 7), (8, 3), (16, 4)])
def test_it_equals_the_dense_gaussian_density(order, dimensions, csi, terminals):
    constellation = Constellation(randn(2, order, dimensions, dtype=torch.complex128))
    y, gains = sent(constellation, 0.2, terminals)
    likelihood = analytic_likelihood(csi, ENERGY, terminals=terminals, constellation=constellation)
    exact = dense_table(y, 0.2, constellation.points[:terminals], gains if csi == "full" else None)
    assert_close(normalised(likelihood(y, 0.2, gains), terminals), exact.log_softmax(-1))


@pytest.mark.parametrize("terminals", [1, 2])
@pytest.mark.parametrize(
    ("csi", "fading"), [("none", "rayleigh"), ("full", "rician"), ("none", "awgn")]
)
def test_fsk_as_a_table_gives_the_likelihood_of_fsk(csi, fading, terminals):
    _, y, n0, gains, _ = received(order=8, frames=2)
    table = Constellation(torch.eye(8), trainable=True)  # which keeps it off the code for tones
    general, tones = (
        analytic_likelihood(csi, ENERGY, fading, terminals=terminals, constellation=x)
        for x in (table, None)
    )
    assert type(general) is not type(tones)
    given = y.cdouble(), n0 * (1 + randn(2, 27).abs()), gains[..., :terminals]
    assert_close(normalised(general(*given), terminals), normalised(tones(*given), terminals))


def test_fsk_as_a_table_keeps_the_fused_path_and_its_counts():
    point = {"k": 100, "ebn0": 13, "max_frames": 64, "iterations": 4}
    with mock.patch.object(twrc.TwoSourceChannel, "forward", side_effect=AssertionError):
        table = twrc.ber_sweep(**point, constellation=Constellation(3 * torch.eye(4)))
    plain = twrc.ber_sweep(**point)
    general = twrc.ber_sweep(**point, constellation=Constellation(torch.eye(4), trainable=True))
    assert table.points == plain.points and table.config == plain.config
    assert general.points[13][0] == plain.points[13][0]


@pytest.mark.parametrize(("csi", "terminals"), [*itertools.product(["none", "full"], [1, 2])])
def test_the_kernels_match_float64(kernels, csi, terminals):
    for order, dimensions in [(2, 1), (4, 2), (8, 5), (32, 4), (2, 33)]:
        constellation = Constellation(randn(2, order, dimensions, dtype=torch.complex64))
        n0 = 0.1 + randn(37).float().abs()
        y, gains = sent(constellation, n0, terminals)
        options = {"terminals": terminals, "constellation": constellation}
        with torch.profiler.profile() as profile:
            fast = analytic_likelihood(csi, ENERGY, **options, backend=kernels)(y, n0, gains)
        assert any(event.key.endswith("_table") for event in profile.key_averages())
        exact = analytic_likelihood(csi, ENERGY, **options)(y.cdouble(), n0, gains)
        assert_close(fast.double(), exact, atol=2e-5, rtol=2e-5)


@pytest.mark.parametrize("snr_db", [20, 40, 50])
def test_float32_holds_where_both_terminals_send_the_same_point(snr_db):
    constellation, n0 = Constellation(randn(8, 3, dtype=torch.complex64)), 10 ** (-snr_db / 10)
    y, _ = sent(constellation, n0, symbols=500)
    likelihood = analytic_likelihood("none", ENERGY, constellation=constellation)
    narrow, wide = (normalised(likelihood(x, n0)) for x in (y, y.cdouble()))
    assert (narrow - wide)[wide > -15].abs().max() < 5e-6 / n0


@pytest.mark.parametrize("name", ["chirp", "rayleigh-16x4"])
def test_no_snr_is_too_high(name):
    results = twrc.ber_sweep(constellation=name, k=100, ebn0="60,90,150", max_frames=32, min_ber=0)
    assert [counts.frame_errors for _, counts in results.curve()] == [0] * 3


@pytest.mark.parametrize("fading", ["rayleigh", "awgn"])
def test_the_channel_treats_unit_vectors_as_tones(fading):
    impaired = Impairments((0.2, -0.1), 0.05, 0.3, 0.1, gain_error=0.1, phase_noise=0.2)
    tones = torch.randint(4, (2, 3, 20), generator=seeded())
    for channel in (TwoSourceChannel(4, fading), TwoSourceChannel(4, fading, impairments=impaired)):
        assert_close(channel(*(torch.eye(4) + 0j)[tones], 0.1, 0), channel(*tones, 0.1, 0))


def test_the_oracle_knows_what_offsets_do_to_the_points():
    constellation, offsets = Constellation.named("chirp").double(), Impairments((0.3, -0.2))
    quiet = TwoSourceChannel(4, "awgn", impairments=offsets)
    zero, (first, second) = torch.zeros(4, 4, dtype=torch.complex128), constellation.points
    leaked = [quiet(*x, 1e-30, 0)[0] for x in ((first, zero), (zero, second))]
    y, _ = sent(constellation, 0.1, impairments=offsets)
    oracle = twrc.OracleLikelihood(offsets, ENERGY, constellation=constellation)
    assert_close(normalised(oracle(y, 0.1)), dense_table(y, 0.1, leaked).log_softmax(-1))


def q_function(x):
    return scipy.stats.norm.sf(x)


def xor_of_bpsk(ebn0):
    """The MAP rule compares |y| with a threshold, for the sums 0 and ±2."""
    deviation = math.sqrt(1 / (2 * ebn0))
    threshold = math.acosh(math.exp(2 / deviation**2)) * deviation**2 / 2
    inside = q_function((2 - threshold) / deviation) - q_function((2 + threshold) / deviation)
    return q_function(threshold / deviation) + inside / 2


def gray_8psk(ebn0):
    """From the density of the received phase. Deciding bit by bit is the same within the margin."""
    snr = 3 * ebn0

    def density(angle):
        c = math.sqrt(snr) * math.cos(angle)
        peak = c / math.sqrt(math.pi) * math.exp(c * c - snr) * q_function(-math.sqrt(2) * c)
        return math.exp(-snr) / (2 * math.pi) + peak

    sectors = [
        scipy.integrate.quad(density, *np.pi / 8 * (2 * i + np.array([-1, 1])))[0] for i in range(8)
    ]
    return np.dot(sectors, [0, 1, 2, 2, 2, 2, 2, 1]) / 3


@pytest.mark.parametrize(
    ("options", "closed_form"),
    [
        ({"order": 2, "terminals": 1}, lambda x: q_function(math.sqrt(2 * x))),
        ({"order": 4, "terminals": 1}, lambda x: q_function(math.sqrt(2 * x))),
        ({"order": 8, "terminals": 1}, gray_8psk),
        ({"order": 2}, xor_of_bpsk),
        ({"order": 4}, xor_of_bpsk),
        ({"order": 4, "csi": "full"}, xor_of_bpsk),
        (
            {"order": 4, "terminals": 1, "channel": "rayleigh", "csi": "full"},
            lambda x: (1 - math.sqrt(x / (1 + x))) / 2,
        ),
    ],
)
def test_uncoded_psk_matches_its_closed_forms(options, closed_form):
    link = {"constellation": "psk", "channel": "awgn", "uncoded": True, "k": 1200} | options
    results = twrc.ber_sweep(**link, ebn0="3,6", max_frames=1024, min_frame_errors=10**6)
    for ebn0, counts in results.curve():
        assert abs(counts.ber.value - closed_form(10 ** (ebn0 / 10))) < 1.7 * counts.ber.margin
        assert counts.ber.margin < counts.ber.value / 20


def test_in_white_noise_a_carrier_offset_keeps_turning_the_gain():
    channel = TwoSourceChannel(2, "awgn", impairments=Impairments((0.05, 0)))
    _, gains = channel(torch.ones(30, 1) + 0j, None, 0.1, 0)
    assert_close(gains[:, 0], torch.exp(0.1j * math.pi * torch.arange(30)))
