"""The build's choice of a compiler, and the kernels cross-compiled for Windows and macOS."""

import ctypes
import importlib
import os
import shutil
import struct
import subprocess
import sys
import types
from pathlib import Path

import pytest
import torch
from support import ROOT, received
from torch.testing import assert_close

from twrc_torch import LDPCCode, RelayReceiver, Transmitter
from twrc_torch.kernels import launch, native


@pytest.fixture
def backend(monkeypatch):
    """With a stand-in for scikit-build-core, which only a build's own environment has."""
    build = types.ModuleType("scikit_build_core.build")
    build.get_requires_for_build_wheel = lambda settings: ["cmake"]
    monkeypatch.setitem(sys.modules, "scikit_build_core", types.SimpleNamespace(build=build))
    monkeypatch.setitem(sys.modules, "scikit_build_core.build", build)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    return importlib.import_module("build_backend")


@pytest.mark.parametrize(
    ("environment", "downloads"),
    [
        ({}, False),
        ({"CXX": "/bin/false"}, True),
        ({"CXX": "absent"}, True),
        ({"CXX": "/bin/false", "TWRC_COMPILER": "none"}, False),
        ({"TWRC_COMPILER": "zig"}, True),
    ],
    ids=str,
)
def test_only_an_install_without_a_compiler_downloads_one(backend, environment, downloads):
    if not environment and not shutil.which("c++"):
        pytest.skip("this machine has no compiler")
    os.environ.update(environment)
    assert backend.get_requires_for_build_wheel() == [backend.ZIG] * downloads + ["cmake"]


def zig():
    return Path(pytest.importorskip("ziglang").__file__).with_name("zig")


def cross_compiled(folder, target, *libraries):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    definitions = f"-DTWRC_ZIG={zig()}", f"-DTWRC_ZIG_TARGET={target}"
    for command in (
        ["-S", ROOT, "-B", folder, "-GNinja", *definitions],
        ["--build", folder, "-t", *libraries],
    ):
        subprocess.run(["cmake", *command], check=True, env=environment, capture_output=True)


@pytest.mark.slow
def test_it_compiles_for_macos_on_arm(tmp_path):
    cross_compiled(tmp_path, "aarch64-macos", "portable", "emulated_teams")
    library = (tmp_path / "libtwrc_portable.so").read_bytes()
    assert struct.unpack("<II", library[:8]) == (0xFEEDFACF, 0x0100000C)  # Mach-O, for ARM64
    assert b"twrc_receive_backward_ldpc_bits" in library


def under_wine(folder, isa, monkeypatch):
    """Sends every launch to the Windows library. Returns a list that gets the kernels' names."""
    values, ran, word = [], [], launch._word
    environment = os.environ | {"WINEPREFIX": str(folder / "wine"), "WINEDEBUG": "-all"}

    def call(target, kernel, packed, items, threads):
        arguments, file = values[1:], folder / "call.bin"
        sizes = [x.nbytes if isinstance(x, torch.Tensor) else 0 for x in arguments]
        parts = [struct.pack("qq", items, len(arguments))]
        for x, size in zip(arguments, sizes, strict=True):
            data = ctypes.string_at(x.data_ptr(), size) + bytes(-size % 8) if size else word(x)
            parts += [struct.pack("q", len(data) if size else 0), data]
        file.write_bytes(b"".join(parts))
        command = ["wine", "replay.exe", f"libtwrc_{isa}.dll", f"twrc_{kernel}", file.name]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        stored = file.read_bytes()
        for i, (x, size) in enumerate(zip(arguments, sizes, strict=True)):
            if size:
                ctypes.memmove(x.data_ptr(), stored[sum(map(len, parts[: 2 * i + 2])) :], size)
        values.clear()
        ran.append(kernel)

    monkeypatch.setattr(launch, "_word", lambda x: values.append(x) or word(x))
    monkeypatch.setattr(native, "call", call)
    return ran


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("wine"), reason="Wine is not installed")
def test_the_windows_libraries_give_the_llrs_and_gradients_of_linux(tmp_path):
    cross_compiled(tmp_path, "x86_64-windows-gnu", "all")
    source, include = Path(__file__).with_name("replay.cpp"), ROOT / "twrc_torch/kernels/csrc"
    command = [zig(), "c++", "-target", "x86_64-windows-gnu", "-O2", "-w", f"-I{include}", source]
    cache = os.environ | {"ZIG_GLOBAL_CACHE_DIR": str(tmp_path / "zig-cache")}
    subprocess.run([*command, "-o", "replay.exe"], cwd=tmp_path, check=True, env=cache)

    turbo, y, n0, gains, _ = received(k=120, n=240, ebn0=11, frames=37)
    ldpc = Transmitter(4, 120, encoder=LDPCCode.repeat_accumulate(120, 240))
    receivers = [
        RelayReceiver(turbo, iterations=4),
        RelayReceiver(turbo, "amplitude", decoder="joint", iterations=2),
        RelayReceiver(ldpc, iterations=4),
    ]

    def results():
        llrs = [receiver(y.requires_grad_(), n0, gains).llr for receiver in receivers]
        return llrs, [torch.autograd.grad(x.sin().sum(), y)[0] for x in llrs]

    expected = results()
    for isa in native.instruction_sets():
        with pytest.MonkeyPatch.context() as patch:
            ran = under_wine(tmp_path, isa, patch)
            llrs, gradients = results()
        assert sum(x.startswith("receive") for x in ran) == 6
        assert_close(llrs, expected[0], atol=1e-3, rtol=1e-4)
        pairs = zip(gradients, expected[1], strict=True)
        assert all((x - linux).norm() < 1e-3 * linux.norm() for x, linux in pairs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "runner"), [("x86_64-windows-gnu", "wine"), ("aarch64-linux-musl", "qemu-aarch64")]
)
def test_the_emulators_fibers_keep_their_registers(tmp_path, target, runner):
    if not shutil.which(runner):
        pytest.skip(f"needs {runner}")
    sources, program = ROOT / "twrc_torch/kernels/csrc", tmp_path / "fibers.exe"
    options = "-O2", "-std=c++17", "-target", target, f"-I{sources}", f"-I{sources / 'team'}"
    source = Path(__file__).with_name("fibers.cpp")
    subprocess.run([zig(), "c++", *options, source, "-o", program], check=True, capture_output=True)
    environment = os.environ | {"WINEPREFIX": str(tmp_path / "wine"), "WINEDEBUG": "-all"}
    subprocess.run([runner, program], check=True, env=environment)
