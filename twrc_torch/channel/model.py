"""The signal model, which the channel, the likelihoods, the estimators and the files all share::

    y = h1 · a1[q1] + h2 · a2[q2] + noise

A terminal's *response* a is its points, times its signs, through its carrier offset and its delay.
The gains h have the terminals' energies, and follow a fading law.

With a *signature*, the second terminal negates symbols 1, 3, 5, ... of every frame. Its gain then
seems to turn by half a cycle in each symbol, which tells a relay whose gain is whose. The gains
that a channel reports, and that a likelihood takes, are the fading's and lack the signs.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from twrc_torch._allowed import check_flag, check_rules, check_terminals, warn
from twrc_torch._checks import modules_in, name_of
from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.channel.continuous import Continuous, Pair, check_range, number_of
from twrc_torch.channel.fading import Fading
from twrc_torch.channel.impairments import Impairments, leakage
from twrc_torch.transmit.constellations import (
    Constellation,
    constellation_in,
    have_same_points,
    name_by_points,
    other_than_fsk,
)

# A smooth drift adds up over the symbols, and a random walk that is to follow it must be quicker.
_DRIFT = 3.0
_MOST_DOPPLER = 0.1  # at which three symbols' gains still give those between them to 1%


class Memory(NamedTuple):
    """How much of a gain carries over to the next symbol."""

    correlation: tuple[Any, Any]  # of each gain with its value a symbol before; numbers or tensors
    block_length: int | None = None  # after which nothing carries over

    def as_numbers(self) -> "Memory":
        """The same memory, with no tensors and so no gradient."""
        first, second = (x.item() if isinstance(x, Tensor) else x for x in self.correlation)
        return Memory((first, second), self.block_length)

    def per_symbol(self, like: Tensor) -> Tensor:
        """The correlations [frames, symbols, 2] for y [frames, symbols, M]; 0 at block starts."""
        frames, symbols, _ = like.shape
        goes_on = torch.arange(symbols, device=like.device) % (self.block_length or symbols) != 0
        correlation = torch.stack([like.new_zeros(()) + x for x in self.correlation]).to(like)
        return (goes_on.unsqueeze(-1) * correlation).expand(frames, -1, -1)


class SignalModel(NamedTuple):
    """What the terminals send, and what the channel does to it. A constellation of None is FSK."""

    terminals: int = 2
    constellation: Constellation | None = None
    signature: bool = False
    energy: Pair = (1.0, 1.0)
    fading: Fading = Fading()
    impairments: Impairments = Impairments()
    unaligned: bool = False  # whether y holds samples, and not the outputs of matched filters
    crc: int = 0  # the last so many of each message's bits check the others

    @property
    def is_fsk(self) -> bool:
        return self.constellation is None

    @property
    def sending(self) -> dict[str, Any]:
        """The fields that describe the terminals. Options and arguments have the same names."""
        return {name: getattr(self, name) for name in self._fields[:3]}

    def dimensions(self, order: int) -> int:
        """The complex dimensions that one of `order` symbols takes up."""
        return order if self.constellation is None else self.constellation.dimensions

    def responses(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """What each terminal's symbols put into the filters [M, D], in the precision of y.

        They lack the signs and any delay. A terminal that is silent has one response, of zero.
        """
        responses = None if self.constellation is None else self.constellation.points.to(y)
        if responses is None or self.impairments.has_offsets:
            offsets = [y.real.new_zeros(()) + x for x in self.impairments.frequency_offset]
            leaked = leakage(torch.stack(offsets), y.shape[-1])
            responses = leaked if responses is None else responses @ leaked
        first, second = responses.unbind()
        return first, second if self.terminals == 2 else torch.zeros_like(second[:1])

    def with_signs(self, gains: Tensor, first: int = 0) -> Tensor:
        """Gains [..., symbols, 2] with any signs put in, or taken out again."""
        if not self.signature:
            return gains
        second = signs_for(gains, first)
        return gains * torch.cat([torch.ones_like(second), second], dim=-1)

    def sent(self, symbols: Tensor, order: int, channel: object) -> list[Tensor]:
        """What a channel gets of each terminal's symbols or vectors [frames, terminals, ...].

        Tones stay numbers, unless the signs must go in here because the channel lacks them.
        """
        signals = list(symbols.unbind(1))
        if self.constellation is not None:
            signals = list(self.constellation(*signals))[: self.terminals]
        if self.signature and self.terminals == 2 and not has_signs(channel):
            if not signals[0].is_complex():
                tones = (nn.functional.one_hot(x.long(), order) for x in signals)
                signals = [x.to(torch.complex64) for x in tones]
            signals[1] = signals[1] * signs_for(signals[1])
        return signals

    def alone(self, terminal: int) -> "SignalModel":
        """The link between the relay and that terminal, while the other is silent."""
        own = self.constellation and Constellation(self.constellation.points[terminal].detach())
        offsets = (self.impairments.frequency_offset[terminal], 0.0)
        own_error = (self.impairments.deviation_error[terminal], 0.0)
        changes: dict[str, Any] = {"frequency_offset": offsets, "deviation_error": own_error}
        on_time = dataclasses.replace(self.impairments, **changes, timing_offset=0, timing_spread=0)
        energy = (number_of(self.energy[terminal]), 0.0)
        return SignalModel(1, own, False, energy, self.fading, on_time, self.unaligned)

    def memory(self, order: int, with_carriers: bool = True) -> Memory:
        """The gains' memory, without any signs. It is differentiable in the channel's settings.

        Without the carriers, it is for a receiver that measures their turns in each frame.
        """
        fading, given = self.fading, self.impairments
        if not fading.keeps_phase or fading.kind == "awgn":
            return Memory((0, 0))
        kept = (-_double(given.phase_noise).square() / 2).exp()
        # A late terminal's phase depends on its tone, and so jumps from symbol to symbol.
        tones = torch.arange(order, device="cpu")
        late = torch.exp(2j * math.pi * _double(given.timing_offset) * tones.double()).mean()
        first, second = kept, kept * power_of(late)
        offsets = [*given.frequency_offset, given.offset_spread] if with_carriers else [0.0] * 3
        turns = [torch.exp(2j * math.pi * _double(offset)) for offset in offsets[:2]]
        steady = (2 * _double(offsets[2])).sinc()
        if fading.doppler is not None:
            steady = steady * _j0(2 * math.pi * _double(fading.doppler))
        steady = _allowing_for_drift(steady)
        blocks = fading.block_length if fading.kind == "block" else None
        return Memory((steady * first * turns[0], steady * second * turns[1]), blocks)

    def leaked_share(self) -> Tensor:
        """About the most of a terminal's energy that its offsets put into another tone's filter."""
        given = self.impairments
        carrier = torch.maximum(*(_double(x).abs() for x in given.frequency_offset))
        offset = (carrier + _double(given.offset_spread)).clamp_max(0.5)
        return offset.square() + _double(given.timing_offset).square()

    def check_timing(self, order: int) -> None:
        """Refuses what only samples can show on matched filters, and what samples cannot serve."""
        if not self.unaligned:
            self.impairments.check_aligned()
            return
        points = {"constellation": name_by_points(self.constellation)}
        check_rules(self.sending | points | {"unaligned": True, "order": order})
        doppler = 0 if self.fading.doppler is None else self.fading.doppler
        check_range("with unaligned, doppler", doppler, 0, _MOST_DOPPLER)

    def check_order(self, order: int) -> None:
        """Refuses a transmitter's order that is not the number of points."""
        if self.constellation is not None and self.constellation.order != order:
            raise ValueError(
                f"the constellation has {self.constellation.order} points, but the transmitter has "
                f"order {order}"
            )

    def check_channel(self, channel: object) -> None:
        """Refuses a channel that puts in signs which the model lacks."""
        if has_signs(channel) and not self.signature:
            raise ValueError(f"the channel {name_of(channel)} has a signature, got signature off")

    def check_signs(self, likelihood: object, refuses: bool) -> None:
        """Warns of a likelihood that assumes other signs, or raises an error if it `refuses`."""
        if signs_assumed_by(likelihood) in (None, self.signature):
            return
        made, got = ("no", "one") if self.signature else ("a", "none")
        remedy = "use one made for it, such as csi blind" if self.signature else "give signature"
        message = (
            f"the likelihood {name_of(likelihood)} is for a signal with {made} signature, but the "
            f"link has {got}; {remedy}"
        )
        if refuses:
            raise ValueError(message)
        warn(message)

    def check_points(self, likelihood: object) -> None:
        """Refuses an exact likelihood of other points."""
        assumed, sent = constellation_in(likelihood), other_than_fsk(self.constellation)
        if assumed is not sent and not have_same_points(assumed, sent):
            raise ValueError(
                f"the likelihood {name_of(likelihood)} is for constellation "
                f"{name_by_points(assumed)}, got {name_by_points(sent)}"
            )


