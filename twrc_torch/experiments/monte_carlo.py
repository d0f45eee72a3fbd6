"""Counts errors point by point, to the same totals however the work is split or interrupted.

Frames are numbered, and the stopping rule is tested after every BLOCK of them, in order. Whatever
was computed past the block that ends a point is thrown away.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from twrc_torch.algorithms.limits import FLOOR_LLR
from twrc_torch.experiments import cluster
from twrc_torch.experiments.cluster import Workers
from twrc_torch.experiments.experiment_options import Stopping
from twrc_torch.experiments.statistics import Counts
from twrc_torch.kernels import backends, bit_ops
from twrc_torch.kernels.gpu import launcher
from twrc_torch.kernels.loop_ops import stopping_at
from twrc_torch.link.batching import pieces, smallest_round, team_frames
from twrc_torch.link.chain import Link

BLOCK = 64
FLOOR_FRAMES = 2**18  # a point that needs more may lie in the error floor, however long its frames
_SHORT_ROUND_SECONDS, _MAX_DEPTH = 0.25, 64
Points = dict[float, list[Counts]]  # for each Eb/N0, the counts of each curve


@dataclass(frozen=True)
class Trial:
    """`errors(ebn0_db, frames)` gives wrong bits [frames, curves], `batch` frames at a time.

    A point ends when each of the last `watched` curves has enough errors.
    """

    link: Link
    errors: Callable[[float, range], Tensor]
    curves: Sequence[int | str]
    batch: int
    watched: int = 1

    def slowest(self, counts: list[Counts]) -> Counts:
        """The counts of the watched curve that has the fewest frame errors."""
        return min(counts[-self.watched :], key=lambda c: c.frame_errors)

    def counts_of(self, totals: np.ndarray) -> list[Counts]:
        """The counts of each curve, from the sums [4, curves] of a tally."""
        return [Counts(self.link.k, *curve) for curve in totals.T.tolist()]


def simulate(
    trial: Trial, limits: Stopping, workers: Workers, points: Points
) -> Generator[tuple[float, float, bool], None, None]:
    """Adds to `points`. Every round yields the Eb/N0, its progress and whether it ended."""

    def progress(counts: list[Counts]) -> float:
        slowest = trial.slowest(counts)
        by_errors = slowest.frame_errors / limits.min_frame_errors
        return min(max(by_errors, slowest.frames / limits.max_frames), 1)

    fewest = smallest_round(trial.link.chosen_backend, trial.link.device)
    sizes = min(cluster.gather(fewest)), min(cluster.gather(trial.batch))
    with workers:
        for ebn0 in limits.ebn0:
            counts = points.get(ebn0) or trial.counts_of(np.zeros((4, len(trial.curves)), int))
            depth = 1  # batches for each worker in a round; longer rounds wait less at their ends
            while progress(counts) < 1:
                began = time.monotonic()
                shares = _next_shares(trial.slowest(counts), limits, workers.count, sizes, depth)
                results = workers.map(functools.partial(_simulated, trial, ebn0), shares)
                points[ebn0] = counts = _accept(trial, counts, results, limits.min_frame_errors)
                if max(cluster.gather(time.monotonic() - began)) < _SHORT_ROUND_SECONDS:
                    depth = min(4 * depth, _MAX_DEPTH)
                yield ebn0, progress(counts), False
            yield ebn0, 1, True
            if counts[-1].ber.value < limits.min_ber:
                return


@torch.no_grad()
def recount(trial: Trial, ebn0_db: float, frames: int) -> list[Counts]:
    """The counts of a point's first frames, in this thread alone."""
    tallies = [_simulated(trial, ebn0_db, piece) for piece in pieces(range(frames), 64 * BLOCK)]
    return trial.counts_of(np.concatenate(tallies).sum(0))


def _next_shares(
    counts: Counts, limits: Stopping, workers: int, sizes: tuple[int, int], depth: int
) -> list[range]:
    """Runs of consecutive frames: in all, about as many as the point still needs.

    `sizes` are the fewest frames that are worth a worker's round, and the most in its batch.
    """
    fewest, batch = sizes
    missing = limits.min_frame_errors - counts.frame_errors
    expected = missing * max(counts.frames, 1) / max(counts.frame_errors, 1)
    wanted = max(min(expected, 4 * counts.frames + missing), workers * min(fewest, batch))
    wanted = min(wanted, limits.max_frames - counts.frames)
    each, most = math.ceil(wanted / workers / BLOCK), max(batch // BLOCK, 1)
    depth = min(depth, math.ceil(each / most))
    size, start = min(math.ceil(each / depth), most) * BLOCK, counts.frames // BLOCK * BLOCK
    shares = (
        range(max(first, counts.frames), min(first + size, limits.max_frames))
        for first in range(start, start + size * workers * depth, size)
    )
    return [share for share in shares if share]


def tally(errors: Tensor, first_frame: int, backend: str) -> np.ndarray:
    """For each block: frames, frame errors, bit errors and their squares, [blocks, 4, curves]."""
    skipped = first_frame % BLOCK
    if chosen := backends.kernels_on(backend, errors.device):
        return bit_ops.tally(errors.long(), BLOCK, skipped, chosen).cpu().numpy()
    wrong = errors.cpu().numpy()
    starts = np.arange(-skipped, len(wrong), BLOCK).clip(min=0)
    terms = (np.ones_like(wrong), wrong.clip(max=1), wrong, wrong**2)
    return np.stack([np.add.reduceat(term, starts) for term in terms], axis=1)


def _simulated(trial: Trial, ebn0: float, frames: range) -> np.ndarray:
    """The tally of those frames. How one is decoded may depend on its number, not its batch."""
    link, batches = trial.link, []
    for_teams = team_frames(link.chosen_backend, link.device)
    cuts = [x for x in (for_teams, FLOOR_FRAMES) if frames.start < x < frames.stop]
    for start, stop in itertools.pairwise([frames.start, *sorted(cuts), frames.stop]):
        rule = stopping_at(FLOOR_LLR) if start >= FLOOR_FRAMES else contextlib.nullcontext()
        with launcher.form_fixed(start < for_teams), rule:
            batches += [trial.errors(ebn0, x) for x in pieces(range(start, stop), trial.batch)]
    return tally(torch.cat(batches) if batches[1:] else batches[0], frames.start, link.backend)


def _accept(
    trial: Trial, counts: list[Counts], results: list[np.ndarray], frame_errors: int
) -> list[Counts]:
    """The counts with the new blocks, up to the one in which they reach so many frame errors."""
    before = np.array([dataclasses.astuple(c)[1:] for c in counts])
    totals = before.T + np.concatenate(results).cumsum(axis=0)
    enough = np.flatnonzero(totals[:, 1, -trial.watched :].min(axis=1) >= frame_errors)
    return trial.counts_of(totals[enough[0] if len(enough) else -1])
