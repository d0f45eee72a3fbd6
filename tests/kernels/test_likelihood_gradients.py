"""The likelihoods' backward kernels, against autograd through the plain algorithms in float64."""

import pytest
import torch
from support import gradient_error, randn

from twrc_torch import analytic_likelihood
from twrc_torch.kernels import stand_ins


def complex_normal(*shape, seed=0):
    return torch.view_as_complex(randn(*shape, 2, seed=seed).float())


def kernels_run(function):
    with torch.profiler.profile() as profile:
        function()
    return {x.key.removeprefix("twrc::") for x in profile.key_averages()}


@pytest.mark.parametrize("order", [2, 4, 8, 16])
@pytest.mark.parametrize("method", ["forward", "xor_classes"])
@pytest.mark.parametrize("csi", ["none", "amplitude", "amplitude-approx", "full"])
def test_fsk(kernels, csi, method, order):
    y, gains, n0 = complex_normal(37, order), complex_normal(37, 2, seed=1), torch.full((37,), 0.3)

    def metrics(reference, y, gains, n0):
        likelihood = analytic_likelihood(csi, (0.5, 1.5), backend="torch" if reference else kernels)
        return getattr(likelihood, method)(y, n0, gains) + 0 * gains.real.sum()

    assert gradient_error(metrics, y, gains, n0) < 1e-4
    if csi == "none":  # one kernel, when N0 is a number
        assert gradient_error(lambda reference, y: metrics(reference, y, gains, 0.3), y) < 1e-4


@pytest.mark.parametrize("size", [0.01, 1, 30])
@pytest.mark.parametrize("count", [1, 2])
def test_phasors(kernels, count, size):
    def density(reference, *inputs):
        return stand_ins.phasors("torch" if reference else kernels, *inputs)

    amplitudes = size * randn(2, 50, 1, seed=1).abs().float()
    amplitudes[1, :5] = amplitudes[0, :5]
    magnitudes = size * randn(50, 4).abs().float()
    assert gradient_error(density, magnitudes, *amplitudes[:count]) < 1e-3


@pytest.mark.parametrize("order", [2, 4, 8, 32])
def test_the_fold_of_a_table_with_infinities(kernels, order):
    table = 5 * randn(21, order, order).float()
    table[0, 0, 1] = -torch.inf

    def fold(reference, table):
        return stand_ins.xor_classes("torch" if reference else kernels, table)

    assert gradient_error(fold, table) < 1e-5


@pytest.mark.parametrize(("rows", "columns", "dimensions"), [(4, 4, 1), (8, 8, 3), (4, 1, 2)])
@pytest.mark.parametrize("name", ["rayleigh_table", "coherent_table"])
def test_any_constellation(kernels, name, rows, columns, dimensions):
    z, pair = 2 * complex_normal(3, 101, dimensions), 2 * complex_normal(3, 101, 2, seed=1)
    points = complex_normal(rows, dimensions, seed=2), complex_normal(columns, dimensions, seed=3)
    inputs = [z, pair if name == "coherent_table" else pair.abs().square(), *points]
    for varied in range(4):

        def table(reference, x, varied=varied):
            given = [y.to(torch.promote_types(y.dtype, x.real.dtype)) for y in inputs]
            given[varied] = x
            return getattr(stand_ins, name)("torch" if reference else kernels, *given)

        assert gradient_error(table, inputs[varied]) < 1e-4


@pytest.mark.parametrize("csi", ["none", "amplitude"])
def test_second_derivatives_and_which_kernels_run(csi):
    y, gains = complex_normal(9, 4), complex_normal(9, 2, seed=1)

    def slope(reference, y, again=True):
        likelihood = analytic_likelihood(csi, backend="torch" if reference else "auto")
        loss = likelihood(y, 0.5, gains).flatten(1).log_softmax(-1)[:, 1].sum()
        return torch.view_as_real(torch.autograd.grad(loss, y, create_graph=again)[0])

    assert gradient_error(slope, y) < 1e-3
    expected = "rayleigh_pairs_backward" if csi == "none" else "log_two_rings_backward"
    assert expected in kernels_run(lambda: slope(False, y.requires_grad_(), again=False))
