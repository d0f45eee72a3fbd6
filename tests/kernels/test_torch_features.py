"""Transforms, export and meta devices on the default back end, against the torch path."""

import copy
import functools
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from support import randn, received, seeded, uneven_weights
from torch import func
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import twrc_torch as twrc
from twrc_torch import functional as F

TRANSMITTER, Y, N0, GAINS, _ = received(frames=3, ebn0=17)


def receiver(backend="auto", **options):
    return twrc.RelayReceiver(TRANSMITTER, iterations=3, backend=backend, **options)


def through_receiver(**options):
    return lambda x, backend: receiver(backend, **options)(Y[0] * x.exp()[:4], N0, GAINS[0]).llr


def through_channel(x, backend):
    tones = TRANSMITTER(torch.ones(2, 40))
    y, _ = twrc.TwoSourceChannel(4, backend=backend)(*tones, x[0].exp(), 0)
    return F.log_likelihood(y, 0.5, backend=backend).flatten()


FUNCTIONS = {
    "turbo": lambda x, backend: F.turbo_decode(x, 1, backend),
    "bcjr": lambda x, backend: torch.cat(F.bcjr(x[:9], x[9:18], backend)),
    "somap": lambda x, backend: F.somap(x[:16].view(4, 4), x[16:18], backend),
    "channel": through_channel,
    "receiver": through_receiver(),
    "amplitudes": through_receiver(likelihood="amplitude", weights=uneven_weights(3)),
}


def dual(f, x):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(f(forward_ad.make_dual(x, x.cos()))).tangent


def energy_of(f):
    return lambda x: f(x).sin().sum()


TRANSFORMS = {
    "jvp": lambda f, x: func.jvp(f, (x,), (x.cos(),))[1],
    "dual": dual,
    "vmap": lambda f, x: func.vmap(f)(torch.stack([x, -x])),
    "vmap grad": lambda f, x: func.vmap(func.grad(energy_of(f)))(torch.stack([x, -x])),
    "jvp grad": lambda f, x: func.jvp(func.grad(energy_of(f)), (x,), (x.cos(),))[1],
}


def by_plain_autograd(transform, f, x):
    def gradient(x):
        x = x if x.requires_grad else x.clone().requires_grad_()
        return torch.autograd.grad(energy_of(f)(x), x, create_graph=True)[0]

    inner = gradient if "grad" in transform else f
    if "vmap" in transform:
        return torch.stack([inner(x), inner(-x)])
    return torch.autograd.functional.jvp(inner, x, x.cos())[1]


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.traced
def test_transforms(name, transform):
    x = 0.3 * randn(132).float()
    result = TRANSFORMS[transform](lambda x: FUNCTIONS[name](x, "auto"), x)
    expected = by_plain_autograd(transform, lambda x: FUNCTIONS[name](x, "torch"), x)
    assert expected.norm() > 0 and (result - expected).norm() < 2e-3 * expected.norm()


@pytest.mark.traced
def test_vmap_stops_each_frame_where_a_batch_does():
    mapped, batch = func.vmap(lambda y: receiver()(y, N0, history=True))(Y), receiver()(Y, N0)
    assert len(batch.iterations.unique()) > 1 and torch.equal(mapped.iterations, batch.iterations)
    assert_close(mapped.history, receiver()(Y, N0, history=True).history, atol=1e-3, rtol=0)


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.traced
def test_export_saves_and_loads(tmp_path, learned):
    module = receiver(weights=uneven_weights(3) if learned else None)
    n0 = torch.tensor(N0)
    torch.export.save(torch.export.export(module, (Y, n0)), tmp_path / "receiver.pt2")
    loaded = torch.export.load(tmp_path / "receiver.pt2").module()
    assert_close(loaded(Y.flip(0), 2 * n0), module(Y.flip(0), 2 * n0), atol=1e-3, rtol=0)


