"""A part that misbehaves, or does not fit, gets one error that names it."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from own_channel import Nakagami
from torch import nn
from two_antennas import two_antennas

import twrc_torch as twrc

TX = twrc.Transmitter(4, 40, 80)
QUICK = {"ebn0": 12, "max_frames": 64}
FAULTS = {
    "shape": (lambda x: x[:, 1:], "shape"),
    "frames": (lambda x: x[1:], "shape|frames"),
    "NaN": (lambda x: x * math.nan, "NaN|nan"),
    "device": (lambda x: x.to("meta"), "must be on (cpu|cuda:0), got meta"),
    "array": (lambda x: x.numpy(), "torch.Tensor, got ndarray"),
}


class Faulty(nn.Module):
    """Spoils one output of a good part."""

    order, k, symbols, length = 4, 40, 40, 132

    def __init__(self, good, spoil, index=None):
        super().__init__()
        self.good, self.spoil, self.index = good, spoil, index

    def forward(self, *arguments):
        out = self.good(*arguments)
        if self.index is None:
            return self.spoil(out)
        return [self.spoil(x) if i == self.index else x for i, x in enumerate(out)]

    step = forward


def relay(**parts):
    return {"receiver": twrc.RelayReceiver(TX, iterations=2, **parts)}


LINKS = {
    "transmitter": lambda f: {"transmitter": Faulty(TX, f), **relay()},
    "encoder": lambda f: (
        relay()
        | {
            "transmitter": twrc.Transmitter(
                4, 40, encoder=Faulty(TX.encoder, f), positions=TX.positions
            )
        }
    ),
    "channel y": lambda f: {"channel": Faulty(Nakagami(1), f, 0)},
    "channel gains": lambda f: {"channel": Faulty(Nakagami(1), f, 1), "csi": "full"},
    "likelihood": lambda f: {"demapper": Faulty(twrc.analytic_likelihood(), f)},
    "somap": lambda f: relay(somap=Faulty(twrc.SOMAP(), f, 0)),
    "decoder posterior": lambda f: relay(code_decoder=Faulty(twrc.TurboDecoder(40).step, f, 0)),
    "decoder extrinsic": lambda f: relay(code_decoder=Faulty(twrc.TurboDecoder(40).step, f, 1)),
    "receiver": lambda f: {"receiver": Faulty(lambda *x: relay()["receiver"](*x).llr, f)},
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("part", LINKS)
def test_a_bad_output_names_its_part_and_stores_nothing(part, fault, tmp_path):
    spoil, message = FAULTS[fault]
    with pytest.raises(ValueError, match=message) as error:
        twrc.ber_sweep(**{"transmitter": TX} | LINKS[part](spoil), **QUICK, out=tmp_path)
    assert f"the {part.split()[0]} Faulty" in str(error.value) and not list(tmp_path.iterdir())


def test_a_late_nan_keeps_the_points_before_it(tmp_path):
    def late(first, second, n0, generator):
        y, gains = Nakagami(1)(first, second, n0, generator)
        return y * (math.nan if n0 < 0.02 else 1), gains

    with pytest.raises(ValueError, match="y of the channel late contains NaN"):
        twrc.ber_sweep(k=40, channel=late, ebn0="12,20", max_frames=64, out=tmp_path)
    assert list(twrc.Results.load(tmp_path).points) == [12]


def unrepeatable(first, second, n0, generator):
    y, gains = Nakagami(1)(first, second, n0, generator)
    return y + np.random.default_rng().normal(), gains


def whole(y, n0, gains):
    return torch.zeros(len(y), 40)


def keeps_bad_state(observation, table, prior, iteration, state):
    return prior, torch.zeros(7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 4}, "option order would have no effect, since the transmitter Transmitter"),
        ({"channel": Nakagami(1), "energy": "1,2"}, "option energy .* channel Nakagami"),
        (relay() | {"iterations": 2}, "option iterations .* receiver RelayReceiver"),
        (relay() | {"csi": "full"}, "option csi"),
        (relay() | {"backend": "torch"}, "option backend torch"),
        (relay() | {"terminals": 1}, "RelayReceiver needs terminals 2, got 1"),
        (relay() | {"transmitter": None}, r"for .* = \(40, 40, 4\), .* has \(1229, 1024, 4\)"),
        (relay() | {"transmitter": twrc.Transmitter(4, 40, 80, interleaver_seed=1)}, "interleaver"),
        ({"receiver": twrc.RelayReceiver(TX).to("meta")}, "RelayReceiver is on the meta device"),
        ({"channel": twrc.TwoSourceChannel(8)}, "channel is for order 8"),
        ({"channel": Nakagami}, "the class Nakagami, not an instance"),
        ({"channel": whole}, r"of \(first, second, n0, generator\); whole takes \(y, n0, gains\)"),
        ({"channel": lambda *_: torch.zeros(2)}, r"must return \(y, gains or None\), got Tensor"),
        ({"channel": unrepeatable}, "unrepeatable gave two outputs for one seed"),
        ({"channel": two_antennas}, "without a likelihood of your own, y of the channel two_ant"),
        ({"channel": lambda *x: (Nakagami(1)(*x)[0], None), "csi": "full"}, "csi full needs gains"),
        ({"channel": Nakagami(1), "demapper": "oracle"}, "oracle needs .* got channel Nakagami"),
        ({"receiver": lambda *x: whole(*x) > 0}, "floating-point log values, got torch.bool"),
        ({"receiver": 3}, "receiver must be a module or function"),
        (relay(somap=keeps_bad_state), "state of keeps_bad_state must start with the axis"),
        ({"transmitter": nn.Identity()}, "Identity needs the attributes order, k and symbols"),
        ({"transmitter": Faulty(TX, abs)}, "needs a receiver too"),
        (
            {"transmitter": twrc.Transmitter(4, 9, encoder=nn.Flatten())},
            "Flatten needs a `step` method",
        ),
    ],
)
def test_parts_that_do_not_fit(options, message):
    with pytest.raises(ValueError, match=message):
        twrc.ber_sweep(**{"transmitter": TX} | options, **QUICK)


WEIGHTED = relay(weights=twrc.IterationWeights(2))


@pytest.mark.parametrize(
    ("experiment", "options", "message"),
    [
        (twrc.information_rates, {"receiver": whole}, "needs an attribute `likelihood`; whole"),
        (twrc.exit_chart, {"receiver": whole}, "needs a RelayReceiver .* whole runs only as a"),
        (twrc.exit_chart, relay(decoder="joint"), "xor or separate, got decoder joint"),
        (twrc.exchange_sweep, {"channel": Nakagami(1)}, "needs a stock channel.* Nakagami"),
        (twrc.exchange_sweep, {"terminals": 1}, "needs terminals 2"),
        (twrc.train, relay(), "RelayReceiver has no parameters to train"),
        (twrc.train, WEIGHTED | {"hidden": 8}, "option hidden would have no effect"),
        (twrc.train, WEIGHTED | {"loss": "pair"}, "needs loss end-to-end"),
    ],
)
def test_an_experiment_says_what_it_needs(experiment, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        experiment(transmitter=TX, **options, out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_doubtful_channels_get_a_warning():
    with pytest.warns(UserWarning, match="one output for two seeds"):
        stuck = twrc.TwoSourceChannel(4)
        twrc.ber_sweep(k=40, channel=lambda a, b, n0, _: stuck(a, b, n0, 0), **QUICK)
    with pytest.warns(UserWarning, match="mean energy of 1, but the channel's is 1.5"):
        twrc.ber_sweep(k=40, channel=twrc.TwoSourceChannel(4, energy=(2, 1)), **QUICK)


PARTS = """
import twrc_torch
def broken(first, second, n0, generator):
    return first.missing
