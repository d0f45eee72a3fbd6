"""The separate decoder, and LDPC codes inside the loop."""

import itertools

import pytest
import torch
from support import assert_llrs_match, marginals, randn, seeded, uneven_weights
from torch.testing import assert_close

import twrc_torch as twrc
from twrc_torch import LDPCCode, RelayReceiver, Transmitter

CODE = LDPCCode.repeat_accumulate(40, 83)
SENT = torch.cat([torch.arange(5, 83), torch.arange(20, 40)])  # some punctured, some repeated


def pair(order=4, **signal):
    signal = signal or {"n": 83}
    return tuple(Transmitter(order, 40, interleaver_seed=seed, **signal) for seed in (0, 1))


def through_channel(transmitters, ebn0=11.0, frames=21):
    bits = torch.randint(2, (frames, 2, 40), generator=seeded())
    first, second = transmitters if isinstance(transmitters, tuple) else [transmitters] * 2
    n0 = first.noise_density(ebn0)
    y, gains = twrc.TwoSourceChannel(first.order)(first(bits[:, 0]), second(bits[:, 1]), n0, 0)
    return bits, (y, n0, gains)


def fused(run):
    with torch.no_grad(), torch.profiler.profile() as profile:
        result = run()
    return result, "twrc::receive" in {event.key for event in profile.key_averages()}


LINKS = {
    "turbo": lambda: (pair(), {}),
    "turbo, M=2, BICM": lambda: (pair(2), {"feedback": False}),
    "turbo, M=8, repeated, weighted": lambda: (pair(8, n=151), {"weights": uneven_weights(4)}),
    "turbo, weighted": lambda: (pair(), {"weights": uneven_weights(4)}),
    "LDPC": lambda: (pair(encoder=CODE), {}),
    "LDPC, M=16": lambda: (pair(16, encoder=CODE), {}),
    "two LDPC codes": lambda: (
        tuple(
            Transmitter(4, 40, encoder=LDPCCode(CODE.parity_check_matrix[:, order]))
            for order in ([*range(83)], [*range(39, -1, -1), *range(40, 83)])
        ),
        {},
    ),
    "LDPC, punctured and repeated": lambda: (
        tuple(Transmitter(4, 40, encoder=CODE, positions=x) for x in (SENT, SENT.flip(0))),
        {},
    ),
    "LDPC, XOR": lambda: (Transmitter(8, 40, encoder=CODE), {"decoder": "xor"}),
    "LDPC, XOR, BICM": lambda: (
        Transmitter(4, 40, encoder=CODE),
        {"decoder": "xor", "feedback": False},
    ),
}


@pytest.mark.parametrize("name", LINKS)
def test_the_fused_loop_follows_torch(kernels, name):
    transmitters, options = LINKS[name]()
    bits, (y, n0, gains) = through_channel(transmitters)
    options = {"decoder": "separate", "iterations": 4} | options
    receiver = RelayReceiver(transmitters, "amplitude", backend=kernels, **options)
    decoded, was_fused = fused(lambda: receiver(y, n0, gains, history=True))
    truth = bits[:, 0] ^ bits[:, 1]
    with torch.no_grad():
        errors = receiver.loop.bit_errors(receiver.evidence(y, n0, gains)[0], truth)
        exact = RelayReceiver(transmitters, "amplitude", backend="torch", **options).double()
        exact = exact(y.cdouble(), n0, gains.cdouble(), history=True)
    assert was_fused
    assert_llrs_match(decoded.history, exact.history)
    assert decoded.iterations.equal(exact.iterations) and decoded.converged.equal(exact.converged)
    assert errors.equal(((decoded.history > 0) != truth.unsqueeze(1)).sum(-1))


@pytest.mark.parametrize("order", [2, 8])
def test_uncoded_terminals_get_the_marginals_of_the_table(order):
    transmitters = tuple(
        Transmitter(order, order.bit_length() - 1, encoder="uncoded") for _ in "12"
    )
    table, size = 2 * randn(1, order, order), transmitters[0].k
    decoded = RelayReceiver(transmitters, lambda *_: table, decoder="separate")(table, 1.0)
    labels = torch.tensor([*itertools.product((0, 1), repeat=2 * size)])
    assert_close(decoded.message_llr, marginals(table.flatten(), labels, 2).view(2, size))
    first, second = decoded.message_llr.sigmoid()
    assert_close(decoded.llr.sigmoid(), first * (1 - second) + second * (1 - first))


