"""Checks that a link's parts are sound and fit each other, and tries a user's on a few frames."""

from typing import Any, cast

import torch
from torch import Tensor, nn

from twrc_torch._allowed import brief, warn
from twrc_torch._checks import attribute_of, check_energy, is_code, modules_in, name_of
from twrc_torch._torch_internals import revision_of
from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.channel.continuous import energy_of, number_of
from twrc_torch.channel.fading import check_cycles
from twrc_torch.channel.model import Modelled, warn_of_symbol_numbers
from twrc_torch.channel.two_source import TwoSourceChannel
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.kernels.randomness import Draws
from twrc_torch.link.chain import Link, sample_vectors
from twrc_torch.link.torch_state import forked_rng, global_generators, seed_globally
from twrc_torch.receive.blind import check_blind_size
from twrc_torch.receive.likelihoods import OracleLikelihood
from twrc_torch.receive.loop import IterativeLoop
from twrc_torch.receive.tones import AnalyticLikelihood
from twrc_torch.transmit.transmitter import Transmitter, check_loaded_positions, transmitters_in

_FRAMES = range(3)  # no order and no number of terminals, so a mixed-up axis shows


def check_state(link: Link) -> None:
    """Checks the parts' values, which may have changed since they were made.

    A sweep trusts what stock parts compute, and so would not notice.
    """
    for role, part in link.parts.items():
        tensors = [*part.parameters(), *part.buffers()] if isinstance(part, nn.Module) else []
        if any(x.is_meta for x in tensors):
            raise ValueError(f"the {role} {name_of(part)} is on the meta device, and has no values")
    for module in link.modules():
        if isinstance(module, TwoSourceChannel | AnalyticLikelihood) and hasattr(module, "energy"):
            check_energy(energy_of(module))
        if isinstance(module, Transmitter | IterativeLoop):
            check_loaded_positions(module, None)


def check_fit(link: Link) -> None:
    """Refuses stock parts that were made for different signals, which would give nonsense."""
    transmitter, channel, traits = link.transmitter, link.channel, link.traits
    if traits.stock.channel and isinstance(channel, TwoSourceChannel):
        if channel.order != transmitter.order and link.sends_tones:
            raise ValueError(
                f"the channel is for order {channel.order}, but the transmitter has order "
                f"{transmitter.order}"
            )
        check_cycles(number_of(channel.fading.doppler or 0), transmitter.symbols)
    for part, is_ours in ((channel, traits.stock.channel), (link.receiver, traits.stock.receiver)):
        if is_ours and cast(Modelled, part).unaligned != link.unaligned:
            raise ValueError(
                f"unaligned is {brief(link.unaligned)}, but this {name_of(part)} is for the other "
                "kind of y; samples need an unaligned channel and an UnalignedReceiver"
            )
    link.signal_model.check_channel(channel)
    warn_of_energy(link)
    if link.loop is None:
        link.signal_model.check_signs(link.receiver, refuses=False)  # the user's code may mend that
        return
    receiver = link.stock_receiver
    if traits.trusted.likelihood and getattr(receiver.likelihood, "takes_priors", False):
        check_blind_size(receiver.frame_shape)
    link.signal_model.check_signs(receiver.likelihood, refuses=traits.trusted.likelihood)
    exact = AnalyticLikelihood | OracleLikelihood  # a network may have learned any points
    has_points = any(isinstance(x, exact) for x in modules_in(receiver.likelihood))
    is_signal_known = traits.stock.channel and traits.stock.transmitter
    if has_points and traits.trusted.likelihood and is_signal_known:
        link.signal_model.check_points(receiver.likelihood)
    if link.sends_tones and not (traits.stock.channel or link.replay):
        warn_of_symbol_numbers(receiver.likelihood, channel)
    sizes = transmitter.k, transmitter.symbols, transmitter.order
    expected = link.loop.k, *receiver.frame_shape
    advice = "pass the transmitter that it was made with"
    if sizes != expected:
        raise ValueError(
            f"the receiver is for (k, symbols, order) = {expected}, but the transmitter has "
            f"{sizes}; {advice}"
        )
    if not traits.stock.transmitter:
        return
    for sender, decoder in zip(transmitters_in(transmitter), link.loop.decoders, strict=False):
        is_ours = traits.trusted.transmitter and traits.trusted.decoder
        if is_ours and is_another_code(sender.encoder, decoder, link.device):
            raise ValueError(f"the receiver is for another code; {advice}")
    own, sent = link.loop.positions.cpu(), cast(Transmitter, transmitter).positions.cpu()
    if not own.equal(sent.expand(2, -1) if link.unaligned and link.terminals == 2 else sent):
        raise ValueError(f"the receiver is for another interleaver or puncturing; {advice}")


