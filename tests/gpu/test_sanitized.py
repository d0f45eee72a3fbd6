"""Runs the tests of the GPU's code again, with the emulator built under AddressSanitizer."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.cpu

RUN = """
import ctypes, sys, pytest
from twrc_torch.kernels import native
targets = "emulated", "emulated_teams"
sanitized = {x: ctypes.CDLL(f"{sys.argv[1]}/libtwrc_{x}.so") for x in targets}
installed = native.library
native.library = lambda target: sanitized.get(target) or installed(target)
skipped = "not (test_sanitized or test_compiler or test_driver or test_mock or test_machine_code)"
sys.exit(pytest.main(["-q", "-x", "-s", "-k", f"gpu and {skipped}", "tests"]))
"""


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("cmake") and shutil.which("g++")), reason="needs cmake, g++")
def test_no_access_is_out_of_bounds(tmp_path):
    flags = "-DCMAKE_CXX_FLAGS=-fsanitize=address,alignment -fno-sanitize-recover=all"
    subprocess.run(["cmake", ROOT, "-B", tmp_path, "-DCMAKE_CXX_COMPILER=g++", flags], check=True)
    targets = ["-t", "emulated", "emulated_teams"]
    subprocess.run(["cmake", "--build", tmp_path, *targets, "-j", "2"], check=True)
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    environment = os.environ | {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    command = [sys.executable, "-c", RUN, tmp_path]
    subprocess.run(command, cwd=ROOT, env=environment, check=True)
