"""Parts given as objects: the same counts as options, for any split of the work."""

import threading
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import torch
from convolutional_code import Convolutional
from own_channel import Nakagami
from support import marginals, randn
from torch.testing import assert_close
from two_antennas import combine, two_antennas

import twrc_torch as twrc
from twrc_torch import functional as F

POINTS = {"ebn0": "12,15", "max_frames": 200, "min_frame_errors": 10**6, "min_ber": 0}
SMALL = POINTS | {"k": 40, "iterations": 3}


def stock_pairs():
    tx = twrc.Transmitter(8, 50, 100, interleaver_seed=3)
    framing = {"order": 8, "k": 50, "n": 100, "interleaver_seed": 3}
    faded = twrc.TwoSourceChannel(8, "rician", energy=(1.5, 0.5), rician_factor=2)
    bursty = twrc.TwoSourceChannel(8, impairments=twrc.Impairments(burst_probability=0.1))
    joint = twrc.RelayReceiver(tx, "amplitude", decoder="joint", iterations=2, max_log=True)
    decoding = {"csi": "amplitude", "decoder": "joint", "iterations": 2, "max_log": True}
    four = twrc.Transmitter(4, 40, 67)
    learned = twrc.RelayReceiver(four, twrc.load_model("amplitude-m4"), feedback=False)
    return {
        "transmitter": ({"transmitter": tx}, framing),
        "channel": (
            framing | {"channel": faded},
            framing | {"channel": "rician", "energy": "3,1", "rician_factor": 2},
        ),
        "oracle": (
            framing | {"channel": bursty, "demapper": "oracle"},
            framing | {"burst_probability": 0.1, "demapper": "oracle"},
        ),
        "all three": (
            {"transmitter": tx, "channel": twrc.TwoSourceChannel(8), "receiver": joint},
            framing | decoding,
        ),
        "model": (
            {"k": 40, "receiver": learned},
            {"k": 40, "demapper": "amplitude-m4", "csi": "amplitude", "feedback": False},
        ),
        "terminal": (
            {"transmitter": tx, "receiver": twrc.TerminalReceiver(tx, "full")},
            framing | {"terminals": 1, "csi": "full"},
        ),
    }


@pytest.mark.parametrize("name", stock_pairs())
def test_stock_objects_give_the_counts_and_rates_of_their_options(name):
    objects, options = stock_pairs()[name]
    points = POINTS | {"ebn0": "4,11"}
    expected = twrc.ber_sweep(**options, **points)
    assert expected.points[4][-1].bit_errors > 0
    assert twrc.ber_sweep(**objects, **points).points == expected.points
    decoding = ("decoder", "iterations", "max_log", "feedback")
    options = {key: value for key, value in options.items() if key not in decoding}
    rates = [twrc.information_rates(**x, esn0=9, symbols=500).groups for x in (objects, options)]
    assert np.array_equal(*rates)


def test_stock_objects_give_the_chart_the_exchange_and_the_model_of_their_options(tmp_path):
    tx = twrc.Transmitter(4, 40, 67)
    objects = {"transmitter": tx, "channel": twrc.TwoSourceChannel(4, "block")}
    options = {"k": 40, "channel": "block", "iterations": 3, "csi": "full"}
    both = objects | {"receiver": twrc.RelayReceiver(tx, "full", iterations=3)}, options
    charts = [twrc.exit_chart(**x, frames=8) for x in both]
    assert charts[0].threshold_db == charts[1].threshold_db
    assert np.array_equal(charts[0].trajectory, charts[1].trajectory)
    assert (
        twrc.exchange_sweep(**both[0], **POINTS).points
        == twrc.exchange_sweep(**options, **POINTS).points
    )

    steps = {"steps": 3, "validate_ebn0": 9, "validate_frames": 2}
    receiver = twrc.RelayReceiver(tx, "full", iterations=3, weights=twrc.IterationWeights(3))
    assert twrc.train(**objects, receiver=receiver, **steps, out=tmp_path / "a") is receiver
    expected = twrc.train(**options, learn="weights", **steps, out=tmp_path / "b")
    assert_close(twrc.load_model(tmp_path / "a").state_dict(), expected.state_dict())


class Gamma(Nakagami):
    """torch.distributions takes no generator."""

    def forward(self, first, second, n0, generator):
        y, _ = super().forward(first, second, n0, generator)
        return y * torch.distributions.Gamma(9.0, 9.0).sample(first.shape).unsqueeze(-1), None


