import itertools

import numpy as np
import pytest
import torch
from scipy.special import i0e, logsumexp
from support import received, seeded, up_to_a_constant
from torch.testing import assert_close

from twrc_torch import TwoSourceChannel, analytic_likelihood
from twrc_torch import functional as F
from twrc_torch.algorithms.somap import xor_classes
from twrc_torch.kernels.randomness import Draws
from twrc_torch.receive.likelihoods import LIKELIHOODS

CASES = [(csi, "rayleigh") for csi in LIKELIHOODS] + [("none", "rician"), ("none", "unit")]


@pytest.mark.parametrize("order", [2, 4, 8])
@pytest.mark.parametrize(("csi", "tolerance"), [("none", 2e-5), ("amplitude-approx", 0.04)])
def test_tables_match_cml(cml, order, csi, tolerance):
    y, n0, gains = (cml[f"demod_m{order}_{name}"] for name in ("y", "n0", "gains"))
    expected = cml[f"demod_m{order}_loglik_{csi.replace('-', '_')}"]
    table = F.log_likelihood(y, n0, csi, gains=gains)
    assert_close(up_to_a_constant(table), up_to_a_constant(expected), atol=tolerance, rtol=0)


def test_no_csi_and_full_csi_are_gaussian_densities():
    _, y, n0, gains, _ = received(frames=1)
    y, gains, eye = y[0].cdouble(), gains[0].cdouble(), torch.eye(4, dtype=torch.float64)
    variance = n0 + 0.4 * eye[:, None] + 1.6 * eye[None]
    blind = -(y[:, None, None].abs() ** 2 / variance + variance.log()).sum(-1)
    assert_close(
        up_to_a_constant(F.log_likelihood(y, n0, energy=(0.4, 1.6))), up_to_a_constant(blind)
    )
    mean = gains[:, 0, None, None, None] * eye[:, None] + gains[:, 1, None, None, None] * eye[None]
    coherent = -((y[:, None, None] - mean).abs() ** 2).sum(-1) / n0
    assert_close(
        up_to_a_constant(F.log_likelihood(y, n0, "full", gains=gains)), up_to_a_constant(coherent)
    )


def integrated_table(y, amplitudes, n0, nodes=4000):
    r, a = np.abs(y)[..., None], amplitudes[:, None]

    def log_density(length):
        return np.log(i0e(2 * r * length / n0)) + (2 * r * length - length**2) / n0

    alone = log_density(a)
    table = alone[:, :, None, 0] + alone[:, None, :, 1]
    cosine = np.cos(np.pi * (np.arange(nodes) + 0.5) / nodes)
    shared = np.sqrt((a**2).sum(-1, keepdims=True) + 2 * a.prod(-1, keepdims=True) * cosine)
    table[:, range(4), range(4)] = logsumexp(log_density(shared), -1) - np.log(nodes)
    return torch.from_numpy(table)


@pytest.mark.parametrize("esn0", range(-10, 41, 5))
def test_exact_amplitude_likelihood_equals_dense_integration(esn0):
    n0, generator = 10 ** (-esn0 / 10), seeded(esn0 + 10)
    gains = torch.randn(240, 2, dtype=torch.complex64, generator=generator)
    gains[:60, 1] *= gains[:60, 0].abs() / gains[:60, 1].abs()
    gains[60:70, 1], gains[70:80, 1], gains[80:90, 0], gains[90:95] = (
        -gains[60:70, 0],
        gains[70:80, 0],
        0,
        0,
    )
    tones = torch.randint(2, (240, 2), generator=generator)
    noise = n0**0.5 * torch.randn(240, 4, dtype=torch.complex64, generator=generator)
    y = noise.scatter_add(-1, tones, gains)
    exact = up_to_a_constant(
        integrated_table(y.cdouble().numpy(), gains.cdouble().abs().numpy(), n0)
    )
    for backend, observed in (("torch", y.cdouble()), ("torch", y), ("auto", y)):
        table = up_to_a_constant(
            F.log_likelihood(observed, n0, "amplitude", gains=gains, backend=backend)
        )
        assert (table - exact)[exact > -30].abs().max() < 1e-3


@pytest.mark.parametrize(("csi", "fading"), [case for case in CASES if "approx" not in case[0]])
def test_matched_likelihoods_are_calibrated(csi, fading):
    """Only the true posterior has a mean log score equal to minus its mean entropy."""
    tones = torch.randint(4, (2, 100_000), generator=seeded())
    y, gains = TwoSourceChannel(4, fading, energy=(0.5, 1.5), rician_factor=3)(*tones, 0.2, 0)
    table = F.log_likelihood(y, 0.2, csi, (0.5, 1.5), gains, fading=fading, rician_factor=3)
    log_posterior = table.flatten(1).log_softmax(-1)
    excess = log_posterior[range(100_000), 4 * tones[0] + tones[1]] - (
        log_posterior.exp() * log_posterior
    ).sum(-1)
    assert excess.mean().abs() < 3 * excess.std() / 100_000**0.5


