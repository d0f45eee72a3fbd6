"""A run on other people's machines: their settings, file systems, pipes and names."""

import errno
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import matplotlib
import pytest
import torch

from twrc_torch import LDPCCode, Results, _activity, ber_sweep, information_rates
from twrc_torch._activity import doing
from twrc_torch.storage import run_folder

pytestmark = pytest.mark.usefixtures("in_empty_folder")
SWEEP = {"k": 40, "ebn0": 14, "max_frames": 64}
BER = "ber --k 40 --ebn0 14 --max-frames 64"
TRAIN = "train --k 40 --steps 1 --batch 2 --validate-frames 2 --validate-ebn0 14 --iterations 1"
NO_LATEX = {"text.usetex": True, "text.latex.preamble": r"\usepackage{no-such-package}"}


def test_every_command_that_draws_survives_a_missing_backend_a_matplotlibrc_and_closed_pipes():
    Path("matplotlibrc").write_text("".join(f"{name}: {x}\n" for name, x in NO_LATEX.items()))
    commands = [f"{TRAIN} --out t", f"{BER} --ebn0 10:14:1 --out r", "plot r --out p.png", "ber -x"]
    commands += ["generate --k 40 --frames 1 --out g.cu8", "decode g.cu8 --plot s.png", "--help"]
    program = (
        "import os; from twrc_torch.cli.main import main\n"
        f"assert [main(x.split()) for x in {commands}] == [0, 0, 0, 2, 0, 0, 0]\n"
        "assert os.environ['MPLBACKEND'] == 'not-installed'"
    )
    reader, writer = os.pipe()
    os.close(reader)
    environment = os.environ | {"MPLBACKEND": "not-installed"}
    subprocess.run(
        [sys.executable, "-c", program], env=environment, stdout=writer, stderr=writer, check=True
    )
    os.close(writer)
    assert len(Results.load("r").points) == 5
    assert all(Path(x).exists() for x in ("t/model.safetensors", "r/ber.png", "p.png", "s.png"))


@pytest.mark.drawn
def test_a_runs_figure_ignores_the_users_style_and_a_plot_follows_it(twrc):
    with matplotlib.rc_context({"figure.facecolor": "black", "savefig.bbox": "tight"}):
        twrc(BER, "--out styled")
        twrc("plot styled --out styled.svg")
        assert matplotlib.rcParams["savefig.bbox"] == "tight"
    twrc(BER, "--out plain")
    assert Path("styled/ber.png").read_bytes() == Path("plain/ber.png").read_bytes()
    with matplotlib.rc_context(NO_LATEX):
        assert "your matplotlibrc was ignored" in twrc("plot plain --out plain.svg")[2]
    assert len({Path(f"{x}.svg").read_text().count("#ffffff") for x in ("plain", "styled")}) == 2


def test_a_verbose_sweep_in_python_outlives_its_reader(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as closed:
        monkeypatch.setattr(sys, "stdout", closed)
        assert ber_sweep(**SWEEP, verbose=True).points


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_without_locks_a_run_is_still_kept_to_one_process(number, monkeypatch):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    def second(_):
        with pytest.raises(ValueError, match="another process is using run"):
            ber_sweep(**SWEEP, out="run")

    monkeypatch.setattr("fcntl.flock", flock)
    first = ber_sweep(**SWEEP, out="run", callback=second)
    assert ber_sweep(**SWEEP, out="run").points == first.points


def test_without_locks_a_killed_run_resumes_here_or_on_another_node(monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "")

    monkeypatch.setattr("fcntl.flock", flock)
    ber_sweep(**SWEEP, out="run")
    (ended := subprocess.Popen([sys.executable, "-c", ""])).wait()
    Path("run/.lock-owner").write_text(f"{ended.pid} {socket.gethostname()}")
    Path("run/.partial-0.json").touch()
    ber_sweep(**SWEEP, out="run")
    assert not list(Path("run").glob(".partial*"))
    Path("run/.lock-owner").write_text(f"{os.getpid()} node7")
    with pytest.warns(UserWarning, match="on node7, is taken to have ended"):
        ber_sweep(**SWEEP, out="run")


@pytest.mark.parametrize(
    "command", [BER, TRAIN, "exit --k 40", "rate --k 40", "generate --k 40", "design --k 40 --n 99"]
)
def test_running_out_of_memory_is_one_line(twrc, command, monkeypatch):
    monkeypatch.setattr("twrc_torch.TwoSourceChannel.draw_fading", lambda *_: torch.empty(2**60))
    status, _, error = twrc(command)
    assert status == 2 and error.startswith("twrc: error: out of memory") and error.count("\n") == 1


@pytest.mark.parametrize("command", [BER, TRAIN, "rate --k 40 --esn0 9 --symbols 50"])
def test_a_full_disk_is_one_line_and_the_command_works_afterwards(twrc, command, monkeypatch):
    flushed, fsync = [], os.fsync

    def fails_the_third_time(file):
        if flushed.append(file) or len(flushed) >= 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(file)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fails_the_third_time)
        status, _, error = twrc(command, "--out run")
    assert status == 2 and error.count("\n") == 1 and "run/" in error and "make room" in error
    assert twrc(command, "--out run")[0] == 0


