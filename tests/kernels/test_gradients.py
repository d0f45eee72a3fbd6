import pytest
import torch
from support import gradient_error, randn, received, uneven_weights
from torch.testing import assert_close

from twrc_torch import SOMAP, LDPCCode, RelayReceiver
from twrc_torch import functional as F
from twrc_torch.algorithms.messages import loosest_limit, saturate
from twrc_torch.kernels import ldpc_ops, likelihood_ops, loop_ops, soft_ops, stand_ins


@pytest.mark.parametrize("max_log", [False, True])
@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("scale", [2, 7])
def test_bcjr_gradient(kernels, max_log, width, scale):
    def one_pass(reference, systematic, parity):
        inputs = saturate(systematic), saturate(parity)
        return saturate(
            torch.stack(stand_ins.bcjr("torch" if reference else kernels, *inputs, max_log))
        )

    assert gradient_error(one_pass, *(scale * randn(2, 19, 60, width)).float()) < 1e-3


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_bcjr_gradient_of_any_size_at_the_edge_of_the_range(kernels, width, size):
    """The inputs are sure, and contradict the code everywhere."""

    def one_pass(reference, inputs):
        outputs = stand_ins.bcjr("torch" if reference else kernels, *inputs, False)
        return size * saturate(torch.stack(outputs))

    inputs = (9 * randn(2, 19, 300, width)).clamp(-27, 27).float()
    assert gradient_error(one_pass, inputs if width == 1 else saturate(inputs / 2)) < 1e-3


@pytest.mark.parametrize(("mu", "width"), [(1, 1), (2, 1), (3, 1), (5, 1), (1, 3), (2, 3), (3, 3)])
@pytest.mark.parametrize("limit", [None, 3.0])
def test_somap_gradient(kernels, mu, width, limit):
    def one_pass(reference, classes, prior):
        return stand_ins.somap(
            "torch" if reference else kernels,
            classes,
            prior,
            limit or loosest_limit(prior.shape[-1]),
        )

    inputs = 4 * randn(21, (width + 1) ** mu).float(), 4 * randn(21, mu, width).float()
    assert gradient_error(one_pass, *inputs) < 1e-4


@pytest.mark.parametrize("max_log", [False, True])
@pytest.mark.parametrize(("decoder", "n"), [("xor", 80), ("xor", 300), ("joint", 150)])
@pytest.mark.parametrize("scale", [2, 15])  # the larger saturates many messages
def test_turbo_step_gradient(kernels, max_log, decoder, n, scale):
    transmitter, width = received(n=n)[0], 1 if decoder == "xor" else 3

    def one_step(reference, demapped, state, weights):
        backend = "torch" if reference else kernels
        loop = RelayReceiver(transmitter, decoder=decoder, max_log=max_log, backend=backend).loop
        return torch.cat([x.flatten() for x in loop.decode(demapped, state, weights)])

    messages = scale * randn(5, n, width).float(), scale * randn(5, 2, 40, width, seed=1).float()
    weights = uneven_weights(1).table()[0].detach()
    assert gradient_error(lambda r, *x: one_step(r, *x, weights), *messages) < 1e-3
    wide = [x.double() for x in messages]
    assert gradient_error(lambda r, w: one_step(r, *(wide if r else messages), w), weights) < 1e-3