class Modelled(nn.Module):
    """A part that makes or assumes a signal model.

    It keeps the model's fields as its own attributes, so that torch finds their tensors.

    Attributes:
        minds_signs: whether it uses the phases of the gains, and so must be told of any signs.
    """

    terminals, signature, minds_signs, unaligned, crc = 2, False, False, False, 0

    @property
    def signal_model(self) -> SignalModel:
        """The fields that this part holds, and the defaults for the others."""
        points = getattr(self, "constellation", None)
        return SignalModel(
            self.terminals, points, self.signature, unaligned=self.unaligned, crc=self.crc
        )

    def take_signature(self, signature: bool, terminals: int = 2) -> None:
        """Checks and keeps the signature and the number of terminals."""
        self.terminals = check_terminals(terminals)
        self.signature = check_flag("signature", signature)
        check_rules({"signature": signature, "terminals": terminals})

    def assume(self, model: SignalModel) -> None:
        """Takes the number of terminals and their signs from the model, and what y holds."""
        self.take_signature(model.signature, model.terminals)
        self.unaligned = check_flag("unaligned", model.unaligned)

    def with_signs(self, gains: Tensor) -> Tensor:
        """As `SignalModel.with_signs`, for this part's signature."""
        return SignalModel(signature=self.signature).with_signs(gains)


