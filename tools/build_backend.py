"""The build back end: scikit-build-core, and a compiler from PyPI if the machine has none.

The package `ziglang` holds Clang with the standard libraries of every common platform. The
environment variable TWRC_COMPILER overrides the choice: "zig", or "none" for no kernels.
"""

import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from scikit_build_core import build
from scikit_build_core.build import *  # noqa: F403  (the hooks that need no change)

ZIG = "ziglang>=0.17,<0.18"
_MACHINES_WITH_ZIG = ("x86_64", "amd64", "aarch64", "arm64")
_TRIAL = """
#include <thread>
typedef float Vec __attribute__((vector_size(16)));
int main() { if constexpr (sizeof(Vec) == 16) std::thread([] {}).join(); }
"""


def has_compiler():
    """Whether the compiler that CMake would find builds what the kernels need."""
    if sys.platform == "win32":  # MSVC has no vector types, and MinGW's GCC misaligns them
        return False
    usual = next(filter(shutil.which, ("c++", "g++", "clang++")), "c++")
    command = [*shlex.split(os.environ.get("CXX") or usual), "-std=c++17", "-pthread", "trial.cpp"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "trial.cpp").write_text(_TRIAL)
        try:
            return subprocess.run(command, cwd=folder, capture_output=True).returncode == 0
        except OSError:
            return False


def chosen_compiler():
    """One of "system", "zig" and "none". Also tells CMake, through the environment."""
    chosen = os.environ.get("TWRC_COMPILER", "").strip().lower()
    if chosen not in ("", "system", "zig", "none"):
        raise SystemExit(f"TWRC_COMPILER must be system, zig or none; got {chosen!r}")
    if not chosen:
        has_zig = platform.machine().lower() in _MACHINES_WITH_ZIG
        chosen = "system" if has_compiler() else "zig" if has_zig else "none"
    if chosen != "system":  # on Windows the default generator would need Visual Studio
        os.environ.setdefault("CMAKE_GENERATOR", "Ninja")
    os.environ["TWRC_COMPILER"] = chosen
    if chosen == "zig" and (package := importlib.util.find_spec("ziglang")):
        os.environ["TWRC_ZIG"] = shutil.which("zig", path=Path(package.origin).parent) or ""
    return chosen


def get_requires_for_build_wheel(config_settings=None):
    return [ZIG] * (chosen_compiler() == "zig") + build.get_requires_for_build_wheel(
        config_settings
    )


def get_requires_for_build_editable(config_settings=None):
    return get_requires_for_build_wheel(config_settings)


def build_wheel(wheel_directory, config_settings=None, metadata_directory=None):
    chosen_compiler()
    return build.build_wheel(wheel_directory, config_settings, metadata_directory)


def build_editable(wheel_directory, config_settings=None, metadata_directory=None):
    chosen_compiler()
    return build.build_editable(wheel_directory, config_settings, metadata_directory)
