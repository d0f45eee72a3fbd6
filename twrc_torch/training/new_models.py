"""Makes what `learn` asks for, unless the run has such a part to go on with."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from twrc_torch._parts import name_of
from twrc_torch._randomness import Draws
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.evaluation.torch_state import forked_rng, seed_globally, stock_defaults
from twrc_torch.learning.neural import NeuralLikelihood
from twrc_torch.learning.with_memory import MemoryLikelihood
from twrc_torch.modulation.constellation import Constellation
from twrc_torch.modulation.pair import transmitters_in
from twrc_torch.options.constellations import constellation_of
from twrc_torch.options.request import Request
from twrc_torch.receivers.weights import IterationWeights
from twrc_torch.training.feeds import Feed
from twrc_torch.training.learner import trainable
from twrc_torch.training.recipe import NETWORK, Recipe

_CPU = torch.device("cpu")


def with_new_model(request: Request, plan: Recipe, feed: Feed, given: Mapping[str, Any]) -> Request:
    scenario = request.scenario
    named = scenario.weights if plan.learn == "weights" else scenario.module or scenario.demapper
    if plan.by_edge and named is not None:
        raise ValueError("by_edge is for new weights, and would have no effect on the given ones")
    if "receiver" in request.objects or (named is not None and plan.learn != "constellation"):
        return request
    made: dict[str, Any]
    with stock_defaults(), forked_rng(_CPU):
        seed_globally(request.run.seed, _CPU)
        if plan.learn == "weights":
            made = {"weights": IterationWeights(scenario.iterations, edges=_edges(request, plan))}
        elif plan.learn == "constellation":
            made = {"constellation": _constellation(request, plan, given)}
        else:
            made = {"demapper": _likelihood(request, plan, feed)}
    return dataclasses.replace(request, scenario=dataclasses.replace(scenario, **made))


def _edges(request: Request, plan: Recipe) -> int:
    if not plan.by_edge:
        return 0
    code = getattr(transmitters_in(request.transmitter())[0], "encoder", None)
    if not isinstance(code, LDPCCode):
        raise ValueError(f"by_edge needs an LDPC code, got {name_of(code)}")
    return code.edges


def _likelihood(request: Request, plan: Recipe, feed: Feed) -> nn.Module:
    scenario, constellation = request.scenario, request.constellation()
    if plan.learn == "likelihood":
        return NeuralLikelihood(
            scenario.order,
            "none" if scenario.csi == "blind" else scenario.csi,
            **{name: getattr(plan, name) for name in NETWORK},
            min_n0=feed.least_n0(request.transmitter()),
            terminals=scenario.terminals,
            dimensions=request.vector_size(),
            constellation=constellation,
            signature=scenario.signature,
        )
    if (scenario.csi, scenario.terminals) != ("none", 2):
        raise ValueError(
            f"learn memory needs csi none and terminals 2, got {scenario.csi} and "
            f"{scenario.terminals}"
        )
    if constellation is not None and not constellation.is_fsk:
        raise ValueError("learn memory needs constellation fsk, since it tracks gains tone by tone")
    return MemoryLikelihood(scenario.order, hidden=plan.hidden, layers=plan.layers)


def _constellation(request: Request, plan: Recipe, given: Mapping[str, Any]) -> Constellation:
    """It starts from the one that is given, or else from Gaussian points."""
    order, start = request.scenario.order, request.scenario.constellation
    if given.get("constellation") is None:
        draws = Draws(f"{request.run.seed} constellation", range(2), backend="torch")
        points = draws.normal("points", order, plan.dimensions or 4)
        return _scaled(points[0] if request.scenario.terminals == 1 else points, plan.equal_energy)
    chosen = constellation_of(start, order) or Constellation.named("fsk", order)
    if plan.dimensions not in (None, chosen.dimensions):
        raise ValueError(
            f"the constellation has {chosen.dimensions} dimensions, got {plan.dimensions}; leave "
            "it out"
        )
    equal_energy = plan.equal_energy if "equal_energy" in given else chosen.equal_energy
    if not trainable(chosen):
        return _scaled(chosen.points, equal_energy)
    if equal_energy != chosen.equal_energy:
        raise ValueError("equal_energy would have no effect on a trainable Constellation")
    return chosen


def _scaled(points: torch.Tensor, equal_energy: bool) -> Constellation:
    """From a mean energy of 1, so that a learning rate means the same for every start."""
    return Constellation(Constellation(points).points, True, equal_energy=equal_energy)
