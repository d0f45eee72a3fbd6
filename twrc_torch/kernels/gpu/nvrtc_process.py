"""Calls NVRTC, as a program of its own: it reads a job as JSON, and prints the result as JSON.

Within the caller's process, a compile could not be stopped, and some versions of cuda-bindings
would hold up every Python thread. It imports nothing of the package, so that it starts quickly.
"""

import json
import sys
from typing import Any


def checked(result: tuple[Any, ...]) -> tuple[Any, ...]:
    """What a call to NVRTC returned besides its status."""
    if int(result[0]):
        raise RuntimeError(f"NVRTC failed with {result[0].name}")
    return result[1:]


def _compiled(source: str, headers: dict[str, str], options: list[str]) -> dict[str, str]:
    """The log, and the machine code in hexadecimal, which is empty after an error."""
    from cuda.bindings import nvrtc

    names, texts, flags = ([x.encode() for x in xs] for xs in (headers, headers.values(), options))
    (program,) = checked(
        nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", len(names), texts, names)
    )

    def output(size_of: Any, read: Any) -> bytes:
        buffer = bytearray(*checked(size_of(program)))
        checked(read(program, buffer))
        return bytes(buffer)

    (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
    log = output(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog).rstrip(b"\0")
    cubin = b"" if int(status) else output(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN)
    return {"log": log.decode(errors="replace") or status.name, "cubin": cubin.hex()}


if __name__ == "__main__":
    job = json.load(sys.stdin)
    sys.path[:] = job.pop("path")
    if job.pop("needs_torch"):
        import torch  # noqa: F401  # some builds keep NVRTC where only they look for it
    print(json.dumps(_compiled(**job)))