@pytest.mark.parametrize(
    ("decoder", "k", "ebn0"),
    [("xor", 300, 13.4), pytest.param("joint", 40, 10, marks=pytest.mark.slow)],
)
def test_gradient_through_ten_iterations_in_the_waterfall(decoder, k, ebn0):
    transmitter, y, n0, gains, _ = received(k=k, n=k * 5 // 3, ebn0=ebn0, frames=8)
    csi = "none" if decoder == "xor" else "amplitude"
    receiver = RelayReceiver(transmitter, csi, decoder=decoder, iterations=10, early_stop=False)
    assert 0 < receiver(y, n0, gains).converged.sum() < 8
    assert gradient_error(lambda _, y: receiver(y, n0, gains, history=True).history, y) < 1e-3


def test_autograd_takes_the_kernels():
    transmitter, y, n0, _, _ = received()
    with torch.profiler.profile() as profile:
        RelayReceiver(transmitter, iterations=2)(y.requires_grad_(), n0).llr.sum().backward()
    assert {"twrc::receive_backward", "twrc::rayleigh_classes_backward"} <= {
        e.key for e in profile.key_averages()
    }


def test_second_derivatives():
    def curvature(llr):
        out = F.turbo_decode(F.somap(llr, llr[:, 0, :1]).flatten(), 2)
        return torch.autograd.grad(out.sin().sum(), llr, create_graph=True)[0]

    assert gradient_error(lambda _, llr: curvature(llr), randn(132, 2, 2).float()) < 1e-3


def test_second_derivatives_through_the_loop():
    transmitter, y, n0, _, _ = received(frames=2)
    receiver = RelayReceiver(transmitter, iterations=2, weights=uneven_weights(2))

    def curvature(_, metrics):
        llr = receiver.loop(metrics).llr
        return torch.autograd.grad(llr.sin().sum(), metrics, create_graph=True)[0]

    assert gradient_error(curvature, receiver.evidence(y, n0)[0]) < 1e-3


@pytest.mark.cpu
def test_opcheck():
    def x(*shape, grad=False):
        return randn(*shape).float().requires_grad_(grad)

    transmitter = received()[0]
    orders = transmitter.positions, transmitter.encoder.permutation
    weights, twin = x(3, 5).abs(), RelayReceiver(transmitter).loop.decoder.kernel_twin()
    layout = orders[0][None], [twin.table], twin.sizes, 40
    loop_options = "history", 3, 2, 1, twin.kernel, True, True, "cpu"
    code = LDPCCode.repeat_accumulate(40, 80)
    graph = code.graph, code.kernel_twin().sizes, 40
    step = x(2, 80, 3, grad=True), x(2, 2, 40, 3), weights[0].requires_grad_(), *orders, False
    for op, arguments in [
        (soft_ops.bcjr.forward, (x(3, 9, 1, grad=True), x(3, 9, 1, grad=True), False, "cpu")),
        (soft_ops.bcjr.forward, (x(3, 9, 3, grad=True), x(3, 9, 3), True, "cpu")),
        (soft_ops.bcjr.backward, (*x(2, 3, 9, 1), False, "cpu", *x(2, 3, 9, 1))),
        (soft_ops.somap.forward, (x(5, 4, grad=True), x(5, 2, 1, grad=True), 30.0, "cpu")),
        (soft_ops.somap.backward, (x(5, 4), x(5, 2, 1), 30.0, "cpu", x(5, 2, 1))),
        (soft_ops.turbo_step.forward, (*step, "cpu")),
        (loop_ops.turbo_decode.forward, (x(2, 132, grad=True), orders[1], 2, False, "cpu")),
        (loop_ops.receive.forward, (x(2, 40, 4, grad=True), weights, *layout, *loop_options)),
        (ldpc_ops.sum_product, (x(2, 80), None, *graph, 2, True, "cpu")),
        (ldpc_ops.step.forward, (x(2, 80, grad=True), None, x(3, grad=True), *graph, False, "cpu")),
        (likelihood_ops.residual_network, (x(5, 3), [x(4, 4), x(2, 5)])),
        (likelihood_ops.fold_table.forward, (x(3, 4, 4, grad=True), "cpu")),
        (likelihood_ops.tones_to_table.forward, (*x(4, 3, 4).abs(), "cpu")),
        (likelihood_ops.log_two_rings.forward, (x(3, 4).abs(), *x(2, 3, 1).abs(), "cpu")),
    ]:
        assert set(torch.library.opcheck(op, arguments).values()) == {"SUCCESS"}


@pytest.mark.parametrize(
    "compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)]
)
@pytest.mark.traced
def test_torch_compile(compiler):
    transmitter, y, n0, _, _ = received(frames=3)
    receiver = RelayReceiver(transmitter, iterations=2, early_stop=False)
    compiled = torch.compile(receiver, backend=compiler, fullgraph=True)
    assert_close(compiled(y, n0).llr, receiver(y, n0).llr)
    y.requires_grad_()
    gradients = [torch.autograd.grad(r(y, n0).llr.sum(), y)[0] for r in (compiled, receiver)]
    assert_close(*gradients, atol=1e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.traced
def test_torch_compile_keeps_early_stopping():
    transmitter, y, n0, _, _ = received(frames=6, ebn0=18)
    receiver = RelayReceiver(transmitter, iterations=3)
    expected = receiver(y, n0)
    compiled = torch.compile(receiver, backend="aot_eager")(y.requires_grad_(), n0)
    assert expected.iterations.min() < 3 and torch.equal(compiled.iterations, expected.iterations)
    assert_close(compiled.llr, expected.llr, atol=1e-3, rtol=0)


@pytest.mark.traced
def test_the_somap_compiles_to_one_graph():
    arguments = None, randn(2, 5, 4, 4).float(), randn(2, 5, 2, 1).float(), 0, None
    compiled = torch.compile(SOMAP(), backend="aot_eager", fullgraph=True)
    assert_close(compiled(*arguments), SOMAP()(*arguments))


def test_autocast_changes_nothing():
    transmitter, y, n0, _, _ = received()
    receiver = RelayReceiver(transmitter, iterations=3)
    expected = receiver(y.requires_grad_(), n0).llr
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(receiver(y, n0).llr, expected)
