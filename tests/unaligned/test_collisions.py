"""Recordings of two radios that share no clock, from a modulator that is not the package's."""

import ctypes.util
import functools
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from radio import FINE, Collision, Sender, cpfsk, liquid_cpfsk
from support import ROOT

import twrc_torch as twrc
from twrc_torch import FileFrames
from twrc_torch.recordings import collisions
from twrc_torch.recordings.collisions import CollisionFinder

FIRST, SECOND = (40.3, 440.8, 840.1), (43.9, 436.2, 851.6)
GFSK = functools.partial(cpfsk, bt=0.5)
WIDE, NARROW = (functools.partial(cpfsk, deviation=x) for x in (1.02, 0.98))


@pytest.fixture
def heard(decode):
    """Decodes the 8-bit recording of a collision."""
    return lambda air, **more: decode(air.save(Path("air.cu8")), **air.options | more)


def assert_complete(out, air):
    """Every message is there once, in its order and under its terminal."""
    for who, sent in enumerate(air.messages):
        assert np.array_equal(out.messages[out.heard[:, who], who], sent)
    both = out.heard.all(1)
    assert np.array_equal(out.bits[both], out.messages[both].sum(1) % 2)
    assert out.converged.all() and np.array_equal(out.decoded, out.heard) and not out.warnings
    assert not air.has_crc or np.array_equal(out.crc_ok, out.heard)


