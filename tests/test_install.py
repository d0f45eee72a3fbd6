"""Installs the committed tree outside the checkout, and runs it there."""

import os
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow
# The import hook of an editable install would send the package back to the checkout.
RUN = """
import sys
sys.meta_path[:] = [f for f in sys.meta_path if "ScikitBuild" not in type(f).__name__]
sys.path.insert(0, "site")
import twrc_torch.cli.main
assert "site/twrc_torch" in twrc_torch.__file__
twrc_torch.cli.main.main("ber --k 40 --ebn0 15 --max-frames 8 --demapper offset-m4".split())
from twrc_torch.training.recipe import find_recipe
assert "site/twrc_torch" in str(find_recipe("offset-m4"))
"""


def pip(*words, **environment):
    subprocess.run(
        [sys.executable, "-m", "pip", "-q", *words, "--no-deps"],
        check=True,
        env=os.environ | environment,
    )


@pytest.mark.parametrize("source", ["wheel", "no compiler", "no kernels"])
def test_installed_package_runs(tmp_path, source):
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        pip("wheel", ROOT, "-w", tmp_path)
        (target,) = tmp_path.glob("*.whl")
    environment = {"no compiler": {"CXX": "/bin/false"}, "no kernels": {"TWRC_COMPILER": "none"}}
    site = tmp_path / "site"
    pip("install", target, "--no-cache-dir", "--target", site, **environment.get(source, {}))
    run = subprocess.run(
        [sys.executable, "-c", RUN], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    is_slow = source == "no kernels"
    assert ("path: torch" if is_slow else "path: cpu (C++") in run.stdout and "15.00" in run.stdout
    assert run.stderr.count("warning") == is_slow
