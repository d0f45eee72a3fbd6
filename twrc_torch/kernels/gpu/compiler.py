"""Compiles kernels with NVRTC, which needs no driver and no C compiler, and caches them on disk."""

import contextlib
import functools
import hashlib
import os
import re
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

_CSRC = Path(__file__).parent.with_name("csrc")
# Denormals are zero, as on the CPU. Quotients and roots may be off by two bits of rounding.
_OPTIONS = ("-std=c++17", "-default-device", "-ftz=true", "-prec-div=false", "-prec-sqrt=false")
_DIGEST_BYTES = 32


class Compiled(NamedTuple):
    cubin: bytes
    log: str  # has the registers and spills


@functools.cache
def programs() -> dict[str, str]:
    """For each kernel, its source file with one entry point."""
    return {
        name: f"{text}\nENTRY_POINT({name}, {function})\n"
        for text in (path.read_text("utf-8") for path in sorted(_CSRC.glob("*.cpp")))
        for name, function in re.findall(r"^KERNEL\((\w+), (.+)\)$", text, re.MULTILINE)
    }


@functools.cache
def _headers() -> dict[bytes, bytes]:
    paths = sorted([*_CSRC.glob("*.hpp"), *_CSRC.glob("gpu/*.hpp")])
    return {path.name.encode(): path.read_bytes() for path in paths}


def cubin(kernel: str, architecture: str) -> bytes:
    """From the cache if it is there and whole. A cache that cannot be written is done without."""
    from cuda.bindings import nvrtc

    inputs = programs()[kernel], _headers(), _OPTIONS, _checked(nvrtc.nvrtcVersion())
    key = hashlib.sha256(repr(inputs).encode()).hexdigest()[:24]
    path = cache_folder() / f"{kernel}-{architecture}-{key}"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:_DIGEST_BYTES] == hashlib.sha256(stored[_DIGEST_BYTES:]).digest():
            return stored[_DIGEST_BYTES:]
    _announce(architecture)
    binary = compile_kernel(kernel, architecture).cubin
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        # Under a name of its own, since the processes of a cluster all compile at once.
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(binary).digest() + binary)
        Path(file.name).replace(path)
    return binary


@functools.cache
def _announce(architecture: str) -> None:
    print(f"twrc: compiling kernels for {architecture} into {cache_folder()}", file=sys.stderr)


def cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(base) / "twrc-torch"


def compile_kernel(kernel: str, architecture: str) -> Compiled:
    """`architecture` is a name such as sm_80."""
    from cuda.bindings import nvrtc

    source, headers = programs()[kernel].encode(), _headers()
    options = [o.encode() for o in (*_OPTIONS, f"-arch={architecture}", "--ptxas-options=-v")]
    (program,) = _checked(
        nvrtc.nvrtcCreateProgram(
            source, f"{kernel}.cu".encode(), len(headers), [*headers.values()], [*headers]
        )
    )

    def output(size_of: Any, read: Any) -> bytes:
        buffer = bytearray(*_checked(size_of(program)))
        _checked(read(program, buffer))
        return bytes(buffer)

    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        raw_log = output(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog)
        log = raw_log.rstrip(b"\0").decode(errors="replace")
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            cause = next((line for line in log.splitlines() if "error" in line), status.name)
            raise RuntimeError(f"NVRTC cannot compile {kernel} for {architecture}: {cause}")
        return Compiled(output(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN), log)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _checked(result: tuple[Any, ...]) -> tuple[Any, ...]:
    if int(result[0]):
        raise RuntimeError(f"NVRTC failed with {result[0].name}")
    return result[1:]
