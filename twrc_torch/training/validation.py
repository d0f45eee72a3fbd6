"""Measures a receiver and its baselines on the same frames, which training does not use."""

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from twrc_torch.experiments.display import Display
from twrc_torch.experiments.information import bit_llrs, information_terms
from twrc_torch.experiments.statistics import Z_95, Counts, Estimate
from twrc_torch.link import user_code
from twrc_torch.link.building import build_receiver, fsk_as_vectors
from twrc_torch.link.chain import Frames, Link, xor_of
from twrc_torch.link.description import Description
from twrc_torch.link.options import Scenario
from twrc_torch.link.torch_state import modes_restored
from twrc_torch.receive.receivers import Receiver
from twrc_torch.receive.soft_mapper import classes_of
from twrc_torch.receive.traits import Traits
from twrc_torch.training.learner import Learner, trainable
from twrc_torch.transmit.transmitter import tones_to_bits

_ANALYTIC = dict.fromkeys(("demapper", "module", "weights"))
TARGET_FER = 0.1
_PER_DECIBEL = 8
_LOWEST_DB, _HIGHEST_DB = -10, 40


class Demapping(NamedTuple):
    rate: float  # per coded bit; of the XOR, or of both terminals if the decoder is after both
    llrs: Tensor  # from the table, before any feedback
    bits: Tensor


class Measurement(NamedTuple):
    iterations: int
    errors: Tensor  # [frames, iterations]; with a CRC only for the last, as in a sweep
    demapping: Demapping | None  # None for a receiver that runs only as a whole, or with no symbols

    def counts(self, k: int) -> Counts:
        last = self.errors[:, -1]
        return Counts(k, len(last), *(int(x.sum()) for x in (last > 0, last, last**2)))


class Validation(NamedTuple):
    points: dict[float, Measurement]  # by Eb/N0
    needed_db: float  # for TARGET_FER; infinite if that lies outside the search


@contextlib.contextmanager
def _validating(link: Link, seed: str | None = None) -> Iterator[Link]:
    """A copy of the link in evaluation mode and without gradients.

    It has the validation frames of its own seed, or else of the given one.
    """
    link = copy.copy(link)
    link.seed = f"{seed or link.seed} validation"
    with modes_restored(link), torch.no_grad():
        yield link.eval()


def measure(link: Link, ebn0_db: float, frames: int) -> Measurement:
    """The bit errors at one Eb/N0 and, if the receiver has a table, how good its demapping is."""

    def demapped(sent: Frames, n0: float) -> tuple[Tensor, ...]:
        table, order = link.table(sent, n0), link.transmitter.order
        is_joint = not link.sends_tones and link.stock_receiver.loop.kind != "xor"
        terms = information_terms(table, sent.tones, link.backend)[..., -1 if is_joint else 1]
        llrs = bit_llrs(classes_of(table, link.terminals, "xor", link.backend), link.backend)
        return terms.mean(-1).cpu(), llrs.cpu(), tones_to_bits(xor_of(sent.tones), order).cpu()

    with _validating(link) as link:
        if link.crc:
            errors = link.checked_errors(ebn0_db, range(frames))[:, -1:].cpu()
        else:
            errors = link.bit_errors(ebn0_db, range(frames)).cpu()
        if link.loop is None or link.vector_size:
            return Measurement(link.iterations, errors, None)
        n0 = link.noise_density(ebn0_db)
        rate, llrs, bits = link.measured(demapped, n0, ebn0_db, range(frames))
    demapping = Demapping(rate.mean().item(), llrs.flatten(), bits.flatten())
    return Measurement(link.iterations, errors, demapping)


def needed_ebn0(link: Link, frames: int, guess_db: float) -> float:
    """The Eb/N0 in dB at which the FER is TARGET_FER, searched for outward from the guess."""
    with _validating(link) as link:
        return _search(link, frames, guess_db)(TARGET_FER)


def final_ebn0(link: Link, frames: int, guess_db: float) -> Estimate:
    """The same with its interval, on frames that all seeds share.

    A frame fails below an Eb/N0 of its own. So the answer is a quantile of those, and its interval
    runs between the quantiles that are a binomial margin away.
    """
    margin = Z_95 * math.sqrt(TARGET_FER * (1 - TARGET_FER) / frames)
    with _validating(link, "final") as link:
        crossing = _search(link, frames, guess_db)
        return Estimate(*(crossing(TARGET_FER + x) for x in (0, margin, -margin)))


