"""What users wait for, on one thread and with each wide instruction set. Needs an idle machine.

The unit is an iteration of `turbo_decode`, which is near the processor's limit. To see what a
change gains, also name the Python of another installation, and the two take turns:

    python benchmarks/chains.py [OTHER_PYTHON]
"""

import json
import os
import subprocess
import sys

import numpy as np
import torch
from timing import Job, compare, sweep

from twrc_torch import functional as F
from twrc_torch.kernels import native

ROUNDS = 9
RATIOS = [
    ("default chain", "turbo iteration", "≤ 17"),
    ("Clarke chain", "turbo iteration", "≤ 26"),
    ("burst-m4 chain", "turbo iteration", "≤ 237"),
    ("with its gradient", "turbo iteration", "≤ 8"),
    ("M=256", "M=256, one terminal", "≤ 2.5"),
]
# How much faster than release 1e52b41 each chain is to be. RATIOS has the same three targets in
# turbo iterations, but those hold only with AVX-512.
SPEEDUPS = {"default chain": "≥ 1.4", "Clarke chain": "≥ 1.5", "burst-m4 chain": "≥ 1.7"}


def time_jobs() -> None:
    """Prints a round of times for each line that it reads."""
    torch.set_num_threads(1)
    llr = 1.8 * torch.randn(64, 3 * 1229 + 12, generator=torch.Generator().manual_seed(0)) - 1.7
    leaf = llr.clone().requires_grad_()
    jobs = {
        "turbo iteration": Job(lambda: F.turbo_decode(llr, 10), 640, repeats=100),
        "with its gradient": Job(lambda: F.turbo_decode(leaf, 10).sum().backward(), 640, repeats=9),
        "default chain": sweep(32_768, ebn0=14),
        "Clarke chain": sweep(16_384, ebn0=14, channel="clarke", doppler=0.02),
        "burst-m4 chain": sweep(2048, ebn0=16, burst_probability=0.1, demapper="burst-m4"),
        "M=256": sweep(256, ebn0=14, order=256),
        "M=256, one terminal": sweep(256, ebn0=14, order=256, terminals=1),
    }
    for _ in sys.stdin:
        print(json.dumps({name: job.time() for name, job in jobs.items()}), flush=True)


def timed(pythons: list[str], isa: str) -> list[dict[str, np.ndarray]]:
    """Each installation's times by job, less a first round that warms it up."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    env = os.environ | {"TWRC_ISA": isa}
    workers = [subprocess.Popen([x, __file__, "--time"], **pipes, env=env) for x in pythons]
    rounds = [[] for _ in workers]
    for _ in range(ROUNDS + 1):
        for worker, own in zip(workers, rounds, strict=True):
            worker.stdin.write("\n")
            own.append(json.loads(worker.stdout.readline()))
    for worker in workers:
        worker.communicate()
    return [{name: np.array([x[name] for x in own[1:]]) for name in own[0]} for own in rounds]


def main(*other_pythons: str) -> None:
    for isa in native.instruction_sets()[:0:-1] or native.instruction_sets():
        ours, *others = timed([sys.executable, *other_pythons], isa)
        for first, second, target in RATIOS:
            target = "none" if first in SPEEDUPS and isa != "avx512" else target
            compare(f"{isa}: {first} / {second}", ours[first], ours[second], target)
        for other in others:
            for name in ours:
                target = SPEEDUPS.get(name, "none")
                compare(f"{isa}: {name}, the other / ours", other[name], ours[name], target)


if __name__ == "__main__":
    time_jobs() if sys.argv[1:] == ["--time"] else main(*sys.argv[1:])