class FromNumPy(Nakagami):
    def forward(self, first, second, n0, generator):
        y, _ = super().forward(first, second, n0, generator)
        extra = np.random.default_rng(generator.initial_seed()).normal(size=y.shape)
        return y + 0.1 * torch.from_numpy(extra), None  # complex128


@pytest.mark.parametrize("kind", [Nakagami, Gamma, FromNumPy])
def test_an_own_channel_gives_the_same_counts_however_the_work_is_split(kind, tmp_path):
    options, state = SMALL | {"channel": kind(2)}, torch.get_rng_state()
    with torch.profiler.profile() as profile:
        expected = twrc.ber_sweep(**options, threads=1).points
    assert "twrc::receive" in {event.key for event in profile.key_averages()}
    assert twrc.ber_sweep(**options, threads=2).points == expected
    twrc.ber_sweep(**options | {"max_frames": 70}, out=tmp_path)
    assert twrc.ber_sweep(**options, out=tmp_path).points == expected
    assert twrc.ber_sweep(**options, seed=1).points != expected
    assert torch.equal(state, torch.get_rng_state())


def test_every_block_of_an_own_channel_has_its_own_seed():
    seeds = []

    def channel(first, second, n0, generator):
        if len(first) == 64:
            seeds.append(generator.initial_seed() % 2**32)
        return Nakagami(1)(first, second, n0, generator)

    twrc.ber_sweep(**SMALL, channel=channel)
    assert len(set(seeds)) == len(seeds) == 8


@pytest.mark.parametrize("on_the_part", [True, False])
def test_parts_that_share_state_get_one_thread(on_the_part):
    class Remembering(Nakagami):
        def forward(self, *arguments):
            threads.add(threading.get_ident())
            y, memory["gains"] = super().forward(*arguments)
            return y, None

    channel, threads = Remembering(1), set()
    memory = vars(channel) if on_the_part else {}
    options = SMALL | {"ebn0": 7, "max_frames": 2000, "threads": 2}
    genie = twrc.ber_sweep(
        **options,
        channel=channel,
        demapper=lambda y, n0, _: F.log_likelihood(y, n0, "full", gains=memory["gains"]),
    )
    assert threads == {threading.get_ident()}
    assert genie.points == twrc.ber_sweep(**options, channel=Nakagami(1), csi="full").points