@pytest.mark.parametrize("signal", [{"n": 83}, {"encoder": CODE}], ids=["turbo", "LDPC"])
@pytest.mark.parametrize("order", [4, 256])
def test_both_messages_come_back(signal, order):
    transmitters = pair(order, **signal)
    bits, observation = through_channel(transmitters, ebn0=25, frames=3)
    decoded = RelayReceiver(transmitters, "full", decoder="separate")(*observation)
    assert isinstance(decoded, twrc.Decoded) and decoded.converged.all()
    assert decoded.messages.equal(bits.byte()) and decoded.bits.equal(bits.sum(1).byte() % 2)


def test_large_tables_that_are_not_held_give_the_same():
    transmitters = pair(256, n=263)  # 33 symbols
    _, (y, n0, gains) = through_channel(transmitters, ebn0=-8, frames=2)
    llrs = [
        RelayReceiver(transmitters, "full", decoder="separate", iterations=2, backend=x)(
            y, n0, gains
        )
        for x in ("auto", "torch")
    ]
    assert_llrs_match(llrs[0].message_llr, llrs[1].message_llr.double())


class OwnCode(torch.nn.Module):
    """Has nothing but the documented methods."""

    length = 83

    def forward(self, bits):
        return CODE(bits)

    def step(self, channel, state):
        return CODE.step(channel, state)

    def has_converged(self, state):
        return CODE.has_converged(state)


def test_an_own_code_and_somap_get_what_the_stock_ones_do():
    _, observation = through_channel(pair(encoder=CODE))
    options = {"decoder": "separate", "iterations": 5}
    stock = RelayReceiver(pair(encoder=CODE), "amplitude", **options)(*observation)
    somap = twrc.SOMAP()
    own = RelayReceiver(pair(encoder=OwnCode()), "amplitude", somap=lambda *x: somap(*x), **options)
    decoded, was_fused = fused(lambda: own(*observation))
    assert not was_fused and decoded.iterations.equal(stock.iterations)
    assert len(stock.iterations.unique()) > 2
    assert_llrs_match(decoded.message_llr, stock.message_llr.double())


def test_a_subclass_with_its_own_step_is_not_replaced_by_the_kernel():
    class Silent(LDPCCode):
        def step(self, channel, state):
            posterior, *rest = super().step(channel, state)
            return 0 * posterior, *rest

    transmitter = Transmitter(4, 40, encoder=Silent(CODE.parity_check_matrix))
    assert not RelayReceiver(transmitter)(*through_channel(transmitter)[1]).llr.any()


@pytest.mark.parametrize("signal", [{"n": 83}, {"encoder": CODE}], ids=["turbo", "LDPC"])
@pytest.mark.traced
def test_gradients_and_transforms(signal):
    transmitters = pair(**signal)
    _, (y, n0, _) = through_channel(transmitters, frames=2)
    receiver = RelayReceiver(transmitters, decoder="separate", iterations=2)
    direction = randn(*y.shape)

    def total(step, y=y):
        return receiver(y + step * direction.to(y.dtype), n0).message_llr.sin().sum()

    (slope,) = torch.autograd.grad(total(step := torch.zeros((), requires_grad=True)), step)
    difference = (total(1e-6, y.cdouble()) - total(-1e-6, y.cdouble())) / 2e-6
    assert_close(slope.double(), difference, rtol=2e-3, atol=0)
    expected = receiver(y, n0)
    assert_close(torch.vmap(lambda x: receiver(x, n0).llr)(y), expected.llr, atol=1e-3, rtol=0)
    assert_close(torch.export.export(receiver, (y, n0)).module()(y, n0).messages, expected.messages)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RelayReceiver(pair()[0], decoder="separate"), "tuple of two transmitters"),
        (lambda: RelayReceiver(pair()), "need decoder separate, got xor"),
        (lambda: RelayReceiver((pair()[0], pair(8)[1]), decoder="separate"), "order, got 4 and 8"),
        (lambda: RelayReceiver(pair() * 2, decoder="separate"), "got 4"),
        (lambda: RelayReceiver(pair(), "blind", decoder="separate"), "blind needs decoder xor"),
        (lambda: RelayReceiver(pair(256, n=20_000), decoder="separate"), "2500 symbols"),
        (lambda: RelayReceiver(pair(encoder=CODE)[0], decoder="joint"), "xor or separate"),
        (lambda: Transmitter(4, 41, encoder=CODE), "k must be 40"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
