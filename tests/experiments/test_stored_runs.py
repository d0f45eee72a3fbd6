"""What a run or a file stores of its link is what was used, and gives it again."""

import contextlib
import importlib.util
import json
import os
import random
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import twrc_torch as twrc
from twrc_torch import drawing
from twrc_torch.channel.model import SignalModel
from twrc_torch.cli.main import main
from twrc_torch.experiments.results import curve_rows
from twrc_torch.kernels.loop_ops import stop_llr, stopping_at
from twrc_torch.link.description import describe
from twrc_torch.recordings.contents import Opened
from twrc_torch.recordings.file_options import Reading
from twrc_torch.recordings.inputs import Input
from twrc_torch.storage import matlab_files
from twrc_torch.transmit.constellations import name_by_points

pytestmark = pytest.mark.usefixtures("in_empty_folder")
TINY = {"k": 40, "iterations": 1, "steps": 1, "validate_frames": 2, "validate_ebn0": 12}
TINY["logger"] = False
POINT = {"k": 40, "iterations": 1, "ebn0": 12, "max_frames": 4}


@pytest.mark.parametrize("file", ["a.mat", "a.npz"])
@pytest.mark.parametrize("shape", [(8, 1), (8, 2), (2, 2), (2, 4)])
def test_points_come_back_from_a_generated_file_with_no_doubt(shape, file):
    generator = torch.Generator().manual_seed(0)
    sent = twrc.Constellation(torch.randn(2, *shape, dtype=torch.cfloat, generator=generator))
    twrc.generate_file(constellation=sent, k=40, frames=1, out=file)
    with warnings.catch_warnings(action="error"):
        torch.testing.assert_close(twrc.Constellation.named(file).points.cpu(), sent.points.cpu())


def test_a_crash_of_the_mat_reader_is_one_error_and_the_next_file_reads():
    file = twrc.generate_file(k=40, frames=2, out="a.mat")
    with pytest.raises(ValueError, match="its reader crashes"):
        matlab_files._reader.call(os.abort)
    assert len(twrc.FileFrames(file)) == 2
    matlab_files._reader._child.kill()  # while idle, as by Ctrl-C in a notebook
    matlab_files._reader._child.wait()
    assert len(twrc.FileFrames(file)) == 2


def test_the_mat_reader_has_the_callers_path_and_may_print_as_it_starts(monkeypatch):
    Path("sitecustomize.py").write_text("print('welcome', end='')")
    monkeypatch.syspath_prepend(Path.cwd())
    assert matlab_files._Reader().call(importlib.util.find_spec, "sitecustomize").origin == str(
        Path("sitecustomize.py").resolve()
    )


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_has_its_own_mat_reader():
    first = matlab_files._reader.call(os.getpid)
    if not (forked := os.fork()):
        os._exit(matlab_files._reader.call(os.getpid) == first)
    assert os.waitpid(forked, 0)[1] == 0
    assert matlab_files._reader.call(os.getpid) == first


@pytest.mark.parametrize(
    ("code", "n"),
    [
        ({"code": "ira", "n": 120, "puncture": "40:79"}, 80),
        ({"puncture_mask": "110" * 44}, 88),
        ({"uncoded": True}, 67),
    ],
)
def test_trained_points_suggest_the_rate_that_was_sent(code, n):
    points = twrc.train(learn="constellation", **code, out="points", **TINY)
    saved = [twrc.save_model(points, name, **card) for name, card in (("a", {}), ("b", code))]
    for given in ("points", points, *saved):
        assert twrc.ber_sweep(constellation=given, **POINT).config["n"] == n


@pytest.mark.parametrize(
    ("option", "name", "size"),
    [("constellation", "rayleigh-8x4", {"n": 120}), ("demapper", "burst-m4", {"hidden": 2})],
)
def test_a_folder_with_the_name_of_a_shipped_model_is_pointed_out(option, name, size):
    twrc.train(name, out=name, **size, **TINY)
    with pytest.warns(UserWarning, match=f"{name} is taken to be the shipped model"):
        assert twrc.ber_sweep(**{option: name}, **POINT).config[option] == name
    own = twrc.ber_sweep(**{option: f"./{name}"}, **POINT).config[option]
    assert own == str(Path(name).resolve())


NETWORK = """
import torch
class Net(torch.nn.Module):
    def __init__(self, order, hidden=16):
        super().__init__()
        self.first, self.last = torch.nn.Linear(order, hidden), torch.nn.Linear(hidden, order**2)
    def forward(self, y, n0, gains):
        return self.last(self.first(y.abs())).unflatten(-1, (y.shape[-1],) * 2)
"""


