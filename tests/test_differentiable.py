"""Each row of the table in docs/training.md, against finite differences."""

import copy
import re

import pytest
import torch
from support import ROOT, randn, seeded, uneven_weights
from torch import func, nn
from torch.testing import assert_close

import twrc_torch as twrc
from twrc_torch import Constellation, Impairments, TwoSourceChannel, analytic_likelihood

N0, TRANSMITTER = 0.2, twrc.Transmitter(4, 40, 48)
TONES = TRANSMITTER(torch.randint(2, (2, 2, 40), generator=seeded()))
CHIRP, POINTS = Constellation.named("chirp").double(), randn(2, 4, 4, dtype=torch.complex128)
CLARKE = {"fading": "clarke", "doppler": 0.02}
Y, GAINS = TwoSourceChannel(4, **CLARKE).double()(*TONES, N0, 0)


def channel_with(**settings):
    impaired = {x: settings.pop(x) for x in [*settings] if x in vars(Impairments())}
    return TwoSourceChannel(4, impairments=Impairments(**impaired), **settings)


def sent(signals=TONES, n0=N0, **settings):
    return torch.cat(channel_with(**settings).double()(*signals, n0, 0), dim=-1)


def of_channel(name, at, **others):
    """With tones, with vectors, and with one terminal."""
    inputs = [TONES, CHIRP(*TONES)] + [(TONES[0], None)] * (name != "timing_offset")
    return [(at, lambda x, s=s: sent(s, **others, **{name: x})) for s in inputs]


def table(likelihood, y=Y, n0=N0, gains=GAINS):
    gains = gains[..., : likelihood.terminals]
    return likelihood(y, n0, gains).flatten(2).log_softmax(-1).clamp_min(-30)


def of_likelihoods(name, at, likelihoods):
    return [(at, lambda x, make=make: table(make(), **{name: x})) for make in likelihoods]


def analytic(*arguments, **options):
    return lambda **more: analytic_likelihood(*arguments, **options, **more)


def blind(**settings):
    return table(twrc.BlindLikelihood(channel_with(**settings)))


def oracle(**settings):
    stated = {"frequency_offset": (0.1, 0.2), "burst_probability": 0.1} | settings
    return table(twrc.OracleLikelihood(Impairments(**stated), constellation=CHIRP))


def decoded(y=Y, n0=N0, gains=GAINS, likelihood="full", **options):
    receiver = twrc.RelayReceiver(
        TRANSMITTER, likelihood, iterations=2, early_stop=False, **options
    )
    return receiver(y, 8 * n0, gains).llr


def whole_link(points, equal_energy=False, csi="none"):
    constellation = Constellation(points, equal_energy=equal_energy)
    y, gains = TwoSourceChannel(4)(*constellation(*TONES), N0, 0)
    return decoded(y, N0, gains, analytic_likelihood(csi, constellation=constellation))


def with_parameter(module, name, x, *arguments):
    return func.functional_call(module.double(), {name: x}, arguments)


def trained(kind, *arguments):
    model = kind(4, *arguments, hidden=4).double()
    for seed, parameter in enumerate(model.parameters()):
        nn.init.normal_(parameter, std=0.5, generator=seeded(seed))
    return model


def sampled(**settings):
    stated = CLARKE | {"timing_offset": -1.3, "gaussian_bt": 0.5, "unaligned": True} | settings
    return channel_with(**stated).double()(*TONES[..., :8], N0, 0)


def chained(csi="blind", y=None, n0=N0, shapes=None, channel=CLARKE, **told):
    """The tones' likelihoods. The noise is understated, so that the doubt has a gradient too."""
    samples, arrivals = sampled()
    likelihood = twrc.PieceLikelihood(4, 2).double().requires_grad_(False)
    if shapes is not None:
        del likelihood.weights
        likelihood.weights = shapes
    sender = twrc.Transmitter(4, 16, encoder="uncoded")
    receiver = twrc.UnalignedReceiver(sender, csi, channel_with(**channel), likelihood=likelihood)
    given = samples if y is None else y, n0 / 2, arrivals._replace(**told)
    return receiver(*given).message_llr


