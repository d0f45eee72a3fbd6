import pytest
from support import logged

import twrc_torch as twrc
from twrc_torch.experiments.life_cycle import Pace

COMMANDS = {
    "ber": (twrc.ber_sweep, {"ebn0": "10,11,12", "max_frames": 64}),
    "throughput": (twrc.exchange_sweep, {"ebn0": "10,11", "max_frames": 8}),
    "rate": (twrc.information_rates, {"esn0": "10,11,12", "symbols": 1}),
    "exit": (twrc.exit_chart, {"frames": 4, "iterations": 2}),
}


@pytest.mark.parametrize("figure", COMMANDS)
def test_every_long_command_shows_itself_while_it_runs(tmp_path, monkeypatch, figure):
    monkeypatch.setattr(Pace, "is_due", True)
    command, options = COMMANDS[figure]
    command(**options, k=40, threads=1, out=tmp_path)
    log = logged(tmp_path / "tensorboard")
    steps, texts = zip(*log["results"], strict=True)
    assert any("running" in text for text in texts) and "finished" in texts[-1]
    assert len(log[f"curves/{figure}"]) > 2 and list(steps) == sorted(set(steps))
    assert all(tag == "results" or tag.startswith("curves/") for tag in log)


def test_a_sweep_is_on_disk_before_its_first_round_ends(tmp_path):
    seen = []
    twrc.ber_sweep(
        k=40, out=tmp_path, callback=lambda _: not seen.append(logged(tmp_path / "tensorboard"))
    )
    assert "k 40" in seen[0]["results"][0][1]


def test_a_paced_job_keeps_to_its_share(monkeypatch):
    now, spent = [0.0], 0.0
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    pace = Pace(0.02)
    while now[0] < 300:
        now[0] += 0.1
        if pace.is_due:
            with pace.timed():
                now[0], spent = now[0] + 0.3, spent + 0.3
    assert 0.018 < spent / now[0] < 0.022