def test_a_part_may_reuse_its_output_buffer():
    class Reusing(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.y = torch.zeros(64, 34, 4, dtype=torch.complex64)

        def forward(self, *arguments):
            y, gains = Nakagami(1)(*arguments)
            return self.y[: len(y)].copy_(y), gains

    def somap(observation, table, *rest):
        return twrc.SOMAP()(observation, F.log_likelihood(*observation[:2]), *rest)

    receiver = twrc.RelayReceiver(twrc.Transmitter(4, 40, 67), somap=somap, iterations=2)
    counts = [
        twrc.ber_sweep(k=40, channel=channel, receiver=receiver, **POINTS, threads=2).points
        for channel in (Reusing(), Nakagami(1))
    ]
    assert counts[0] == counts[1]


def test_y_may_have_any_shape():
    def antennas_first(*arguments):
        return two_antennas(*arguments)[0].transpose(0, 1), None

    def as_real_samples(*arguments):
        return torch.view_as_real(two_antennas(*arguments)[0]).flatten(1), None

    def from_samples(y, n0, gains):
        return combine(torch.view_as_complex(y.view(len(y), 2, -1, 4, 2)), n0, gains)

    options = SMALL | {"ebn0": 7}
    expected = twrc.ber_sweep(**options, channel=two_antennas, demapper=combine).points
    for channel, likelihood in (
        (antennas_first, lambda y, n0, gains: combine(y.transpose(0, 1), n0, gains)),
        (as_real_samples, from_samples),
    ):
        assert twrc.ber_sweep(**options, channel=channel, demapper=likelihood).points == expected


def test_a_receiver_may_be_any_callable():
    tx = twrc.Transmitter(4, 40, 67)
    stock = twrc.RelayReceiver(tx, "amplitude", iterations=3)
    expected = twrc.ber_sweep(**SMALL, csi="amplitude").curve()
    for receiver in (lambda *x: stock(*x), lambda *x: stock(*x).llr.double()):
        assert twrc.ber_sweep(**POINTS, transmitter=tx, receiver=receiver).curve() == expected


def test_an_overridden_forward_and_hooks_are_never_bypassed():
    class Inverted(twrc.RelayReceiver):
        def forward(self, *arguments):
            return -super().forward(*arguments).llr

    tx = twrc.Transmitter(4, 40, 67)
    hooked, deaf, numb = (twrc.RelayReceiver(tx) for _ in range(3))
    hooked.register_forward_hook(lambda module, _, out: -out.llr)
    deaf.likelihood.register_forward_hook(lambda module, _, table: -table)
    numb.loop.somap.register_forward_hook(lambda module, _, out: (-out[0], None))
    for receiver in (Inverted(tx), hooked, deaf, numb):
        results = twrc.ber_sweep(transmitter=tx, receiver=receiver, ebn0=40, max_frames=64)
        assert results.curve()[0][1].frame_errors > 32


def test_a_transmitter_may_be_any_callable_that_states_its_sizes():
    class Repetition:
        order, k, symbols = 2, 30, 90

        def __call__(self, bits):
            tones = bits.repeat(1, 3)
            bits.zero_()
            return tones

    def receiver(y, n0, gains):
        llr = F.somap(F.log_likelihood(y, n0), torch.zeros(1))
        return llr.view(len(y), 3, 30).sum(1)

    stock = twrc.Transmitter(2, 30, encoder="uncoded", positions=torch.arange(30).repeat(3))
    assert (
        twrc.ber_sweep(transmitter=Repetition(), receiver=receiver, **POINTS).points
        == twrc.ber_sweep(transmitter=stock, **POINTS).points
    )


def test_the_examples_convolutional_decoder_equals_enumeration():
    code, messages = Convolutional(5), (torch.arange(32)[:, None] >> torch.arange(5) & 1)
    codewords, llr = code(messages).long(), randn(14)
    assert codewords[1, :6].tolist() == [1, 1, 1, 0, 1, 1]
    posterior, extrinsic, _ = code.step(llr.view(1, 14, 1), None)
    scores = codewords.double() @ llr
    assert_close(posterior[0], marginals(scores, messages, 2))
    assert_close(extrinsic[0], marginals(scores, codewords, 2) - llr[:, None])


def test_an_own_code_and_channel_have_an_exit_chart_and_rates():
    code = Convolutional(60)
    tx = twrc.Transmitter(8, 60, encoder=code)
    link = {"transmitter": tx, "channel": Nakagami(1, order=8)}
    link["receiver"] = twrc.RelayReceiver(tx, code_decoder=code, iterations=2)
    chart, rates = (
        twrc.exit_chart(**link, ebn0=12),
        twrc.information_rates(**link, esn0=12, symbols=8000),
    )
    stock = twrc.information_rates(order=8, esn0=12, symbols=8000)
    assert rates.rate("symbol") == pytest.approx(stock.rate("symbol"), abs=0.02)
    esn0 = -10 * np.log10(tx.noise_density(12))
    bitwise = twrc.information_rates(order=8, esn0=esn0, symbols=8000).rate()
    assert chart.demapper[12][1][0] == pytest.approx(bitwise, abs=0.03)
    # A rate 1/2 decoder's curve has the area 1/2.
    assert scipy.integrate.trapezoid(*chart.decoder[::-1]) == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("ber", "--ebn0 12 --max-frames 64"),
        ("rate", "--esn0 12 --symbols 100"),
        ("exit", "--iterations 2 --frames 4"),
        ("train", "--steps 2 --iterations 2 --hidden 4 --validate-ebn0 12 --validate-frames 2"),
    ],
)
@pytest.mark.parametrize("terminals", [1, 2])
def test_link_on_the_command_line(twrc, command, words, terminals):
    Path("study").mkdir()
    Path("study/fading.py").write_text(
        "import twrc_torch\n"
        "def faded(first, second, n0, generator):\n"
        f"    assert (second is None) == {terminals == 1}\n"
        "    return twrc_torch.TwoSourceChannel(4, 'unit')(first, second, n0, generator)\n"
    )
    source = "from fading import faded\r\ndef make():\r\n    return {'channel': faded}\r\n"
    Path("study/parts.py").write_text(source, encoding="utf-16" if terminals == 1 else "utf-8-sig")
    status, out, error = twrc(
        command, words, f"--k 40 --terminals {terminals} --link study/parts.py:make"
    )
    assert (status, error) == (0, "") and "channel faded" in out
