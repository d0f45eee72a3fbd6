import pytest

import twrc_torch as twrc
from twrc_torch._activity import is_first_process


@pytest.fixture(autouse=True)
def no_launcher(monkeypatch):
    for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize("name", ["RANK", "LOCAL_RANK"])
def test_a_rank_silences_only_one_of_several_processes(name, monkeypatch, capsys):
    monkeypatch.setenv(name, "1")
    twrc.ber_sweep(k=40, ebn0=12, iterations=1, max_frames=4, verbose=True)
    assert "Eb/N0" in capsys.readouterr().out
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert not is_first_process()
    monkeypatch.setenv(name, "0")
    assert is_first_process()
