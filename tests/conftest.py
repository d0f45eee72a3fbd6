import os

import numpy as np
import pytest
import torch
from support import reference_file

from twrc_torch.kernels import native

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"


@pytest.fixture(params=["portable", "avx2", "avx512"])
def isa(request, monkeypatch):
    """Runs a test once on each instruction set."""
    assert native.instruction_sets(), "the C++ kernels were not built"
    if request.param not in native.instruction_sets():
        pytest.skip(f"this processor has no {request.param}")
    monkeypatch.setenv("TWRC_ISA", request.param)
    return request.param


@pytest.fixture(scope="session")
def cml():
    return {k: torch.from_numpy(v) for k, v in np.load(reference_file("cml_vectors.npz")).items()}


@pytest.fixture
def twrc(capsys, tmp_path, monkeypatch):
    """Runs the command line in an empty folder; returns (status, stdout, stderr)."""
    from twrc_torch.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        capsys.readouterr()
        status = main(
            [w for word in words for w in (word.split() if isinstance(word, str) else [str(word)])]
        )
        return (status, *capsys.readouterr())

    return run
