"""Counts errors point by point, to the same totals however the work is split or interrupted.

Frames are numbered, and the stopping rule is tested after every BLOCK of them, in order. Whatever
was computed past the block that ends a point is thrown away.
"""

import functools
import math
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from twrc_torch.experiments import cluster
from twrc_torch.experiments.cluster import Workers
from twrc_torch.experiments.statistics import Counts
from twrc_torch.kernels import backends, bit_ops
from twrc_torch.kernels.gpu import launcher
from twrc_torch.link.batching import pieces

BLOCK = 64
_SHORT_ROUND_SECONDS, _MAX_DEPTH = 0.25, 64
Points = dict[float, list[Counts]]  # for each Eb/N0, the counts of each curve


@dataclass(frozen=True)
class Limits:
    min_frame_errors: int
    max_frames: int
    min_ber: float

    def progress(self, counts: Counts) -> float:
        """From 0 to 1, which ends the point."""
        return min(
            max(counts.frame_errors / self.min_frame_errors, counts.frames / self.max_frames), 1
        )


@dataclass(frozen=True)
class Trial:
    """`errors(ebn0_db, frames)` gives wrong bits [frames, curves], `batch` frames at a time.

    A point ends when each of the last `watched` curves has enough errors. A round gives each
    worker at least `smallest_round` frames. On a GPU, teams of threads decode a point's first
    `team_frames`, and threads alone the rest: going by the batch's size would change the counts.
    """

    errors: Callable[[float, range], Tensor]
    curves: int
    bits: int
    batch: int
    watched: int = 1
    smallest_round: int = 1
    backend: str = "auto"
    team_frames: int = 0

    def slowest(self, counts: list[Counts]) -> Counts:
        return min(counts[-self.watched :], key=lambda c: c.frame_errors)


def simulate(
    trial: Trial, grid: Sequence[float], limits: Limits, workers: Workers, points: Points
) -> Generator[tuple[float, bool], None, None]:
    """Adds to `points`, and yields (Eb/N0, whether that point has ended) after every round."""
    sizes = min(cluster.gather(trial.smallest_round)), min(cluster.gather(trial.batch))
    with workers:
        for ebn0 in grid:
            counts = points.get(ebn0) or [Counts(trial.bits, 0, 0, 0, 0)] * trial.curves
            depth = 1  # batches for each worker in a round; longer rounds wait less at their ends
            while limits.progress(trial.slowest(counts)) < 1:
                began = time.monotonic()
                shares = _next_shares(trial.slowest(counts), limits, workers.count, sizes, depth)
                results = workers.map(functools.partial(_tally, trial, ebn0), shares)
                points[ebn0] = counts = _accept(counts, results, limits, trial.watched)
                if max(cluster.gather(time.monotonic() - began)) < _SHORT_ROUND_SECONDS:
                    depth = min(4 * depth, _MAX_DEPTH)
                yield ebn0, False
            yield ebn0, True
            if counts[-1].ber.value < limits.min_ber:
                return


def recount(trial: Trial, ebn0_db: float, frames: int) -> list[Counts]:
    """The counts of a point's first frames, in this thread alone."""
    with torch.no_grad():
        tallies = [_tally(trial, ebn0_db, piece) for piece in pieces(range(frames), 64 * BLOCK)]
    return [Counts(trial.bits, *curve) for curve in np.concatenate(tallies).sum(0).T.tolist()]


def _next_shares(
    counts: Counts, limits: Limits, workers: int, sizes: tuple[int, int], depth: int
) -> list[range]:
    """Runs of consecutive frames: in all, about as many as the point still needs.

    `sizes` are the fewest frames that are worth a worker's round, and the most in its batch.
    """
    smallest_round, batch = sizes
    missing = limits.min_frame_errors - counts.frame_errors
    expected = missing * max(counts.frames, 1) / max(counts.frame_errors, 1)
    wanted = max(min(expected, 4 * counts.frames + missing), workers * min(smallest_round, batch))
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


def _tally(trial: Trial, ebn0: float, frames: range) -> np.ndarray:
    batches, for_teams = [], max(trial.team_frames - frames.start, 0)
    for teams, own in ((True, frames[:for_teams]), (False, frames[for_teams:])):
        with launcher.form_fixed(teams):
            batches += [trial.errors(ebn0, batch) for batch in pieces(own, trial.batch)]
    return tally(torch.cat(batches) if batches[1:] else batches[0], frames.start, trial.backend)


def _accept(
    counts: list[Counts], results: list[np.ndarray], limits: Limits, watched: int
) -> list[Counts]:
    before = np.array(
        [[c.frames, c.frame_errors, c.bit_errors, c.squared_bit_errors] for c in counts]
    )
    totals = before.T + np.concatenate(results).cumsum(axis=0)
    enough = np.flatnonzero(totals[:, 1, -watched:].min(axis=1) >= limits.min_frame_errors)
    accepted = totals[enough[0] if len(enough) else -1]
    return [Counts(counts[0].bits, *curve) for curve in accepted.T.tolist()]