def test_a_class_gets_the_sizes_of_its_training_and_is_not_left_untrained_in_silence():
    Path("net.py").write_text(NETWORK)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(initial weights|no effect)")
        model = twrc.train(module="net.py:Net", hidden=5, out="net", **TINY)
        assert twrc.ber_sweep(module="net.py:Net", demapper="net", **POINT).points
    assert model.first.out_features == 5
    with pytest.warns(UserWarning, match="Net has only its initial weights"):
        twrc.ber_sweep(module="net.py:Net", **POINT)
    twrc.train(module="net.py:Net", demapper="net", out="tuned", **TINY)
    assert twrc.ber_sweep(module="net.py:Net", demapper="tuned", **POINT).points


def test_it_gets_no_sizes_from_a_shipped_recipe_or_in_a_released_run():
    Path("net.py").write_text(NETWORK)
    assert twrc.train("offset-m4", module="net.py:Net", out="a", **TINY).first.out_features == 16
    file = Path("a/config.json")
    file.write_text(file.read_text().replace(twrc.__version__, "0.1.0"))
    with pytest.warns(UserWarning, match="hidden has no effect"):
        twrc.train("offset-m4", module="net.py:Net", hidden=5, out="a", **TINY)


@pytest.mark.parametrize("csi", ["amplitude", "amplitude-approx"])
def test_a_likelihood_that_throws_known_phases_away_says_so(csi):
    with pytest.warns(UserWarning, match="on channel awgn, csi none knows them"):
        twrc.ber_sweep(channel="awgn", csi=csi, **POINT)


def test_a_resumed_run_reports_what_the_whole_one_does():
    run = {"learn": "constellation", "constellation": "chirp", "csi": "full", "n": 100}
    run |= {"max_log": True, "energy": (1, 4), "accumulate": 2, "validate_every": 2}
    run = TINY | run | {"iterations": 3, "validate_frames": 4}
    for steps, out in ((4, "whole"), (2, "resumed"), (4, "resumed")):
        twrc.train(**run | {"steps": steps}, out=out)
    assert twrc.read_metrics("resumed")[-1] == twrc.read_metrics("whole")[-1]


@pytest.mark.parametrize("file", ["a.npz", "a.mat"])
def test_an_axis_of_one_may_be_left_out(file):
    link = {"constellation": "psk", "terminals": 1}
    made = np.load(twrc.generate_file(k=100, ebn0=30, frames=6, out="made.npz", **link))
    arrays = {x: made[x].squeeze() for x in ("y", "gains", "xor_bits")}
    if file == "a.npz":
        np.savez(file, k=100, **arrays)
    else:
        scipy.io.savemat(file, {"k": 100} | {name: x.T for name, x in arrays.items()})
    assert twrc.decode_file(file, csi="full", **link).frame_errors == 0


@pytest.mark.parametrize("inside", ["", "results.csv"])
@pytest.mark.parametrize("place", [{"out": "grid"}, {"save": True}])
def test_a_grid_is_plotted_with_a_curve_for_each_sweep(place, inside, monkeypatch):
    grid, drawn = twrc.ber_sweep(vary={"order": [2, 4]}, **place, **POINT), {}
    monkeypatch.setattr(
        drawing, "draw_errors", lambda _, x, *a, label, **k: drawn.update({label: x})
    )
    assert main(["plot", str(grid.folder / inside), "--out", "a.png"]) == 0
    assert drawn == {f"order {m}": curve_rows(grid[m]) for m in (2, 4)}


def test_a_carrier_offset_turns_a_blocks_gain_and_the_blind_receiver_follows():
    impairments = twrc.Impairments(frequency_offset=(0.1, -0.05))
    channel = twrc.TwoSourceChannel(4, "block", block_length=8, impairments=impairments)
    tones = torch.zeros(1, 8, dtype=torch.long)
    gains = channel(tones, tones, 0.1, 0)[1][0].cpu()
    turns = torch.exp(2j * torch.pi * torch.tensor([0.1, -0.05], device="cpu"))
    torch.testing.assert_close(gains[1:] / gains[:-1], turns.expand(7, 2))
    assert twrc.BlindLikelihood(channel).memory.correlation == pytest.approx(turns.tolist())


FLOOR = {"k": 40, "ebn0": 24, "max_frames": 60_000, "min_frame_errors": 10**6}


