"""Parts that are given as objects: the options that they replace, and what they say of those."""

import contextlib
from collections.abc import Mapping
from typing import Any

from torch import nn

from twrc_torch._allowed import MAX_N, OWN, bits_per_symbol, check_integer
from twrc_torch._checks import check_call, is_trusted, name_of
from twrc_torch.channel.continuous import energy_of, number_of
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.coding.parity_checks import matrix_digest
from twrc_torch.coding.turbo_code import TurboDecoder
from twrc_torch.link import user_code
from twrc_torch.link.fields import for_json, names_in, parse_option, refuse_unknown
from twrc_torch.link.options import Decoding, Detection, Framing, OwnParts, Propagation, Scenario
from twrc_torch.receive.blind import BlindLikelihood
from twrc_torch.receive.likelihoods import LIKELIHOODS, ConstellationLikelihood, OracleLikelihood
from twrc_torch.receive.neural import MemoryLikelihood, NeuralLikelihood
from twrc_torch.receive.traits import Traits
from twrc_torch.transmit.transmitter import as_one, transmitters_in

REPLACES = {
    "transmitter": names_in(Framing),
    "channel": names_in(Propagation),
    "receiver": names_in(Detection, Decoding),
}
_ANALYTIC = LIKELIHOODS | {"blind": BlindLikelihood}
_CALLS = {
    "transmitter": ("bits",),
    "channel": ("first", "second", "n0", "generator"),
    "receiver": ("y", "n0", "gains"),
}


