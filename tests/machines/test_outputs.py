"""The files of one recording appear together or not at all."""

import contextlib
import errno
import itertools
import os
import resource
import shutil
from pathlib import Path

import pytest

from twrc_torch import decode_file, generate_file, read_metrics
from twrc_torch.storage import files
from twrc_torch.storage.files import replacing

pytestmark = pytest.mark.usefixtures("in_empty_folder")
FRAMES = {"k": 40, "frames": 3, "ebn0": 30, "threads": 1}
KINDS = [{"out": f"g.{end}"} for end in ("npz", "npy", "mat", "cu8", "wav", "sigmf-meta")]
KINDS += [{"out": "g.mat", "mat_version": "7.3"}]


def contents(pattern="*"):
    return {x.name: x.is_file() and x.read_bytes() for x in Path().glob(pattern)}


@contextlib.contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_full_disk_changes_nothing(kind):
    generate_file(**FRAMES, **kind)
    before = contents()
    for size in [0, *(len(data) - short for data in before.values() for short in (1, 99))]:
        with files_limited_to(size), pytest.raises(OSError) as caught:
            generate_file(**FRAMES, **kind, seed=1, overwrite=True)
        assert caught.value.errno == errno.EFBIG and caught.value.filename in before
        assert contents() == before


def test_decoding_on_a_full_disk_is_one_line_and_can_be_given_again(twrc):
    generate_file(**FRAMES, out="g.cu8")
    before = contents()
    with files_limited_to(500):
        status, _, error = twrc("decode g.cu8 --plot")
    assert status == 2 and error.count("\n") == 1 and "make room" in error
    assert contents() == before and twrc("decode g.cu8 --plot")[0] == 0


@pytest.mark.parametrize("has_old", [False, True])
def test_a_kill_at_any_step_is_undone_by_the_same_command(has_old, monkeypatch, tmp_path_factory):
    options = FRAMES | {"out": "g.sigmf-meta", "overwrite": has_old}
    if has_old:
        generate_file(**options, seed=1)
    old, moments, replace = contents("g.*"), [], Path.replace

    def after_a_snapshot(source, target):
        moments.append(shutil.copytree(".", tmp_path_factory.mktemp("killed") / "folder"))
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", after_a_snapshot)
        generate_file(**options)
    new = contents("g.*")
    assert len(moments) == 6
    for moment in moments:
        monkeypatch.chdir(moment)
        assert contents("g.*") == old or not Path("g.sigmf-meta").exists()
        with files_limited_to(50), pytest.raises(OSError):
            generate_file(**options)
        assert contents() == old
        generate_file(**options)
        assert contents().keys() == new.keys() and not decode_file("g.sigmf-meta").bit_errors


@pytest.mark.parametrize("step", range(6))
def test_an_interruption_while_the_files_move_puts_the_old_ones_back(step, monkeypatch):
    generate_file(**FRAMES, out="g.sigmf-meta")
    before, steps, replace = contents(), itertools.count(), Path.replace

    def interrupted(source, target):
        if next(steps) == step:
            raise KeyboardInterrupt
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        generate_file(**FRAMES, out="g.sigmf-meta", seed=1, overwrite=True)
    assert contents() == before


@pytest.mark.parametrize("has_locks", [True, False])
def test_of_two_commands_at_once_the_second_is_refused(has_locks, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    def second_command(_):
        for out in ("g.sigmf-meta", "g.sigmf-data"):
            with pytest.raises(ValueError, match="another process is using g.sigmf-meta"):
                generate_file(**FRAMES, out=out, seed=1, overwrite=True)

    if not has_locks:
        monkeypatch.setattr("fcntl.flock", flock)
    with monkeypatch.context() as patch:
        patch.setattr(files, "flush_to_disk", second_command)
        generate_file(**FRAMES, out="g.sigmf-meta")
    assert len(contents()) == 3 and not decode_file("g.sigmf-meta").bit_errors


def test_two_writers_of_one_file_do_not_share_a_temporary_one():
    with replacing(Path("x" * 255)) as first, replacing(Path("x" * 255)) as second:
        first.write_text("first")
        second.write_text("second")
    assert list(contents().values()) == [b"first"]


@pytest.fixture
def held_open(monkeypatch):
    """The names of files that cannot be replaced, as on Windows while a program has them open."""

    def replace(source, target, usual=Path.replace):
        if Path(target).name in names:
            raise PermissionError(errno.EACCES, "Access is denied", str(source))
        return usual(source, target)

    names = set()
    monkeypatch.setattr(Path, "replace", replace)
    monkeypatch.setattr("twrc_torch.storage.files._PAUSES", (0, 0))
    return names


def test_a_table_or_figure_that_is_held_open_stops_nothing(twrc, held_open):
    sweep = "ber --k 40 --max-frames 8 --out run --ebn0"
    held_open.update(("results.csv", "ber.png"))
    status, _, error = twrc(sweep, "10,11")
    assert status == 0 and "results.csv is open in another program" in error
    assert "\n11.0," in Path("run/results.twrc-newer.csv").read_text()
    held_open.clear()
    assert twrc(sweep, "12")[::2] == (0, "") and not [*Path("run").glob("*newer.*")]


def test_validations_are_kept_while_their_table_is_held_open(twrc, held_open):
    for steps, held in ((1, ()), (2, ["metrics.csv"]), (3, ())):
        held_open.clear(), held_open.update(held)
        twrc(
            "train --k 40 --iterations 1 --hidden 2 --validate-frames 2 --out t --steps", str(steps)
        )
    assert [row["step"] for row in read_metrics("t")] == [0, 1, 2, 3]
    Path("t/metrics.twrc-newer.csv").write_text("step,receiver\n0,learned\n")
    os.utime("t/metrics.twrc-newer.csv", (0, 0))  # one that was itself open, and so was left
    assert len(read_metrics("t")) == 4


def test_counts_that_stay_held_open_get_one_error(twrc, held_open):
    held_open.add("counts.json")
    status, _, error = twrc("ber --k 40 --max-frames 8 --ebn0 10")
    assert status == 2 and "counts.json: cannot be replaced; close any program" in error
