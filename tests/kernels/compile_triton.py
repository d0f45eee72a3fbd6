"""Compiles Triton kernels for real GPUs, with none present, and prints their resource usage.

Run as `python compile_triton.py ARCH KERNEL`, outside Triton's interpreter.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path


def resources(arch, name):
    import triton
    from triton.backends.compiler import GPUTarget

    from twrc_torch.kernels import triton_launch

    kind, algorithm = name.split("/")
    kernel = triton_launch.bcjr_backward_kernel if kind == "backward" else triton_launch.bcjr_kernel
    constants = {"MAX_LOG": algorithm == "max-log", "BLOCK": triton_launch.BLOCK}
    if kind != "backward":
        constants["V"] = 4 if kind == "joint" else 2
    types = {"steps": "i32", "frames": "i64"} | dict.fromkeys(constants, "constexpr")
    source = triton.compiler.ASTSource(
        kernel, {a: types.get(a, "*fp32") for a in kernel.arg_names}, constants
    )
    compiled = triton.compile(source, target=GPUTarget("cuda", arch, 32), options={"num_warps": 1})
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder, "kernel.cubin")
        cubin.write_bytes(compiled.asm["cubin"])
        usage = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin], text=True
        )
    return {key: int(value) for key, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}


if __name__ == "__main__":
    print(json.dumps({name: resources(int(sys.argv[1]), name) for name in sys.argv[2:]}))