@pytest.mark.cpu
def test_early_stopping_adds_no_errors_but_a_released_folder_keeps_its_rule():
    def errors(**options):
        return twrc.ber_sweep(**FLOOR | options).points[24][-1].frame_errors

    with stopping_at(14):
        released = errors()
    assert errors() == errors(early_stop=False) < released
    errors(max_frames=64, out="old")
    counts = json.loads((file := Path("old/counts.json")).read_text())
    del counts["stop_llr"]
    file.write_text(json.dumps(counts))
    for frames in (30_000, 60_000):
        resumed = errors(max_frames=frames, out="old", threads=2)
    assert resumed == released


def test_long_frames_go_on_for_longer_only_deep_in_a_point(monkeypatch):
    monkeypatch.setattr("twrc_torch.experiments.monte_carlo.FLOOR_FRAMES", 70)
    transmitter, rules = twrc.Transmitter(4, 1024), []

    def receiver(y, n0, gains):
        rules.extend([stop_llr(1024)] * len(y))
        return y.real[:, :1024, 0]

    options = {"ebn0": 14, "max_frames": 128, "min_frame_errors": 999, "threads": 1}
    twrc.ber_sweep(transmitter=transmitter, receiver=receiver, **options)
    assert rules[-128:] == [14] * 70 + [26] * 58


@pytest.mark.slow
@pytest.mark.parametrize(
    "link", [{"k": 40, "ebn0": 22}, {"k": 64, "ebn0": 21}, {"k": 128, "ebn0": 18, "order": 8}]
)
def test_early_stopping_adds_under_2_percent_in_the_floor(link):
    link |= {"max_frames": 1_500_000, "min_frame_errors": 10**6}
    early, full = (twrc.ber_sweep(**link, early_stop=x).curve()[0][1] for x in (True, False))
    assert early.frame_errors <= 1.02 * full.frame_errors


def any_link(seed):
    """Options that may or may not go together."""
    pick = random.Random(seed).choice
    link = {"k": 40, "seed": seed, "order": pick([2, 4, 8]), "terminals": pick([1, 2, 2, 2])}
    link |= pick(
        [{}, {"n": 90}, {"uncoded": True}, {"puncture": "1:61:3"}, {"interleaver_seed": 3}]
    )
    link |= pick([{}, {}, {"code": "ira", "n": 100, "code_seed": 2, "message_positions": "last"}])
    link |= pick(
        [{}, {}, {"constellation": "chirp"}, {"constellation": "psk"}, {"signature": True}]
    )
    link |= pick(
        [
            {},
            {"channel": "awgn"},
            {"channel": "block", "block_length": 4, "frequency_offset": (0.02, 0)},
            {"channel": "clarke", "doppler": 0.01, "phase_noise": 0.01},
            {"channel": "rician", "rician_factor": 3},
            {"energy": (1, 2), "burst_probability": 0.1, "burst_db": 5},
        ]
    )
    return link | pick([{}, {}, {"decoder": "separate"}])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(40))
def test_any_allowed_link_survives_its_config_a_generated_file_and_a_models_defaults(seed):
    receiver = random.Random(seed).choice([{}, {"csi": "full"}, {"csi": "full", "max_log": True}])
    for attempt in range(seed * 100, seed * 100 + 100):
        link = any_link(attempt)
        try:
            first = twrc.ber_sweep(**link, **receiver, iterations=3, ebn0=9, max_frames=8, out="a")
            break
        except ValueError as refusal:
            assert re.search("needs|cannot go with|must be", str(refusal))
    assert twrc.Results.load("a").config == first.config
    assert twrc.ber_sweep(**first.config, ebn0=9, max_frames=8).points == first.points
    assert main(["ber", "--config", "a/config.json", "--out", "b"]) == 0
    assert twrc.Results.load("b").points == first.points

    def sending(transmitter):
        return transmitter.positions.tolist(), transmitter(torch.ones(2, 40)).tolist()

    (described,) = describe(link | receiver)
    file = twrc.generate_file(**link, frames=2, out=random.Random(seed).choice(["a.npz", "a.mat"]))
    with contextlib.ExitStack() as stack:
        stated = Input(Opened(file, Reading(), None, stack), {}, "auto")
    sent = described.signal_model()
    assert sending(stated.transmitter) == sending(described.transmitter())
    assert (stated.model.terminals, stated.model.signature) == (sent.terminals, sent.signature)
    assert name_by_points(stated.model.constellation) == name_by_points(sent.constellation)
    is_stated = link.get("channel") == "awgn" or (link.get("channel") == "rician" and sent.is_fsk)
    assert stated.model.fading == (sent.fading if is_stated else SignalModel().fading)
    assert stated.model.energy == pytest.approx(sent.energy)

    points = twrc.Constellation.named("chirp", link["order"])
    card = {name: x for name, x in first.config.items() if x is not None}
    (later,) = describe({"k": 40, "constellation": twrc.save_model(points, "points", **card)})
    if not link.get("uncoded"):
        suggested = later.scenario.sent_bits, later.scenario.decoder
        assert suggested == (described.scenario.sent_bits, described.scenario.decoder)


