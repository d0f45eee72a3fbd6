import itertools

import pytest
import torch
from support import marginals, randn
from torch.testing import assert_close

from twrc_torch import functional as F
from twrc_torch.algorithms.somap import pair_classes
from twrc_torch.receive.soft_mapper import demap


def bits_of_all_pairs(mu):
    """[M², 2, mu] in the order of a flattened table."""
    return torch.tensor(list(itertools.product((0, 1), repeat=2 * mu))).view(-1, 2, mu)


@pytest.mark.parametrize("mu", [1, 2, 3, 5])
def test_somap_equals_enumeration(mu):
    table, prior = 3 * randn(2**mu, 2**mu), 3 * randn(mu, seed=1)
    first, second = bits_of_all_pairs(mu).unbind(1)
    scores = table.flatten() + ((first ^ second) * prior).sum(-1)
    assert_close(F.somap(table, prior), marginals(scores, first ^ second, 2)[:, 0] - prior)


@pytest.mark.parametrize("mu", [1, 2, 3])
def test_pair_somap_equals_enumeration(mu):
    table, prior = 3 * randn(2**mu, 2**mu), 3 * randn(mu, 3, seed=1)
    first, second = bits_of_all_pairs(mu).unbind(1)
    values = 2 * first + second
    scores = table.flatten() + torch.nn.functional.pad(prior, (1, 0))[range(mu), values].sum(-1)
    assert_close(demap(pair_classes(table), prior, "torch"), marginals(scores, values, 4) - prior)


@pytest.mark.parametrize("order", [2, 4, 8])
def test_somap_matches_cml(cml, order):
    table, prior, expected = (
        cml[f"demod_m{order}_{x}"] for x in ("loglik_none", "prior", "somap_none")
    )
    assert_close(F.somap(table, prior), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("mu", [1, 2, 3, 4, 8])
def test_kernels_match_float64(kernels, mu):
    table, prior = 5 * randn(19, 2**mu, 2**mu), 5 * randn(19, mu, seed=1)
    kernel = F.somap(table.float(), prior.float(), kernels)
    assert_close(kernel.double(), F.somap(table, prior), atol=1e-4, rtol=0)


def test_gradcheck_and_broadcasting():
    assert torch.autograd.gradcheck(
        F.somap, (randn(2, 4, 4).requires_grad_(), randn(2).requires_grad_())
    )


@pytest.mark.parametrize(
    ("table", "prior", "message"),
    [
        ((4, 2), (2,), "M, M"),
        ((6, 6), (2,), "got 6"),
        ((4, 4), (3,), r"\[2\], got \[3\]"),
        ((5, 4, 4), (3, 2), r"\[5, 2\], got \[3, 2\]"),
    ],
)
def test_wrong_shapes(table, prior, message):
    with pytest.raises(ValueError, match=message):
        F.somap(torch.zeros(table), torch.zeros(prior))
