"""Any edit to a number that a part holds starts another run, wherever it is kept."""

import subprocess
import sys
from pathlib import Path

import pytest

import twrc_torch as twrc

pytestmark = pytest.mark.usefixtures("in_empty_folder")
SWEEP = {"k": 40, "ebn0": 30, "iterations": 1, "max_frames": 4, "save": True}

# No number of it shows in the outputs, or is handed to torch.
CELL = """
import operator, scipy.stats
import collections, enum, fractions, functools, time, types, numpy, torch, twrc_torch as twrc
GLOBAL, UNUSED = 1e-21, 1e-22
def helper(default=1e-23, *, keyword=1e-24):
    return GLOBAL

def closed_over(cell):
    return lambda: cell

params, STARTED, OPTIONS = types.ModuleType("params"), time.time(), {"p": 1e-35, "frames": 1e-22}
params.P, params.FRAMES = 1e-36, 1e-22
IN_PROPERTY, IN_STATIC, IN_CACHED, IN_HELPER = 1e-37, 1e-38, 1e-39, 1e-40
cached = functools.cache(lambda: IN_CACHED)
class Read: P = 1e-41
class Kept: P = 1e-42
class Mode(enum.Enum): RARE = 1e-43
class Helper:
    def draw(self): return IN_HELPER

class Settings:
    __slots__ = ("slot",)

class Base(torch.nn.Module):
    def rarely(self): return 0.5
class Channel(Base):
    of_the_class, compare = 1e-25, operator.lt
    def rarely(self): return super().rarely()
    def __init__(self):
        super().__init__()
        self.stock, self.log, self.calls, self.cache = twrc.TwoSourceChannel(4), [], 0, None
        self.register_buffer("buffer", torch.tensor([1.0, 1e-26]))
        self.weight = torch.nn.Parameter(torch.ones(1000).index_fill(0, torch.tensor(7), 1e-27))
        self.sign, self.flag, self.limit, self.unset = +1e-28, True, float("inf"), None
        self.seed, self.phase, self.share = 10**30 + 1, 1e-9 + 2e-9j, fractions.Fraction(1, 10**9)
        self.nested = {"a": [("text", 1e-29), numpy.array([5, 10**15])], "b": {0.5, 1e-30}}
        self.space, self.settings = types.SimpleNamespace(x=1e-31), Settings()
        self.settings.slot = 1e-32
        self.closure, self.partial = closed_over(1e-33), functools.partial(helper, keyword=1e-34)
        self.digits, self.kept, self.queue = 0.123456789012, Kept, collections.deque([1e-44])
        self.rare_events, self.frozen = 0, scipy.stats.bernoulli(1e-45)
        self.law = torch.distributions.Bernoulli(torch.tensor(1e-46, dtype=torch.float64))
    chance = property(lambda self: IN_PROPERTY)
    static = staticmethod(lambda: IN_STATIC)
    @torch.no_grad()
    def forward(self, first, second, n0, generator):
        helper(), params.P, OPTIONS["p"], Read.P, Mode.RARE.value
        Helper().draw(), cached(), STARTED
        self.rare_events += self.calls == 40  # in no probe
        self.calls += 1
        self.log.append({"n0": n0, "call": self.calls})
        self.cache = torch.ones(3) if self.cache is None else self.cache
        return self.stock(first, second, n0, generator)
"""
EDITS = [(f"1e-{i}", f"2e-{i}") for i in range(21, 47) if i != 22]
EDITS += [("+1e-28", "-1e-28"), ("True", "False"), ('"inf"', '"-inf"'), ("), None\n", "), 0\n")]
EDITS += [("30 + 1", "30 + 2"), ("+ 2e-9j", "- 2e-9j"), ("1, 10**9", "2, 10**9")]
EDITS += [("10**15", "10**15 + 1"), ("789012", "789013"), ("tensor(7)", "tensor(8)")]


def channel(old="", new=""):
    assert old in CELL
    exec(CELL.replace(old, new), scope := {"__name__": "__main__"})
    return scope["Channel"]()


def test_every_edit_is_noticed():
    first = twrc.ber_sweep(channel=channel(), **SWEEP).folder
    for edit in EDITS:
        with pytest.raises(ValueError, match=r"channel\.\S+ has changed"):
            twrc.ber_sweep(channel=channel(*edit), **SWEEP, out=first)
    assert twrc.ber_sweep(channel=channel(*EDITS[0]), **SWEEP).folder != first


@pytest.mark.parametrize(
    "edit",
    [('"text"', '"other"'), ("operator.lt", "operator.le"), ("return 0.5", "return 0.25")],
)
def test_so_is_one_to_text_to_a_built_in_function_or_to_a_base_class(edit):
    first = twrc.ber_sweep(channel=channel(), **SWEEP).folder
    assert twrc.ber_sweep(channel=channel(*edit), **SWEEP).folder != first


def test_counters_logs_caches_and_unused_globals_are_no_settings():
    used, options = channel(), SWEEP | {"ebn0": "28,30", "min_ber": 0, "max_frames": 64 * 40}
    options["min_frame_errors"] = 10**6
    first = twrc.ber_sweep(channel=used, **options).folder
    unused = channel("1e-21, 1e-22", "1e-21, 2e-22"), channel("1e-36, 1e-22", "1e-36, 2e-22")
    for again in (channel(), *unused):
        assert twrc.ber_sweep(channel=again, **options).folder == first


