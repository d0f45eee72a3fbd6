"""Builds the transmitter, channel and receiver that options describe."""

import copy
import dataclasses
import functools
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from twrc_torch._allowed import CODES, OWN, from_ranges
from twrc_torch._checks import is_tracked, name_of
from twrc_torch.channel.continuous import given_energy
from twrc_torch.channel.impairments import Impairments
from twrc_torch.channel.two_source import TwoSourceChannel
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.coding.matrix_files import UNSENT_BITS
from twrc_torch.coding.parity_checks import digest_of
from twrc_torch.coding.repeat_accumulate import DESIGNS
from twrc_torch.link.fields import parse_option, picked, refuse_unknown
from twrc_torch.link.options import Framing, Modulation, Scenario, Topology
from twrc_torch.link.torch_state import stock_defaults
from twrc_torch.link.user_code import instantiate
from twrc_torch.protocols import DecoderLike
from twrc_torch.receive.likelihoods import AssumedNoise, named_likelihood
from twrc_torch.receive.neural import NeuralLikelihood
from twrc_torch.receive.points import OracleLikelihood
from twrc_torch.receive.receivers import Receiver, RelayReceiver, TerminalReceiver
from twrc_torch.receive.trained import read_model
from twrc_torch.receive.traits import Traits, is_trusted
from twrc_torch.receive.weights import IterationWeights
from twrc_torch.transmit.constellations import Constellation, name_by_points, sketch_of
from twrc_torch.transmit.transmitter import Transmitter, transmitters_in

CODE_OPTIONS = ("code", "degrees", "code_seed", "message_positions", "puncture", "puncture_mask")


def build_transmitter(
    framing: Framing, backend: str, positions: Tensor | None = None, code: nn.Module | None = None
) -> Transmitter:
    """`code` takes the place of the one that `framing` names."""
    if code is None and framing.code != "turbo":
        code = code_of(framing)
    if framing.is_punctured:
        mask = torch.tensor(framing.sent_mask)
        stated = mask if positions is None else positions
        if not stated.equal(mask) and not stated.sort().values.equal(mask.nonzero()[:, 0]):
            raise ValueError("puncture must agree with the file's positions; leave it out")
        positions = stated
    return Transmitter(
        framing.order,
        framing.k,
        framing.sent_bits,
        encoder=code if code is not None else "uncoded" if framing.uncoded else "turbo",
        interleaver_seed=framing.interleaver_seed,
        positions=positions,
        backend=backend,
    )


def build_channel(scenario: Scenario, backend: str) -> TwoSourceChannel:
    impairments = {f.name: getattr(scenario, f.name) for f in dataclasses.fields(Impairments)}
    return TwoSourceChannel(
        scenario.order,
        scenario.channel,
        energy=scenario.unit_mean_energy,
        rician_factor=scenario.rician_factor,
        block_length=scenario.block_length,
        doppler=scenario.doppler,
        impairments=Impairments(**impairments),
        signature=scenario.signature,
        backend=backend,
    )