@pytest.mark.traced
def test_one_compiled_graph_serves_every_n0():
    graphs = []

    def counting(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    torch.compiler.reset()
    module = receiver()
    compiled = torch.compile(module, backend=counting, fullgraph=True)
    for step in range(1, 12):
        assert_close(compiled(Y, step / 20).llr, module(Y, step / 20).llr)
    assert len(graphs) <= 3


@pytest.mark.parametrize("likelihood", ["none", "amplitude"])
@pytest.mark.traced
def test_a_compiled_receiver_still_refuses_a_negative_n0(likelihood):
    torch.compiler.reset()
    module = twrc.RelayReceiver(twrc.Transmitter(4, 40, 80), likelihood, iterations=1)
    compiled, gains = torch.compile(module, backend="aot_eager"), torch.ones(*Y.shape[:-1], 2)
    for n0 in (0.1, 0.2):
        compiled(Y, n0, gains)
    with pytest.raises((ValueError, RuntimeError), match="n0 must be positive"):
        compiled(Y, -0.1, gains)


def test_none_serves_as_false_for_max_log():
    assert_close(receiver(max_log=None)(Y, 0.1).llr, receiver()(Y, 0.1).llr)


def link_parts():
    transmitter = twrc.Transmitter(4, 40, 80)
    parts = transmitter, twrc.FSKModulator(4, 8), twrc.RelayReceiver(transmitter, iterations=3)
    return torch.nn.ModuleList(parts)


@pytest.mark.parametrize("way", ["moved", "built", "assigned", "never on meta"])
@pytest.mark.cpu
def test_a_module_is_whole_again_after_loading(way):
    good = link_parts()
    with torch.device("meta" if way in ("built", "assigned") else "cpu"):
        other = link_parts().to("meta") if way == "moved" else link_parts()
    if way != "assigned":
        other.to_empty(device="cpu")
    other.load_state_dict(good.state_dict(), assign=way == "assigned")
    assert_close(dict(other.named_buffers()), dict(good.named_buffers()), atol=0, rtol=0)
    assert torch.equal(other[2](Y, N0).llr, good[2](Y, N0).llr)


def test_shapes_can_be_had_on_meta():
    assert receiver().to("meta")(Y.to("meta"), N0).llr.shape == (3, 40)


@pytest.mark.parametrize("needs_gradient", [False, True])
@pytest.mark.parametrize("name", ["positions", "decoder.permutation"])
@pytest.mark.cpu
def test_no_state_sends_a_kernel_out_of_bounds(emulated, monkeypatch, name, needs_gradient):
    def run(change):
        module = receiver(emulated)  # the emulator checks every index
        owner, _, attribute = name.rpartition(".")
        part = module.loop.get_submodule(owner)
        setattr(part, attribute, change(getattr(part, attribute)))
        llr = module(Y.clone().requires_grad_(needs_gradient), N0).llr
        return llr.sum().backward() if needs_gradient else llr

    monkeypatch.setenv("TWRC_GPU_TEAMS", "0")
    run(lambda x: (x - 20) * 2**40)
    monkeypatch.setenv("TWRC_GPU_TEAMS", "1")
    # A team's threads all meet at one bit if the permutation is none, but within their arrays.
    with pytest.raises(RuntimeError, match="race") if "permutation" in name else nullcontext():
        run(lambda x: (x - 20) * 2**40)
    with pytest.raises(ValueError, match="must be torch.int64"):
        run(lambda x: x.short())
    with pytest.raises((ValueError, RuntimeError), match="shape|size"):
        run(lambda x: x.repeat(2))


def test_a_backward_hook_on_the_likelihood_runs():
    module, calls = receiver(), []
    module.likelihood.register_full_backward_hook(lambda *_: calls.append(1))
    module(Y.clone().requires_grad_(), N0).llr.sum().backward()
    assert calls


@pytest.mark.parametrize("n0", [np.float32(0.05), np.array(0.05), np.full((3, 1), 0.05)])
def test_n0_may_come_from_numpy(n0):
    tones = TRANSMITTER(torch.ones(2, 3, 40))
    for function in (
        lambda n0: receiver()(Y, n0).llr,
        lambda n0: receiver(likelihood="amplitude", somap=twrc.SOMAP().forward)(Y, n0, GAINS).llr,
        lambda n0: twrc.load_model("rayleigh-m4")(Y, n0),
        lambda n0: twrc.TwoSourceChannel(4)(*tones, n0, 0)[0],
    ):
        assert_close(function(n0), function(0.05), atol=1e-3, rtol=1e-4)


def test_noise_density_takes_arrays_and_tensors():
    expected = [TRANSMITTER.noise_density(x) for x in (10, 12)]
    for points in (np.array([10, 12]), torch.tensor([10, 12]), np.uint8([10, 12])):
        assert TRANSMITTER.noise_density(points).tolist() == pytest.approx(expected)


@pytest.mark.slow
def test_a_compiled_module_of_the_users_is_swept_trained_and_saved(tmp_path):
    def models():
        torch.manual_seed(0)
        plain = twrc.NeuralLikelihood(4, hidden=8, correction=True)
        return plain, torch.compile(copy.deepcopy(plain), backend="aot_eager")

    torch.compiler.reset()
    link, counts, weights = {"k": 40, "iterations": 2}, [], []
    for name, model in zip("ab", models(), strict=True):
        plan = {"steps": 3, "validate_ebn0": 14, "validate_frames": 4, "out": tmp_path / name}
        twrc.train(**link, **plan, demapper=model)
        weights.append(twrc.load_model(tmp_path / name).state_dict())
        sweep = {"ebn0": 14, "max_frames": 256, "threads": 2, "out": tmp_path / name / "sweep"}
        counts.append(twrc.ber_sweep(**link, **sweep, demapper=model).points)
    assert_close(*weights)
    assert counts[0] == counts[1]


@pytest.mark.traced
def test_an_export_is_never_differentiated_wrongly():
    exported = torch.export.export(receiver(), (Y, torch.tensor(N0))).module()
    y = Y.clone().requires_grad_()
    losses = (x(y, torch.tensor(N0)).llr.sum() for x in (exported, receiver()))
    assert_close(*(torch.autograd.grad(x, y) for x in losses))
    decoder = torch.export.export(twrc.TurboDecoder(40), (torch.ones(132),)).module()
    llr = (0.5 * Y.real.flatten()[:132]).requires_grad_()
    assert_close(
        *(torch.autograd.grad(x(llr).sum(), llr) for x in (decoder, twrc.TurboDecoder(40)))
    )
    with pytest.raises(RuntimeError, match="differentiate the module"):
        func.jvp(lambda y: exported(y, torch.tensor(N0)).llr, (Y,), (Y,))


def _exported_receivers():
    pair = [twrc.Transmitter(4, 40, 80, interleaver_seed=seed) for seed in (0, 1)]
    ldpc = twrc.Transmitter(4, 40, encoder=twrc.LDPCCode.repeat_accumulate(40, 80))
    slow = twrc.TwoSourceChannel(4, "clarke", doppler=0.02, signature=True)

    def relay(likelihood="none", transmitter=TRANSMITTER, **options):
        return lambda: twrc.RelayReceiver(transmitter, likelihood, iterations=2, **options)

    yield pytest.param(relay(), id="stock")
    yield pytest.param(relay("full", pair, decoder="separate"), id="separate")
    yield pytest.param(relay("none", ldpc, backend="torch"), id="ldpc in torch")
    yield pytest.param(relay(somap=lambda *x: twrc.SOMAP()(*x)), id="own somap")
    yield pytest.param(relay(twrc.BlindLikelihood(slow), decoder="joint"), id="signature")
    yield pytest.param(relay(twrc.MemoryLikelihood(4)), id="memory", marks=pytest.mark.slow)
    yield pytest.param(relay("blind"), id="blind", marks=pytest.mark.slow)
    yield pytest.param(relay(backend="torch"), id="turbo in torch", marks=pytest.mark.slow)


@pytest.mark.parametrize("make", [*_exported_receivers()])
@pytest.mark.traced
def test_an_export_takes_any_number_of_frames(make):
    _, y, n0, gains, _ = received(frames=11, ebn0=17)
    module, frames = make(), {0: torch.export.Dim("frames")}
    example = y[:3].clone(), n0, gains[:3].clone()
    program = torch.export.export(module, example, dynamic_shapes=(frames, None, frames))
    assert_close(program.module()(y, n0, gains), module(y, n0, gains), atol=1e-3, rtol=1e-3)


def gradient_through_two_channels(source, wrap=lambda f, x: f(x)):
    def faded(x):
        return twrc.TwoSourceChannel(4)(x, x.flip(0), 0.1, source())[0]

    x = Y.clone().requires_grad_()
    wrap(faded, wrap(faded, x)).abs().square().sum().backward()
    return x.grad


@pytest.mark.parametrize("use_reentrant", [pytest.param(False, marks=pytest.mark.traced), True])
def test_a_checkpointed_channel_gives_the_right_gradient_or_none(use_reentrant):
    wrap = functools.partial(checkpoint, use_reentrant=use_reentrant)
    for source in (lambda: 3, seeded, lambda: torch.default_generator):
        gradients = []
        for way in ((), (wrap,)):
            with torch.random.fork_rng():
                gradients.append(gradient_through_two_channels(source, *way))
        assert_close(*gradients)

    outside = seeded()
    for _ in range(2):  # these draw the seeds that the backward pass below will
        gradient_through_two_channels(lambda: outside)
    outside.manual_seed(0)
    with pytest.raises(RuntimeError, match="cannot rewind this torch.Generator"):
        gradient_through_two_channels(lambda: outside, wrap)
