"""The jobs that `twrc doctor` times: each kind of link, a training step and the turbo decoder."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch

from twrc_torch.coding.turbo import turbo_decode
from twrc_torch.evaluation.batching import pieces
from twrc_torch.evaluation.information import bit_information
from twrc_torch.evaluation.link import Link, xor_of
from twrc_torch.evaluation.workers import Workers
from twrc_torch.options.request import read_request
from twrc_torch.options.runtime import Runtime
from twrc_torch.options.scenario import PAPER_K
from twrc_torch.receivers.weights import IterationWeights

SMALL_BATCH, TURBO, MEGABITS = 16, "turbo Mb/s", PAPER_K / 1e6  # of a frame's message
_LEAST_SECONDS, _LEAST_ON_GPU, _TURBO_ITERATIONS, _TRAINED_ITERATIONS = 0.4, 4096, 6, 8
_MOST_FRAMES = {"training": 256, TURBO: 2**16}
_MOST_SIMULATED = 2**20

# The options of each, and an Eb/N0 at which it loses few frames.
JOBS: dict[str, tuple[dict[str, Any], float]] = {
    "default": ({}, 14),
    "joint": ({"csi": "amplitude", "decoder": "joint"}, 10.5),
    "ldpc": ({"code": "amplitude-m4-short", "csi": "amplitude", "decoder": "separate"}, 10),
    "blind": ({"channel": "clarke", "doppler": 0.02, "csi": "blind"}, 11),
    "constellation": ({"constellation": "rayleigh-8x4"}, 9.5),
    "learned": ({"burst_probability": 0.1, "demapper": "burst-m4"}, 16.5),
    "training": ({"iterations": _TRAINED_ITERATIONS}, 14),
    TURBO: ({}, 14),
}

Work = Callable[[int], object]  # does so many frames, and waits for the device


def timed(job: str, runtime: Runtime) -> Iterator[tuple[int, float]]:
    """The frames and the frames a second of a small batch, and then of a large one."""
    most = _MOST_FRAMES.get(job, _MOST_SIMULATED)
    with _work_of(job, runtime) as work:
        if runtime.torch_device.type == "cuda":
            work(SMALL_BATCH)  # a first call loads CUDA's libraries, which can take seconds
        yield SMALL_BATCH, SMALL_BATCH / _seconds(work, SMALL_BATCH)
        # A GPU takes as long for one frame as for thousands.
        frames = min(_LEAST_ON_GPU if runtime.torch_device.type == "cuda" else 64, most)
        while (seconds := _seconds(work, frames)) < _LEAST_SECONDS and frames < most:
            frames = min(4 * frames, most)
        yield frames, frames / seconds


def _seconds(work: Work, frames: int) -> float:
    """The median of three runs, unless one is so long that starting up cannot matter."""
    times: list[float] = []
    while len(times) < 3 and min(times, default=0) < 5 * _LEAST_SECONDS:
        start = time.perf_counter()
        work(frames)
        times.append(time.perf_counter() - start)
    return sorted(times)[len(times) // 2]


@contextlib.contextmanager
def _work_of(job: str, runtime: Runtime) -> Iterator[Work]:
    options, ebn0 = JOBS[job]
    weights = IterationWeights(options["iterations"]) if job == "training" else None
    (request,) = read_request(options | vars(runtime) | {"weights": weights})
    with request.link() as link:
        if weights is not None:
            yield functools.partial(_step, link, ebn0, torch.optim.Adam(weights.parameters()))
        elif job == TURBO:
            llr = torch.ones(1, 3 * PAPER_K + 12, device=link.device)  # its time is fixed
            yield lambda frames: float(
                turbo_decode(llr.repeat(frames, 1), _TURBO_ITERATIONS, link.backend)[0, 0]
            )
        else:
            with Workers(link, runtime.threads) as workers:
                yield functools.partial(_simulate, link, ebn0, workers)


def _simulate(link: Link, ebn0: float, workers: Workers, frames: int) -> None:
    share = min(max(frames // workers.count, SMALL_BATCH), link.batching.batch)
    workers.map(lambda own: int(link.bit_errors(ebn0, own).sum()), [*pieces(range(frames), share)])


def _step(link: Link, ebn0: float, optimizer: torch.optim.Optimizer, frames: int) -> float:
    n0 = link.noise_density(ebn0)
    sent = link.send(n0, link.draws(ebn0, range(frames)))
    loss = -bit_information(link.llrs(sent, n0, may_stop=False), xor_of(sent.bits)).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    return loss.item()
