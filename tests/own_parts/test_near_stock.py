"""Stock parts with a hook, in a subclass or in a wrapper run as they did in cffa0b3."""

import pytest
import torch

import twrc_torch as twrc

TRANSMITTER = twrc.Transmitter(4, 40, 80)
SWEEP = {"transmitter": TRANSMITTER, "ebn0": 12, "max_frames": 4}


@pytest.mark.parametrize("how", ["hook", "subclass"])
def test_an_analytic_likelihood_gets_complex_gains(how):
    likelihood, seen = twrc.analytic_likelihood("amplitude"), set()

    class Own(type(likelihood)):
        def forward(self, y, n0, gains):
            seen.add(gains.dtype)
            return super().forward(y, n0, gains)

    if how == "hook":
        likelihood.register_forward_pre_hook(lambda _, arguments: seen.add(arguments[2].dtype))
    else:
        likelihood.__class__ = Own
    twrc.ber_sweep(**SWEEP, demapper=likelihood, csi="amplitude", iterations=1)
    assert seen == {torch.complex64}


def test_a_subclass_of_the_loop_keeps_double_precision():
    receiver, seen = twrc.RelayReceiver(TRANSMITTER, iterations=1).double(), set()

    class Own(type(receiver.loop)):
        def bit_errors(self, evidence, truth):
            seen.add(evidence.dtype)
            return super().bit_errors(evidence, truth)

    receiver.loop.__class__ = Own
    assert twrc.ber_sweep(**SWEEP, receiver=receiver).path.startswith("torch")
    assert seen == {torch.float64}


def test_a_wrapper_does_not_choose_the_back_end():
    class Wrapper(torch.nn.Module):
        def __init__(self, inner):
            super().__init__()
            self.inner, self.loop = inner, inner.loop

        def forward(self, y, n0, gains):
            return self.inner(y, n0, gains)

    receiver = twrc.RelayReceiver(TRANSMITTER, iterations=1).double()
    expected = twrc.ber_sweep(**SWEEP, iterations=1).path
    for wrapper in (Wrapper(receiver), torch.compile(receiver, backend="eager")):
        with torch.compiler.set_stance("force_eager"):
            assert twrc.ber_sweep(**SWEEP, receiver=wrapper).path == expected
