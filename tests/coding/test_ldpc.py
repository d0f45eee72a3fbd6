import itertools

import numpy as np
import pytest
import scipy.sparse
import torch
from support import assert_llrs_match, marginals, randn, seeded
from torch.testing import assert_close

from twrc_torch import LDPCCode
from twrc_torch._allowed import CODES, DESIGNS
from twrc_torch.coding import parity_checks
from twrc_torch.coding.parity_checks import matrix_digest


def matrix_of(checks, length):
    matrix = np.zeros((len(checks), length), int)
    for row, bits in zip(matrix, checks, strict=True):
        row[bits] = 1
    return matrix


# No cycles. It has checks of 1, 2, 3 and 9 bits, an empty one, and a bit that is in none.
TREE = matrix_of([[0, 1, 2], [*range(2, 11)], [], [10, 11], [2, 12, 13], [13]], 15)


def random_matrix(seed):
    generator = np.random.default_rng(seed)
    length = int(generator.integers(4, 13))
    matrix = generator.random((generator.integers(1, length - 1), length)) < 0.4
    matrix[0, 0] = True
    combined = generator.integers(2, size=(seed % 4, len(matrix))) @ matrix % 2
    return np.vstack([matrix, combined])


def null_space(matrix):
    words = np.array([*itertools.product((0, 1), repeat=matrix.shape[1])])
    return words[~(words @ matrix.T % 2).any(1)]


def assert_encodes(code, matrix):
    bits = torch.randint(2, (37, code.k), generator=seeded())
    words = code(bits)
    assert not (matrix @ words.numpy().T % 2).any()
    assert words[:, code.message_positions].equal(bits)


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_the_encoder_gives_exactly_the_words_that_the_matrix_allows(backend):
    for seed in range(60):
        matrix = random_matrix(seed)
        code, allowed = LDPCCode(matrix, backend=backend), null_space(matrix)
        messages = torch.tensor([*itertools.product((0, 1), repeat=code.k)])
        assert sorted(code(messages).tolist()) == allowed.tolist()
        assert code(messages)[:, code.message_positions].equal(messages)
        if len({*map(tuple, allowed[:, : code.k])}) == len(allowed):
            assert code.message_positions.tolist() == [*range(code.k)]


