import pytest
import torch
from support import all_codewords, assert_llrs_match, marginals, randn, seeded
from torch.testing import assert_close

from twrc_torch import functional as F
from twrc_torch.kernels import stand_ins


@pytest.mark.parametrize("max_log", [False, True])
def test_bcjr_equals_enumeration(max_log):
    words, llrs = all_codewords(7), 3 * randn(2, 10)
    scores = (words * llrs).sum((1, 2))
    reduce = torch.amax if max_log else torch.logsumexp
    for row, extrinsic in enumerate(F.bcjr(*llrs, max_log=max_log)):
        assert_close(extrinsic, marginals(scores, words[:, row], 2, reduce)[:, 0] - llrs[row])


@pytest.mark.parametrize("max_log", [False, True])
def test_joint_bcjr_equals_enumeration(max_log):
    words, messages = all_codewords(5), 2 * randn(2, 8, 3)
    pairs = (2 * words[:, None] + words[None]).flatten(0, 1)
    weights = torch.nn.functional.pad(messages, (1, 0))
    scores = (torch.nn.functional.one_hot(pairs) * weights).sum((1, 2, 3))
    reduce = torch.amax if max_log else torch.logsumexp
    for row, extrinsic in enumerate(stand_ins.bcjr("torch", *messages[:, None], max_log)):
        assert_close(extrinsic[0], marginals(scores, pairs[:, row], 4, reduce) - messages[row])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_bcjr_matches_cml(cml, dtype):
    outputs = F.bcjr(cml["bcjr_systematic"].to(dtype), cml["bcjr_parity"].to(dtype))
    for name, out in zip(("systematic", "parity"), outputs, strict=True):
        assert_close(out.double(), cml[f"bcjr_{name}_extrinsic"], atol=1e-5, rtol=0)


def hard_inputs(*shape):
    """Gaussian, uniform to ±15, and ±15 with random signs: no codeword comes close to the last."""
    uniform = 30 * torch.rand(*shape, generator=seeded(), dtype=torch.float64) - 15
    return torch.cat([(3 * randn(*shape)).clamp(-15, 15), uniform, 15 * uniform.sign()], dim=1)


@pytest.mark.parametrize("max_log", [False, True])
def test_kernel_matches_float64(kernels, max_log):
    llrs = hard_inputs(2, 13, 301)
    exact = F.bcjr(*llrs, "torch", max_log=max_log)
    assert_llrs_match(
        torch.stack(F.bcjr(*llrs.float(), kernels, max_log=max_log)), torch.stack(exact)
    )


@pytest.mark.parametrize("max_log", [False, True])
def test_joint_kernel_matches_float64(kernels, max_log):
    messages = hard_inputs(2, 7, 50, 3)
    exact = torch.stack(stand_ins.bcjr("torch", *messages, max_log))
    kernel = torch.stack(stand_ins.bcjr(kernels, *messages.float(), max_log))

    def below_best(x):
        weights = torch.nn.functional.pad(x, (1, 0))
        return weights - weights.amax(-1, keepdim=True)

    assert_llrs_match(below_best(kernel), below_best(exact))


def test_gradcheck():
    assert torch.autograd.gradcheck(F.bcjr, tuple(x.requires_grad_() for x in randn(2, 7)))


def test_a_known_bit_costs_float32_no_precision():
    llrs = randn(2, 30)
    llrs[0, ::4] = torch.inf
    assert_close(F.bcjr(*llrs.float(), "torch")[0].double(), F.bcjr(*llrs)[0], atol=1e-4, rtol=0)


@pytest.mark.parametrize("max_log", [False, True])
def test_kernels_are_exact_on_contradictory_inputs_up_to_27(kernels, max_log):
    signs = torch.randint(2, (2, 600, 43), generator=torch.Generator().manual_seed(0)) * 2 - 1
    exact = F.bcjr(*(27 * signs).double(), "torch", max_log=max_log)
    found = F.bcjr(*(27 * signs).float(), kernels, max_log=max_log)
    for ours, theirs in zip(found, exact, strict=True):
        assert (ours - theirs.clamp(-30, 30)).abs().max() < 1e-3