def build_receiver(
    scenario: Scenario,
    transmitter: Any,
    channel: Any,
    backend: str,
    constellation: Constellation | None = None,
    code_decoder: DecoderLike | None = None,
) -> Receiver:
    """Matched to a stock channel; for any other it assumes Rayleigh fading at unit energies."""
    for sender in transmitters_in(transmitter):
        if not isinstance(sender, Transmitter):
            raise ValueError(
                f"the transmitter {name_of(sender)} is no Transmitter, so it needs a receiver too"
            )
    likelihood = _demapper(scenario, transmitter, channel, constellation)
    weights = _model(scenario, scenario.weights, constellation, transmitter=transmitter)
    if isinstance(likelihood, IterationWeights) and weights is None:
        likelihood, weights = None, likelihood
    if isinstance(likelihood, IterationWeights) or not isinstance(weights, IterationWeights | None):
        raise ValueError(
            "demapper must be a likelihood and weights must be iteration weights; "
            f"got {scenario.demapper} and {scenario.weights}"
        )
    if likelihood is None:
        known = channel if isinstance(channel, TwoSourceChannel) else None
        likelihood = named_likelihood(
            scenario.csi, known, scenario.terminals, backend, constellation, scenario.signature
        )
    _warn_of_unknown_phase(likelihood, scenario.csi, constellation)
    if scenario.n0_scale != 1:
        likelihood = AssumedNoise(likelihood, scenario.n0_scale)
    decoding: dict[str, Any] = {
        "iterations": scenario.iterations,
        "feedback": scenario.feedback,
        "early_stop": scenario.early_stop,
        "max_log": scenario.max_log,
        "min_sum": scenario.min_sum,
        "weights": weights,
        "code_decoder": code_decoder,
        "backend": backend,
    }
    if scenario.terminals == 1:
        return TerminalReceiver(transmitter, likelihood, **decoding)
    decoding |= {"decoder": scenario.decoder, "signature": scenario.signature}
    return RelayReceiver(transmitter, likelihood, **decoding)


def _warn_of_unknown_phase(likelihood: Any, csi: str, constellation: Constellation | None) -> None:
    if constellation is None or constellation.dimensions > 1 or csi == "full":
        return
    is_network = isinstance(likelihood, NeuralLikelihood)
    sizes = constellation.points.detach().abs()
    if sizes.max() - sizes.min() < 1e-3 and (
        is_network or not getattr(likelihood, "is_coherent", True)
    ):
        cause = "a neural likelihood ignores" if is_network else "fading hides"
        warnings.warn(
            f"these points differ only in phase, which {cause} with csi none; give csi full"
            + ("" if is_network else " or channel awgn"),
            stacklevel=2,
        )


def _demapper(
    scenario: Scenario, transmitter: Any, channel: Any, constellation: Constellation | None
) -> nn.Module | None:
    if scenario.module is not None:
        if callable(scenario.demapper):
            raise ValueError("the option module would have no effect beside a demapper object")
        offered = {
            name: getattr(scenario, name) for name in ("order", "csi", "terminals", "signature")
        }
        offered |= {"dimensions": constellation.dimensions} if constellation else {}
        own = instantiate(scenario.module, **offered)
        return (
            own
            if scenario.demapper is None
            else _model(scenario, scenario.demapper, constellation, own)
        )
    if isinstance(scenario.demapper, str) and scenario.demapper.lower() == "oracle":
        is_stock = Traits.of(channel=channel).stock.channel
        kind = channel.fading.kind if is_stock else name_of(channel)
        if scenario.csi != "none" or kind != "rayleigh" or not is_stock:
            raise ValueError(
                f"the oracle needs csi none and channel rayleigh, got {scenario.csi} and {kind}"
            )
        return OracleLikelihood(
            channel.impairments,
            given_energy(channel),
            terminals=scenario.terminals,
            constellation=constellation,
        )
    return _model(scenario, scenario.demapper, constellation, transmitter=transmitter)


def _model(
    scenario: Scenario,
    model: str | nn.Module | None,
    constellation: Constellation | None,
    own: nn.Module | None = None,
    transmitter: Any = None,
) -> nn.Module | None:
    if not isinstance(model, str):
        return model
    module, trained_for = read_model(model, own)
    if isinstance(module, Constellation):
        raise ValueError(f"the model {model} is a constellation; give it as --constellation")
    if "steps" in trained_for and not isinstance(module, IterationWeights):  # it is from `train`
        _check_points(model, trained_for, constellation)
    if isinstance(module, NeuralLikelihood):  # its network sees the gains as they are on the air
        module.take_signature(scenario.signature)
    trained_for = {
        "terminals": 2,
        "min_sum": False if "max_log" in trained_for else None,
    } | trained_for
    needed = ["order", "csi", "terminals"]
    if isinstance(module, IterationWeights):
        needed += ["iterations", "max_log", "min_sum", "decoder", "feedback"]
        if transmitter is not None and "steps" in trained_for:
            _check_code(model, module, trained_for.get("code", "turbo"), transmitter)
    for name in needed:
        if _comparable(trained_for.get(name)) not in (None, _comparable(getattr(scenario, name))):
            raise ValueError(
                f"the model {model} is for {name} {trained_for.get(name)}, "
                f"got {getattr(scenario, name)}"
            )
    if trained_for.get("loss") == "xor" and scenario.decoder != "xor":
        warnings.warn(
            f"the model {model} learned only the XOR, and so suits only decoder xor", stacklevel=2
        )
    return module