def test_a_long_silence_is_broken_with_what_is_going_on(capsys, monkeypatch):
    monkeypatch.setattr(_activity, "FIRST_SILENCE", 0.01)
    said, spoken = [], threading.Event()
    monkeypatch.setattr(_activity, "print", lambda x, **_: (said.append(x), spoken.set()), False)

    def wait(_):
        spoken.clear()
        assert spoken.wait(60)
        with doing("a step"):
            while "a step" not in said[-1]:
                spoken.clear()
                assert spoken.wait(60)
        return True

    ber_sweep(**SWEEP, verbose=True, callback=wait)
    assert any(x.startswith("... counting errors: point 1 of 1, 14 dB, 100%") for x in said)
    said.clear()
    ber_sweep(**SWEEP, callback=lambda _: spoken.clear() or spoken.wait(0.1))
    assert not said


def test_long_silences_add_no_outputs_to_a_notebooks_cell(capsys, monkeypatch):
    shown, spoken = [], threading.Event()

    def display(content, **_):
        shown.append(content["text/plain"])
        if "\n... counting errors" in shown[-1]:
            spoken.set()
        return SimpleNamespace(update=display)

    def wait(_):
        spoken.clear()
        capsys.readouterr()  # a line may have come before the cell had any output
        assert spoken.wait(60)

    monkeypatch.setattr(_activity, "FIRST_SILENCE", 0.01)
    monkeypatch.setattr("twrc_torch.experiments.display._in_notebook", lambda: True)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    ber_sweep(**SWEEP, verbose=True, callback=wait)
    assert max(x.count("\n... ") for x in shown) == 1 and "..." not in capsys.readouterr().out


@pytest.mark.parametrize("kind", ["sweep", "rates"])
def test_what_is_saved_grows_linearly_with_the_points(kind, monkeypatch):
    """On a clock that only saving moves, by a millisecond for each byte."""
    written, write_text = [], run_folder.write_text
    monkeypatch.setattr("time.monotonic", lambda: sum(written) / 1000)
    monkeypatch.setattr(
        run_folder, "write_text", lambda path, x: (written.append(len(x)), write_text(path, x))
    )

    def saved(points):
        before, grid, options = sum(written), list(range(-points, 0)), {"k": 40, "out": str(points)}
        if kind == "sweep":
            ber_sweep(ebn0=grid, max_frames=1, iterations=2, **options)
        else:
            information_rates(esn0=grid, symbols=1, **options)
        return sum(written) - before

    assert saved(50) < 10 * saved(5)


@pytest.mark.drawn
def test_names_of_any_bytes_and_labels_with_commas(twrc):
    odd = os.fsdecode(b"caf\xe9,\x01$a_^$<&")
    LDPCCode.repeat_accumulate(40, 90).to_alist(f"{odd}.alist")
    words = "ber --ebn0 14 --max-frames 64 --code", Path(f"{odd}.alist"), "--out", Path(odd)
    assert twrc(*words)[::2] == (0, "")
    for labels, shown in (
        ([], r"caf\xe9,\x01$a_^$&lt;&amp;"),
        (["--label", Path("M=4, a"), "--label", Path(odd)], "M=4, a"),
    ):
        assert twrc("plot", Path(odd), Path(odd), *labels, "--out p.svg --overwrite")[::2] == (
            0,
            "",
        )
        ElementTree.parse("p.svg")
        assert shown in Path("p.svg").read_text().replace("\\$", "$")
    assert twrc("plot", Path(odd), "--labels", Path("M=4, b"), "--out q.svg")[0] == 0
    assert "M=4, b" in Path("q.svg").read_text()


@pytest.mark.parametrize("ending", ["wav", "sigmf-meta", "mat"])
def test_a_recording_may_have_such_a_name(twrc, ending):
    path = Path(os.fsdecode(b"caf\xe9"), os.fsdecode(b"\xff.") + ending)
    assert twrc("generate --k 40 --frames 2 --ebn0 30 --mat-version 7.3 --out", path)[::2] == (
        0,
        "",
    )
    assert "0 frame errors in 2" in twrc("decode", path)[1]


def test_training_may_have_such_a_folder(twrc):
    path = Path(os.fsdecode(b"caf\xe9"))
    assert twrc(TRAIN, "--out", path)[::2] == twrc(TRAIN, "--steps 2 --out", path)[::2] == (0, "")
    assert twrc(BER, "--demapper", path)[::2] == (0, "")