def failing(): return {"channel": broken}
def good(): return {"channel": twrc_torch.TwoSourceChannel(4)}
def misspelt(): return {"chanel": broken}
def bare(): return broken
def demanding(order): ...
"""


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--link parts.py:failing", "parts.py, line 4: AttributeError"),
        ("--link parts.py:good --channel rician", "option channel would have no effect"),
        ("--link parts.py:good --config bursts.yaml", "option burst_probability"),
        ("--link parts.py:misspelt", "did you mean 'channel'"),
        ("--link parts.py:bare", "must return a dict"),
        ("--link parts.py:demanding", "may require no arguments"),
        ("--link parts.py:absent", "no function named 'absent'"),
        ("--link parts.py", "FILE.py:function"),
        ("--link absent.py:good", "cannot import absent.py"),
        ("--link raising.py:good", "raising.py, line 1: ZeroDivisionError"),
        ("--config code.yaml", "may not name code to run; give --link"),
        ("--terminals 3", "from 1 to 2"),
        ("--terminals 1 --decoder joint", "decoder joint needs terminals 2"),
        ("--terminals 1 --energy 1,2", "energy 1/2 needs terminals 2"),
        ("--terminals 1 --frequency-offset 0.1,0.2", "got 0.1/0.2"),
        ("--frequency-offset 0.1", "each of the 2 terminals"),
        ("--terminals 1 --demapper rayleigh-m4", "for terminals 2, got 1"),
    ],
)
def test_the_command_line_gives_one_line(twrc, words, message):
    files = {"parts.py": PARTS, "raising.py": "1 / 0", "code.yaml": "link: parts.py:good"}
    for name, text in (files | {"bursts.yaml": "burst_probability: 0.1"}).items():
        Path(name).write_text(text)
    status, _, error = twrc("ber --k 40", words)
    assert status == 2 and message in error and error.count("\n") == 1
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    "role, buffer, value",
    [
        ("channel", "energy", float("nan")),
        ("channel", "energy", -1.0),
        ("receiver", "likelihood.energy", float("inf")),
        ("receiver", "loop.positions", 132),
        ("transmitter", "positions", -1),
    ],
)
def test_a_stock_part_that_was_spoiled_in_place_gives_no_counts(role, buffer, value):
    transmitter = twrc.Transmitter(4, 40)
    parts = {
        "transmitter": transmitter,
        "channel": twrc.TwoSourceChannel(4),
        "receiver": twrc.RelayReceiver(transmitter),
    }
    parts[role].get_buffer(buffer)[0] = value
    with pytest.raises(ValueError, match=f"{buffer.split('.')[-1]} must be .*{value:g}"):
        twrc.ber_sweep(**parts, ebn0=12, max_frames=4)


def _negated(part):
    return lambda *arguments: -part(*arguments)


_CODED, _BARE = twrc.Transmitter(2, 100, 300), twrc.Transmitter(2, 100, encoder="uncoded")


class _OtherSign:
    def step(self, channel, state):
        return -channel, 0 * channel, None


@pytest.mark.parametrize(
    ("sweep", "transmitter", "receiver"),
    [
        (twrc.ber_sweep, _CODED, _negated(lambda *x: twrc.RelayReceiver(_CODED)(*x).llr)),
        (twrc.exchange_sweep, _CODED, _negated(lambda *x: twrc.RelayReceiver(_CODED)(*x).llr)),
        (twrc.ber_sweep, _BARE, twrc.TerminalReceiver(_BARE, lambda y, n0, gains: -y.abs())),
        (twrc.ber_sweep, _BARE, twrc.RelayReceiver(_BARE, code_decoder=_OtherSign())),
    ],
)
def test_llrs_of_the_other_sign_are_named(sweep, transmitter, receiver):
    with pytest.warns(UserWarning, match=r"at 25 dB, more than guessing.*log P\(1\)/P\(0\)"):
        sweep(transmitter=transmitter, receiver=receiver, ebn0="0,25", max_frames=16)


@pytest.mark.filterwarnings("error:.*other sign")
def test_a_receiver_that_only_guesses_is_not_told_of_its_sign():
    def guess(y, n0, gains):
        return y[..., 0].real

    sent = twrc.Transmitter(2, 2, encoder="uncoded")
    results = twrc.ber_sweep(transmitter=sent, receiver=guess, ebn0="0:40:1", max_frames=2)
    assert max(counts.ber.value for _, counts in results.curve()) > 0.7
