"""The multiple-access phase, run on numbered frames."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from twrc_torch._randomness import Draws
from twrc_torch.channels.two_source import TwoSourceChannel
from twrc_torch.demodulation.tones import ToneLikelihood
from twrc_torch.modulation.transmitter import Transmitter
from twrc_torch.receivers.relay import RelayReceiver


class Frames(NamedTuple):
    bits: Tensor  # [frames, 2, k]
    tones: Tensor  # [frames, 2, symbols]
    y: Tensor
    gains: Tensor

    @property
    def xor_bits(self) -> Tensor:
        return self.bits.select(1, 0) ^ self.bits.select(1, 1)


def pieces(frames: range, size: int) -> Iterator[range]:
    return (frames[start : start + size] for start in range(0, len(frames), size))


class Link(nn.Module):
    """Transmitters, channel and relay. A frame depends only on the seed, Eb/N0 and its number."""

    def __init__(
        self,
        transmitter: Transmitter,
        channel: TwoSourceChannel,
        receiver: RelayReceiver,
        *,
        csi: str,
        path: str,
        seed: int | str,
    ) -> None:
        super().__init__()
        self.transmitter, self.channel, self.receiver = transmitter, channel, receiver
        self.csi, self.path, self.seed = csi, path, seed
        self.chunk, self.batch = self._sizes()

    @property
    def device(self) -> torch.device:
        return self.transmitter.positions.device

    def draws(self, ebn0_db: float, frames: range) -> Draws:
        seed = f"{self.seed} at {ebn0_db:.6f} dB"
        return Draws(seed, frames, self.device, self.transmitter.backend)

    def send(self, n0: float | Tensor, draws: Draws) -> Frames:
        bits = draws.bits("messages", 2 * self.transmitter.k).unflatten(1, (2, -1))
        tones = self.transmitter(bits)
        return Frames(bits, tones, *self.channel(*tones.unbind(1), n0, draws))

    def known_gains(self, sent: Frames) -> Tensor | None:
        """What the relay may see; a learned likelihood must not get more than `csi` allows."""
        if self.csi == "none":
            return None
        trusted = isinstance(self.receiver.likelihood, ToneLikelihood)
        return sent.gains if self.csi == "full" or trusted else sent.gains.abs()

    def metrics(
        self, ebn0_db: float, frames: range, drawn_at: float | None = None
    ) -> tuple[Tensor, Tensor]:
        """The relay's symbol metrics and the messages [frames, 2, k].

        With `drawn_at`, the fading and the unscaled noise are those of that Eb/N0.
        """
        n0 = self.transmitter.noise_density(ebn0_db)
        users = self.receiver.loop.users
        shape = (len(frames), self.transmitter.symbols, self.transmitter.order**users)
        metrics, bits = torch.empty(shape, device=self.device), []
        for piece in pieces(frames, self.chunk):
            sent = self.send(n0, self.draws(ebn0_db if drawn_at is None else drawn_at, piece))
            target = metrics.narrow(0, piece.start - frames.start, len(piece))
            target.copy_(self.receiver.evidence(sent.y, n0, self.known_gains(sent)))
            bits.append(sent.bits)
        return metrics, torch.cat(bits)

    def bit_errors(self, ebn0_db: float, frames: range) -> Tensor:
        """Wrong XOR bits [frames, iterations]."""
        metrics, bits = self.metrics(ebn0_db, frames)
        return self.receiver.loop.bit_errors(metrics, bits.select(1, 0) ^ bits.select(1, 1))

    def _sizes(self) -> tuple[int, int]:
        """Frames to demodulate at once, and to decode at once, from their working memory."""
        symbols, order = self.transmitter.symbols, self.transmitter.order
        users, steps = self.receiver.loop.users, self.transmitter.k + 3
        front = symbols * order * 4 * (order + 12)
        if not isinstance(self.receiver.likelihood, ToneLikelihood):
            front += symbols * (2048 + 64 * order**2)  # hidden layers, or tables in float64
        metrics = 4 * symbols * order**users
        if self.path == "cpu" and self.receiver.loop.weights is None:
            # Chunks that stay in the cache; batches long enough to keep the vector lanes full.
            return _fitting(2**25, front, 1, 128), _fitting(2**25, metrics, 16, 512)
        front += symbols * order * 1000  # random words and quadrature nodes
        trellis = 16 * 16**users if self.path == "torch" else 4 * 8**users
        messages = 4 * (2**users - 1) * (60 * steps + 10 * self.transmitter.n)
        frame = 8 * metrics + steps * trellis + messages
        if self.device.type != "cuda":
            return _fitting(2**28, front, 1, 64), _fitting(2**28, frame, 1, 1024)
        budget = torch.cuda.mem_get_info(self.device)[0] // 3
        return _fitting(budget, front, 1, 2**14), _fitting(budget, frame, 1, 2**16)


def _fitting(budget: int, each: int, low: int, high: int) -> int:
    """The largest power of two that fits, held within the bounds."""
    return min(max(1 << max(budget // each, 1).bit_length() - 1, low), high)