KINDS = {
    "a delay alone": (Sender(FIRST), Sender(np.add(FIRST, 0.5))),
    "a carrier alone": (Sender(FIRST, offset=0.2), Sender(FIRST, offset=-0.15)),
    "far carriers": (Sender(FIRST, offset=-1.7, ppm=40), Sender(SECOND, offset=1.6, ppm=-40)),
    "no fading": (Sender(FIRST, 9, doppler=0), Sender(SECOND, 9, 0.05, doppler=0)),
    "no memory": (Sender(FIRST, 17, doppler=None), Sender(SECOND, 17, 0.3, doppler=None)),
    "a weak one under a strong one": (Sender(FIRST, 30), Sender(np.add(FIRST, 130.4), 13, 0.2)),
    "ends that touch": (Sender((40.3, 700.1)), Sender((330.9, 995.6), offset=0.1)),
    "alone": (Sender((40.3, 840.1)), Sender((440.6, 844.4, 1300), offset=0.2)),
    "one terminal is silent": (Sender(()), Sender(SECOND)),
    "a strong one is alone": (Sender(40 + 400.2 * np.arange(8), 28), Sender(())),
    "each meets two": (
        Sender(40 + 300.3 * np.arange(5), 15),
        Sender((190.7, 490.1, 795.5), 15, 0.3),
    ),
    "GFSK": (Sender(FIRST, 15, modulator=GFSK), Sender(SECOND, 15, 0.2, modulator=GFSK)),
    "no noise": (Sender(FIRST, 50, modulator=GFSK), Sender(SECOND, 50, 0.2, modulator=GFSK)),
    "wrong deviations": (Sender(FIRST, modulator=WIDE), Sender(SECOND, 12, 0.3, modulator=NARROW)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_both_messages_come_out(heard, kind):
    air = Collision(KINDS[kind])
    assert_complete(heard(air), air)


@pytest.mark.parametrize(
    "how",
    [
        {"order": 2, "size": 9.3},
        {"order": 8, "size": 50, "carrier": -3.5},
        {"size": 250, "carrier": 31.25},
        {"labels": (0, 1, 3, 2)},
        {"labels": (2, 0, 3, 1)},
        {"has_crc": False},
    ],
    ids=str,
)
def test_any_order_rate_and_labels(heard, how):
    air = Collision((Sender((40.3, 640.8), 15), Sender((47.7, 620.2), 15, 0.25)), **how)
    assert_complete(heard(air), air)


def test_each_terminal_is_measured(heard):
    first, second = Sender((40.3, 1500.9), 20, -0.6, 30, 0), Sender((77.8, 1480.2), 14, 0.35, -30)
    out = heard(air := Collision((first, second), k=1229))
    starts = (out.start[:, None] + out.terminal_delay) / air.size
    assert pytest.approx(np.array([first.starts, second.starts]), abs=0.02) == starts.T
    assert out.terminal_carrier - air.carrier == pytest.approx(
        np.tile([-0.6, 0.35], (2, 1)), abs=0.01
    )
    assert out.terminal_drift_ppm == pytest.approx(np.tile([30, -30], (2, 1)), abs=12)
    assert out.terminal_doppler == pytest.approx(np.tile([0, 0.02], (2, 1)), abs=0.007)
    ebn0 = out.terminal_energy / out.n0[:, None] * air.transmitter.symbols / air.useful
    assert 10 * np.log10(ebn0) == pytest.approx(np.tile([20, 14], (2, 1)), abs=1.5)


def test_a_recording_whose_peak_is_exactly_one_keeps_its_levels(decode):
    air = Collision((Sender(FIRST[:1]), Sender(SECOND[:1], offset=0.2)))
    parts = np.fromfile(air.save(Path("air.cu8")), np.uint8).astype(np.float32) - 127.5
    levels = []
    for peak in (1, 0.5):
        (peak * parts / np.abs(parts).max()).tofile(name := f"air-{peak}.cf32")
        levels.append(decode(Path(name), **air.options).n0[0] / peak**2)
    assert levels[0] == pytest.approx(levels[1], rel=1e-3) and levels[0] > 0


def test_aligned_terminals_leave_only_their_xor(heard):
    out = heard(air := Collision((Sender(FIRST, 20), Sender(FIRST, 20))))
    assert np.array_equal(out.bits, air.messages[0] ^ air.messages[1]) and out.heard.all()
    for who, sent in enumerate(air.messages):
        assert np.array_equal(out.messages[out.crc_ok[:, who], who], sent[out.crc_ok[:, who]])


def test_the_xor_of_aligned_terminals_must_pass_the_crc(heard):
    air = Collision((Sender(FIRST, 20), Sender(FIRST, 20)), has_crc=False)
    assert not heard(air, crc=16).converged.any()


def test_uncoded_packets_are_judged_by_their_crc(decode):
    link = {"k": 100, "uncoded": True, "crc": 16, "channel": "awgn", "unaligned": True}
    out = decode(twrc.generate_file(**link, timing_offset=2.5, ebn0=20, frames=3, out="a.cf32"))
    assert out.decoded.all() and out.report.bit_errors == 0


def test_a_packet_that_fails_is_reported(heard):
    out = heard(
        air := Collision((Sender(FIRST), Sender(SECOND, 1, 0.3, doppler=0)), preamble=256, k=100)
    )
    assert np.array_equal(out.messages[:, 0], air.messages[0]) and out.heard.all()
    assert not out.crc_ok[:, 1].any() and out.report.unconverged == [0, 1, 2]


def test_a_packet_whose_preamble_is_missing_is_named(decode):
    air = Collision((Sender((40.3,), 15), Sender((600.2,), 15)))
    samples = np.delete(air.samples(), np.arange(int(600 * air.size), int(696 * air.size)))
    out = decode(samples, **air.options)
    (_, first, _), (_, _, last) = out.undecoded[[0, -1]] / air.size
    assert (first, last) == pytest.approx((600, 800), abs=25) and out.heard.sum() == 1


def test_a_recording_that_ends_within_a_packet(decode):
    air = Collision((Sender((40.3, 500)), Sender((44.8,), offset=0.2)))
    out = decode(air.samples()[: int(640 * air.size)], **air.options)
    assert out.crc_ok.tolist() == [[True, True], [False, False]]
    assert "is truncated" in out.warnings


def test_noise_gives_no_packet(decode):
    noise = np.random.default_rng(0).standard_normal(2**20).view(complex)
    with pytest.raises(ValueError, match="found no frame"):
        decode(noise, **Collision(KINDS["alone"]).options)


def test_faint_preambles_that_fail_hold_no_samples_back(heard, monkeypatch):
    held, slide = [], CollisionFinder._slide
    monkeypatch.setattr(collisions, "_WINDOW", 600)
    monkeypatch.setattr(collisions, "_SURE", 20)
    monkeypatch.setattr(CollisionFinder, "_slide", lambda *x: (held.append(x[2] - x[1]), slide(*x)))
    heard(Collision((Sender((40.3,), 0, doppler=0), Sender((6000,), 25, doppler=0))))
    assert len(held) > 8 and max(held) < 2500


@pytest.mark.parametrize(
    ("missing", "hint"), [("tone_labels", "--tone-labels gray"), ("unaligned", "--unaligned")]
)
def test_a_missing_option_is_named(decode, missing, hint):
    air = Collision((Sender(FIRST, 18), Sender(SECOND, 18, 0.2)), labels=(0, 1, 3, 2))
    if missing == "unaligned":
        air.labels = None
    options = {name: x for name, x in air.options.items() if name != missing}
    assert hint in decode(air.samples(), **options).warnings


@pytest.mark.parametrize(
    ("wrong", "error"),
    [
        ({"tone_spacing": 1.5}, "one symbol rate apart.*1.5"),
        ({"terminals": 1}, "terminals"),
        ({"n0": 0.1}, "n0"),
        ({"csi": "full"}, "csi"),
        ({"tone_labels": [0, 1, 1, 2]}, "tone_labels"),
        ({"tone_labels": "grey code"}, "tone_labels"),
        ({"crc": 12}, "crc.*12"),
    ],
    ids=str,
)
def test_what_cannot_be_served_is_refused(heard, wrong, error):
    with pytest.raises(ValueError, match=error):
        heard(Collision(KINDS["alone"]), **wrong)
    assert not Path("out.npz").exists()


def test_the_plot_has_a_lane_for_each_terminal(heard):
    heard(Collision(KINDS["alone"]), plot=True)
    assert Path("out.png").exists()


@pytest.mark.parametrize("ending", ["cu8", "sigmf-meta", "cf32"])
@pytest.mark.parametrize(
    "channel", [{"ebn0": 18}, {"ebn0": 13, "channel": "clarke", "doppler": 0.02}], ids=str
)
def test_a_generated_recording_states_all_that_is_needed(decode, channel, ending):
    if "sigmf" in ending:
        pytest.importorskip("sigmf")
    link = {"k": 240, "n": 400, "crc": 16, "tone_labels": "gray", "unaligned": True}
    faults = {"timing_spread": 30, "frequency_offset": "0.3,-0.2", "samples_per_symbol": 20.5}
    out = decode(twrc.generate_file(out=f"a.{ending}", frames=4, **link, **faults, **channel))
    assert (out.report.frames, out.report.bit_errors) == (4, 0) and out.crc_ok.all()
    assert out.messages.shape == (4, 2, 224)


@pytest.mark.cpu
def test_training_on_a_recording_lowers_the_loss(in_empty_folder):
    link = {"k": 40, "n": 80, "unaligned": True, "channel": "clarke", "doppler": 0.02}
    faults = {"timing_offset": 2.4, "frequency_offset": "0,0.2", "gaussian_bt": 0.5}
    file = twrc.generate_file(out="a.cf32", frames=40, ebn0=22, **link, **faults)
    twrc.train(data=str(file), out="run", steps=6, batch=8, learning_rate=0.05, iterations=2)
    before, after = (row["val/loss"] for row in twrc.read_metrics("run"))
    assert after < 0.8 * before


def decoding_a_pipe(air):
    flags = [
        f"--{name.replace('_', '-')}={','.join(map(str, x)) if isinstance(x, list) else x}"
        for name, x in air.options.items()
        if name != "unaligned"
    ]
    command = [sys.executable, "-m", "twrc_torch", "decode", "-", "--datatype=cu8", "--unaligned"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen([*command, *flags], **pipes)


@pytest.mark.cpu
@pytest.mark.parametrize("ending", ["the input closes", "Ctrl-C"])
def test_a_pipe_prints_each_packet_and_keeps_them(in_empty_folder, ending):
    air = Collision((Sender((40.3, 440.8, 4000)), Sender((43.9, 436.2), offset=0.2)))
    with decoding_a_pipe(air) as process:
        process.stdin.write(air.save(Path("air.cu8")).read_bytes()[: 2 * int(3900 * air.size)])
        process.stdin.flush()
        lines = (x.decode() for x in process.stdout if x.startswith(b"sample"))
        for number, who in np.ndindex(2, 2):  # while the input is still open
            text = np.packbits(air.messages[who][number]).tobytes().hex()
            assert next(lines).endswith(f"terminal {who + 1}: {text}\n")
        process.send_signal(signal.SIGINT) if ending == "Ctrl-C" else process.stdin.close()
        assert b"Traceback" not in process.stdout.read() and process.wait() == 0
    kept = np.load("stdin.decoded.npz")["messages"]
    assert np.array_equal(kept, np.stack([x[:2] for x in air.messages], 1))


def test_the_guide_leads_to_both_messages(twrc):
    scope, page = {}, (ROOT / "docs/recordings.md").read_text()
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], scope)
    messages, times = [b"A" * 152, bytes(range(152))], np.arange(350_000) / 250
    samples = np.random.default_rng(0).normal(size=(len(times), 2)).view(complex)[:, 0]
    for radio, (start, hertz) in enumerate([(20.2, 98e3), (171.7, 103e3)]):
        path = cpfsk(scope["tones_of"](radio, messages[radio]), 4)
        turns = np.interp((times - start) * FINE, np.arange(len(path)), path, np.nan, np.nan)
        samples += np.nan_to_num(np.exp(2j * np.pi * (turns + hertz / 9600 * times))) / 3
    (samples.view(float) * 20 + 128).astype("u1").tofile("air.cu8")
    assert twrc(re.search(r"twrc (decode air.cu8.*) --plot", page)[1])[0] == 0
    found = np.load("air.decoded.npz")["messages"][0]
    assert [np.packbits(x).tobytes() for x in found] == messages

    exec(re.search(r"```py\n(.*?)```", page, re.S)[1], scope | {"sent": found[None]})
    assert FileFrames("air.cu8", unaligned=True, crc=16)[0]["bits"].shape == (2, 1232)


needs_liquid = pytest.mark.skipif(not ctypes.util.find_library("liquid"), reason="needs liquid-dsp")


@pytest.mark.slow
@needs_liquid
def test_the_phase_of_liquid_dsp_is_that_of_our_recordings():
    tones = np.random.default_rng(0).integers(4, size=200)
    error = (liquid_cpfsk(tones, 4) - cpfsk(tones, 4))[2 * FINE : -2 * FINE]
    assert np.abs(error - error.mean()).max() < 0.005


@pytest.mark.slow
@needs_liquid
@pytest.mark.parametrize("bt", [0, 0.5])
def test_two_of_liquid_dsps_transmitters_are_decoded(heard, bt):
    modulator, starts = functools.partial(liquid_cpfsk, bt=bt), 50 + 1300 * np.arange(8)
    first = Sender(starts + 0.3, 11, -0.4, 20, modulator=modulator)
    second = Sender(starts + np.linspace(-30, 30, 8), 11, 0.3, -20, modulator=modulator)
    assert_complete(heard(air := Collision((first, second), k=1229)), air)