WITHOUT_CSI = [
    *(analytic("none", fading=x) for x in ("rayleigh", "rician", "unit", "awgn")),
    *(analytic("none", fading=x, constellation=CHIRP) for x in ("rayleigh", "awgn")),
    analytic("none", fading="rician", terminals=1),
    analytic("none", terminals=1, constellation=CHIRP),
    lambda **more: twrc.OracleLikelihood(Impairments((0.1, 0), burst_probability=0.1), **more),
]
WITH_CSI = [
    *(analytic(csi) for csi in ("amplitude-approx", "amplitude", "full")),
    analytic("full", constellation=CHIRP),
    lambda: NEURAL,
]
NEURAL, MEMORY = trained(twrc.NeuralLikelihood, "full"), trained(twrc.MemoryLikelihood)
TRACKERS = [
    twrc.BlindLikelihood,
    lambda: twrc.BlindLikelihood(terminals=1),
    lambda: MEMORY,
]
WEIGHTED = twrc.RelayReceiver(TRANSMITTER, iterations=2, weights=uneven_weights(2))
SAMPLES = twrc.FSKModulator(4).double()(TONES[0], 0.1)

# For each row's part and input: where to differentiate, and a function of that value.
ROWS = {
    ("Constellation", "points"): [
        (POINTS, whole_link),
        (POINTS[0].real, lambda x: whole_link(x, equal_energy=True, csi="full")),
    ],
    ("TwoSourceChannel", "first"): [(CHIRP(*TONES)[0], lambda x: sent((x, None)))],
    ("TwoSourceChannel", "second"): [
        (CHIRP(*TONES)[1], lambda x: sent((CHIRP(*TONES)[0], x), timing_offset=0.2))
    ],
    ("TwoSourceChannel", "n0"): of_channel("n0", N0, burst_probability=0.2),
    ("TwoSourceChannel", "energy"): [
        *of_channel("energy", [1.3, 0.7], gain_error=0.1),
        (1.3, lambda x: sent(energy=(x, 2 - x))),
    ],
    ("TwoSourceChannel", "rician_factor"): of_channel("rician_factor", 3.0, fading="rician"),
    ("TwoSourceChannel", "doppler"): of_channel("doppler", 0.02, fading="clarke"),
    ("Impairments", "frequency_offset"): [
        *of_channel("frequency_offset", [0.0, 0.0], **CLARKE),
        (0.2, lambda x: sent(frequency_offset=(0.1, x), timing_offset=0.2)),
    ],
    ("Impairments", "offset_spread"): of_channel("offset_spread", 0.1, **CLARKE),
    ("Impairments", "timing_offset"): of_channel("timing_offset", 0.3),
    ("Impairments", "phase_noise"): of_channel("phase_noise", 0.3),
    ("Impairments", "burst_db"): of_channel("burst_db", 10.0, burst_probability=0.2),
    ("Impairments", "gain_error"): of_channel("gain_error", 0.1),
    **{
        ("an unaligned channel", name): [(at, lambda x, name=name: sampled(**{name: x})[0])]
        for name, at in {
            "timing_offset": -1.3,
            "timing_spread": 0.4,
            "frequency_offset": [0.0, 0.2],
            "offset_spread": 0.3,
            "gaussian_bt": 0.5,
            "deviation_error": [0.0, 0.02],
            "doppler": 0.02,
            "phase_noise": 0.1,
            "energy": [1.3, 0.7],
        }.items()
    },
    ("UnalignedReceiver", "y"): [(sampled()[0], lambda x: chained(y=x))],
    ("UnalignedReceiver", "n0"): [(N0, lambda x: chained("none", n0=x))],
    ("UnalignedReceiver", "delay"): [([-1.3, -1.2], lambda x: chained(delay=x))],
    ("UnalignedReceiver", "offsets"): [([[0.0, 0.3]] * 2, lambda x: chained(offsets=x))],
    ("UnalignedReceiver", "gains"): [(sampled()[1].gains, lambda x: chained("full", gains=x))],
    ("UnalignedReceiver", "channel"): [
        (at, lambda x, name=name: chained(channel=CLARKE | {name: x}))
        for name, at in {"energy": [1.3, 0.7], "doppler": 0.02, "phase_noise": 0.1}.items()
    ],
    ("UnalignedReceiver", "likelihood"): [(0.1 * randn(4, 2, 2), lambda x: chained(shapes=x))],
    ("any likelihood", "y"): of_likelihoods("y", Y, WITHOUT_CSI + WITH_CSI + TRACKERS),
    ("any likelihood", "n0"): of_likelihoods("n0", N0, WITHOUT_CSI + WITH_CSI + TRACKERS),
    ("any likelihood", "gains"): of_likelihoods("gains", GAINS, WITH_CSI),
    ("analytic_likelihood", "energy"): [
        *(([1.3, 0.7], lambda x, make=make: table(make(energy=x))) for make in WITHOUT_CSI[:-1]),
        (1.3, lambda x: twrc.TerminalReceiver(TRANSMITTER, energy=x, iterations=1)(Y, 2.0).llr),
    ],
    ("analytic_likelihood", "rician_factor"): [
        (3.0, lambda x: table(analytic_likelihood(fading="rician", rician_factor=x)))
    ],
    ("OracleLikelihood", "energy"): [([1.3, 0.7], lambda x: table(WITHOUT_CSI[-1](energy=x)))],
    ("OracleLikelihood", "frequency_offset"): [([0.0, 0.2], lambda x: oracle(frequency_offset=x))],
    ("OracleLikelihood", "burst_probability"): [(0.1, lambda x: oracle(burst_probability=x))],
    ("OracleLikelihood", "burst_db"): [(5.0, lambda x: oracle(burst_db=x))],
    ("BlindLikelihood", "channel"): [
        (at, lambda x, name=name: blind(**CLARKE | {"energy": (1.3, 0.7), name: x}))
        for name, at in {
            "energy": [1.3, 0.7],
            "doppler": 0.02,
            "frequency_offset": [0.0, 0.01],
            "offset_spread": 0.02,
            "timing_offset": 0.02,
            "phase_noise": 0.1,
        }.items()
    ],
    ("any receiver", "y"): [(Y, lambda x: decoded(x, decoder="joint"))],
    ("any receiver", "n0"): [(N0, lambda x: decoded(n0=x))],
    ("any receiver", "gains"): [(GAINS, lambda x: decoded(gains=x))],
    ("any receiver", "parameters()"): [
        ([0.9, 0.8], lambda x: with_parameter(WEIGHTED, "loop.weights.demapper", x, Y, 2.0).llr),
        ([0.1] * 4, lambda x: with_parameter(NEURAL, "first.bias", x, Y, N0, GAINS)),
    ],
    ("FSKModulator", "carrier"): [(0.1, lambda x: twrc.FSKModulator(4).double()(TONES[0], x))],
    ("FSKModulator", "gains"): [
        (GAINS[..., 0], lambda x: twrc.FSKModulator(4).double()(TONES[0], 0.0, x))
    ],
    ("MatchedFilterBank", "samples"): [(SAMPLES, twrc.MatchedFilterBank(4).double())],
}


