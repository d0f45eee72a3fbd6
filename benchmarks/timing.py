"""Times jobs in turn, so that their ratios hold on a machine whose speed drifts."""

import timeit
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from twrc_torch import ber_sweep


@dataclass
class Job:
    """`run` does `units` of work, such as frames or frame-iterations, in one call."""

    run: Callable[[], object]
    units: int
    repeats: int = 1

    def time(self) -> float:
        """The median of its repeats, in µs for each unit."""
        seconds = timeit.repeat(self.run, number=1, repeat=self.repeats)
        return 1e6 * float(np.median(seconds)) / self.units


def in_turns(*jobs: Job, rounds: int = 5) -> np.ndarray:
    """Times [jobs, rounds]. The jobs take turns, so that a machine's drift reaches all of them."""
    return np.array([[job.time() for job in jobs] for _ in range(rounds)]).T


def sweep(frames: int, **options: object) -> Job:
    """The whole chain: draw, encode, channel, demodulate, decode, count."""
    fixed = {"max_frames": frames, "min_frame_errors": 10**9, "device": "cpu", "threads": 1}
    return Job(lambda: ber_sweep(**fixed | options), frames)


def spread(values: np.ndarray) -> str:
    """The median, and the range."""
    return f"{np.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"


def compare(what: str, first: np.ndarray, second: np.ndarray, target: str) -> None:
    """Prints the median times, and the spread of their ratio within a round."""
    times = f"{np.median(first):10.1f} /{np.median(second):7.1f} µs"
    print(f"{what:<54}{times} = {spread(first / second)}   target {target}", flush=True)