def take_objects(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Returns the parts that are given as objects, by role, and the other options."""
    others = dict(options)
    link = OwnParts(others.pop("link", None)).link
    roles = [x for x in REPLACES if x != "channel" or not isinstance(others.get(x), str)]
    objects = {role: part for role in roles if (part := others.pop(role, None)) is not None}
    for role, part in (_parts_from(link) if link else {}).items():
        if objects.setdefault(role, part) is not part:
            raise ValueError(f"the {role} is given twice: as a keyword, and by {link}")
    if "transmitter" in objects:
        objects["transmitter"] = as_one(objects["transmitter"])
    for role, part in objects.items():
        check_call(role, part, *_CALLS[role])
        shown = for_json(SETTINGS_OF[role](part))
        if _repeats(others, shown):
            others = {name: x for name, x in others.items() if name not in shown}
        refuse_replaced(others, REPLACES[role], role, part)
        others = {name: x for name, x in others.items() if name not in REPLACES[role]}
    return objects, others


def _repeats(options: Mapping[str, Any], shown: Mapping[str, Any]) -> bool:
    """Whether the options state all that an object shows, as those from a run's config do."""

    def agrees(name: str) -> bool:
        if (value := options.get(name)) is None or callable(value):
            return value is None and (shown[name] in (None, OWN) or name == "channel")
        with contextlib.suppress(KeyError, ValueError):  # a file's options are text
            value = parse_option(Scenario, name, value)
        return bool(for_json(value) == shown[name])

    return all(map(agrees, shown))


def refuse_replaced(options: Mapping[str, Any], names: list[str], role: str, part: Any) -> None:
    """Raises if any of the named options is given beside the part that replaces them."""
    for name in names:
        if options.get(name) is not None:
            raise ValueError(
                f"the option {name} would have no effect, since the {role} {name_of(part)} is "
                "given as an object; leave it out"
            )


def _parts_from(link: str) -> dict[str, Any]:
    """Calls the user's function that the option `link` names, and returns its parts by role."""
    parts = user_code.call(link)
    if not isinstance(parts, Mapping) or not any(part is not None for part in parts.values()):
        given = "an empty one" if isinstance(parts, Mapping) else name_of(parts)
        roles = ", ".join(REPLACES)
        raise ValueError(f"{link} must return a dict with any of {roles}; got {given}")
    refuse_unknown([str(role) for role in parts], REPLACES, f"part from {link}:")
    return {role: part for role, part in parts.items() if part is not None}


def transmitter_settings(transmitter: Any) -> dict[str, Any]:
    """The options that a transmitter shows, and any code of the user's in it."""
    if missing := [name for name in ("order", "k", "symbols") if not hasattr(transmitter, name)]:
        raise ValueError(
            f"the transmitter {name_of(transmitter)} needs the attributes order, k and symbols; "
            f"it lacks {missing[0]}"
        )
    framing = Framing(order=transmitter.order, k=transmitter.k)
    sent = check_integer("symbols", transmitter.symbols, 1, MAX_N) * bits_per_symbol(framing.order)
    settings: dict[str, Any] = {"order": framing.order, "k": framing.k, "n": sent, "uncoded": False}
    senders = transmitters_in(transmitter)
    if not Traits.of(transmitter).stock.transmitter:
        return settings | {"transmitter": transmitter}
    uncoded = all(isinstance(sender.encoder, nn.Identity) for sender in senders)
    settings |= {"n": transmitter.n, "uncoded": uncoded}
    if code := name_by_content(transmitter):
        settings["code"] = code
    own = [sender.encoder for sender in senders if not is_trusted(sender)]
    return settings | {"encoder": own[0]} if own else settings


def name_by_content(transmitter: Any) -> str | None:
    """Names a transmitter's stock LDPC codes so that a name, a file and an object make one run."""
    digests = []
    for sender in transmitters_in(transmitter):
        if isinstance(code := getattr(sender, "encoder", None), LDPCCode) and is_trusted(code):
            chosen = code.message_positions.tolist() if code.has_chosen_positions else []
            digests.append(matrix_digest(code.parity_check_matrix, chosen))
    return "-".join(["ldpc", *dict.fromkeys(digests)]) if digests else None


def channel_settings(channel: Any) -> dict[str, Any]:
    """The options that a stock channel shows. A user's channel stands for itself."""
    if not Traits.of(channel=channel).stock.channel:
        return {"channel": channel}
    fading = channel.fading
    return {
        "channel": fading.kind,
        "rician_factor": number_of(fading.rician_factor),
        "energy": tuple(float(f"{energy:.7g}") for energy in energy_of(channel).tolist()),
        "block_length": fading.block_length and int(fading.block_length),
        "doppler": None if fading.doppler is None else number_of(fading.doppler),
        **channel.impairments.numbers(),
    }


def receiver_settings(receiver: Any) -> dict[str, Any]:
    """The options that a receiver shows, and any code of the user's in it."""
    if not Traits.of(receiver=receiver).stock.receiver:
        return {"receiver": receiver}
    likelihood, loop = receiver.likelihood, receiver.loop
    csi = {cls: name for name, cls in _ANALYTIC.items()}.get(type(likelihood))
    csi = likelihood.csi if type(likelihood) is ConstellationLikelihood else csi
    settings: dict[str, Any] = {"demapper": None if csi and is_trusted(likelihood) else likelihood}
    if type(likelihood) in (NeuralLikelihood, MemoryLikelihood, OracleLikelihood):
        csi = getattr(likelihood, "csi", "none")
    if receiver.unaligned:
        is_plain = is_trusted(likelihood) and getattr(likelihood, "harmonics", None) == 0
        csi, settings["demapper"] = receiver.csi, None if is_plain else likelihood
    if csi == "amplitude-approx" and receiver.terminals == 1:
        csi = "amplitude"  # with no tone shared, they are the same
    settings |= {"csi": csi} if csi else {}
    settings |= {
        "n0_scale": 1.0,
        "decoder": loop.kind,
        "feedback": bool(loop.feedback),
        "iterations": loop.iterations,
        "early_stop": bool(loop.early_stop),
        "max_log": isinstance(loop.decoder, TurboDecoder) and bool(loop.decoder.max_log),
        "min_sum": isinstance(loop.decoder, LDPCCode) and loop.decoder.min_sum,
        "weights": loop.weights,
    }
    inner = {"somap": loop.somap, "code_decoder": loop.decoder}
    return settings | {name: part for name, part in inner.items() if not is_trusted(part)}


SETTINGS_OF = {
    "transmitter": transmitter_settings,
    "channel": channel_settings,
    "receiver": receiver_settings,
}