def signs_for(x: Tensor, first: int = 0) -> Tensor:
    """The signature's signs [symbols, 1] for x [..., symbols, size], which starts at `first`."""
    if x.dim() < 2:
        raise ValueError("a signature needs an axis of symbols, got one symbol alone")
    numbers = torch.arange(first, first + x.shape[-2], device=x.device)
    return (1 - 2 * (numbers % 2)).to(x.real.dtype).unsqueeze(-1)


def has_signs(part: object) -> bool:
    """Whether the part, or a module within it, has an attribute `signature` that is True."""
    return any(getattr(x, "signature", None) is True for x in [part, *modules_in(part)])


def signs_assumed_by(part: object) -> bool | None:
    """Whether a likelihood is for a signal with a signature; None if it suits both."""
    stock = (x for x in modules_in(part) if isinstance(x, Modelled))
    return next((x.signature for x in stock if x.minds_signs), None)


def warn_of_symbol_numbers(likelihood: object, channel: object) -> None:
    """Warns if a user's channel gets symbol numbers, though the likelihood expects vectors."""
    if constellation_in(likelihood) and not constellation_in(channel):
        warn(
            f"the channel {name_of(channel)} gets symbol numbers, though the likelihood is for a "
            "constellation; to hand it the vectors, pass that as constellation"
        )


def _double(value: Continuous) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def _j0(x: Tensor) -> Tensor:
    """Bessel's J0 for |x| ≤ π, by a quadrature that is exact to rounding.

    Torch's own has no gradient.
    """
    angles = math.pi / 16 * (torch.arange(16, dtype=x.dtype, device=x.device) + 0.5)
    return (x * angles.cos()).cos().mean()


def _allowing_for_drift(correlation: Tensor) -> Tensor:
    """Lowers a correlation near 1, so that its loss is `_DRIFT` times as large."""
    return correlation ** (1 + (_DRIFT - 1) * correlation**8) if correlation > 0 else correlation