@pytest.mark.parametrize(("csi", "fading"), CASES)
@pytest.mark.parametrize("order", [2, 4, 8, 32])
def test_kernels_match_float64(kernels, csi, fading, order):
    _, y, n0, gains, _ = received(order, frames=3, n=85, fading=fading)
    kernel, plain = (
        analytic_likelihood(csi, (0.5, 1.5), fading, backend=b) for b in (kernels, "torch")
    )
    exact = plain(y.cdouble(), n0, gains)
    assert_close(kernel(y, n0, gains).double(), exact, atol=3e-4, rtol=1e-5)
    for module in (kernel, plain):
        assert_close(
            module.xor_classes(y, n0, gains).double(),
            xor_classes(exact),
            atol=3e-4,
            rtol=1e-5,
        )


@pytest.mark.parametrize("energy", [(1.0, 1.0), (0.2, 1.8)])
@pytest.mark.parametrize("order", [2, 4, 16, 64, 256])
def test_xor_classes_equal_enumeration_at_any_snr_and_with_many_strong_tones(
    kernels, order, energy
):
    generator, likelihood = seeded(order), analytic_likelihood("none", energy, backend=kernels)
    for n0 in (100, 0.3, 1e-2, 1e-6):
        y = n0**0.5 * torch.randn(21, order, dtype=torch.complex64, generator=generator)
        for strong in range(1, 5):  # the rows get 0 to 4 signals, which may share a tone
            rows = torch.arange(4 * strong, 21)
            tones = torch.randint(order, rows.shape, generator=generator)
            y[rows, tones] += torch.randn(len(rows), dtype=torch.complex64, generator=generator)
        exact = xor_classes(analytic_likelihood("none", energy)(y.cdouble(), n0))
        found = likelihood.xor_classes(y, n0)
        assert_close(found.double(), exact, atol=3e-4 + 3e-7 / n0, rtol=1e-5)
        assert torch.equal(likelihood.xor_classes(y[2:9], n0), found[2:9])


@pytest.mark.parametrize(
    ("order", "law"),
    [(2, {}), (4, {"energy": (0.4, 1.6)}), (8, {"fading": "clarke", "doppler": 0.02})],
)
def test_classes_that_are_drawn_at_once_are_those_of_the_channels_y(kernels, order, law):
    channel, likelihood = (
        TwoSourceChannel(order, **law),
        analytic_likelihood("none", backend=kernels),
    )
    for symbols in (1, 37, 64):
        tones = torch.randint(order, (5, 2, symbols), generator=seeded(symbols))
        draws = Draws("seed", range(7, 12), tones.device, kernels)
        y, _ = channel(*tones.unbind(1), 0.2, draws)
        drawn = channel.drawn_classes(tones, 0.2, draws, likelihood.energy)
        assert_close(drawn, likelihood.xor_classes(y, 0.2), atol=1e-5, rtol=1e-6)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_float32_keeps_the_likely_entries_at_100_db(backend):
    _, y, n0, _, _ = received(ebn0=100)
    exact = F.log_likelihood(y.cdouble(), n0)
    assert (F.log_likelihood(y, n0, backend=backend) - exact)[
        up_to_a_constant(exact) > -30
    ].abs().max() < 1e-3


@pytest.mark.parametrize(("csi", "fading"), CASES)
def test_gradcheck(csi, fading):
    _, y, n0, gains, _ = received(frames=1)

    def posterior(y, n0, gains):
        return F.log_likelihood(y, n0, csi, gains=gains, fading=fading).flatten(-2).log_softmax(-1)

    inputs = (y[0, :3].cdouble(), torch.tensor(n0, dtype=torch.float64), gains[0, :3].cdouble())
    assert torch.autograd.gradcheck(posterior, tuple(x.requires_grad_() for x in inputs))


def test_gradients_are_finite_at_zero():
    for csi, dtype in itertools.product(LIKELIHOODS, (torch.complex64, torch.complex128)):
        y, gains = (torch.zeros(size, dtype=dtype, requires_grad=True) for size in (4, 2))
        F.log_likelihood(y, 0.1, csi, gains=gains).sum().backward()
        assert y.grad.isfinite().all() and (csi == "none" or gains.grad.isfinite().all())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"csi": "amplitude"}, r"needs gains of shape \[3, 2\], got None"),
        ({"csi": "full", "gains": torch.ones(3, 2)}, "needs complex gains"),
        ({"csi": "amplitude", "gains": torch.ones(2, 3)}, r"shape \[3, 2\], got \[2, 3\]"),
        ({"csi": "perfect"}, "none, amplitude-approx, amplitude, full; got 'perfect'"),
        ({"n0": -1}, "positive and finite, got -1"),
        ({"n0": torch.ones(4)}, r"broadcast to shape \[3\], got \[4\]"),
        ({"y": torch.ones(3, 4)}, "must be complex"),
        ({"y": torch.ones(3, 6) * 1j}, "got 6"),
        ({"y": torch.full((3, 4), torch.nan) * 1j}, "NaN"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        F.log_likelihood(**{"y": torch.ones(3, 4) * 1j, "n0": 1.0, **arguments})