def warn_of_energy(link: Link) -> None:
    """Warns of a mean energy other than 1. A transmitter's is measured on a few frames."""
    energies = []
    if link.traits.stock.channel and isinstance(link.channel, TwoSourceChannel):
        energies.append(("channel", energy_of(link.channel)[: link.terminals].mean(), 1e-4))
    if (vectors := sample_vectors(link.transmitter, link.device)) is not None:
        each = power_of(vectors).sum(-1)
        doubt = 0.01 + 4 * float(each.std()) / each.numel() ** 0.5
        energies.append(("transmitter", each.mean(), doubt))
    for role, energy, tolerance in energies:
        if abs((mean := number_of(energy)) - 1) > tolerance:
            warn(f"Eb/N0 is stated for a mean energy of 1, but the {role}'s is {mean:.4g}")


def is_another_code(encoder: Any, decoder: Any, device: torch.device) -> bool:
    """A decoder may have other checks of the same code, so a few codewords are put to it."""
    if not (isinstance(encoder, LDPCCode) and isinstance(decoder, LDPCCode)):
        return isinstance(encoder, LDPCCode) or isinstance(decoder, LDPCCode)
    bits = Draws("fit", range(8), device).bits("messages", encoder.k)
    return not encoder(bits).equal(decoder(bits))


@torch.no_grad()
def screen(link: Link, ebn0_db: float) -> None:
    """Tries the parts on a few frames, and notes in the link's traits what that shows.

    A link that draws from torch's global generator, or keeps any state, gets one thread.
    """
    n0 = link.noise_density(ebn0_db)

    def run(interrupted: bool = False) -> Tensor:
        sent = link.send(n0, link.draws(ebn0_db, _FRAMES))
        if interrupted:  # as by another thread
            link.send(n0, link.draws(ebn0_db, _FRAMES).branch("other"))
        return link.llrs(sent, n0).clone()

    with forked_rng(link.device):
        alone = run()  # the first call may fill a cache
        random, attributes = _random_state(link), _attributes(link)
        independent = torch.equal(run(interrupted=True), alone)
        unchanged = _identities(attributes) == _identities(_attributes(link))
        globally = _random_state(link) != random
        is_threadsafe = independent and unchanged and not globally
        link.settle_traits(draws_globally=globally, is_threadsafe=is_threadsafe)
        if globally:
            link.use_fixed_blocks()
        if not link.traits.stock.channel:
            _check_randomness(link, ebn0_db)


def _random_state(link: Link) -> list[bytes]:
    return [g.get_state().numpy().tobytes() for g in global_generators(link.device)]


def _attributes(link: Link) -> list[tuple[object, int]]:
    """Each value that the parts hold, with a number that changes if it is altered in place."""
    values = [x for module in link.modules() for x in vars(module).values()]
    owners = [attribute_of(x, "__self__", x) for x in values if is_code(x)]
    values += [x for owner in owners for x in attribute_of(owner, "__dict__", {}).values()]
    values += [item for x in values if isinstance(x, dict) for item in x.values()]
    return [(x, _revision(x)) for x in values]


def _revision(value: object) -> int:
    if isinstance(value, Tensor):
        return revision_of(value)
    return len(value) if isinstance(value, list | dict | set) else 0


def _identities(attributes: list[tuple[object, int]]) -> list[tuple[int, int]]:
    return [(id(value), revision) for value, revision in attributes]


def _check_randomness(link: Link, ebn0_db: float) -> None:
    """Checks that the output of a user's channel depends on the seed, and on nothing else."""
    n0, name = link.noise_density(ebn0_db), name_of(link.channel)
    tones = link.send(n0, link.draws(ebn0_db, _FRAMES)).tones

    def received(seed: str) -> Tensor:
        draws = Draws(seed, _FRAMES, link.device)
        seed_globally(draws.torch_seed("global"), link.device)
        return link.propagate(tones, n0, draws)[0].to(torch.complex128, copy=True)

    first, other, again = received("first"), received("other"), received("first")
    if not torch.allclose(first, again, rtol=0, atol=1e-4 * float(first.abs().max())):
        raise ValueError(
            f"the channel {name} gave two outputs for one seed, so its counts could not be "
            "repeated; draw only from torch, or seed other generators with generator.initial_seed()"
        )
    if torch.equal(first, other):
        warn(
            f"the channel {name} gave one output for two seeds; if it draws random numbers, every "
            "block of frames gets the same ones, and the intervals are too narrow"
        )
