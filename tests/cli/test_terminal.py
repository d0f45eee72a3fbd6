import io
import subprocess
import sys

import numpy as np
import pytest
import torch

from twrc_torch import ber_sweep
from twrc_torch._allowed import CSI
from twrc_torch.cli.main import main
from twrc_torch.receive.likelihoods import LIKELIHOODS


def test_an_ascii_terminal_gets_signs_spelled_out(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    with pytest.raises(SystemExit) as stop:
        main(["ber", "--help"])
    assert stop.value.code == 0 and b"+/-" in stream.buffer.getvalue()


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("--iteratoins", "--iterations"),
        ("--EbNo", "--ebn0"),
        ("--max_frames", "--max-frames"),
        ("--iter", "--iterations"),
        ("--dopler", "--doppler"),
        ("--decimate", None),
        ("--snr", None),
        ("--modulation", None),
    ],
)
def test_only_a_close_name_is_suggested(twrc, typed, meant):
    status, _, err = twrc("ber", typed, "1")
    assert status == 2 and (f"did you mean '{meant}'" if meant else "see --help") in err


@pytest.mark.parametrize(
    "points",
    [np.float32([16.7]), torch.tensor([16.7]), torch.tensor(16.7), [np.float32(16.7)]],
)
def test_a_float32_point_is_the_one_that_was_typed(points):
    assert list(ber_sweep(k=40, ebn0=points, max_frames=torch.tensor(1)).points) == [16.7]


def test_help_and_mistakes_are_answered_without_torch():
    script = """
import contextlib, sys
from twrc_torch.cli.commands import COMMANDS
from twrc_torch.cli.main import main
statuses = [main([word]) for word in ("--help", "--version", "bre")]
for name in COMMANDS:
    statuses.append(main([name, "--ordre", "4"]))
    with contextlib.suppress(SystemExit):
        main([name, "--help"])
assert statuses == [0, 0] + [2] * (len(COMMANDS) + 1), statuses
assert not {"torch", "numpy", "scipy"} & set(sys.modules)
from twrc_torch import Transmitter, functional
from twrc_torch.kernels.gpu import guard
assert Transmitter(4, 40).k == 40 and functional.bcjr and len(guard.checks) == 1
"""
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL)


def test_every_likelihood_can_be_named():
    assert (*LIKELIHOODS, "blind") == CSI