def test_a_run_of_the_last_release_notices_a_small_edit(stored_run):
    from second_cases import SWEEPS

    sweep, options = SWEEPS["own channel"]
    (edited := options())["channel"].chance += 1e-6
    with pytest.raises(ValueError, match="channel.chance has changed"):
        sweep(**edited, out=stored_run("own channel"))


PROGRAM = """
import io, pathlib, sys, torch, twrc_torch
def scale_seen(value):
    for name in ("early", "late"):
        pathlib.Path(f"{name}.py").write_text(f"SCALE = {value}")
    twrc_torch.ber_sweep(link="mylink.py:link", k=40, ebn0=12, max_frames=1)
    return sys.modules["twrc_user_mylink"].seen

def program():
    assert scale_seen(1) == {1}
    import mymodels
    from shared import Net
    nets = mymodels.Net(2, 2), Net(2, 2)
    assert scale_seen(2) == {2} and scale_seen(3) == {3}
    assert sys.modules["mymodels"] is mymodels
    torch.save(nets, io.BytesIO())
program()
"""
LINK = """
import early, shared, twrc_torch
seen, stock = {early.SCALE}, twrc_torch.TwoSourceChannel(4)
def channel(first, second, n0, generator):
    import late
    seen.add(late.SCALE)
    return stock(first, second, n0, generator)
def link():
    return {"channel": channel}
"""


def test_a_link_is_read_again_and_the_programs_modules_are_left_alone():
    Path("mylink.py").write_text(LINK)
    for name in ("mymodels", "shared"):
        Path(f"{name}.py").write_text("import torch\nclass Net(torch.nn.Linear): pass\n")
    subprocess.run([sys.executable, "-B", "-c", PROGRAM], check=True)


NAMESAKES = """
import sys, twrc_torch
def value_in(folder):
    twrc_torch.ber_sweep(link=f"{folder}/l.py:link", k=40, ebn0=12, max_frames=1)
    return sys.modules["twrc_user_l"].params.VALUE

assert [value_in(x) for x in "ab"] == ["a", "b"]
import params
assert params.VALUE == "." and [value_in(x) for x in "aba"] == [*"aba"]
assert sys.modules["params"] is params
"""


def test_each_link_and_the_program_get_their_own_module_of_one_name():
    for folder in map(Path, "ab."):
        folder.mkdir(exist_ok=True)
        (folder / "params.py").write_text(f"VALUE = '{folder}'")
        link = (
            "import params, twrc_torch as t\ndef link(): return {'channel': t.TwoSourceChannel(4)}"
        )
        (folder / "l.py").write_text(link)
    subprocess.run([sys.executable, "-B", "-c", NAMESAKES], check=True)


RARELY = """
import pathlib, sys, types, torch, twrc_torch as twrc
stock, sys.modules["inner"] = twrc.TwoSourceChannel(4), types.ModuleType("inner")
sys.modules["inner"].P = 1e-20
def first(): return 1
def second(): return 2
SETTINGS, RULES, CHOSEN, PLACE = {}, [("a", 1)], first, pathlib.Path("a.txt")
LAYER, FUNCTION, DTYPE = torch.nn.Identity(), torch.nn.functional.elu, torch.float16
def channel(a, b, n0, generator):
    from inner import P
    first, second, SETTINGS, RULES, CHOSEN, PLACE, LAYER, FUNCTION, DTYPE, P
    y, gains = stock(a, b, n0, generator)
    return y * float(PLACE.with_name("gain").read_text()) if n0 < 0.01 else y, gains
"""


def test_so_is_one_to_a_container_a_choice_an_inner_import_or_what_acts_at_one_point(monkeypatch):
    def sweep(old="", new="", gain="1"):
        Path("gain").write_text(gain)
        exec(RARELY.replace(old, new), scope := {"__name__": "__main__"})
        options = SWEEP | {"ebn0": "5,30", "min_ber": 0}
        return twrc.ber_sweep(channel=scope["channel"], **options, out="run")

    monkeypatch.setitem(sys.modules, "inner", None)
    first = sweep()
    edits = [("{}", "{'p': 1}"), ("1)]", "1), ('b', 2)]"), (", first, p", ", second, p")]
    edits += [("a.txt", "b.txt"), ("Identity", "Tanh"), (".elu", ".selu"), ("t16", "t64")]
    for edit in (*edits, ("1e-20", "2e-20")):
        with pytest.raises(ValueError, match=r"channel\.\S+ has changed"):
            sweep(*edit)
    with pytest.raises(ValueError, match="gives other outputs"):
        sweep(gain="2")
    assert sweep().points == first.points


def test_a_run_that_crashed_before_any_result_takes_the_mended_code():
    crash = "import os; self.calls += 1 / (not os.path.exists('run/probes.json'))"
    options = SWEEP | {"out": "run"}
    with pytest.raises(ZeroDivisionError):
        twrc.ber_sweep(channel=channel("self.calls += 1", crash), **options)
    assert Path("run/probes.json").exists() and twrc.ber_sweep(channel=channel(), **options).points
