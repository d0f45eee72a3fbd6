"""An edited part never gets an old run's results, and an unchanged one resumes."""

import warnings
from pathlib import Path

import pytest
import released_cases
from released_demapper import Scaled
from torch.testing import assert_close

import twrc_torch as twrc
from twrc_torch import save_model

pytestmark = pytest.mark.usefixtures("in_empty_folder")
SWEEP = {"ebn0": "12,18", "max_frames": 64, "min_ber": 0}

# A notebook cell: its classes have no source.
CELL = """
import torch, twrc_torch as twrc
SCALE, calls = 1.0, []
def assumed(n0):
    return n0 * SCALE if n0 > 0.02 else n0

class Likelihood(torch.nn.Module):
    calls = 0
    def forward(self, y, n0, gains):
        self.calls += 1
        return twrc.functional.log_likelihood(y, assumed(n0))

class Channel(torch.nn.Module):
    def __init__(self, outage=1e-4):
        super().__init__()
        self.stock, self.outage = twrc.TwoSourceChannel(4), outage
    def forward(self, first, second, n0, generator):
        y, gains = self.stock(first, second, n0 * 1, generator)
        if torch.rand((), generator=generator).item() < self.outage:
            y = 0 * y
        return y * (torch.rand(len(y), 1, 1, generator=generator) > 0.0002), gains

def somap(observation, table, prior, iteration, state):
    return twrc.SOMAP()(observation, table, prior * (iteration != 9), iteration, state)

transmitter = twrc.Transmitter(4, 40, 80, interleaver_seed=0)
receiver = twrc.RelayReceiver(transmitter, Likelihood(), somap=somap, iterations=3)
parts = {"transmitter": transmitter, "channel": Channel(), "receiver": receiver}
"""
EDITS = {
    "a constant": ("= 1.0, []", "= 1.01, []"),
    "a helper, at one point only": ("else n0", "else 2 * n0"),
    "the channel": ("n0 * 1,", "n0 * 1.1,"),
    "a stock part within it": ("Channel(4)", "Channel(4, 'rician')"),
    "a rare event's attribute": ("outage=1e-4", "outage=2e-4"),
    "a rare event's literal": ("0.0002", "0.0003"),
    "the end of a block": ("y = 0 * y\n", "y = 0 * y\n        y[60:] = 0\n"),
    "one iteration of the somap": ("!= 9", "!= 1"),
    "a literal that torch never sees": ("< self.outage", "< 2 * self.outage"),
    "a comparison": ("> 0.0002)", ">= 0.0002)"),
    "the interleaver": ("seed=0", "seed=1"),
}
HARMLESS = {
    "nothing": ("", ""),
    "names and comments": ("assumed", "believed"),
    "a comment": ("    calls = 0", "\n    # counts them\n    calls = 0"),
}


def cell(source, old="", new=""):
    assert old in source
    scope = {"__name__": "__main__"}
    exec(source.replace(old, new), scope)
    return scope["parts"]


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_gets_its_own_folder_and_counts(edit):
    first = twrc.ber_sweep(**cell(CELL), **SWEEP, save=True)
    edited = cell(CELL, *EDITS[edit])
    second = twrc.ber_sweep(**edited, **SWEEP, save=True)
    assert second.folder != first.folder
    assert second.points == twrc.ber_sweep(**edited, **SWEEP).points
    with pytest.raises(ValueError, match="another configuration"):
        twrc.ber_sweep(**edited, **SWEEP | {"ebn0": 12}, out=first.folder)
    assert twrc.Results.load(first.folder).points == first.points
    assert twrc.ber_sweep(**cell(CELL), **SWEEP, save=True).folder == first.folder


@pytest.mark.parametrize("edit", HARMLESS)
def test_what_changes_nothing_resumes(edit):
    parts = cell(CELL)
    first = twrc.ber_sweep(**parts, **SWEEP, save=True)
    for again in (parts, cell(CELL, *HARMLESS[edit])):
        resumed = twrc.ber_sweep(**again, **SWEEP | {"ebn0": 12}, save=True)
        assert (resumed.folder, resumed.points) == (first.folder, first.points)


