"""Times jobs in turn, so that their ratios hold on a machine whose speed drifts."""

import timeit
from collections.abc import Callable
from dataclasses import dataclass

from twrc_torch import ber_sweep


@dataclass
class Job:
    """`run` does `units` of work, such as frames or frame-iterations, in one call."""

    run: Callable[[], object]
    units: int
    repeats: int = 1

    def time(self) -> float:
        """The fastest of its repeats, in µs for each unit."""
        return 1e6 * min(timeit.repeat(self.run, number=1, repeat=self.repeats)) / self.units


def in_turns(*jobs: Job, rounds: int = 3) -> list[float]:
    """Each job's best time. They take turns, so that a machine's drift reaches all of them."""
    times = [[job.time() for job in jobs] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def sweep(frames: int, **options: object) -> Job:
    """The whole chain: draw, encode, channel, demodulate, decode, count."""
    fixed = {"max_frames": frames, "min_frame_errors": 10**9, "device": "cpu", "threads": 1}
    return Job(lambda: ber_sweep(**fixed | options), frames, repeats=2)


def compare(what: str, first: float, second: float, target: str) -> None:
    print(f"{what:<54}{first:10.1f} /{second:7.1f} µs = {first / second:7.2f}   target {target}")