def projected(output):
    phases = torch.arange(output.numel(), dtype=torch.float64).square().view_as(output)
    return (output * torch.exp(1j * phases)).real.sum()


def leaf(at):
    return (
        at.clone() if torch.is_tensor(at) else torch.tensor(at, dtype=torch.float64)
    ).requires_grad_()


def test_every_row_of_the_table_is_tested():
    rows = re.findall(
        r"^\| `?([\w ]+)`? \| (`.*?) \|",
        (ROOT / "docs/training.md").read_text().split("## Gradients")[1],
        re.M,
    )
    listed = [(part, name) for part, names in rows for name in re.findall(r"`(.*?)`", names)]
    assert sorted(listed) == sorted(ROWS)


@pytest.mark.parametrize("row", ROWS, ids=" ".join)
def test_a_row_against_finite_differences(row):
    for number, (at, function) in enumerate(ROWS[row]):
        x = leaf(at)
        direction = randn(*x.shape or [1], seed=3, dtype=x.dtype).view_as(x)
        (gradient,) = torch.autograd.grad(projected(function(x)), x)
        above, below = (projected(function(x + step * direction)) for step in (1e-8, -1e-8))
        expected = (above - below).item() / 2e-8
        slope = (gradient.conj() * direction).real.sum().item()
        assert abs(expected) > 1e-3 and slope == pytest.approx(expected, rel=2e-5), number


