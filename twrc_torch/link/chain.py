"""A transmitter, a channel and a receiver, run on numbered frames."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from twrc_torch._allowed import WITHOUT_GAINS
from twrc_torch._checks import name_of, runs_as, values_trusted
from twrc_torch.channel.continuous import energy_of
from twrc_torch.channel.model import Modelled, SignalModel, has_signs
from twrc_torch.channel.two_source import TwoSourceChannel
from twrc_torch.coding.crc import passes_crc, with_crc
from twrc_torch.kernels import backends
from twrc_torch.kernels.randomness import Draws
from twrc_torch.link.batching import Batching, batch_sizes, block_size, concatenated, pieces
from twrc_torch.link.torch_state import forked_rng, modes_restored, seed_globally
from twrc_torch.protocols import Arrivals, ChannelLike, Observation, ReceiverLike, TransmitterLike
from twrc_torch.receive import boundary
from twrc_torch.receive.likelihoods import dimensions_for
from twrc_torch.receive.loop import IterativeLoop
from twrc_torch.receive.receivers import Receiver
from twrc_torch.receive.stopping import Evidence, in_precision, map_frames, to_precision
from twrc_torch.receive.traits import Traits, ignores_phases, is_stock_receiver
from twrc_torch.transmit.constellations import constellation_in
from twrc_torch.transmit.transmitter import Transmitter, transmitters_in

_SCREENED = ("draws_globally", "is_threadsafe")  # the traits that only trying the parts shows


class Frames(NamedTuple):
    """What the terminals sent, and what the relay received."""

    bits: Tensor  # [frames, terminals, k]
    tones: Tensor  # [frames, terminals, symbols]; complex [..., D] if the transmitter gives vectors
    y: Tensor
    gains: Any  # as the channel gave them: a tensor, None or Arrivals
    n0: Tensor | None = None  # [frames, 1], for stored frames, which each have their own


Replay = Callable[[Any, Draws], Frames]  # gives stored frames for a noise density


def xor_of(sent: Tensor) -> Tensor:
    """The XOR of the terminals' bits or tones [frames, terminals, ...], which the relay wants."""
    return sent.select(1, 0) if sent.shape[1] == 1 else sent.select(1, 0) ^ sent.select(1, 1)


def observation_of(batch: dict[str, Any]) -> Observation:
    """The receiver's arguments in a batch. An N0 for each frame gets an axis for the symbols."""
    y, n0 = batch["y"], batch["n0"]
    if isinstance(n0, Tensor) and n0.dim() == 1:
        n0 = n0.unsqueeze(-1).to(y.real.dtype)
    told = Arrivals._make(map(batch.get, Arrivals._fields))
    return Observation(y, n0, told if "delay" in batch else told.gains)


def noise_density(transmitter: TransmitterLike, ebn0_db: float, crc: int) -> float:
    """N0 at that Eb/N0, by the transmitter's own method if it has one.

    Eb is the energy for each bit of a message, not counting its `crc` check bits.
    """
    first = transmitters_in(transmitter)[0]
    own = getattr(first, "noise_density", functools.partial(Transmitter.noise_density, first))
    return own(ebn0_db) * (transmitter.k / (transmitter.k - crc))


@torch.no_grad()
def sample_vectors(transmitter: Any, device: torch.device) -> Tensor | None:
    """A few frames from a user's transmitter that gives vectors; None if it gives symbols."""
    if Traits.of(transmitter).stock.transmitter:
        return None
    sender = transmitters_in(transmitter)[0]
    module = sender if isinstance(sender, nn.Module) else nn.Module()
    device = next((x.device for x in (*module.parameters(), *module.buffers())), device)
    bits = Draws("sample", range(7), backend="torch").bits("messages", sender.k).to(device)
    with forked_rng(device), modes_restored(module):
        module.eval()
        sent = boundary.call_transmitter(sender, bits.unsqueeze(1))
    return sent if sent.is_complex() else None


