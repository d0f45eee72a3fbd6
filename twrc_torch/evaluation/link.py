"""A transmitter, a channel and a receiver, run on numbered frames."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from twrc_torch._allowed import WITHOUT_GAINS
from twrc_torch._checks import check_finite, check_indices, values_trusted
from twrc_torch._parts import check_output, checked_logs, is_stock, name_of, runs_as, unpacked
from twrc_torch._randomness import Draws
from twrc_torch.channels.impairments import Impairments
from twrc_torch.channels.two_source import TwoSourceChannel
from twrc_torch.demodulation.somap import SOMAP
from twrc_torch.demodulation.tones import ToneLikelihood
from twrc_torch.evaluation.batch_sizes import batch_sizes, block_size
from twrc_torch.evaluation.batching import Batching, joined, pieces
from twrc_torch.evaluation.precision import input_precision, loop_precision, to_precision
from twrc_torch.evaluation.torch_state import seed_globally
from twrc_torch.modulation.pair import TransmitterPair, members_of
from twrc_torch.modulation.transmitter import Transmitter
from twrc_torch.receivers.base import Receiver
from twrc_torch.receivers.evidence import Evidence, in_precision, map_frames
from twrc_torch.receivers.loop import Decoded, IterativeLoop


class Frames(NamedTuple):
    bits: Tensor  # [frames, terminals, k]
    tones: Tensor  # [frames, terminals, symbols]
    y: Tensor
    gains: Any  # as the channel gave them: a tensor, or None
    n0: Tensor | None = None  # [frames, 1], for stored frames, which each have their own


Replay = Callable[[Any, Draws], Frames]  # gives stored frames for a noise density


def xor_of(sent: Tensor) -> Tensor:
    """Of bits or tones [frames, terminals, ...]: what the receiver is after."""
    return sent.select(1, 0) if sent.shape[1] == 1 else sent.select(1, 0) ^ sent.select(1, 1)


def noise_density(transmitter: Any, ebn0_db: float) -> float:
    transmitter = members_of(transmitter)[0]
    if hasattr(transmitter, "noise_density"):
        return transmitter.noise_density(ebn0_db)
    return Transmitter.noise_density(transmitter, ebn0_db)


def tones_of(transmitter: Any, bits: Tensor) -> Tensor:
    """Zeros and ones [frames, terminals, k] to checked tones [frames, terminals, symbols]."""
    if isinstance(transmitter, TransmitterPair):
        if bits.shape[1] != 2:
            raise ValueError("with a transmitter for each terminal, a frame needs the bits of both")
        return torch.cat([*map(tones_of, members_of(transmitter), bits.split(1, dim=1))], dim=1)
    if is_stock(transmitter):
        with values_trusted():
            return transmitter(bits)
    messages = bits.flatten(0, 1).clone()  # a part that works in place must not alter the truth
    tones = transmitter(messages)
    what = f"the tones of the transmitter {name_of(transmitter)}"
    check_output(what, tones, (len(messages), transmitter.symbols), bits.device)
    check_indices(what, tones.real, transmitter.order)
    return tones.long().unflatten(0, bits.shape[:2])


def checked_llrs(receiver: Any, output: Any, truth: Tensor) -> Tensor:
    """From the output of a receiver that was called as a whole."""
    return checked_logs(
        f"the LLRs of the receiver {name_of(receiver)}",
        output.llr if isinstance(output, Decoded) else output,
        shape=tuple(truth.shape),
        device=truth.device,
    )


class Link(nn.Module):
    """A frame depends only on the seed, the Eb/N0 and its number.

    Any part may be a user's own, and what such a part returns is checked here. `csi` limits what
    the receiver sees of the gains; with None it gets them as the channel gave them. A `replay`
    takes the place of the transmitter and the channel.
    """

    def __init__(
        self,
        transmitter: Any,
        channel: Any,
        receiver: Any,
        *,
        terminals: int,
        csi: str | None,
        seed: int | str,
        device: torch.device,
        backend: str,
        path: str,
        replay: Replay | None = None,
    ) -> None:
        super().__init__()
        self.transmitter, self.channel, self.receiver = transmitter, channel, receiver
        self.terminals, self.csi, self.seed = terminals, csi, seed
        self.device, self.backend, self.path, self.replay = device, backend, path, replay
        self.given_modes = {part: part.training for part in self.modules()}
        self.own_channel = not runs_as(channel, TwoSourceChannel)
        self.stock_likelihood = self.loop is not None and is_stock(receiver.likelihood)
        self.settle_precision()
        self.batching = Batching(*batch_sizes(transmitter, receiver, path, device))
        self.threadsafe, self.draws_globally = True, False
        simulated = replay is None and not self.own_channel
        self.stock_signal = simulated and type(channel.impairments) is Impairments
        if self.own_channel:
            self.use_fixed_blocks()

    def through(self, channel: nn.Module) -> "Link":
        """The same link with another channel."""
        names = ("terminals", "csi", "seed", "device", "backend", "path")
        shared = {name: getattr(self, name) for name in names}
        return Link(self.transmitter, channel.to(self.device), self.receiver, **shared)

    def settle_precision(self) -> None:
        wide = self.path == "torch"
        self.precision = input_precision(self.receiver, self.own_channel)
        self.loop_precision = loop_precision(self.receiver) if wide else torch.float32

    def use_fixed_blocks(self) -> None:
        """For parts that draw from a torch.Generator, whose numbers depend on the batch."""
        block = block_size(self.transmitter.symbols, self.transmitter.order)
        self.batching = Batching(block, max(self.batching.batch, block), in_blocks=True)

    @property
    def loop(self) -> IterativeLoop | None:
        """None if the receiver can only be called as a whole."""
        return self.receiver.loop if runs_as(self.receiver, Receiver) else None

    @property
    def iterations(self) -> int:
        """Those after which errors can be counted."""
        return 1 if self.loop is None else self.loop.iterations

    def noise_density(self, ebn0_db: float) -> float:
        return noise_density(self.transmitter, ebn0_db)

    def draws(self, ebn0_db: float, frames: range) -> Draws:
        return Draws(f"{self.seed} at {ebn0_db:.6f} dB", frames, self.device, self.backend)

    @torch.no_grad()
    def send(self, n0: float | Tensor, draws: Draws) -> Frames:
        if self.draws_globally:
            seed_globally(draws.torch_seed("global"), self.device)
        if self.replay is not None:
            return self.replay(n0, draws)
        bits = draws.bits("messages", self.terminals * self.transmitter.k)
        bits = bits.unflatten(1, (self.terminals, -1))
        tones = tones_of(self.transmitter, bits)
        return Frames(bits, tones, *self.propagate(tones, n0, draws))

    def propagate(self, tones: Tensor, n0: float | Tensor, draws: Draws) -> tuple[Tensor, Any]:
        """Tones [frames, terminals, symbols] to y and the gains."""
        first = tones.select(1, 0)
        second = tones.select(1, 1) if self.terminals == 2 else None
        if not self.own_channel:
            with values_trusted(self.stock_signal):
                return self.channel(first, second, n0, draws)
        generator = torch.Generator(self.device).manual_seed(draws.torch_seed("channel"))
        output = self.channel(*map_frames(torch.clone, (first, second)), n0, generator)
        y, gains = unpacked("channel", self.channel, output, "y", "gains or None")
        self._check_received("y", y, (*first.shape, self.transmitter.order))
        if self.stock_likelihood and not y.is_complex():
            raise ValueError(
                f"y of the channel {name_of(self.channel)} must be complex, got {y.dtype}"
            )
        if gains is None and self.csi not in (None, *WITHOUT_GAINS):
            raise ValueError(
                f"csi {self.csi} needs gains, but the channel {name_of(self.channel)} returned None"
            )
        if gains is not None and self.csi not in WITHOUT_GAINS:
            self._check_received("gains", gains, (*first.shape, self.terminals))
        return y, gains

    def _check_received(self, name: str, x: Any, stock_shape: tuple[int, ...]) -> None:
        what = f"{name} of the channel {name_of(self.channel)}"
        check_output(what, x, None, self.device)
        check_finite(what, x)
        if self.stock_likelihood:
            check_output(f"without a likelihood of your own, {what}", x, stock_shape, None)

    def observation(self, sent: Frames, n0: float | Tensor) -> tuple[Tensor, float | Tensor, Any]:
        """The receiver's arguments. A learned part must not get more than `csi` allows."""
        gains = None if self.csi in WITHOUT_GAINS else sent.gains
        amplitudes = self.csi in ("amplitude", "amplitude-approx")
        if amplitudes and gains is not None and not self._ignores_phases():
            gains = gains.abs()
        n0 = n0 if sent.n0 is None else sent.n0
        return to_precision(sent.y, self.precision), n0, to_precision(gains, self.precision)

    @property
    def _is_analytic(self) -> bool:
        """Whether no user's code and no learned weights come before the loop."""
        return self.stock_signal and self.stock_likelihood and self._ignores_phases()

    def _ignores_phases(self) -> bool:
        analytic = self.loop is not None and isinstance(self.receiver.likelihood, ToneLikelihood)
        return analytic and runs_as(self.receiver.loop.somap, SOMAP)

    def table(self, sent: Frames, n0: float | Tensor) -> Tensor:
        table = self.receiver.table(*self.observation(sent, n0))
        self._check_frames(table.shape[: -1 - self.terminals], sent)
        return table

    def evidence(self, sent: Frames, n0: float | Tensor) -> Evidence:
        with values_trusted(self._is_analytic):
            evidence, frames = self.receiver.evidence(*self.observation(sent, n0))
        self._check_frames(frames, sent)
        return in_precision(evidence, self.loop_precision)

    def _check_frames(self, frames: torch.Size, sent: Frames) -> None:
        if frames != (len(sent.bits),):
            raise ValueError(
                f"the table of the likelihood {name_of(self.receiver.likelihood)} must have one "
                f"axis of {len(sent.bits)} frames before the symbols, got {list(frames)}"
            )

    def llrs(self, sent: Frames, n0: float | Tensor, may_stop: bool = True) -> Tensor:
        """The receiver's output [frames, k]."""
        if self.loop is not None:
            return self.loop(self.evidence(sent, n0), may_stop=may_stop).llr
        output = self.receiver(*self.observation(sent, n0))
        return checked_llrs(self.receiver, output, xor_of(sent.bits))

    def over(
        self, measure: Callable[[Frames, float], Any], n0: float, drawn_at: float, frames: range
    ) -> tuple[Any, Tensor]:
        """`measure` on those frames of the Eb/N0 `drawn_at`, and their messages.

        It is called a chunk at a time, and its tensors are joined along their first axis.
        """
        drawn, size = frames, self.batching.chunk
        if self.batching.in_blocks:
            drawn = range(frames.start // size * size, -(-frames.stop // size) * size)

        def chunk(piece: range) -> tuple[range, Any]:
            sent = self.send(n0, self.draws(drawn_at, piece))
            return piece, (measure(sent, n0), sent.bits)

        whole = joined(map(chunk, pieces(drawn, size)), drawn, may_alias=self._is_analytic)
        return map_frames(lambda x: x.narrow(0, frames.start - drawn.start, len(frames)), whole)

    def in_batches(self, work: Callable[[range], Any], frames: range) -> Any:
        """The joined results of `work` on batches that fit in memory."""
        return joined(self.batching.run(work, frames), frames, may_alias=True)

    def measured(
        self, measure: Callable[[Frames, float], Any], n0: float, drawn_at: float, frames: range
    ) -> Any:
        """As `over`, for any number of frames, and without their messages."""
        return self.in_batches(lambda batch: self.over(measure, n0, drawn_at, batch)[0], frames)

    def decode(self, ebn0_db: float, frames: range) -> tuple[Tensor, Tensor]:
        """The receiver's LLRs, and the messages [frames, terminals, k]."""
        n0 = self.noise_density(ebn0_db)
        if self.loop is None:
            return self.over(self.llrs, n0, ebn0_db, frames)
        evidence, bits = self.over(self.evidence, n0, ebn0_db, frames)
        return self.loop(evidence).llr, bits

    def bit_errors(self, ebn0_db: float, frames: range) -> Tensor:
        """Wrong bits [frames, iterations]."""
        return self.in_batches(functools.partial(self._bit_errors, ebn0_db), frames)

    def _bit_errors(self, ebn0_db: float, frames: range) -> Tensor:
        if self.loop is None:
            llr, bits = self.decode(ebn0_db, frames)
            return ((llr > 0) != xor_of(bits)).sum(-1, keepdim=True)
        evidence, bits = self.over(self.evidence, self.noise_density(ebn0_db), ebn0_db, frames)
        return self.loop.bit_errors(evidence, xor_of(bits))