SETTINGS = {
    "energy": ([1.3, 0.7], {}),
    "rician_factor": (3.0, {"fading": "rician"}),
    "doppler": (0.02, {"fading": "clarke"}),
    "frequency_offset": ([0.0, 1e-6], {}),
    "offset_spread": (0.0, {}),
    "timing_offset": (0.0, {}),
    "phase_noise": (0.0, {}),
    "burst_db": (10.0, {"burst_probability": 0.2}),
    "gain_error": ([0.1], {}),
}


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.traced
def test_a_parameter_of_the_channel_in_float32_and_in_every_way_of_asking(name):
    at, others = SETTINGS[name]
    parameter = nn.Parameter(torch.tensor(at))
    channel = channel_with(**others, **{name: parameter})
    assert [*channel.parameters()] == [parameter]

    def loss(module, x=None):
        replaced = {} if x is None else {name: x}
        return projected(
            torch.cat(func.functional_call(module, replaced, (*TONES, N0, 0)), -1).cdouble()
        )

    wide = copy.deepcopy(channel).double()
    (exact,) = torch.autograd.grad(loss(wide), [*wide.parameters()])
    loss(channel).backward()
    x = parameter.detach()
    for gradient in (
        parameter.grad,
        func.grad(loss, 1)(channel, x),
        func.jacfwd(loss, 1)(channel, x),
    ):
        assert_close(gradient.double(), exact, rtol=1e-3, atol=1e-4)

    with torch.no_grad():  # as an optimizer would
        parameter += 0.01
        moved = torch.tensor(at) + 0.01
        as_numbers = channel_with(**others, **{name: moved.squeeze().tolist()})
        assert_close(channel(*TONES, N0, 0), as_numbers(*TONES, N0, 0), atol=1e-4, rtol=0)


def test_a_parameter_for_one_terminal_is_followed_by_all_that_hold_it():
    energy, offset = nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.tensor(0.0))
    channel = channel_with(energy=(energy, 0.7), frequency_offset=(0.0, offset), **CLARKE)
    likelihood = twrc.BlindLikelihood(channel)
    assert {*channel.parameters()} == {*likelihood.parameters()} == {energy, offset}
    with torch.no_grad():
        energy.fill_(1.3), offset.fill_(0.02)
        now = channel_with(energy=(1.3, 0.7), frequency_offset=(0.0, 0.02), **CLARKE)
        assert_close(channel(*TONES, N0, 0), now(*TONES, N0, 0), atol=1e-4, rtol=0)
        assert_close(likelihood(Y, N0), twrc.BlindLikelihood(now)(Y, N0), atol=1e-4, rtol=0)
        energy.fill_(-0.1), offset.fill_(300)
    with pytest.raises(ValueError, match="energy must be two finite numbers, neither negative"):
        likelihood(Y, N0)
    energy.data.fill_(1)
    with pytest.raises(ValueError, match="frequency_offset must be from -256 to 256, got 300"):
        channel(*TONES, N0, 0)
    channel.impairments = Impairments()
    assert [*channel.parameters()] == [energy]


@pytest.mark.parametrize(
    ("at", "function", "message"),
    [
        (0.1, lambda x: sent(burst_probability=x), "no gradient for burst_probability"),
        (0.0, lambda x: sent(gain_error=x), "gain_error has no gradient at 0"),
        (0.0, lambda x: sent(fading="rician", rician_factor=x), "rician_factor has no gradient"),
        (0.0, lambda x: sent(fading="clarke", doppler=x), "doppler has no gradient at 0"),
        ([2.0, 0.0], lambda x: sent(energy=x), "energy has no gradient at 0"),
        ([2.0, 0.0], lambda x: table(WITHOUT_CSI[1](energy=x)), "energy has no gradient at 0"),
        (0.0, lambda x: oracle(burst_probability=x), "burst_probability has no gradient at 0"),
        (0.0, lambda x: oracle(timing_offset=x), "needs timing_offset 0"),
        (1.0, lambda x: sent((TONES[0] * x, None)), "tones have no gradient"),
        (0.1, lambda x: twrc.NeuralLikelihood(4, min_n0=x), "min_n0 has no gradient"),
        (0.1, lambda x: twrc.train(phase_noise=x), "the option phase_noise has no gradient"),
    ],
)
def test_a_gradient_that_does_not_exist_is_an_error(at, function, message):
    with pytest.raises(ValueError, match=message):
        function(leaf(at))


@pytest.mark.parametrize(
    "settings",
    [
        lambda p: {"energy": (p, 2 - p)},
        lambda p: {"energy": torch.stack([p, 2 - p])},
        lambda p: {"fading": "clarke", "doppler": p / 50},
        lambda p: {"impairments": Impairments((p / 10, 0))},
    ],
)
def test_a_setting_that_was_computed_before_a_step_is_refused_after_it(settings):
    share = nn.Parameter(torch.tensor(1.3))
    channel = TwoSourceChannel(4, **settings(share))
    channel(*TONES, N0, 0)[0].abs().mean().backward()
    torch.optim.SGD([share], 0.1).step()
    with pytest.raises(ValueError, match="computed from a tensor that has changed"):
        channel(*TONES, N0, 0)
    TwoSourceChannel(4, **settings(share))(*TONES, N0, 0)[0].abs().mean().backward()
