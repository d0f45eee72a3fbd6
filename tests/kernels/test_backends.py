import functools
import subprocess
import sys
import warnings

import pytest
import torch

from twrc_torch import ber_sweep
from twrc_torch import functional as F
from twrc_torch.kernels import backends, native


@pytest.mark.cpu
def test_without_kernels_it_warns_once_and_runs_on_torch(monkeypatch):
    monkeypatch.setattr(native, "instruction_sets", lambda: ())
    monkeypatch.setattr(backends, "_warn_once", functools.cache(backends.warn))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = ber_sweep(k=40, ebn0=12, iterations=2, max_frames=8, device="cpu")
    assert results.path.startswith("torch")
    assert ["compiler" in str(warning.message) for warning in caught] == [True]
    with pytest.raises(ValueError, match="unavailable"):
        F.turbo_decode(torch.zeros(132), 1, "cpu")


def test_the_floating_point_mode_is_restored(kernels):
    F.turbo_decode(torch.zeros(132), 1, kernels)
    assert sys.float_info.min / float(len(kernels)) > 0


def test_import_loads_neither_lightning_nor_matplotlib():
    loaded = "{'lightning', 'matplotlib', 'h5py'} & set(sys.modules)"
    code = f"import sys, twrc_torch; twrc_torch.ber_sweep; print({loaded})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
