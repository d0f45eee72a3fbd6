"""The fused loop's backward pass, against autograd through the plain algorithms in float64."""

import itertools

import pytest
import torch
from support import gradient_error, randn, seeded
from torch.testing import assert_close

import twrc_torch as twrc
from twrc_torch.kernels import loop_ops

CODE = twrc.LDPCCode.repeat_accumulate(40, 83)
REPEATS = torch.cat([torch.arange(3, 83), torch.arange(10, 50), torch.arange(20, 30)])
LINKS = {
    "turbo": ({"n": 81}, {}),
    "turbo, 8 tones, repeats": ({"order": 8, "n": 290}, {}),
    "turbo, 16 tones, no feedback": ({"order": 16, "n": 90}, {"feedback": False}),
    "turbo, max-log": ({"n": 81}, {"max_log": True}),
    "turbo, joint": ({"n": 101}, {"decoder": "joint"}),
    "turbo, joint, 2 tones": ({"order": 2, "n": 101}, {"decoder": "joint"}),
    "turbo, joint, max-log": ({"n": 90}, {"decoder": "joint", "max_log": True}),
    "turbo, separate": ({"n": 101}, {"decoder": "separate"}),
    "LDPC": ({"encoder": CODE}, {}),
    "LDPC, repeats": ({"encoder": CODE, "positions": REPEATS}, {}),
    "LDPC, separate": ({"encoder": CODE}, {"decoder": "separate"}),
    "LDPC, min-sum": ({"encoder": CODE}, {"min_sum": True}),
}
ITERATIONS, FRAMES = 3, 19


class Given(twrc.IterationWeights):
    def table(self):
        return self.rows


def loop_of(name, backend, rows=None):
    signal, options = LINKS[name]
    count = 2 if options.get("decoder") == "separate" else 1
    seeds = [{} if "positions" in signal else {"interleaver_seed": x} for x in range(count)]
    senders = [twrc.Transmitter(**{"order": 4, "k": 40} | signal | seed) for seed in seeds]
    weights = None if rows is None else Given(ITERATIONS, edges=rows.shape[1] - 5)
    if weights:
        weights.rows = rows
    sender = senders if count == 2 else senders[0]
    return twrc.RelayReceiver(
        sender, iterations=ITERATIONS, weights=weights, backend=backend, **options
    ).loop


