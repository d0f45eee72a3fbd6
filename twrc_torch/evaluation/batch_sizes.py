"""How many frames a link takes at once, from their working memory."""

from typing import Any

import torch

from twrc_torch._parts import runs_as
from twrc_torch.demodulation.somap import SOMAP
from twrc_torch.demodulation.tones import ToneLikelihood
from twrc_torch.receivers.base import Receiver

MAX_BLOCK = 64


def block_size(symbols: int, order: int) -> int:
    """Frames in a call to a user's channel. A change here would change what a seed gives."""
    return _fitting(2**28, _learned_bytes(symbols, order), 1, MAX_BLOCK)


def batch_sizes(
    transmitter: Any, receiver: Any, path: str, device: torch.device
) -> tuple[int, int]:
    """Frames to demodulate at once, and to decode at once."""
    symbols, order = transmitter.symbols, transmitter.order
    budget = torch.cuda.mem_get_info(device)[0] // 3 if device.type == "cuda" else None
    if not runs_as(receiver, Receiver):
        size = _fitting(
            budget or 0, 4 * _learned_bytes(symbols, order), block_size(symbols, order), 2**14
        )
        return size, size

    loop, steps = receiver.loop, transmitter.k + 3
    front = symbols * order * 4 * (order + 12)
    cache = 2**25
    if not isinstance(receiver.likelihood, ToneLikelihood):
        front += _learned_bytes(symbols, order)
        cache *= 2  # smaller chunks would spend their time in Python
    metrics = 4 * symbols * order**loop.users
    if path == "cpu" and loop.has_stock_parts:
        # Chunks that stay in the cache; batches long enough to keep the vector lanes full.
        return _fitting(cache, front, 1, 128), _fitting(2**25, metrics, 16, 512)
    if path != "cpu":
        front += symbols * order * 1000  # random words and quadrature nodes
    trellis = 16 * 16**loop.users if path == "torch" else 4 * 8**loop.users
    messages = 4 * (2**loop.users - 1) * (60 * steps + 10 * len(loop.positions))
    frame = 8 * metrics + steps * trellis + messages
    if not runs_as(loop.somap, SOMAP):
        frame += _learned_bytes(symbols, order)
    if budget is None:
        chunk = _fitting(cache if path == "cpu" else 2**28, front, 1, 64)
        return chunk, _fitting(2**28, frame, 1, 1024)
    return _fitting(budget, front, 1, 2**14), _fitting(budget, frame, 1, 2**16)


def _learned_bytes(symbols: int, order: int) -> int:
    """A guess at an unknown part's needs for a frame: hidden layers, or tables in float64."""
    return symbols * (2048 + 64 * order**2)


def _fitting(budget: int, each: int, low: int, high: int) -> int:
    """The largest power of two that fits, held within the bounds."""
    return min(max(1 << max(budget // each, 1).bit_length() - 1, low), high)
