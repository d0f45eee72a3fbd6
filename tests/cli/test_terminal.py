import io
import sys

import numpy as np
import pytest
import torch

from twrc_torch import ber_sweep
from twrc_torch.cli.main import main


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
        ("--doppler", None),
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
