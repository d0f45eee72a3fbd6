import pytest
import torch
from support import assert_llrs_match, randn, received, seeded
from torch.testing import assert_close

from twrc_torch import RelayReceiver, TurboDecoder
from twrc_torch import functional as F
from twrc_torch.algorithms import bcjr as trellis


def noisy_codewords(k, frames, mean):
    bits = torch.randint(2, (frames, k), generator=seeded())
    signs = 2.0 * F.turbo_encode(bits).double() - 1
    return bits, mean * signs + (2 * mean) ** 0.5 * randn(*signs.shape)


def test_equals_a_loop_of_unsaturated_bcjr_passes():
    k, (_, llr) = 40, noisy_codewords(40, 30, 1.2)
    order, prior = F.umts_interleaver(k), torch.zeros(30, k)
    x, z1, z2 = llr[:, : 3 * k].unflatten(1, (k, 3)).unbind(-1)
    tails = llr[:, 3 * k :].unflatten(1, (2, 3, 2))

    def extrinsic(systematic, parity, tail):
        return F.bcjr(
            torch.cat([systematic, tail[..., 0]], 1), torch.cat([parity, tail[..., 1]], 1)
        )[0][:, :k]

    for _ in range(4):
        first = extrinsic(x + prior, z1, tails[:, 0])
        prior = extrinsic((x + first)[:, order], z2, tails[:, 1])[:, order.argsort()]
    assert_llrs_match(F.turbo_decode(llr, 4), x + first + prior, 1e-6)


@pytest.mark.parametrize("max_log", [False, True])
@pytest.mark.parametrize(("k", "mean", "iterations"), [(40, 1.5, 10), (203, 1.5, 6), (64, 0, 2)])
def test_kernel_matches_float64(kernels, k, mean, iterations, max_log):
    if max_log:  # it is chaotic on frames that fail: each iteration triples any rounding error
        iterations = 2
    llr = noisy_codewords(k, 19, mean)[1] if mean else (8 * randn(19, 3 * k + 12)).clamp(-15, 15)
    kernel = F.turbo_decode(llr.float(), iterations, kernels, max_log=max_log)
    assert_llrs_match(kernel, F.turbo_decode(llr, iterations, "torch", max_log=max_log))


@pytest.mark.parametrize(
    ("k", "size", "iterations", "max_log"),
    [(40, 1, 5, False), (131, 1, 3, False), (40, 14, 2, False), (57, 1, 2, True)],
)
def test_the_backward_kernel_matches_float64(kernels, k, size, iterations, max_log):
    """With a `size` of 14, many of the LLRs and extrinsics are held at the limit."""
    llr, weights = size * (1.8 * randn(19, 3 * k + 12) - 1).float(), randn(19, k, seed=1)

    def gradient(x, backend):
        out = F.turbo_decode(x.requires_grad_(), iterations, backend, max_log=max_log)
        return torch.autograd.grad((out * weights).sum(), x)[0]

    exact = gradient(llr.double(), "torch")
    errors = (gradient(llr, kernels) - exact).norm(dim=1) / exact.norm(dim=1)
    assert errors.median() < 1e-4 and (size > 1 or errors.max() < 1e-3)


def test_decodes_the_longest_code_alone_as_in_a_batch(kernels):
    bits, llr = noisy_codewords(5114, 18, 1.8)
    decoded = TurboDecoder(5114, backend=kernels)(llr.float().view(2, 9, -1)).flatten(0, 1)
    assert torch.equal((decoded > 0).long(), bits)
    assert_close(F.turbo_decode(llr[17].float(), 10, kernels), decoded[17], atol=0, rtol=0)


@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize("size", [0, 1e4, torch.inf])
def test_extreme_llrs_give_finite_outputs_and_gradients(backend, size):
    bits, llr = noisy_codewords(40, 4, 50)
    signs = torch.cat([llr, randn(8, 132)]).sign().float()  # consistent, then contradicting
    llr = (signs * size).index_fill(1, torch.tensor([5, 9]), 0.0)
    for call in (
        lambda x: F.turbo_decode(x, 3, backend),
        lambda x: torch.stack(F.bcjr(x[:, :43], x[:, 43:86], backend)),
        lambda x: F.somap(x[:, :16].view(-1, 4, 4), x[:, 16:18], backend),
    ):
        leaf = llr.clone().requires_grad_()
        out = call(leaf)
        out.sum().backward()
        assert call(llr).isfinite().all() and out.isfinite().all() and leaf.grad.isfinite().all()
    if size:
        assert torch.equal((F.turbo_decode(llr[:4], 3, backend) > 0).long(), bits)


def test_empty_batch_and_half_precision():
    assert F.turbo_decode(torch.zeros(0, 132), 1).shape == (0, 40)
    llr = randn(2, 132).bfloat16()
    assert_close(F.turbo_decode(llr, 2), F.turbo_decode(llr.float(), 2))


@pytest.mark.parametrize(
    ("llr", "options", "error", "message"),
    [
        (torch.full((132,), torch.nan), {}, ValueError, "NaN"),
        (torch.zeros(132, dtype=torch.int64), {}, TypeError, "floating-point.*int64"),
        (torch.zeros(132, dtype=torch.bool), {}, TypeError, "floating-point.*bool"),
        (torch.zeros(131), {}, ValueError, r"3k\+12.*\[131\]"),
        (torch.zeros(129), {}, ValueError, "k=39"),
        ([0.0] * 132, {}, TypeError, "Tensor, got list"),
        (torch.zeros(132), {"iterations": 0}, ValueError, "1 to 1000, got 0"),
        (torch.zeros(132), {"backend": "tpu"}, ValueError, "torch, cpu, gpu, triton; got 'tpu'"),
        (torch.zeros(132).double(), {"backend": "cpu"}, ValueError, "needs float32"),
    ],
)
def test_bad_input(llr, options, error, message):
    with pytest.raises(error, match=message):
        F.turbo_decode(llr, **{"iterations": 1, **options})


@pytest.mark.parametrize("decoder", ["xor", "joint"])
def test_a_constituent_takes_the_place_of_bcjr(decoder):
    def halved(systematic, parity):
        return [x / 2 for x in trellis.bcjr(systematic, parity, False)]

    transmitter, y, n0, _, _ = received()

    def llrs(constituent):
        code = TurboDecoder(40, constituent=constituent)
        return RelayReceiver(transmitter, decoder=decoder, iterations=2, code_decoder=code)(
            y, n0
        ).llr

    exact = llrs(lambda *inputs: trellis.bcjr(*inputs, False))
    assert_llrs_match(llrs(None), exact.double())
    assert (llrs(halved) - exact).abs().max() > 1
    assert TurboDecoder(40, 1, constituent=lambda x, w: (0 * x, w))(torch.ones(132)).eq(1).all()
    with pytest.raises(ValueError, match=r"extrinsic of the constituent <lambda> must have shape"):
        llrs(lambda x, w: (x[..., 0], w))
