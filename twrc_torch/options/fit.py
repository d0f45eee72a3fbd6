"""Checks that the parts of a link are sound, and were made for each other."""

import warnings
from typing import Any, cast

import torch
from torch import nn

from twrc_torch._checks import check_energy
from twrc_torch._continuous import energy_of, number_of
from twrc_torch._parts import name_of
from twrc_torch._randomness import Draws
from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.channels.clarke import check_cycles
from twrc_torch.channels.two_source import TwoSourceChannel
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.demodulation.analytic import AnalyticLikelihood
from twrc_torch.demodulation.blind import check_blind_size
from twrc_torch.demodulation.oracle import OracleLikelihood
from twrc_torch.demodulation.points import constellation_in, other_than_fsk
from twrc_torch.evaluation.link import Link, sample_vectors
from twrc_torch.modulation.constellation import Constellation
from twrc_torch.modulation.pair import transmitters_in
from twrc_torch.modulation.signature import check_signature, has_signature
from twrc_torch.modulation.transmitter import Transmitter, check_loaded_positions
from twrc_torch.options.constellations import have_same_points, name_by_points
from twrc_torch.options.objects import REPLACES
from twrc_torch.parts.traits import is_trusted
from twrc_torch.receivers.loop import IterativeLoop


def check_state(link: Link) -> None:
    """It may have changed since a part was made, and a sweep trusts what stock parts compute."""
    for role in (*REPLACES, "constellation"):
        part = getattr(link, role)
        tensors = [*part.parameters(), *part.buffers()] if isinstance(part, nn.Module) else []
        if any(x.is_meta for x in tensors):
            raise ValueError(f"the {role} {name_of(part)} is on the meta device, and has no values")
    for module in link.modules():
        if isinstance(module, TwoSourceChannel | AnalyticLikelihood) and hasattr(module, "energy"):
            check_energy(energy_of(module))
        if isinstance(module, Transmitter | IterativeLoop):
            check_loaded_positions(module, None)


def check_fit(link: Link) -> None:
    """Stock parts that were made for different signals would run, and give nonsense."""
    transmitter, channel = link.transmitter, link.channel
    if link.traits.stock.channel and isinstance(channel, TwoSourceChannel):
        if channel.order != transmitter.order and link.sends_tones:
            raise ValueError(
                f"the channel is for order {channel.order}, but the transmitter has order "
                f"{transmitter.order}"
            )
        check_cycles(number_of(channel.fading.doppler or 0), transmitter.symbols)
    if has_signature(channel) and not link.signature:
        raise ValueError(f"the channel {name_of(channel)} has a signature, got signature off")
    warn_of_energy(link)
    if link.loop is None:
        check_signature(link.receiver, link.signature, is_trusted=False)
        return
    receiver = link.opened
    if link.traits.trusted.likelihood and getattr(receiver.likelihood, "takes_priors", False):
        check_blind_size(receiver.frame_shape)
    check_signature(receiver.likelihood, link.signature, link.traits.trusted.likelihood)
    if (
        link.traits.trusted.likelihood
        and link.traits.stock.channel
        and link.traits.stock.transmitter
    ):
        _check_points(receiver.likelihood, link.constellation)
    gets_tones = link.sends_tones and not (link.traits.stock.channel or link.replay)
    if gets_tones and constellation_in(receiver.likelihood) and not constellation_in(channel):
        warnings.warn(
            f"the channel {name_of(channel)} gets symbol numbers, though the likelihood is for a "
            "constellation; to hand it the vectors, pass that as constellation",
            stacklevel=2,
        )
    sizes = transmitter.k, transmitter.symbols, transmitter.order
    expected = link.loop.k, *receiver.frame_shape
    advice = "pass the transmitter that it was made with"
    if sizes != expected:
        raise ValueError(
            f"the receiver is for (k, symbols, order) = {expected}, but the transmitter has "
            f"{sizes}; {advice}"
        )
    positions = link.loop.positions.cpu()
    if not link.traits.stock.transmitter:
        return
    for sender, decoder in zip(transmitters_in(transmitter), link.loop.decoders, strict=False):
        if _is_another_code(sender.encoder, decoder, link.device):
            raise ValueError(f"the receiver is for another code; {advice}")
    if not positions.equal(cast(Transmitter, transmitter).positions.cpu()):
        raise ValueError(f"the receiver is for another interleaver or puncturing; {advice}")


def warn_of_energy(link: Link) -> None:
    """A transmitter's is measured on a few frames, and so known only roughly."""
    energies = []
    if link.traits.stock.channel and isinstance(link.channel, TwoSourceChannel):
        energies.append(("channel", energy_of(link.channel)[: link.terminals].mean(), 1e-4))
    if (vectors := sample_vectors(link.transmitter, link.device)) is not None:
        each = power_of(vectors).sum(-1)
        doubt = 0.01 + 4 * float(each.std()) / each.numel() ** 0.5
        energies.append(("transmitter", each.mean(), doubt))
    for role, energy, tolerance in energies:
        if abs((mean := number_of(energy)) - 1) > tolerance:
            warnings.warn(
                f"Eb/N0 is stated for a mean energy of 1, but the {role}'s is {mean:.4g}",
                stacklevel=2,
            )


def _check_points(likelihood: Any, sent: Constellation | None) -> None:
    """A network by itself holds no points, and may have learned any."""
    if any(isinstance(x, AnalyticLikelihood | OracleLikelihood) for x in likelihood.modules()):
        assumed = constellation_in(likelihood)
        sent = other_than_fsk(sent)
        if assumed is not sent and not have_same_points(assumed, sent):
            raise ValueError(
                f"the likelihood {name_of(likelihood)} is for constellation "
                f"{name_by_points(assumed)}, got {name_by_points(sent)}"
            )


def _is_another_code(encoder: Any, decoder: Any, device: torch.device) -> bool:
    """A decoder may have other checks of the same code, so a few codewords are put to it."""
    if not (is_trusted(encoder) and is_trusted(decoder)):
        return False
    if not (isinstance(encoder, LDPCCode) and isinstance(decoder, LDPCCode)):
        return isinstance(encoder, LDPCCode) or isinstance(decoder, LDPCCode)
    bits = Draws("fit", range(8), device).bits("messages", encoder.k)
    return not encoder(bits).equal(decoder(bits))
