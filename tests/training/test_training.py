import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import ROOT, as_flags, loopback
from torch.testing import assert_close

from twrc_torch import load_model, train

TINY = {
    "k": 40,
    "iterations": 2,
    "batch": 4,
    "decay_steps": 20,
    "validate_ebn0": 14,
    "validate_frames": 4,
}


@pytest.mark.parametrize(
    "options", [{"pooling": True, "hidden": 8}, {"loss": "end-to-end"}, {"learn": "weights"}]
)
def test_twenty_steps_equal_ten_a_resume_and_ten_more(tmp_path, options):
    state = torch.get_rng_state()
    whole = train(**TINY | options, steps=20, out=tmp_path / "whole")
    half = train(**TINY | options, steps=10, out=tmp_path / "split")
    resumed = train(**TINY | options, steps=20, out=tmp_path / "split")
    assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    assert_close(load_model(tmp_path / "split").state_dict(), whole.state_dict(), atol=0, rtol=0)
    assert not all(map(torch.equal, half.parameters(), whole.parameters()))
    assert torch.equal(state, torch.get_rng_state())


def test_a_finished_run_is_returned_and_a_changed_one_refused(tmp_path):
    first = train(**TINY, steps=3, out=tmp_path)
    assert_close(train(**TINY, steps=3, out=tmp_path).state_dict(), first.state_dict())
    with pytest.raises(ValueError, match="learning_rate is 0.003 there, 0.1 here"):
        train(**TINY, learning_rate=0.1, out=tmp_path)
    (tmp_path / "checkpoint.ckpt").write_bytes(b"PK")
    with pytest.raises(ValueError, match="damaged"):
        train(**TINY, out=tmp_path)


@pytest.mark.slow
def test_two_process_ddp_equals_one_process_with_both_batches(tmp_path):
    """This holds only if the ranks see different frames and average their gradients."""
    command = [
        sys.executable,
        "-m",
        "twrc_torch",
        "train",
        *as_flags(TINY),
        "--steps=6",
        "--devices=2",
    ]
    subprocess.run([*command, "--out", tmp_path / "ddp"], env=loopback(), check=True, timeout=200)
    train(**TINY | {"batch": 8}, steps=6, out=tmp_path / "single")
    # Adam's moments show the gradients; its steps would magnify rounding in those near zero.
    ddp, single = (
        torch.load(tmp_path / name / "checkpoint.ckpt")["optimizer_states"][0]["state"]
        for name in ("ddp", "single")
    )
    assert_close(ddp, single, atol=1e-6, rtol=1e-3)


def test_a_users_module_trains_and_evaluates_by_import_path(twrc):
    own = ["--module", Path(f"{ROOT}/train/own_demapper.py:OwnDemapper")]
    assert (
        twrc(
            "train",
            ROOT / "train/own.yaml",
            *own,
            "--k 100 --steps 150 --validate-ebn0 15 --out own",
        )[0]
        == 0
    )

    def symbol_rate(*words):
        return float(
            twrc("rate --burst-probability 0.1 --esn0 15 --symbols 1", *own, *words)[1]
            .splitlines()[4]
            .split()[4]
        )

    assert symbol_rate("--demapper own") > symbol_rate() + 0.2
    Path("recipe.yaml").write_text("module: own_demapper.py:OwnDemapper")
    assert "may not name code" in twrc("train recipe.yaml")[2]