def _check_code(model: str, weights: IterationWeights, then: str, transmitter: Any) -> None:
    """Weights mean other things to the two kinds of code, and those of edges suit one graph."""
    now = name_by_content(transmitter) or "turbo"
    kinds = ["an LDPC code" if x.startswith("ldpc") else "the turbo code" for x in (then, now)]
    if kinds[0] != kinds[1]:
        raise ValueError(f"the model {model} is for {kinds[0]}, got {kinds[1]}")
    if weights.edges and then != now:
        raise ValueError(f"the model {model} weights the edges of the code {then}, got {now}")


def _check_points(model: str, trained_for: dict[str, Any], sent: Constellation | None) -> None:
    """Of points that were trained along with the model, it is known only that they are not FSK."""
    name, then, now = (
        trained_for.get("constellation", "fsk"),
        trained_for.get("points", []),
        sketch_of(sent),
    )
    agree = len(then) == len(now) and all(abs(x - y) < 1e-3 for x, y in zip(then, now, strict=True))
    if not (bool(now) if name == OWN and not then else agree):
        name = "of its own run" if name == OWN else name
        raise ValueError(
            f"the model {model} is for the constellation {name}, got {name_by_points(sent)}"
        )


def _comparable(value: Any) -> Any:
    """Some likelihoods stand for the same knowledge."""
    return {"amplitude-approx": "amplitude", "blind": "none"}.get(value, value)


def with_sizes_of_code(values: Mapping[str, Any]) -> dict[str, Any]:
    """A file fixes k and n. A design has its own, and keeps its rate if only one is given."""
    framing, values = (
        picked(values, Framing),
        {x: y for x, y in values.items() if x != "n" or y is not None},
    )
    if framing.code in ("turbo", "ira"):
        return values
    if design := DESIGNS.get(framing.code):
        n = framing.n if "n" in values else None
        k = framing.k if "k" in values else round((n or design.n) * design.k / design.n)
        return values | {"k": k, "n": n or round(k * design.n / design.k)}
    return with_sizes_of(code_of(framing), f"the code {framing.code}", values)


def with_sizes_of(code: Any, name: str, values: Mapping[str, Any]) -> dict[str, Any]:
    sizes, framing = {"k": code.k, "n": code.length}, picked(values, Framing)
    for size, own in sizes.items():
        if values.get(size) is not None and getattr(framing, size) != own:
            advice = ", and give --puncture to send fewer bits" if size == "n" else ""
            raise ValueError(f"{name} has {size} {own}, got {values[size]}; leave it out{advice}")
    return {**values, **sizes}


def code_of(framing: Framing) -> LDPCCode:
    """A copy of its own for each caller, who may move it to a device."""
    assert framing.n is not None
    if design := DESIGNS.get(framing.code):
        code = _constructed(framing.k, framing.n, tuple(design.degrees.items()), design.seed)
    elif framing.code == "ira":
        pairs = [item.split(":") for item in framing.degrees.split(",")] if framing.degrees else []
        degrees = tuple((int(degree), float(share)) for degree, share in pairs)
        code = _constructed(framing.k, framing.n, degrees, framing.code_seed or 0)
    else:
        path = Path(framing.code).expanduser()
        if not path.exists() and not path.suffix:
            refuse_unknown([framing.code], [*CODES, "FILE"], "code")
        status = path.stat()
        version = status.st_ino, status.st_ctime_ns, status.st_size
        code = _from_file(path, version, framing.message_positions, framing.is_punctured)
        return copy.deepcopy(code)
    return with_message_at(copy.deepcopy(code), framing.message_positions)


