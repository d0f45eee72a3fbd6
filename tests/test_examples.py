import re
import runpy
from pathlib import Path

import pytest
import torch
from support import ROOT, seeded

import twrc_torch

EXPECTED = {
    "evaluate.py": r"at 13\.0 dB\n.*joint: FER 0.1 at 9\.6 dB",
    "swap_demapper.py": r"analytic: 32 of.*\nlearned: 0 of.*\noracle: 0 of",
    "train_demapper.py": r"analytic: 64 of.*\nlearned: \d of 64",
    "own_trainer.py": r"17\.00 +64 +[0-3] ",
    "own_channel.py": r"m=1: FER 0\.1 at 13\.[345] dB\nm=2: FER 0\.1 at 10\.[123] dB",
    "two_antennas.py": r"FER 0\.1 at (7\.[89]|8\.0) dB with two antennas",
    "harq.py": r"alone: 1\.[7-9].* [2-5]\d lost, 0 wrong\nChase.*: 1\.[4-6].* 0 lost, 0 wrong",
    "convolutional_code.py": r"iteration 1: BER 0\.00[6-9]\d\niteration 4: BER 0\.00[12]\d",
    "learned_somap.py": r"stock: 128 of 128.*\nlearned: \d of 128",
    "optuna_search.py": r"best: .*learning_rate.* validation loss of 0\.\d",
    "autoencoder.py": r"FSK: [56]\d of 64.*\nlearned: \d of 64",
    "learned_constituent.py": r"max-log: BER 0\.05\d\nlearned: BER 0\.03\d",
    "with_sionna.py": r"our sweep: FER 0\.[45]\d\n.*sim_ber: FER 0\.[45]\d",
    "time_division.py": r"FER 0\.1 at 6\.[01] dB",
    "piloted_qpsk.py": r"FER 0\.1 at 4\.[0-3] dB",
    "piloted_fsk.py": r"FER 0\.1 at (7\.[7-9]|8\.[01]) dB",
    "analog_network_coding.py": r"FER 0\.1 at 18\.[1-4] dB",
    "decode_recording.py": r"sample 12345, carrier -1\.3\nbits \(4, 1229\), 0 wrong",
}
SLOW = (
    "analog_network_coding.py",
    "piloted_fsk.py",
    "time_division.py",
    "evaluate.py",
    "learned_somap.py",
    "optuna_search.py",
    "own_trainer.py",
    "train_demapper.py",
)


def examples():
    for name in sorted(path.name for path in ROOT.glob("examples/*.py")):
        yield pytest.param(name, marks=pytest.mark.slow if name in SLOW else ())


@pytest.mark.parametrize("name", list(examples()))
def test_example(name, capfd, tmp_path, monkeypatch):
    if "sionna" in name:
        pytest.importorskip("sionna")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    assert re.search(EXPECTED[name], capfd.readouterr().out)


def run_code_in(page):
    scope = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S):
        exec(code, scope)
    return scope


def test_the_readme_code_runs():
    assert 0 < run_code_in("README.md")["y"].grad.abs().max() < float("inf")


def test_the_code_on_the_pages_of_channels_and_training_does_what_they_say():
    scope = run_code_in("docs/channels.md")
    assert scope["decoded"].bits.eq(scope["u1"] ^ scope["u2"]).all()
    assert run_code_in("docs/training.md")["share"].grad > 0


def test_the_code_on_the_page_of_experiments_writes_a_figure_and_a_table(in_empty_folder):
    run_code_in("docs/experiments.md")
    assert Path("fer.pdf").exists() and "BICM-ID & 1" in Path("needed.tex").read_text()


def test_the_code_on_the_page_of_codes_returns_both_messages():
    scope = run_code_in("docs/receivers.md")
    assert all(scope["decoded"].messages[:, i].eq(scope[f"u{i + 1}"]).all() for i in (0, 1))


@pytest.mark.parametrize(("order", "n", "ebn0"), [(4, 200, 13), (2, 150, 16), (8, 312, 14)])
def test_the_plain_receiver_of_the_theory_equals_ours(order, n, ebn0):
    plain = run_code_in("docs/theory.md")["plain_receiver"]
    transmitter = twrc_torch.Transmitter(order, 100, n)
    tones = transmitter(torch.randint(2, (2, 3, 100), generator=seeded()))
    n0 = transmitter.noise_density(ebn0)
    y = twrc_torch.TwoSourceChannel(order)(*tones, n0, 1)[0].cdouble()
    ours = twrc_torch.RelayReceiver(transmitter, iterations=6, early_stop=False)(y, n0).llr
    theirs = torch.stack([plain(frame, n0, 100, transmitter.positions, 6) for frame in y])
    torch.testing.assert_close(theirs, ours, atol=1e-9, rtol=0)


def test_each_extension_in_the_manual_decodes(in_empty_folder, monkeypatch):
    sweep, rates = twrc_torch.ber_sweep, []

    def noted(**options):
        rates.append(sweep(**options).curve()[0][1].ber.value)

    monkeypatch.setattr(twrc_torch, "ber_sweep", noted)
    run_code_in("docs/own-parts.md")
    assert len(rates) == 5 and max(rates) < 0.1
