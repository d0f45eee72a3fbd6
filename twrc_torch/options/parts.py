"""Builds the transmitter, channel and receiver that a scenario describes."""

import dataclasses
from typing import Any

from torch import Tensor, nn

from twrc_torch.channels.impairments import Impairments
from twrc_torch.channels.two_source import TwoSourceChannel
from twrc_torch.demodulation.assumed_noise import AssumedNoise
from twrc_torch.demodulation.likelihoods import analytic_likelihood
from twrc_torch.demodulation.oracle import OracleLikelihood
from twrc_torch.evaluation.link import Link
from twrc_torch.learning.model_file import read_model
from twrc_torch.modulation.transmitter import Transmitter
from twrc_torch.options.scenario import Framing, Runtime, Scenario
from twrc_torch.options.user_code import instantiate
from twrc_torch.receivers.relay import RelayReceiver
from twrc_torch.receivers.weights import IterationWeights


def build_link(scenario: Scenario, runtime: Runtime, seed: int | str) -> Link:
    device = runtime.torch_device
    transmitter = build_transmitter(scenario, runtime.backend)
    channel = build_channel(scenario, runtime.backend).to(device)
    receiver = build_receiver(scenario, transmitter, runtime.backend).to(device)
    return Link(
        transmitter.to(device), channel, receiver, csi=scenario.csi, path=runtime.path, seed=seed
    ).eval()


def build_transmitter(
    framing: Framing, backend: str, positions: Tensor | None = None
) -> Transmitter:
    return Transmitter(
        framing.order,
        framing.k,
        framing.n,
        encoder="uncoded" if framing.uncoded else "turbo",
        interleaver_seed=framing.interleaver_seed,
        positions=positions,
        backend=backend,
    )


def build_channel(
    scenario: Scenario, backend: str, energy: tuple[float, float] | None = None
) -> TwoSourceChannel:
    return TwoSourceChannel(
        scenario.order,
        scenario.channel,
        energy=energy or scenario.unit_mean_energy,
        rician_factor=scenario.rician_factor,
        block_length=scenario.block_length,
        impairments=_impairments(scenario),
        backend=backend,
    )


def build_receiver(scenario: Scenario, transmitter: Transmitter, backend: str) -> RelayReceiver:
    likelihood, weights = _demapper(scenario), _model(scenario, scenario.weights)
    if isinstance(likelihood, IterationWeights) and weights is None:
        likelihood, weights = None, likelihood
    if isinstance(likelihood, IterationWeights) or not isinstance(weights, IterationWeights | None):
        raise ValueError(
            "demapper must be a likelihood and weights must be iteration weights; "
            f"got {scenario.demapper} and {scenario.weights}"
        )
    if likelihood is None:
        likelihood = analytic_likelihood(
            scenario.csi,
            scenario.unit_mean_energy,
            scenario.channel,
            rician_factor=scenario.rician_factor,
            backend=backend,
        )
    return RelayReceiver(
        transmitter,
        likelihood if scenario.n0_scale == 1 else AssumedNoise(likelihood, scenario.n0_scale),
        decoder=scenario.decoder,
        iterations=scenario.iterations,
        feedback=scenario.feedback,
        early_stop=scenario.early_stop,
        max_log=scenario.max_log,
        weights=weights,
        backend=backend,
    )


def _impairments(scenario: Scenario) -> Impairments:
    return Impairments(
        **{f.name: getattr(scenario, f.name) for f in dataclasses.fields(Impairments)}
    )


def _demapper(scenario: Scenario) -> nn.Module | None:
    if scenario.module is not None:
        own = instantiate(scenario.module, scenario.order, scenario.csi)
        return own if scenario.demapper is None else _model(scenario, scenario.demapper, own)
    if isinstance(scenario.demapper, str) and scenario.demapper.lower() == "oracle":
        if (scenario.csi, scenario.channel) != ("none", "rayleigh"):
            raise ValueError(
                "the oracle needs csi none and channel rayleigh, "
                f"got {scenario.csi} and {scenario.channel}"
            )
        return OracleLikelihood(_impairments(scenario), scenario.unit_mean_energy)
    return _model(scenario, scenario.demapper)


def _model(
    scenario: Scenario, model: str | nn.Module | None, own: nn.Module | None = None
) -> nn.Module | None:
    if not isinstance(model, str):
        return model
    module, trained_for = read_model(model, own)
    needed = ["order", "csi"]
    if isinstance(module, IterationWeights):
        needed += ["iterations", "max_log", "decoder", "feedback"]
    for name in needed:
        if _comparable(trained_for.get(name)) != _comparable(getattr(scenario, name)):
            raise ValueError(
                f"the model {model} is for {name} {trained_for.get(name)}, "
                f"got {getattr(scenario, name)}"
            )
    return module


def _comparable(value: Any) -> Any:
    """Both amplitude likelihoods stand for the same knowledge."""
    return "amplitude" if value == "amplitude-approx" else value
