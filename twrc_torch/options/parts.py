"""Builds the transmitter, channel and receiver that a scenario describes."""

import dataclasses
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from twrc_torch._continuous import given_energy
from twrc_torch._parts import name_of
from twrc_torch.channels.impairments import Impairments
from twrc_torch.channels.two_source import TwoSourceChannel
from twrc_torch.demodulation.assumed_noise import AssumedNoise
from twrc_torch.demodulation.likelihoods import named_likelihood
from twrc_torch.demodulation.oracle import OracleLikelihood
from twrc_torch.learning.model_file import read_model
from twrc_torch.learning.neural import NeuralLikelihood
from twrc_torch.modulation.constellation import Constellation
from twrc_torch.modulation.pair import transmitters_in
from twrc_torch.modulation.transmitter import Transmitter
from twrc_torch.options.codes import code_of, name_by_content
from twrc_torch.options.constellations import name_by_points, sketch_of
from twrc_torch.options.identity import OWN
from twrc_torch.options.scenario import Framing, Scenario
from twrc_torch.options.user_code import instantiate
from twrc_torch.parts.traits import Traits
from twrc_torch.protocols import DecoderLike
from twrc_torch.receivers.base import Receiver
from twrc_torch.receivers.relay import RelayReceiver
from twrc_torch.receivers.terminal import TerminalReceiver
from twrc_torch.receivers.weights import IterationWeights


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
