import gc
import json
import shutil
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import released_cases
import second_cases
import third_cases
import torch
from support import OPTIONAL, reference_file

from twrc_torch.kernels import native

pytest_plugins = ["devices"]


@pytest.fixture
def emulated(monkeypatch, pytestconfig):
    """The name of the GPU's back end. With no GPU, its code runs on the host."""
    if pytestconfig.option.on == "cpu":
        monkeypatch.setenv("TWRC_EMULATE_GPU", "1")
    return "gpu"


@pytest.fixture(
    params=[*(pytest.param(x, marks=pytest.mark.cpu) for x in native.LANES), "gpu", "gpu-teams"]
)
def kernels(request, monkeypatch):
    """Runs a test on each instruction set and on both forms of the GPU's code.

    Gives the back end's name.
    """
    assert native.instruction_sets(), "the C++ kernels were not built"
    if request.param.startswith("gpu"):
        monkeypatch.setenv("TWRC_GPU_TEAMS", str(int(request.param == "gpu-teams")))
        return request.getfixturevalue("emulated")
    if request.param not in native.instruction_sets():
        pytest.skip(f"this processor has no {request.param}")
    monkeypatch.setenv("TWRC_ISA", request.param)
    return "cpu"


@pytest.fixture(scope="session")
def cml():
    return {k: torch.from_numpy(v) for k, v in np.load(reference_file("cml_vectors.npz")).items()}


@pytest.fixture(autouse=True)
def figures_are_not_rendered(request, monkeypatch):
    """Rendering takes a second for every stored run."""
    if not any(request.node.get_closest_marker(name) for name in ("drawn", "slow")):
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", save_blank)


def save_blank(figure, target, **_):
    blank = b"\x89PNG".ljust(24, b"\0")
    Path(target).write_bytes(blank) if isinstance(target, str | Path) else target.write(blank)


@pytest.fixture
def quick_doctor(monkeypatch):
    """Short frames, few of them, and few checks."""
    from twrc_torch.experiments import doctor

    short = {"k": 40, "iterations": 1}
    jobs = {name: (options | short, ebn0) for name, (options, ebn0) in doctor.TIMED_JOBS.items()}
    jobs["ldpc"][0]["code"] = "ira"
    limits = {"_LEAST_SECONDS": 1e-9, "_LEAST_ON_GPU": 32, "_TURBO_ITERATIONS": 1}
    limits["TIMED_JOBS"] = jobs
    for name, value in limits.items():
        monkeypatch.setattr(doctor, name, value)
    monkeypatch.setattr(doctor, "JOBS", ["frames", "likelihood"])


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def stored_run(in_empty_folder):
    """Copies a released run to where its options look for it."""
    places = {
        name: (stored / folder, Path(folder))
        for stored in (released_cases.STORED, second_cases.STORED, third_cases.STORED)
        for name, folder in json.loads((stored / "record.json").read_text())["folders"].items()
    }
    return lambda name: shutil.copytree(*places[name])


@pytest.fixture
def decode(in_empty_folder):
    """Decodes a file, or samples. Returns the output's arrays, the report and the warnings."""
    from twrc_torch import decode_file

    def run(source, **options):
        if isinstance(source, np.ndarray):
            source.astype("<c8").tofile(source := Path("x.cf32"))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            report = decode_file(source, out="out.npz", overwrite=True, **options)
        said = "\n".join(str(x.message) for x in caught)
        return SimpleNamespace(**np.load("out.npz"), report=report, warnings=said)

    return run


@pytest.fixture
def twrc(capsys, in_empty_folder):
    """Runs the command line in an empty folder; returns (status, stdout, stderr)."""
    from twrc_torch.cli.main import main

    def run(*words):
        capsys.readouterr()
        status = main(
            [w for word in words for w in (word.split() if isinstance(word, str) else [str(word)])]
        )
        out, error = capsys.readouterr()
        if any(f"needs the package {name}," in error for name in OPTIONAL):
            pytest.skip(error)
        return status, out, error

    return run


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """The package imports some libraries only when a file needs them."""
    try:
        return (yield)
    except ModuleNotFoundError as error:
        if error.name in OPTIONAL:
            pytest.skip(f"needs {error.name}")
        raise


def pytest_collection_finish():
    """Spares the garbage collector from going through the imported modules again and again."""
    gc.freeze()
