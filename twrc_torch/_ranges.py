"""Positions in a codeword as short text, such as 0:31,90. As for Eb/N0, the stop is included."""

import re
from collections.abc import Sequence

from twrc_torch._allowed import MAX_N

RANGES = f"positions from 0 to {MAX_N - 1}, each once, like 5,7 or 0:31 or start:stop:step"


def as_ranges(positions: Sequence[int]) -> str:
    """
    >>> as_ranges([0, 1, 2, 9, 20, 23, 26, 4])
    '0:2,9,20:26:3,4'
    """
    parts, start = [], 0
    while start < len(positions):
        step = positions[start + 1] - positions[start] if start + 1 < len(positions) else 0
        last = start
        while step > 0 and last + 1 < len(positions):
            if positions[last + 1] - positions[last] != step:
                break
            last += 1
        if last - start < 2:
            last = start
        stop = f":{positions[last]}{f':{step}' if step > 1 else ''}" if last > start else ""
        parts.append(f"{positions[start]}{stop}")
        start = last + 1
    return ",".join(parts)


def from_ranges(text: str) -> list[int]:
    """
    >>> from_ranges("0:2, 20:27:3")
    [0, 1, 2, 20, 23, 26]
    """
    positions: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"(\d{1,6})(?::(\d{1,6})(?::(\d{1,6}))?)?", part.strip())
        if found is None:
            raise ValueError(f"must be {RANGES}")
        start, stop, step = int(found[1]), int(found[2] or found[1]), int(found[3] or 1)
        # Matlab's start:step:stop would give a single position.
        if not start <= stop < MAX_N or not step or (found[3] and step > stop - start):
            raise ValueError(f"must be {RANGES}")
        positions += range(start, stop + 1, step)
        if len(positions) > MAX_N:
            break
    if len(set(positions)) < len(positions):
        raise ValueError(f"must be {RANGES}")
    return positions