def with_message_at(code: LDPCCode, positions: str | None) -> LDPCCode:
    """The same code, with its message where the option `message_positions` says."""
    if positions is None:
        return code
    with stock_defaults():
        return LDPCCode(code.parity_check_matrix, message_positions=_indices(positions))


def _indices(positions: str | None) -> str | list[int] | None:
    return from_ranges(positions) if positions and positions[0].isdigit() else positions


@functools.lru_cache(4)
def _constructed(k: int, n: int, degrees: tuple[tuple[int, float], ...], seed: int) -> LDPCCode:
    with stock_defaults():
        return LDPCCode.repeat_accumulate(k, n, dict(degrees) or None, seed)


@functools.lru_cache(4)
def _from_file(
    path: Path, version: tuple[int, ...], message_positions: str | None, is_punctured: bool
) -> LDPCCode:
    with stock_defaults(), warnings.catch_warnings():
        if is_punctured:
            warnings.filterwarnings("ignore", f".*{UNSENT_BITS}")
        return LDPCCode.from_file(path, message_positions=_indices(message_positions))


def name_by_content(transmitter: Any) -> str | None:
    """For stock LDPC codes, so that a name, a file and an object make the same run."""
    codes = [getattr(sender, "encoder", None) for sender in transmitters_in(transmitter)]
    digests = [
        digest_of(
            code.parity_check_matrix,
            code.message_positions.tolist() if code.has_chosen_positions else [],
        )
        for code in codes
        if isinstance(code, LDPCCode) and is_trusted(code)
    ]
    return "-".join(["ldpc", *dict.fromkeys(digests)]) if digests else None


def constellation_of(given: object, order: int | None) -> Constellation | None:
    """For the option's value. None stands for the name fsk."""
    if isinstance(given, str):
        with stock_defaults():
            return None if given == "fsk" else Constellation.named(given, order)
    if not isinstance(given, Constellation):
        raise ValueError(
            f"constellation must be a name, a file or a Constellation, got {name_of(given)}"
        )
    if order not in (None, given.order):
        raise ValueError(f"the constellation has order {given.order}, got {order}; leave it out")
    given.check_points()
    is_needlessly_wide = given.table.dtype == torch.float64 and not is_tracked(given.table)
    return copy.deepcopy(given).float() if is_needlessly_wide and is_trusted(given) else given


def with_sizes_of_constellation(values: Mapping[str, Any]) -> dict[str, Any]:
    """A constellation fixes the order. A trained one also has a default code rate and decoder.

    `chirp` has a default decoder too, since the XOR decoder gains nothing from it.
    """
    order = values.get("order") and parse_option(Framing, "order", values["order"])
    constellation = constellation_of(picked(values, Modulation).constellation, order)
    if constellation is None:
        return dict(values)
    framing, suits = picked(values, Framing), constellation.suits
    defaults: dict[str, Any] = {}
    if suits and not framing.uncoded:
        if framing.code in ("turbo", "ira") and not framing.is_punctured:
            defaults["n"] = round(framing.k * suits["n"] / suits["k"])
        if picked(values, Topology).terminals == 2:
            defaults["decoder"] = suits["decoder"]
    elif not framing.uncoded and name_by_points(constellation) == "chirp":
        defaults = {"decoder": "separate"} if picked(values, Topology).terminals == 2 else {}
    defaults = {name: x for name, x in defaults.items() if values.get(name) is None}
    return {**values, **defaults, "order": constellation.order}