@pytest.mark.parametrize("max_log", [False, True])
def test_a_whole_receiver_may_round_differently_but_not_iterate_longer(max_log, monkeypatch):
    """Its failing frames amplify rounding, and with max-log they end up unrelated."""
    tx = twrc.Transmitter(4, 300, 500)

    def run(iterations):
        inner = twrc.RelayReceiver(tx, max_log=max_log, iterations=iterations)
        options = {"ebn0": 14, "max_frames": 16, "out": "run"}
        return twrc.ber_sweep(transmitter=tx, receiver=lambda *x: inner(*x), **options).points

    first = run(30)
    with pytest.raises(ValueError, match="the receiver <lambda> gives other outputs"):
        run(40)
    monkeypatch.setenv("TWRC_ISA", "portable")
    assert run(30) == first


@pytest.mark.parametrize(
    ("experiment", "options"),
    [(twrc.information_rates, {"esn0": 12, "symbols": 100}), (twrc.exit_chart, {"frames": 2})],
)
def test_rates_and_charts_notice_an_edit(experiment, options):
    cells = [cell(CELL), cell(CELL, *EDITS["a constant"]), cell(CELL)]
    first, edited, again = (experiment(**parts, **options, save=True).folder for parts in cells)
    assert first == again != edited


def test_a_run_on_an_own_channel_resumes_with_other_arithmetic(monkeypatch):
    """As on another machine."""
    first = twrc.ber_sweep(**cell(CELL), **SWEEP, out="run")
    monkeypatch.setenv("TWRC_ISA", "portable")
    assert twrc.ber_sweep(**cell(CELL), **SWEEP, out="run").points == first.points


def test_under_another_python_a_stored_point_is_measured_again(monkeypatch):
    first = twrc.ber_sweep(**cell(CELL), **SWEEP, out="run")
    monkeypatch.setattr("twrc_torch.link.identity._CODE", "code in another Python")
    monkeypatch.setattr("twrc_torch.link.identity._agree", lambda *_: True)  # as for a rare event
    with pytest.raises(ValueError, match="stored results are not what these parts give"):
        twrc.ber_sweep(**cell(CELL, "n0 * 1,", "n0 * 2,"), **SWEEP, out="run")
    assert twrc.ber_sweep(**cell(CELL), **SWEEP, out="run").points == first.points


def test_a_stock_likelihood_is_known_by_what_it_assumes():
    def run(offset):
        oracle = twrc.OracleLikelihood(twrc.Impairments((offset, 0)))
        return twrc.ber_sweep(k=40, demapper=oracle, **SWEEP, save=True).folder

    assert run(0.1) == run(0.1) != run(0.2)


def test_options_do_not_take_over_the_run_of_objects_that_differ():
    tx = twrc.Transmitter(4, 40, 67)
    mismatched = twrc.RelayReceiver(tx, twrc.analytic_likelihood("none", (9, 9)))
    twrc.ber_sweep(k=40, receiver=mismatched, **SWEEP, out="objects")
    twrc.ber_sweep(k=40, **SWEEP, out="options")
    twrc.ber_sweep(k=40, receiver=twrc.RelayReceiver(tx), **SWEEP, out="options")
    twrc.ber_sweep(k=40, **SWEEP, out="unprobed")
    for options in ({"out": "objects"}, {"out": "unprobed", "receiver": mismatched}):
        with pytest.raises(ValueError, match="another configuration"):
            twrc.ber_sweep(k=40, **SWEEP, **options)


def test_an_edit_to_an_imported_helper_is_noticed(twrc):
    Path("study").mkdir()
    Path("study/mine.py").write_text(
        "import torch, twrc_torch\nfrom noise_model import assumed\n"
        "class Mine(torch.nn.Module):\n"
        "    def forward(self, y, n0, gains):\n"
        "        return twrc_torch.functional.log_likelihood(y, assumed(n0))\n"
    )

    def run(scale, *words):
        Path("study/noise_model.py").write_text(f"def assumed(n0): return {scale} * n0")
        return twrc("ber --k 40 --ebn0 14 --max-frames 64 --module study/mine.py:Mine", *words)

    assert ["resuming" in run(scale)[1] for scale in (9, 1, 9, 1)] == [False, False, True, True]
    status, _, error = run(5, "--out", min(Path("runs").iterdir()))
    assert status == 2 and "the likelihood Mine gives other outputs" in error


