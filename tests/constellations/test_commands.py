"""Every command serves a constellation, or says why it cannot."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from support import randn

import twrc_torch
from twrc_torch import (
    Constellation,
    RelayReceiver,
    Results,
    Transmitter,
    TwoSourceChannel,
    analytic_likelihood,
    ber_sweep,
    generate_file,
)

pytestmark = pytest.mark.usefixtures("in_empty_folder")
POINT = {"k": 100, "ebn0": 10, "max_frames": 64}


def test_a_name_a_file_an_object_and_a_receiver_give_one_link():
    chirp, transmitter = Constellation.named("chirp"), Transmitter(4, 100, 167)
    np.save("chirp.npy", chirp.points.numpy())
    transmitter = transmitter, Transmitter(4, 100, 167, interleaver_seed=1)
    likelihood = analytic_likelihood(constellation=chirp)
    receiver = RelayReceiver(transmitter, likelihood, decoder="separate")
    sweeps = [ber_sweep(**POINT, constellation=x) for x in ("chirp", "chirp.npy", chirp)]
    sweeps.append(ber_sweep(transmitter=transmitter, receiver=receiver, ebn0=10, max_frames=64))
    assert all(x.points[10][0] == sweeps[0].points[10][0] for x in sweeps)
    assert sweeps[2].config == sweeps[0].config and sweeps[0].config["constellation"] == "chirp"


def test_a_trained_one_brings_its_order_rate_and_decoder():
    for given in ("rayleigh-16x4", Constellation.named("rayleigh-16x4")):
        config = ber_sweep(**POINT, constellation=given).config
        assert [config[x] for x in ("order", "n", "decoder")] == [16, 333, "separate"]
    config = ber_sweep(**POINT, constellation="rayleigh-8x4", n=240, decoder="joint").config
    assert [config[x] for x in ("order", "n", "decoder")] == [8, 240, "joint"]
    code = twrc_torch.LDPCCode.repeat_accumulate(100, 300)
    assert ber_sweep(code=code, constellation="rayleigh-8x4", ebn0=12, max_frames=8).points


def test_other_points_under_one_name_are_another_run():
    np.save("points.npy", randn(2, 4, 3).numpy())
    ber_sweep(**POINT, constellation="points.npy", out="run")
    np.save("points.npy", randn(2, 4, 3, seed=1).numpy())
    with pytest.raises(ValueError, match="constellation is 4x3-.* there, 4x3-"):
        ber_sweep(**POINT, constellation="points.npy", out="run")


@pytest.mark.parametrize(
    "words",
    [
        "ber --ebn0 9 --max-frames 8",
        "rate --esn0 9 --symbols 1",
        "exit --frames 2 --iterations 2",
        "exchange --ebn0 9 --max-frames 8",
        "design --frames 16 --iterations 5",
        "train --steps 1 --hidden 4 --validate-frames 2 --iterations 1",
    ],
)
def test_each_run_states_its_bits_per_dimension(twrc, words):
    status, out, error = twrc(words, "--constellation rayleigh-8x4 --k 48 --out run")
    assert status == 0 and "0.3 message bits per complex dimension" in out, error
    assert json.loads(Path("run/config.json").read_text())["bits_per_dimension"] == 0.3


def test_a_grid_shows_where_the_bits_per_dimension_differ(twrc):
    words = "ber --k 60 --channel awgn --ebn0 9 --max-frames 8 --vary constellation=fsk,psk"
    assert "bits per dimension" in twrc(words, "--out grid")[1]
    loads = [Results.load(x).bits_per_dimension for x in sorted(Path("grid/sweeps").iterdir())]
    assert loads == [0.3, 1.2]


def test_the_limits_are_those_of_the_reference():
    rates = twrc_torch.information_rates(constellation="chirp", esn0="9:11:1", symbols=40_000)
    assert rates.limit(1229 / 2048, "joint").value == pytest.approx(9.14, abs=0.12)


def test_each_hop_of_an_exchange_has_its_terminals_points():
    results = twrc_torch.exchange_sweep(
        constellation="rayleigh-8x4", k=200, ebn0="4,12", max_frames=32
    )
    for scheme in results.curves:
        assert [counts.frame_errors for _, counts in results.curve(scheme)] == [32, 0]


def test_a_channel_of_the_users_gets_the_vectors():
    seen = []

    def channel(first, second, n0, generator):
        seen.append(first.shape[1:])
        return TwoSourceChannel(2)(first, second, n0, generator)

    results = ber_sweep(**POINT | {"ebn0": 13}, constellation="rayleigh-8x4", channel=channel)
    assert set(seen) == {(84, 4)} and results.points[13][-1].frame_errors == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("ber --csi amplitude", "needs csi none or full, got csi amplitude"),
        ("ber --csi amplitude --terminals 1", "needs csi none or full, got csi amplitude;"),
        ("ber --csi blind --channel block", "got csi blind"),
        ("ber --channel rician", "closed form only for FSK"),
        ("ber --demapper burst-m4", "is for the constellation fsk, got chirp"),
        ("ber --demapper rayleigh-8x4", "give it as --constellation"),
        ("train --learn memory", "needs constellation fsk"),
        ("generate --out a.sigmf-meta", "has no waveform"),
        ("decode fsk.cf32", "has no waveform"),
    ],
)
def test_what_cannot_be_served_is_refused(twrc, words, message):
    if "decode" in words:
        generate_file(k=40, frames=1, out="fsk.cf32")
    before = set(Path().iterdir())
    status, _, error = twrc(words, "--constellation chirp")
    assert status == 2 and message in error and set(Path().iterdir()) == before


def test_a_receiver_for_other_points_is_refused_and_hidden_phase_is_warned_of():
    transmitter = Transmitter(4, 40)
    with pytest.raises(ValueError, match="is for constellation fsk, got chirp"):
        ber_sweep(
            transmitter=transmitter, receiver=RelayReceiver(transmitter), constellation="chirp"
        )
    with pytest.raises(ValueError, match="has 8 points, but the transmitter has order 4"):
        RelayReceiver(transmitter, analytic_likelihood(constellation=Constellation.named("psk", 8)))
    receiver = RelayReceiver(
        transmitter, analytic_likelihood(constellation=Constellation.named("chirp"))
    )
    with pytest.warns(UserWarning, match="gets symbol numbers"):
        ber_sweep(
            transmitter=transmitter,
            receiver=receiver,
            channel=lambda *x: TwoSourceChannel(4)(*x),
            ebn0=9,
        )
    with pytest.warns(UserWarning, match="differ only in phase"):
        ber_sweep(**POINT, constellation="psk")


@pytest.mark.parametrize(
    ("out", "link", "told"),
    [
        ("a.npz", {"constellation": "rayleigh-16x4"}, {}),
        ("a.npy", {"constellation": "chirp", "terminals": 1}, {}),
        ("a.mat", {"constellation": "rayleigh-8x4", "mat_version": "7.3"}, {}),
        ("a.mat", {"constellation": "psk", "channel": "awgn"}, {}),
        ("a.mat", {"constellation": "psk", "order": 8, "channel": "rician"}, {"csi": "full"}),
        ("a.npz", {"channel": "awgn"}, {"channel": "awgn"}),
    ],
)
def test_a_generated_array_carries_its_points(decode, out, link, told):
    decoded = decode(generate_file(**link, k=200, frames=4, ebn0=18, out=out), **told)
    assert decoded.report.bit_errors == 0 and decoded.converged.all() and not decoded.warnings


@pytest.mark.parametrize(
    ("name", "channel", "told", "ebn0"),
    [
        ("rayleigh-8x4", {"energy": (1.5, 0.5)}, {}, 12.5),
        ("chirp", {"channel": "awgn"}, {"channel": "awgn"}, 7),
        ("psk", {"channel": "awgn", "energy": (1.8, 0.2)}, {"channel": "awgn"}, 15),
        ("psk", {}, {"csi": "full"}, 10.5),
    ],
)
def test_the_levels_of_a_foreign_array_are_estimated(decode, name, channel, told, ebn0):
    ours = np.load(generate_file(constellation=name, **channel, frames=4, ebn0=ebn0))
    foreign = {x: ours[x].T for x in ("y", "xor_bits", "gains")} | {"k": 1229}
    scipy.io.savemat("lab.mat", foreign | {"y": 1e-5 * foreign["y"]})
    decoded = decode("lab.mat", constellation=name, **told)
    assert decoded.report.bit_errors == 0
    assert decoded.n0.mean() == pytest.approx(1e-10 * ours["n0"], rel=0.06)
    energy = np.sort(decoded.energy)[:, ::-1] if name == "psk" else decoded.energy
    assert energy.mean(0) / 1e-10 == pytest.approx(channel.get("energy", (1, 1)), rel=0.08)


def test_datasets_know_their_constellation():
    file = generate_file(constellation="rayleigh-8x4", k=48, frames=12)
    frames = twrc_torch.FileFrames(file)
    assert frames[0]["y"].shape == (40, 4) and frames.constellation.order == 8
    small = {"steps": 1, "hidden": 4, "iterations": 1, "correction": True}
    model = twrc_torch.train(data=file, **small, out="run")
    y = frames[0]["y"]
    assert torch.equal(twrc_torch.load_model("run")(y, 0.1), model(y, 0.1))
    assert ber_sweep(**POINT, constellation="rayleigh-8x4", demapper="run").points
    with pytest.warns(UserWarning, match="gives it no gradient"):
        twrc_torch.SimulatedFrames(2, constellation=Constellation(randn(4, 3), True))


def test_a_stray_variable_of_that_name_is_passed_over(decode):
    np.savez("a.npz", **np.load(generate_file(k=40, frames=2, ebn0=30)), constellation=np.eye(4))
    decoded = decode("a.npz")
    assert (
        decoded.report.bit_errors == 0 and "constellation in a.npz is ignored" in decoded.warnings
    )