def regular(length, degree, seed=0):
    rows = np.random.default_rng(seed).permutation(degree * length) % (length // 2)
    ones = np.ones(len(rows), int), (rows, np.arange(len(rows)) // degree)
    matrix = scipy.sparse.csr_array(ones)
    matrix.data %= 2
    return matrix


def test_an_unstructured_code_is_encoded(kernels):
    matrix = regular(2000, 4)  # its rows add up to zero
    code = LDPCCode(matrix, backend=kernels)
    assert code.k == 1001
    assert_encodes(code, matrix)


def test_a_gap_that_is_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(parity_checks, "MAX_GAP", 60)
    assert_encodes(LDPCCode(regular(2000, 3)), regular(2000, 3))
    with pytest.raises(ValueError, match="at most 60 are allowed"):
        LDPCCode(regular(2000, 6))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["regular", "ira"])
def test_the_longest_codes_are_encoded_and_decoded(kind):
    code = (
        LDPCCode.repeat_accumulate(50_000, 100_000)
        if kind == "ira"
        else LDPCCode(regular(100_000, 3))
    )
    assert_encodes(code, code.parity_check_matrix.astype(int))
    bits = torch.randint(2, (3, code.k), generator=seeded())
    llr = 3.2 * (2 * code(bits) - 1) + 6.4**0.5 * randn(3, code.length).float()
    assert (code.decode(llr) > 0).equal(bits.bool())


def enumerated(llr):
    words = torch.from_numpy(null_space(TREE))
    return torch.stack([marginals(words.double() @ x, words, 2)[:, 0] for x in llr])


def test_without_cycles_the_decoder_equals_enumeration(kernels):
    llr = 3 * randn(19, 15)
    llr[:, 3] = 0  # punctured
    exact = enumerated(llr)
    for code, given, tolerance in (
        (LDPCCode(TREE), llr, 1e-8),
        (LDPCCode(TREE, backend=kernels), llr.float(), 1e-4),
    ):
        state = None
        for _ in range(4):
            posterior, extrinsic, state = code.step(given.unsqueeze(-1), state)
        assert_llrs_match(given + extrinsic.squeeze(-1), exact, tolerance)
        assert_llrs_match(posterior.squeeze(-1), exact[:, code.message_positions], tolerance)
        assert_close(code.decode(given, 4), posterior.squeeze(-1), atol=1e-4, rtol=0)


def test_the_gradient_is_that_of_enumeration_even_at_a_punctured_bit():
    llr, code = randn(1, 15).index_fill(1, torch.tensor([3]), 0).requires_grad_(), LDPCCode(TREE)
    outputs = code.decode(llr, 4), enumerated(llr)[:, code.message_positions]
    ours, exact = (torch.autograd.grad(x.sin().sum(), llr)[0] for x in outputs)
    assert_close(ours, exact)
    assert exact[0, 3] != 0


@pytest.mark.parametrize("scale", [2, 8, 100])
def test_kernels_follow_torch_through_wide_checks_heavy_bits_and_saturation(kernels, scale):
    matrix = np.vstack([regular(300, 3).toarray()[:140], np.ones(300, int)])
    matrix[::3, 7] = 1
    code, llr = LDPCCode(matrix, backend=kernels), scale * (randn(21, 300, 1) - 1.2)
    exact, fast = None, None
    for _ in range(3):
        expected, _, exact = LDPCCode.step(code.on_backend("torch"), llr, exact)
        posterior, _, fast = code.step(llr.float(), fast)
    assert_close(posterior.double(), expected, atol=1e-3, rtol=0)
    assert code.has_converged(fast).equal(code.has_converged(exact))


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_only_a_decided_codeword_has_converged(backend):
    code = LDPCCode([[1, 1, 0, 1, 0], [0, 1, 1, 0, 1]], backend=backend)
    llr = torch.tensor([[1.0, -1, 1, 1, 1], [1, 1, 1, 1, 1], [0, 0, 0, 0, 0]])
    assert code.has_converged(code.step(llr.unsqueeze(-1), None)[2]).tolist() == [
        True,
        False,
        False,
    ]


@pytest.mark.parametrize(
    ("k", "n", "degrees"),
    [(40, 67, None), (300, 500, None), (1229, 1400, None), (200, 1000, {2: 0.5, 3: 0.3, 20: 0.2})],
)
def test_repeat_accumulate_has_its_degrees_and_no_cycle_of_four(k, n, degrees):
    code = LDPCCode.repeat_accumulate(k, n, degrees)
    matrix = code.parity_check_matrix.astype(int)
    assert code.message_positions.tolist() == [*range(k)] and code.length == n
    assert scipy.sparse.triu(matrix.T @ matrix, 1).max() == 1
    assert np.ptp(matrix.sum(1)) <= 4
    for degree, share in (degrees or {}).items():
        assert (matrix.sum(0)[:k] == degree).sum() == round(share * k)
    assert (LDPCCode.repeat_accumulate(k, n, degrees, seed=1).parity_check_matrix != matrix).nnz
    assert_encodes(code, matrix)


def test_a_seed_keeps_its_graph():
    assert (
        matrix_digest(LDPCCode.repeat_accumulate(300, 500).parity_check_matrix)
        == "7dd241e9bf82338e"
    )
    assert (
        matrix_digest(LDPCCode.named("amplitude-m4-short").parity_check_matrix)
        == "426905426dd23280"
    )
    assert ("turbo", "ira", *DESIGNS) == CODES


def test_every_form_of_a_matrix_gives_one_code():
    dense = torch.from_numpy(TREE)
    forms = [
        TREE.tolist(),
        TREE > 0,
        dense.half(),
        dense.to_sparse(),
        scipy.sparse.csc_matrix(TREE),
    ]
    assert {matrix_digest(LDPCCode(x).parity_check_matrix) for x in forms} == {
        matrix_digest(LDPCCode(TREE).parity_check_matrix)
    }


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LDPCCode([[1, 2, 0]]), "only 0 and 1, got 2"),
        (lambda: LDPCCode([[1, np.nan, 0]]), "only 0 and 1, got nan"),
        (lambda: LDPCCode([1, 1, 0]), r"shape \[3\]"),
        (lambda: LDPCCode("code.alist"), "dense or sparse array"),
        (lambda: LDPCCode(np.zeros((2, 4))), "ones, got 0"),
        (lambda: LDPCCode(scipy.sparse.eye(9, 100_001)), "100000 columns, got 9 and 100001"),
        (lambda: LDPCCode(np.eye(5, 3)), "transposed"),
        (lambda: LDPCCode.repeat_accumulate(40, 45), "5 checks are too few"),
        (lambda: LDPCCode.repeat_accumulate(40, 40), "must be from 42"),
        (lambda: LDPCCode.repeat_accumulate(40, 80, {3: 0.5}), "adding up to 1"),
        (lambda: LDPCCode.named("short"), "amplitude-m4-short"),
        (lambda: LDPCCode(TREE).decode(torch.zeros(14)), "15"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_damaged_graph_is_never_read_out_of_bounds(emulated):
    code = LDPCCode.repeat_accumulate(40, 80).on_backend(emulated)  # which checks every index
    for x in (code.graph[: -code.k], code.program):
        x.copy_(torch.randint(-500, 500, x.shape, generator=seeded()))
    assert code(torch.ones(3, 40)).shape == (3, 80)
    assert code.decode(randn(3, 80).float(), 2).shape == (3, 40)