def vector_size(transmitter: Any, device: torch.device) -> int | None:
    """D, if the transmitter is a user's and gives vectors."""
    vectors = sample_vectors(transmitter, device)
    return None if vectors is None else vectors.shape[-1]


class Link(Modelled):
    """A frame depends only on the seed, the Eb/N0 and its number.

    Any part may be a user's own. The `model` says what the terminals send. `csi` limits what the
    receiver sees of the gains; with None it gets them as the channel gave them. A `replay` takes
    the place of the transmitter and the channel.
    """

    def __init__(
        self,
        transmitter: TransmitterLike,
        channel: ChannelLike,
        receiver: ReceiverLike,
        model: SignalModel,
        csi: str | None,
        seed: int | str,
        device: torch.device,
        backend: str,
        replay: Replay | None = None,
    ) -> None:
        super().__init__()
        self.transmitter, self.channel, self.receiver = transmitter, channel, receiver
        self.constellation, self.vector_size = model.constellation, vector_size(transmitter, device)
        if self.vector_size and not model.is_fsk:
            raise ValueError(
                f"the transmitter {name_of(transmitter)} gives vectors, so the constellation would "
                "have no effect; leave it out"
            )
        self.assume(model)
        self.csi, self.seed, self.crc = csi, seed, model.crc
        self.device, self.backend, self.replay = device, backend, replay
        self.given_modes = {part: part.training for part in self.modules()}
        self.settle_traits()
        self.batching = Batching(*batch_sizes(self, self.chosen_backend, device))
        if not self.traits.stock.channel:
            self.use_fixed_blocks()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "traits" not in state:  # pickled by the second release, within a dataset
            self.constellation = self.vector_size = None
            self.settle_traits(draws_globally=state["draws_globally"])

    def settle_traits(self, **found: bool) -> None:
        """Works out the traits, and must run again after a part's precision has changed.

        `found` is what trying the parts showed, which later calls keep.
        """
        known: dict[str, Any] = dict(found)
        if hasattr(self, "traits"):
            known = {name: getattr(self.traits, name) for name in _SCREENED} | found
        traits = Traits.of(self.transmitter, self.channel, self.receiver, self.constellation)
        if self.replay is not None:
            known["plain_signal"] = False
        if self.chosen_backend != "torch":
            known["loop_precision"] = torch.float32
        self.traits: Traits = dataclasses.replace(traits, **known)

    def through(self, channel: nn.Module) -> "Link":
        """The same link with another channel."""
        parts = self.transmitter, channel.to(self.device), self.receiver, self.signal_model
        return Link(*parts, self.csi, self.seed, self.device, self.backend)

    def use_fixed_blocks(self) -> None:
        """Fixes the chunks, since a torch.Generator's numbers depend on how many are drawn."""
        block = block_size(self.transmitter.symbols, self.transmitter.order)
        self.batching = Batching(block, max(self.batching.batch, block), in_blocks=True)

    @property
    def chosen_backend(self) -> str:
        """What `backend` comes to on this device: torch, cpu or gpu."""
        return backends.resolve(self.backend, self.device)

    @property
    def sends_tones(self) -> bool:
        """Whether the channel gets tone numbers, and not vectors."""
        return self.constellation is None and self.vector_size is None

    @property
    def dimensions(self) -> int:
        """The complex dimensions that a symbol takes up."""
        if self.constellation is not None:
            return self.constellation.dimensions
        known = constellation_in(self.receiver) or constellation_in(self.channel)
        return self.vector_size or (known.dimensions if known else self.transmitter.order)

    @property
    def stock_receiver(self) -> Receiver:
        """The receiver, for callers that have made sure that it is stock."""
        assert self.traits.stock.receiver
        return cast(Receiver, self.receiver)

    @property
    def loop(self) -> IterativeLoop | None:
        """The receiver's loop; None if it must be called whole, as after a callback hooks it."""
        opens = self.traits.stock.receiver and is_stock_receiver(self.receiver)
        return self.stock_receiver.loop if opens else None

    @property
    def parts(self) -> dict[str, Any]:
        """The parts by their roles."""
        roles = ("transmitter", "channel", "receiver", "constellation")
        return {role: part for role in roles if (part := getattr(self, role)) is not None}

    @property
    def iterations(self) -> int:
        """How many iterations have their errors counted."""
        return self.stock_receiver.loop.iterations if self.traits.stock.receiver else 1

    @property
    def k(self) -> int:
        """The bits of a message, less its CRC. Eb/N0 and the counts of errors cover those."""
        return self.transmitter.k - self.crc

    def noise_density(self, ebn0_db: float) -> float:
        return noise_density(self.transmitter, ebn0_db, self.crc)

    def draws(self, ebn0_db: float, frames: range) -> Draws:
        """The random numbers of those frames at that Eb/N0."""
        return Draws(f"{self.seed} at {ebn0_db:.6f} dB", frames, self.device, self.backend)

    def send(self, n0: float | Tensor, draws: Draws) -> Frames:
        """Draws messages, and sends them. Unless gradients are off, they reach every part."""
        if self.traits.draws_globally:
            seed_globally(draws.torch_seed("global"), self.device)
        if self.replay is not None:
            return self.replay(n0, draws)
        bits, tones = self._transmit(draws)
        return Frames(bits, tones, *self.propagate(tones, n0, draws))

    def _transmit(self, draws: Draws) -> tuple[Tensor, Tensor]:
        bits = draws.bits("messages", self.terminals * self.k)
        bits = with_crc(bits.unflatten(1, (self.terminals, -1)), self.crc)
        is_checked = not self.traits.trusted.transmitter
        return bits, boundary.call_transmitter(self.transmitter, bits, is_checked)

    def propagate(self, tones: Tensor, n0: Any, draws: Draws) -> tuple[Tensor, Tensor | None]:
        """Sends what the transmitter gave through the channel, and returns y and the gains."""
        with values_trusted(self.traits.plain_signal):
            signals = self.signal_model.sent(tones, self.transmitter.order, self.channel)
            if self.traits.stock.channel:  # it draws for each frame by its number
                first, second = [*signals, None][:2]
                return cast(TwoSourceChannel, self.channel)(first, second, n0, draws)
        generator = torch.Generator(self.device).manual_seed(draws.torch_seed("channel"))
        size = None
        if self.loop and self.traits.trusted.likelihood and not self.unaligned:
            size = dimensions_for(self.stock_receiver.likelihood, self.transmitter.order)
        csi = "none" if self.csi in WITHOUT_GAINS else self.csi
        return boundary.call_channel(self.channel, signals, n0, generator, size, csi)

    def observation(self, sent: Frames, n0: float | Tensor) -> Observation:
        """The receiver's arguments. A learned part must not get more than `csi` allows."""
        told = sent.gains if isinstance(sent.gains, Arrivals) else None
        gains = None if self.csi in WITHOUT_GAINS else told.gains if told else sent.gains
        amplitudes = self.csi in ("amplitude", "amplitude-approx")
        if amplitudes and gains is not None and not ignores_phases(self.receiver):
            gains = gains.abs()
        y, precision = sent.y, self.traits.input_precision
        n0 = n0 if sent.n0 is None else sent.n0
        gains = to_precision(gains, precision)
        return Observation(
            to_precision(y, precision), n0, told._replace(gains=gains) if told else gains
        )

    def table(self, sent: Frames, n0: float | Tensor) -> Tensor:
        """The log-likelihoods [frames, symbols, M, M], or [..., M] with one terminal."""
        table = self.stock_receiver.table(*self.observation(sent, n0))
        self._check_frames(table.shape[: -1 - self.terminals], sent)
        return table

    def evidence(self, sent: Frames, n0: float | Tensor) -> Evidence:
        """What the receiver's loop starts from, in the loop's precision."""
        with values_trusted(self.traits.is_all_analytic):
            evidence, frames = self.stock_receiver.evidence(*self.observation(sent, n0))
        self._check_frames(frames, sent)
        return in_precision(evidence, self.traits.loop_precision)

    def _check_frames(self, frames: torch.Size, sent: Frames) -> None:
        if frames != (len(sent.bits),):
            raise ValueError(
                f"the table of the likelihood {name_of(self.stock_receiver.likelihood)} must have "
                f"one axis of {len(sent.bits)} frames before the symbols, got {list(frames)}"
            )

    def llrs(self, sent: Frames, n0: float | Tensor, may_stop: bool = True) -> Tensor:
        """The receiver's output [frames, k]."""
        if self.loop is not None:
            return self.loop(self.evidence(sent, n0), may_stop=may_stop).llr
        return boundary.call_receiver(self.receiver, self.observation(sent, n0), xor_of(sent.bits))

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
            with torch.no_grad():
                sent = self.send(n0, self.draws(drawn_at, piece))
            return piece, (measure(sent, n0), sent.bits)

        results = map(chunk, pieces(drawn, size))
        whole = concatenated(results, drawn, may_alias=self.traits.is_all_analytic)
        return map_frames(lambda x: x.narrow(0, frames.start - drawn.start, len(frames)), whole)

    def in_batches(self, work: Callable[[range], Any], frames: range) -> Any:
        """The joined results of `work` on batches that fit in memory."""
        return concatenated(self.batching.run(work, frames), frames, may_alias=True)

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

    def checked_errors(self, ebn0_db: float, frames: range) -> Tensor:
        """Wrong bits [frames, 2] after the last iteration: those that the CRC misses, and all."""
        llr, bits = self.in_batches(functools.partial(self.decode, ebn0_db), frames)
        wrong = ((llr > 0) != xor_of(bits))[:, : self.k].sum(-1)
        return torch.stack([wrong * passes_crc(llr > 0, self.crc), wrong], dim=1)

    def _bit_errors(self, ebn0_db: float, frames: range) -> Tensor:
        if self.loop is not None:
            return self._errors_by_iteration(ebn0_db, frames)
        llr, bits = self.decode(ebn0_db, frames)
        last = ((llr > 0) != xor_of(bits)).sum(-1, keepdim=True)
        if self.iterations == 1:
            return last
        # It was hooked during the run, whose earlier curves go on.
        return torch.cat([self._errors_by_iteration(ebn0_db, frames)[:, :-1], last], dim=1)

    def _errors_by_iteration(self, ebn0_db: float, frames: range) -> Tensor:
        n0, draws = self.noise_density(ebn0_db), self.draws(ebn0_db, frames)
        if self._needs_no_y(draws):
            bits, tones = self._transmit(draws)
            assumed = energy_of(cast(nn.Module, self.stock_receiver.likelihood))
            evidence = cast(TwoSourceChannel, self.channel).drawn_classes(tones, n0, draws, assumed)
        else:
            evidence, bits = self.over(self.evidence, n0, ebn0_db, frames)
        return self.stock_receiver.loop.bit_errors(evidence, xor_of(bits))

    def _needs_no_y(self, draws: Draws) -> bool:
        """Whether this is the paper's link with no CSI, which one kernel takes to its classes."""
        traits, receiver, channel = self.traits, self.stock_receiver, cast(Any, self.channel)
        is_plain = traits.is_all_analytic and all(traits.trusted) and self.sends_tones
        is_plain &= self.terminals == 2 and receiver.loop.kind == "xor"
        return bool(
            is_plain
            and traits.input_precision == torch.float32
            and (runs_as(channel, TwoSourceChannel) and has_signs(channel) == has_signs(self))
            and getattr(receiver.likelihood, "has_fused_kernel", False)
            and (receiver.has_analytic_likelihood and receiver.loop.has_stock_somap)
            and energy_of(cast(nn.Module, receiver.likelihood)).shape == (2,)
            and (self.transmitter.order == channel.order <= 8 and not channel.unaligned)
            and channel.kernels_for(draws)
        )
