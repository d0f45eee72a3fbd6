"""A run looks into a user's code, but not into a library's, wherever that is installed."""

import collections
import site

import pytest
import torch

import twrc_torch as twrc
from twrc_torch.storage.files import is_library_file

pytestmark = pytest.mark.usefixtures("in_empty_folder")
SWEEP = {"k": 40, "ebn0": 30, "iterations": 1, "max_frames": 4, "out": "run"}


def test_what_an_installer_put_anywhere_is_a_library(tmp_path):
    (tmp_path / "lib-1.0.dist-info").mkdir()
    (tmp_path / "lib-1.0.dist-info/RECORD").write_text("lib/a.py,sha256=x,1\n\nsingle.py,,\n")
    (tmp_path / "mine.egg-info").mkdir()  # as an editable install leaves it
    (tmp_path / "mine.egg-info/top_level.txt").write_text("mine\n")
    for name in ("lib/a.py", "single.py", "env/site-packages/b.py", "dist-packages/c/d.py"):
        assert is_library_file(str(tmp_path / name))
    for name in ("script.py", "mine/a.py", "mine/lib/a.py"):
        assert not is_library_file(str(tmp_path / name))


def test_packages_from_outside_this_environment_are_libraries(monkeypatch):
    monkeypatch.setattr(site, "getsitepackages", list)
    assert all(is_library_file.__wrapped__(x.__file__) for x in (torch, pytest, twrc))


class Settings:
    def __getattr__(self, name):
        raise KeyError(name)

    def __call__(self):
        pass


class Unreadable(collections.UserDict):
    def __iter__(self):
        raise RuntimeError("not connected")


class Channel(torch.nn.Module):
    def __init__(self, chance):
        super().__init__()
        self.stock, self.lazy, self.settings = twrc.TwoSourceChannel(4), Unreadable(), Settings()
        self.bare = type("Bare", (), {"__getattr__": Settings.__getattr__})()
        self.settings.chance = chance

    def forward(self, *arguments):
        return self.stock(*arguments)


def test_an_attribute_that_raises_hides_no_other():
    for _ in range(2):
        twrc.ber_sweep(channel=Channel(1e-9), **SWEEP)
    with pytest.raises(ValueError, match="channel.settings.chance has changed"):
        twrc.ber_sweep(channel=Channel(2e-9), **SWEEP)


@pytest.mark.parametrize("in_place", [False, True])
def test_a_compiled_part_is_known_by_its_own_numbers(in_place):
    def compiled(chance):
        channel = Channel(chance)
        if not in_place:
            return torch.compile(channel, backend="eager")
        channel.compile(backend="eager")
        return channel

    *same, edited = map(compiled, (1e-9, 1e-9, 2e-9))
    with torch.compiler.set_stance("force_eager"):
        for channel in same:
            twrc.ber_sweep(channel=channel, **SWEEP)
        with pytest.raises(ValueError, match="settings.chance has changed"):
            twrc.ber_sweep(channel=edited, **SWEEP)