@pytest.mark.parametrize("name", ["own sweep", "own rate", "own"])
def test_a_released_run_notices_an_edit_to_a_helper(name, monkeypatch, stored_run):
    experiment, options = {
        "own sweep": released_cases.SWEEPS["own sweep"],
        "own rate": (twrc.information_rates, released_cases.RATES["own rate"]),
        "own": (twrc.train, released_cases.TRAININGS["own"]),
    }[name]
    source = Path(released_cases.OWN.rpartition(":")[0]).read_text()
    Path("edited.py").write_text(source.replace("1.5 * n0", "3 * n0"))
    with pytest.raises(ValueError, match="stored results are not|checkpoint is not of this Scaled"):
        experiment(**options | {"module": "edited.py:Scaled"}, out=stored_run(name))


TRAINING = {"k": 40, "iterations": 2, "batch": 2, "validate_ebn0": 12, "validate_frames": 2}
MODEL = """
import torch, twrc_torch as twrc
def squash(x):
    return x.log1p()

class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        layers = torch.nn.Linear(4, 8), torch.nn.BatchNorm1d(8), torch.nn.Dropout(0.1)
        self.net = torch.nn.Sequential(*layers, torch.nn.Linear(8, 16))
        self.register_buffer("scale", torch.tensor(2.0))
        self.steps = 0
    def forward(self, y, n0, gains):
        self.steps += self.training
        return self.scale * self.net(squash(y.abs()).reshape(-1, 4)).view(*y.shape, 4)

parts = {"demapper": Model()}
"""


def trained(parts, steps, **options):
    return twrc.train(**TRAINING, **parts, steps=steps, **options).state_dict()


def test_training_resumes_from_the_same_instance_and_from_a_new_one():
    first, twin = cell(MODEL), cell(MODEL)
    twin["demapper"].load_state_dict(first["demapper"].state_dict())
    expected = trained(twin, 6, out="whole")
    trained(first, 2)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "resuming")
        trained(first, 4)
    with pytest.warns(UserWarning, match="weights replace those of this Model"):
        assert_close(trained(cell(MODEL), 6), expected, atol=0, rtol=0)
    assert_close(trained(first, 6), expected, atol=0, rtol=0)
    assert len(list(Path("runs").iterdir())) == 1


@pytest.mark.parametrize(
    "edit",
    [
        ("log1p", "sqrt"),
        ("tensor(2.0)", "tensor(3.0)"),
        ("Dropout(0.1)", "Dropout(0.2)"),
        ("8", "9"),
        ("self.steps = 0", "self.steps = 0; self.net[0].requires_grad_(False)"),
    ],
)
def test_training_gives_an_edited_class_no_old_weights(edit):
    trained(cell(MODEL), 1, out="run")
    edited = cell(MODEL, *edit)
    before = {name: x.clone() for name, x in edited["demapper"].state_dict().items()}
    with pytest.raises(ValueError, match="another configuration"):
        trained(edited, 2, out="run")
    assert_close(edited["demapper"].state_dict(), before)


def test_fine_tuning_from_other_weights_is_another_run():
    def start(shift):
        model = twrc.load_model("rayleigh-m4")
        model.last.bias.data[0] += shift
        save_model(model, "start.safetensors")
        return {"demapper": twrc.load_model("start.safetensors")}

    for shift, runs in ((0, 1), (1, 2), (0, 2)):
        trained(start(shift), 1)
        assert len(list(Path("runs").iterdir())) == runs


def test_a_released_training_run_takes_a_new_instance(stored_run):
    folder, options = stored_run("own"), dict(released_cases.TRAININGS["own"], module=None)
    with pytest.warns(UserWarning, match="resuming"):
        model = twrc.train(**options, demapper=Scaled())
    assert_close(model.state_dict(), twrc.load_model(folder, Scaled()).state_dict())