def _search(link: Link, frames: int, guess_db: float) -> Callable[[float], float]:
    """A function from an FER to its Eb/N0. Every Eb/N0 gets the same fading and unscaled noise."""
    lowest, highest = _LOWEST_DB * _PER_DECIBEL, _HIGHEST_DB * _PER_DECIBEL

    def failures(sent: Frames, n0: float) -> Tensor:
        return ((link.llrs(sent, n0) > 0) != xor_of(sent.bits))[:, : link.k].any(-1)

    @functools.cache
    def fer(at: int) -> float:
        n0 = link.noise_density(at / _PER_DECIBEL)
        try:
            return float(link.measured(failures, n0, 0, range(frames)).float().mean())
        except ValueError:  # a part need only work where it was asked to
            return 1 + TARGET_FER

    def crossing(target: float) -> float:
        low = high = round(min(max(guess_db * _PER_DECIBEL, lowest), highest))
        reach = 1
        while fer(high) > target and high < highest:
            low, high, reach = high, min(high + reach, highest), 3 * reach
        while fer(low) <= target and low > lowest:
            low, high, reach = max(low - reach, lowest), low, 3 * reach
        if fer(high) > target or fer(low) <= target:
            return math.inf if fer(high) > target else -math.inf
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if fer(middle) > target else (low, middle)
        return (low + (fer(low) - target) / (fer(low) - fer(high))) / _PER_DECIBEL

    return crossing


def baselines(
    user_link: Description, learner: Learner, stack: contextlib.ExitStack, display: Display
) -> dict[str, Link]:
    """The analytic receiver, the oracle if that knows more, and FSK if the signal is another."""
    learned, links = learner.link, {}

    def add(name: str, link: contextlib.AbstractContextManager[Link]) -> None:
        try:
            links[name] = stack.enter_context(link)
        except ValueError as reason:
            if name != "oracle":
                display.say(f"no {name} baseline: {reason}")

    is_same = learner.place is None and learned.loop and learned.traits.stock.likelihood
    if not is_same and learned.vector_size is None:
        add("analytic", _link_with(None, user_link, learned))
    given = getattr(learned.channel, "impairments", None) if learned.traits.plain_signal else None
    if links and given and (given.has_offsets or given.burst_probability):
        add("oracle", _link_with("oracle", user_link, learned))
    if not learned.sends_tones and learned.replay is None:
        add("FSK", _with_fsk(user_link, learned))
    return links


def own_baselines(
    parts: Mapping[str, Any], user_link: Description, learned: Link, stack: contextlib.ExitStack
) -> dict[str, Link]:
    """The user's baselines, each of which is a likelihood or a whole receiver."""
    links, offered = {}, {"order": learned.transmitter.order, "csi": user_link.scenario.csi}
    for name, part in parts.items():
        if isinstance(part, str):
            part = user_code.part_named(part, **offered, terminals=learned.terminals)
        reasons = []
        for role in _roles_of(part):
            try:
                links[name] = stack.enter_context(_link_with(part, user_link, learned, role))
                break
            except ValueError as reason:
                reasons.append(f"as a {role}, {reason}")
        else:
            raise ValueError(f"the baseline {name} does not fit this link: {'; '.join(reasons)}")
    return links


def _roles_of(part: Any) -> list[str]:
    """What a part may be. Both take the same arguments, so only a trial tells a user's apart."""
    if isinstance(part, Receiver):
        return ["receiver"]
    is_ours = isinstance(part, str) or Traits.of(receiver=part).trusted.receiver
    return ["likelihood"] if is_ours else ["likelihood", "receiver"]


@contextlib.contextmanager
def _link_with(
    part: Any, user_link: Description, learned: Link, role: str = "likelihood"
) -> Iterator[Link]:
    """The link with another likelihood or receiver. Raises ValueError if that does not fit it."""
    model, senders = learned.signal_model, (learned.transmitter, learned.channel)
    other = dataclasses.replace(user_link, allowed_csi=learned.csi)
    other = other.replace(**_ANALYTIC, **model.sending)
    if role == "likelihood":
        other = other.replace(demapper=part)
        decoder = None if learned.loop is None else learned.loop.decoder
        is_fixed_code = not (trainable(decoder) or learned.traits.trusted.decoder)
        code_decoder = decoder if is_fixed_code else None
        part = build_receiver(other.scenario, model, *senders, learned.backend, code_decoder)
    with other.replace(transmitter=senders[0], channel=senders[1], receiver=part).link() as link:
        yield link


@contextlib.contextmanager
def _with_fsk(user_link: Description, learned: Link) -> Iterator[Link]:
    """The same bits in the same dimensions of the same channel, with the turbo code or none."""
    scenario, dimensions = user_link.scenario, learned.dimensions
    order = max(1 << dimensions.bit_length() - 1, 2)
    n = learned.transmitter.symbols * dimensions // order * (order.bit_length() - 1)
    if n < scenario.k:
        raise ValueError(f"it has room for {n} bits in these dimensions, and k is {scenario.k}")
    is_joint = scenario.csi == "full" and scenario.terminals == 2 and not scenario.uncoded
    changes = {"n": None if scenario.uncoded else n, "decoder": "joint" if is_joint else "xor"}
    changes |= {"iterations": Scenario.iterations, "receiver": None, **_ANALYTIC}
    with user_link.with_code(**changes | fsk_as_vectors(order)).link() as link:
        yield link