def metrics_for(name, frames=FRAMES):
    """Ever more sure of the zero codeword, so that the frames stop in different iterations."""
    loop = loop_of(name, "torch")
    classes = 2 ** (loop.bits * (1 if loop.kind == "xor" else 2))
    metrics = 2 * randn(frames, -(-loop.positions.shape[-1] // loop.bits), classes).float()
    metrics[..., 0] += torch.linspace(0, 12, frames)[
        torch.randperm(frames, generator=seeded()), None
    ]
    return metrics


def rows_for(name, by_edge=False):
    rows = 1 + 0.1 * randn(ITERATIONS, 5 + by_edge * CODE.edges).float()
    rows[:, 3] -= 0.9  # the damping
    return rows


def outputs(decoded):
    found = [decoded.llr, decoded.history, getattr(decoded, "message_llr", None)]
    return torch.cat([x.flatten() for x in found if x is not None])


@pytest.mark.parametrize(("name", "history"), list(zip(LINKS, itertools.cycle([False, True]))))
def test_of_the_metrics_with_early_stopping(kernels, name, history):
    metrics = metrics_for(name)
    assert len(loop_of(name, kernels)(metrics).iterations.unique()) > 1

    def decode(reference, metrics):
        return outputs(loop_of(name, "torch" if reference else kernels)(metrics, history))

    assert gradient_error(decode, metrics) < 1e-3


@pytest.mark.parametrize(("name", "may_stop"), list(zip(LINKS, itertools.cycle([False, True]))))
def test_of_the_weights_and_the_metrics(kernels, name, may_stop):
    metrics, rows = metrics_for(name), rows_for(name, by_edge=name.startswith("LDPC,"))

    def decode(reference, metrics, rows):
        loop = loop_of(name, "torch" if reference else kernels, rows)
        return outputs(loop(metrics.to(rows), history=True, may_stop=may_stop))

    assert_close(decode(False, metrics, rows), decode(True, metrics, rows), atol=5e-3, rtol=0)
    assert gradient_error(lambda x, metrics: decode(x, metrics, rows.to(metrics)), metrics) < 1e-3
    assert gradient_error(lambda x, rows: decode(x, metrics, rows), rows) < 1e-3


@pytest.mark.parametrize("name", ["LDPC", "LDPC, min-sum", "turbo, separate"])
def test_a_loop_too_long_for_the_tape_goes_step_by_step(kernels, name, monkeypatch):
    metrics, rows = metrics_for(name), rows_for(name, by_edge=name == "LDPC")

    def gradients():
        inputs = [x.clone().requires_grad_() for x in (metrics, rows)]
        with torch.profiler.profile() as profile:
            llr = loop_of(name, kernels, inputs[1])(inputs[0]).llr
            found = torch.autograd.grad(llr.sin().sum(), inputs)
        return found, "twrc::receive_backward" in {x.key for x in profile.key_averages()}

    fused, is_fused = gradients()
    monkeypatch.setattr(loop_ops, "_LONGEST_TAPE", 0)
    stepwise, is_still_fused = gradients()
    assert is_fused and not is_still_fused
    assert all((x - y).norm() < 1e-3 * x.norm() for x, y in zip(fused, stepwise, strict=True))


@pytest.mark.parametrize("name", ["turbo, separate", "LDPC, repeats", "LDPC, min-sum"])
def test_second_derivatives(name):
    def curvature(reference, metrics, rows):
        llr = outputs(loop_of(name, "torch" if reference else "auto", rows)(metrics, history=True))
        first = torch.autograd.grad(llr.div(8).sin().sum(), [metrics, rows], create_graph=True)
        return torch.cat([x.flatten() for x in first])

    assert gradient_error(curvature, metrics_for(name, 4), rows_for(name)) < 1e-3


def test_a_frames_gradient_does_not_depend_on_the_others(kernels):
    metrics, loop = metrics_for("turbo").requires_grad_(), loop_of("turbo", kernels)
    whole, alone = (
        torch.autograd.grad(loop(x).llr.sum(), metrics)[0] for x in (metrics, metrics[5:6])
    )
    assert whole[5].equal(alone[5]) and whole[5].any()


def test_the_forward_pass_stores_nothing_for_each_iteration():
    metrics, stored = metrics_for("turbo").requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: stored.append(x) or x, lambda x: x):
        loop_of("turbo", "auto")(metrics)
    assert sum(x.numel() for x in stored if x.is_floating_point()) == metrics.numel()


@pytest.mark.parametrize("code", ["turbo", CODE], ids=["turbo", "LDPC"])
@pytest.mark.parametrize("points", [None, "chirp"])
def test_batched_gradients_of_a_terminals_receiver_and_the_relays(code, points):
    sender, constellation = twrc.Transmitter(4, 40, encoder=code), twrc.Constellation.named("chirp")
    y = torch.view_as_complex(randn(sender.symbols, 4, 2).float()).requires_grad_()
    likelihood = twrc.analytic_likelihood("none", constellation=points and constellation)
    for receiver in (twrc.RelayReceiver(sender, likelihood), twrc.TerminalReceiver(sender)):
        receiver.loop.iterations = 2
        llr, rows = receiver(y, 0.5).llr, torch.eye(40)[:3]
        (batched,) = torch.autograd.grad(llr, y, rows, retain_graph=True, is_grads_batched=True)
        assert_close(batched[2], torch.autograd.grad(llr[2], y)[0])
        assert gradient_error(lambda _, y, decode=receiver: decode(y, 0.5).llr, y) < 1e-3


def test_an_edit_between_the_two_passes_is_an_error():
    loop = loop_of("LDPC", "auto")
    llr = loop(metrics_for("LDPC").requires_grad_()).llr
    loop.positions.copy_(loop.positions.flip(0))
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        llr.sum().backward()


def test_min_sum_of_erased_bits(kernels):
    llrs = 3 * randn(8, 83).float()
    llrs[:, :15] = 0

    def decode(reference, llrs):
        return CODE.on_backend("torch" if reference else kernels).decode(llrs, 1, min_sum=True)

    assert gradient_error(decode, llrs) < 1e-5
