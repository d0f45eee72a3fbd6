"""Compiles kernels with NVRTC, which needs no driver and no C compiler, and caches them on disk."""

import contextlib
import functools
import hashlib
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from twrc_torch._activity import doing
from twrc_torch.kernels.gpu import nvrtc_process

TEAM_SUFFIX = "_team"  # of the form of a kernel in which a block of threads shares each frame
_CSRC = Path(__file__).parent.with_name("csrc")
# Denormals are zero, as on the CPU. Quotients and roots may be off by two bits of rounding.
_OPTIONS = ("-std=c++17", "-default-device", "-ftz=true", "-prec-div=false", "-prec-sqrt=false")
_DIGEST_BYTES = 32


class Compiled(NamedTuple):
    cubin: bytes
    log: str  # has the registers, the spills and the shared memory


def is_team(kernel: str) -> bool:
    return kernel.endswith(TEAM_SUFFIX)


@functools.cache
def programs() -> dict[str, str]:
    """For each kernel, its source file with one entry point."""
    found = {}
    for text in (path.read_text("utf-8") for path in sorted(_CSRC.glob("*.cpp"))):
        for team, name, function in re.findall(r"^(TEAM_)?KERNEL\((\w+), (.+)\)$", text, re.M):
            found[name] = f"{text}\nENTRY_POINT({name}, {function})\n"
            if team:
                entry = f"ENTRY_POINT({name}{TEAM_SUFFIX}, {function})"
                found[name + TEAM_SUFFIX] = f"#define TWRC_TEAMS\n{text}\n{entry}\n"
    return found


@functools.cache
def _headers(for_teams: bool) -> dict[str, str]:
    folders = _CSRC, _CSRC / "gpu", _CSRC / ("team" if for_teams else "alone")
    return {x.name: x.read_text("utf-8") for own in folders for x in sorted(own.glob("*.hpp"))}


def architecture_for(major: int, minor: int) -> str:
    """The newest that this NVRTC knows and that GPU runs: any earlier one of its major version."""
    from cuda.bindings import nvrtc

    (known,) = nvrtc_process.checked(nvrtc.nvrtcGetSupportedArchs())
    if usable := [x for x in known if x // 10 == major and x % 10 <= minor]:
        return f"sm_{max(usable)}"
    raise RuntimeError(
        f"this NVRTC compiles for sm_{min(known)} to sm_{max(known)}, but not for "
        f"sm_{major}{minor}; install a torch and a cuda-bindings for another version of CUDA"
    )


def cubin(kernel: str, architecture: str) -> bytes:
    """A kernel's machine code, from the cache if it is whole there. The cache is optional."""
    from cuda.bindings import nvrtc

    version = nvrtc_process.checked(nvrtc.nvrtcVersion())
    inputs = programs()[kernel], _headers(is_team(kernel)), _OPTIONS, version
    key = hashlib.sha256(repr(inputs).encode()).hexdigest()[:24]
    path = cache_folder() / f"{kernel}-{architecture}-{key}"
    if stored := _stored(path):
        return stored
    _announce(architecture)
    with doing(f"compiling the kernel {kernel} for {architecture}"), contextlib.ExitStack() as held:
        # The processes of a cluster all want a kernel at once. Where locks fail, each compiles it.
        with contextlib.suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(path.with_suffix(".lock")))
        if stored := _stored(path):
            return stored
        binary = compile_kernel(kernel, architecture).cubin
        with contextlib.suppress(OSError):
            path.write_bytes(hashlib.sha256(binary).digest() + binary)
    return binary


def _stored(path: Path) -> bytes | None:
    """The machine code in a file of the cache; None if that is missing or damaged."""
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:_DIGEST_BYTES] == hashlib.sha256(stored[_DIGEST_BYTES:]).digest():
            return stored[_DIGEST_BYTES:]
    return None


@functools.cache
def _announce(architecture: str) -> None:
    print(f"twrc: compiling kernels for {architecture} into {cache_folder()}", file=sys.stderr)


def cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(base) / "twrc-torch"


def compile_kernel(kernel: str, architecture: str) -> Compiled:
    """Compiles for an architecture such as sm_80, in a process that Ctrl-C stops at once."""
    job = {
        "source": programs()[kernel],
        "headers": _headers(is_team(kernel)),
        "options": [*_OPTIONS, f"-arch={architecture}", "--ptxas-options=-v"],
        "path": [str(x) for x in sys.path],
    }
    failure = f"NVRTC cannot compile {kernel} for {architecture}"
    for needs_torch in (False, True):
        command = [sys.executable, "-P", nvrtc_process.__file__]
        given = json.dumps(job | {"needs_torch": needs_torch}).encode()
        run = subprocess.run(command, input=given, capture_output=True)
        if run.returncode == -signal.SIGINT:  # only the main thread would hear of it
            raise KeyboardInterrupt
        if run.returncode == 0:
            break
    else:
        said = run.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise RuntimeError(f"{failure}: {said or f'it ended with status {run.returncode}'}")
    result = json.loads(run.stdout.splitlines()[-1])
    if not result["cubin"]:
        lines = result["log"].splitlines()
        raise RuntimeError(f"{failure}: {next((x for x in lines if 'error' in x), lines[0])}")
    return Compiled(bytes.fromhex(result["cubin"]), result["log"])
