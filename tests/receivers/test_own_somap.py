import pytest
import torch
from learned_somap import Wary
from support import assert_llrs_match, marginals, randn, received
from torch import nn
from torch.testing import assert_close

import twrc_torch as twrc
from twrc_torch import functional as F
from twrc_torch.kernels.loop_ops import stopping_at


class Recording(nn.Module):
    """The stock SOMAP, with a state that follows each frame."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def forward(self, observation, table, prior, iteration, state):
        assert (state is None) == (iteration == 0) == (not prior[:, :-1].any())
        assert prior.abs().max() <= 60
        if state is not None:
            assert torch.equal(state["first"][0], observation.y) and state["calls"] == iteration
        terminals = observation.gains.shape[-1]
        expected = F.log_likelihood(
            *observation[:2], "full", gains=observation.gains, terminals=terminals
        )
        assert_close(table, expected)
        self.calls.append(len(table))
        extrinsic, _ = twrc.SOMAP()(observation, table, prior, iteration, None)
        return extrinsic, {"first": (observation.y,), "calls": iteration + 1}


@pytest.mark.parametrize("kind", ["xor", "joint", "terminal"])
@stopping_at(14)  # so that some of these short frames stop
def test_a_somap_sees_its_frames_and_the_stock_one_matches_the_fused_loop(kind):
    transmitter, y, n0, gains, _ = received(n=81, ebn0=8, energy=(1, kind != "terminal"))
    y, gains, n0 = (
        y.view(4, 5, -1, 4),
        gains.view(4, 5, -1, 2),
        n0 * (1 + torch.arange(5)[:, None] / 9),
    )

    def decode(somap):
        if kind == "terminal":
            return twrc.TerminalReceiver(transmitter, "full", iterations=4, somap=somap)(
                y, n0, gains[..., :1]
            )
        return twrc.RelayReceiver(transmitter, "full", decoder=kind, iterations=4, somap=somap)(
            y, n0, gains
        )

    own, stock = decode(somap := Recording()), decode(None)
    assert_llrs_match(own.llr, stock.llr.double())
    assert torch.equal(own.iterations, stock.iterations)
    assert somap.calls == [int((stock.iterations > i).sum()) for i in range(4)] != [20] * 4


def test_pair_somap_equals_enumeration():
    table, prior = randn(8, 8), randn(3, 3, seed=1)
    first, second = torch.cartesian_prod(torch.arange(8), torch.arange(8)).T[..., None]
    shifts = torch.tensor([2, 1, 0])
    pairs = 2 * (first >> shifts & 1) + (second >> shifts & 1)
    scores = table.flatten() + nn.functional.pad(prior, (1, 0))[torch.arange(3), pairs].sum(-1)
    assert_close(F.pair_somap(table, prior), marginals(scores, pairs, 4) - prior)
    with pytest.raises(ValueError, match=r"prior must have shape \[3, 3\], got \[3\]"):
        F.pair_somap(table, prior[0])


def test_a_trained_somap_loads_alone_and_into_its_receiver(tmp_path):
    transmitter = twrc.Transmitter(4, 40)

    def new():
        return twrc.RelayReceiver(transmitter, somap=Wary(4, 2), iterations=2)

    steps = {"steps": 2, "validate_ebn0": 12, "validate_frames": 2}
    trained = twrc.train(transmitter=transmitter, receiver=new(), **steps, out=tmp_path)
    assert trained.loop.somap.offset.ne(0).all()
    assert_close(twrc.load_model(tmp_path, new()).state_dict(), trained.state_dict())
    assert_close(
        twrc.load_model(tmp_path, Wary(4, 2)).state_dict(), trained.loop.somap.state_dict()
    )


def test_the_decoder_stays_on_its_kernel_when_a_gradient_is_first_needed():
    scale = torch.ones((), requires_grad=True)

    def late(observation, table, prior, iteration, state):
        return twrc.SOMAP()(
            observation, table * scale if iteration else table, prior, iteration, state
        )

    transmitter, y, n0, _, _ = received()
    with torch.profiler.profile() as profile:
        llr = twrc.RelayReceiver(transmitter, somap=late, iterations=3, early_stop=False)(y, n0).llr
    calls = {event.key: event.count for event in profile.key_averages()}
    assert calls["twrc::turbo_step"] == 3 and llr.requires_grad
    exact = twrc.RelayReceiver(transmitter, iterations=3, early_stop=False)(y.cdouble(), n0).llr
    assert_llrs_match(llr, exact)


def test_n0_keeps_the_symbols_of_y_where_the_likelihood_drops_pilots():
    shapes = []

    def without_pilots(y, n0, gains):
        return (y.abs().square() / n0.unsqueeze(-1))[..., 7:, :]

    def somap(observation, *others):
        shapes.append((observation.y.shape[:-1], observation.n0.shape))
        return twrc.SOMAP()(observation, *others)

    receiver = twrc.TerminalReceiver(twrc.Transmitter(4, 40, 90), without_pilots, somap=somap)
    for n0 in (torch.ones(52), torch.ones(2, 3, 52)):
        assert receiver(randn(2, 3, 52, 4), n0).llr.shape == (2, 3, 40)
    assert shapes[0] == ((6, 52), (6, 52)) and all(y == n0 for y, n0 in shapes)