@pytest.mark.parametrize(
    ("file", "link"),
    [
        ("a.wav", {}),
        ("a.npz", {"frequency_offset": (0.02, -0.02)}),
        ("a.npz", {"phase_noise": 0.2}),
    ],
)
def test_white_noise_is_decoded_coherently_only_where_the_phases_are_known(file, link):
    twrc.generate_file(k=40, frames=12, ebn0=20, channel="awgn", **link, out=file)
    assert twrc.decode_file(file).frame_errors == 0


@pytest.mark.parametrize("link", [{"channel": "unit"}, {"channel": "rician", "energy": (1, 4)}])
def test_a_generated_file_needs_no_flags_for_its_channel(link):
    twrc.generate_file(k=40, frames=2, ebn0=8, **link, out="a.npz")
    for out, flags in (("plain.npz", {}), ("told.npz", link), ("other.npz", {"channel": "block"})):
        twrc.decode_file("a.npz", out=out, iterations=1, **flags)
    plain, told, other = (np.load(f"{x}.npz")["llr"] for x in ("plain", "told", "other"))
    assert np.allclose(plain, told, atol=1e-4) and not np.allclose(plain, other, atol=1e-2)


@pytest.mark.parametrize("value", ["yes", [], np.nan])
def test_a_workspaces_own_is_awgn_is_not_taken_for_ours(value):
    made = np.load(twrc.generate_file(k=40, frames=3, ebn0=20, channel="unit", terminals=1))
    own = {"y": made["y"].T, "bits": made["bits"].T, "k": 40, "terminals": 1, "is_awgn": value}
    scipy.io.savemat("a.mat", own)
    assert twrc.decode_file("a.mat").frame_errors == 0


def own_channel(first, second, n0, generator):
    return twrc.TwoSourceChannel(4)(first, second, n0, generator)


def own_likelihood(y, n0, gains):
    return twrc.functional.log_likelihood(y, n0)


def whole_link():
    transmitter = twrc.Transmitter(4, 40, 80)
    receiver = twrc.RelayReceiver(transmitter, own_likelihood, iterations=2)
    channel = twrc.TwoSourceChannel(4, "rician", energy=(1.5, 0.5))
    return {"transmitter": transmitter, "channel": channel, "receiver": receiver}


@pytest.mark.parametrize(
    "objects",
    [
        whole_link,
        lambda: {"k": 40, "channel": own_channel},
        lambda: {"k": 40, "channel": twrc.TwoSourceChannel(4, energy=(2.0, 1.0))},
        lambda: {"code": twrc.LDPCCode.repeat_accumulate(40, 100), "puncture": "50:59"},
    ],
)
def test_a_config_repeats_a_run_whose_objects_are_passed_again(objects):
    first = twrc.ber_sweep(**(given := objects()), ebn0=12, max_frames=16)
    again = {name: x for name, x in given.items() if first.config[name] == "own"}
    assert twrc.ber_sweep(**first.config | again, ebn0=12, max_frames=16).points == first.points


@pytest.mark.parametrize(
    ("command", "table"),
    [
        (f"ber --ebn0 12 --max-frames 16 --link {__file__}:whole_link", "results.csv"),
        ("design --k 40 --n 100 --frames 16 --iterations 4", "code.alist"),
        (
            "train --k 40 --iterations 1 --steps 1 --hidden 2 --validate-frames 2 --vary seed=0,1",
            "comparison.csv",
        ),
    ],
    ids=["link", "design", "grid"],
)
@pytest.mark.slow
def test_other_commands_take_their_own_config(command, table):
    name, *flags = command.split()
    code = flags[-2:] if "--link" in flags else []
    assert main([name, *flags, "--out", "a"]) == 0
    assert main([name, "--config", "a/config.json", *code, "--out", "b"]) == 0
    assert Path("a", table).read_text() == Path("b", table).read_text()
