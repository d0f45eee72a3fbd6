"""Settles what a run trains, and on which frames."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import torch
from torch import nn
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, default_collate

from twrc_torch._allowed import check_rules, warn
from twrc_torch._checks import is_tracked, name_of
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.kernels.randomness import Draws
from twrc_torch.link.building import MODULE_SIZES
from twrc_torch.link.chain import Link
from twrc_torch.link.description import Description
from twrc_torch.link.fields import names_in, picked
from twrc_torch.link.objects import refuse_replaced, transmitter_settings
from twrc_torch.link.options import Framing, Modulation, Propagation, Topology
from twrc_torch.link.torch_state import forked_rng, seed_globally, stock_defaults
from twrc_torch.receive.neural import MemoryLikelihood, NeuralLikelihood
from twrc_torch.receive.trained import uncompiled
from twrc_torch.receive.traits import Traits
from twrc_torch.receive.weights import IterationWeights
from twrc_torch.storage.config_file import read_options
from twrc_torch.training.datasets import FileFrames, sending_of
from twrc_torch.training.feeds import Feed, Mixture, StoredData
from twrc_torch.training.learner import (
    Learner,
    Sending,
    check_loss,
    part_at,
    place_to_train,
    trainable,
)
from twrc_torch.training.recipe import NETWORK, POINTS, Recipe, find_recipe
from twrc_torch.transmit.constellations import Constellation, constellation_of, name_by_points
from twrc_torch.transmit.transmitter import transmitters_in

_OF_THE_SIGNAL = names_in(Topology, Framing, Modulation)
SIMULATION = [*names_in(Propagation), "ebn0_range", "validate_ebn0", "mix"]
_CPU = torch.device("cpu")


def without_simulation(recipe: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """With data, the keywords may not describe a channel. A recipe's is left out."""
    for name in SIMULATION:
        if options.get(name) is not None:
            raise ValueError(f"the option {name} would have no effect with data; leave it out")
    if isinstance(loader := options.get("data"), DataLoader) and loader.batch_size:
        if options.get("batch") not in (None, loader.batch_size):
            raise ValueError(f"batch is the DataLoader's {loader.batch_size}; leave it out")
        options = {**options, "batch": loader.batch_size}
    if unused := [name for name in SIMULATION if name in recipe]:
        warn(f"with data, the recipe's {', '.join(unused)} are not used")
    return {name: value for name, value in {**recipe, **options}.items() if name not in SIMULATION}


def mixture_of(
    entries: Sequence[Mapping[str, Any]], description: Description, plan: Recipe
) -> Mixture:
    channels = []
    for entry in entries:
        own = vars(Propagation()) | {name: x for name, x in entry.items() if name != "ebn0_range"}
        channel = description.replace(**own).channel()
        channels.append((channel, entry.get("ebn0_range", plan.ebn0_range)))
    return Mixture(channels)


def with_data(
    description: Description, data: Any, given: Mapping[str, Any]
) -> tuple[Description, StoredData]:
    """The description gets the data's transmitter, and its held-out frames for a channel."""
    if "channel" in description.objects:
        raise ValueError("the channel would have no effect with data; leave it out")
    collate = default_collate
    if isinstance(data, DataLoader):
        data, collate = _dataset_of(data), data.collate_fn
    scenario, signal = description.scenario, [x for x in _OF_THE_SIGNAL if given.get(x) is not None]
    stated = {name: getattr(scenario, name) for name in signal}
    if isinstance(data, str):
        data, stated = FileFrames(data, csi=description.settings.get("csi", "none"), **stated), {}
    if isinstance(data, FileFrames) and data.terminals == 1 != scenario.terminals:
        raise ValueError(f"{data.path} holds one terminal; give terminals 1")
    sending = sending_of(data)
    if (own := sending.pop("transmitter", None)) is not None:
        shown = {x: y for x, y in transmitter_settings(own).items() if x in names_in(Framing)}
        for name, value in stated.items():
            is_fixed = name in names_in(Framing) or isinstance(sending.get(name), bool)
            if is_fixed and value != (shown | sending).get(name):
                raise ValueError(
                    f"the data has {name} {(shown | sending).get(name)}, got {value}; leave it out"
                )
        chosen = description.objects.get("transmitter", own)
        stock = all(Traits.of(x).stock.transmitter for x in (own, chosen))
        if stock and not own.positions.cpu().equal(chosen.positions.cpu()):
            raise ValueError("the data is from another transmitter than the one that is given")
        if len(transmitters_in(own)) == 2 and "decoder" not in given:
            shown["decoder"] = "separate"
        elif len(transmitters_in(own)) == 1 and scenario.decoder == "separate":
            raise ValueError("decoder separate needs data with an interleaver for each terminal")
        shown |= {name: x for name, x in sending.items() if name not in signal}
        description = description.with_code(transmitter=chosen, **shown)
    with stock_defaults():
        stored = StoredData(data, description.transmitter(), collate)
    return dataclasses.replace(description, replay=stored.replay), stored


def _dataset_of(loader: DataLoader) -> torch_data.Dataset:
    """A run shuffles by its own seed, so that it can resume."""
    sampler, plain = loader.sampler, (torch_data.SequentialSampler, torch_data.RandomSampler)
    if isinstance(loader.dataset, torch_data.IterableDataset):
        return loader.dataset
    if loader.batch_size and isinstance(sampler, torch_data.SubsetRandomSampler):
        return torch_data.Subset(loader.dataset, sampler.indices)
    if not loader.batch_size or type(sampler) not in plain or len(sampler) != len(loader.dataset):  # type: ignore[arg-type]
        raise ValueError(
            "data must be a DataLoader with a batch_size and no sampler of its own, since a run "
            "orders the frames itself; or use ReceiverTask in a Trainer"
        )
    return loader.dataset


def with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    """A trainable constellation is what the run is to learn, and that has defaults of its own."""
    for name, value in options.items():
        if is_tracked(value):
            raise ValueError(
                f"the option {name} has no gradient; give the Parameter to a TwoSourceChannel, and "
                "pass that as channel"
            )
    has_other_part = any(
        options.get(x) is not None for x in ("receiver", "link", "demapper", "module")
    )
    if trainable(options.get("constellation")) and not has_other_part:
        options = {"learn": "constellation", **options}
    if str(options.get("learn")).strip().lower() != "constellation":
        return dict(options)
    defaults: dict[str, Any] = {"ebn0_range": (7, 9), "validate_ebn0": "7:10:1", "batch": 2}
    if isinstance(options.get("optimizer", ""), str | type):
        defaults["learning_rate"] = 0.02
    if picked(options, Topology).terminals == 2 and not picked(options, Framing).uncoded:
        defaults["decoder"] = "separate"
    return defaults | dict(options)


def check_plan(description: Description, plan: Recipe, given: Mapping[str, Any]) -> None:
    if (receiver := description.objects.get("receiver")) is not None:
        refuse_replaced(given, ["learn", "by_edge", *NETWORK, *POINTS], "receiver", receiver)
    else:
        options = vars(description.scenario) | {"learn": plan.learn}
        check_rules({x: options[x] for x in ("learn", "n0_scale")}, {"n0_scale": 1})
    if given.get("mix") and trainable(description.objects.get("channel")):
        raise ValueError("with mix the channel serves only validation, so it cannot be trained")
    if plan.learn == "constellation" and description.replay is not None:
        raise ValueError("learn constellation needs a simulated channel, and cannot go with data")


def learner_for(description: Description, link: Link, plan: Recipe) -> Learner:
    sending = Sending(link, link.noise_density(plan.ebn0_range[0]))
    if "receiver" in description.objects:
        return Learner(link, place_to_train(link.receiver, sending.parameters), sending)
    if plan.learn != "constellation":
        place = "loop.weights" if plan.learn == "weights" else "likelihood"
        is_shared = set(map(id, trainable(part_at(link.receiver, place)))) <= set(
            map(id, sending.parameters)
        )
        return Learner(link, None if is_shared and sending.parameters else place, sending)
    if "constellation" not in sending.roles:
        raise ValueError(
            "learn constellation needs a channel whose y is differentiable in the vectors that it "
            f"gets; that of {name_of(link.channel)} is not"
        )
    # A model that comes as an object is trained too, and one that comes by name is not.
    objects = set(map(id, trainable(description.scenario.demapper, description.scenario.weights)))
    fixed = [p for p in trainable(link.receiver) if id(p) not in objects]
    return Learner(link, place_to_train(link.receiver, fixed + sending.parameters), sending)


def with_loss(
    plan: Recipe, given: Mapping[str, Any], link: Link, learner: Learner, feed: Feed
) -> Recipe:
    """One that reaches all that is trained."""
    loss = check_loss(given.get("loss") and plan.loss, link.receiver, learner.place)
    if link.vector_size:
        if loss not in (None, "end-to-end"):
            raise ValueError(f"loss {loss} needs symbol numbers; with vectors, use end-to-end")
        loss = "end-to-end"
    elif isinstance(feed, StoredData) and feed.messages < link.terminals:
        if loss == "pair":
            raise ValueError("loss pair needs the bits of both terminals; with their XOR, use xor")
        loss = loss or "xor"
    elif "constellation" in learner.parts:
        loss = loss or "rate"
    elif learner.place is None:
        loss = loss or "end-to-end"
    return dataclasses.replace(plan, loss=loss)


def network_settings(
    asked: Description, model: nn.Module, plan: Recipe, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Those that the model really has. Warns of an option that asked for another."""
    model = uncompiled(model)
    stock = type(model) in (NeuralLikelihood, MemoryLikelihood)
    real = {name: getattr(model, name) for name in NETWORK if stock and hasattr(model, name)}
    if not stock and asked.module_sizes:
        taken = inspect.signature(type(model)).parameters
        real = {name: x for name, x in asked.module_sizes.items() if name in taken}
    for name in NETWORK:
        if name in given and getattr(plan, name) != real.get(name):
            has = f"has {name} {real[name]}" if name in real else "has no such setting"
            warn(f"{name} has no effect on the {type(model).__name__} that is trained, which {has}")
    return real if stock or not real else {MODULE_SIZES: real}


def with_new_model(
    description: Description, plan: Recipe, feed: Feed, given: Mapping[str, Any]
) -> Description:
    scenario = description.scenario
    named = scenario.weights if plan.learn == "weights" else scenario.module or scenario.demapper
    if plan.by_edge and named is not None:
        raise ValueError("by_edge is for new weights, and would have no effect on the given ones")
    if "receiver" in description.objects or (named is not None and plan.learn != "constellation"):
        return description
    made: dict[str, Any]
    with stock_defaults(), forked_rng(_CPU):
        seed_globally(description.run.seed, _CPU)
        if plan.learn == "weights":
            made = {
                "weights": IterationWeights(scenario.iterations, edges=_edges(description, plan))
            }
        elif plan.learn == "constellation":
            made = {"constellation": _constellation(description, plan, given)}
        else:
            made = {"demapper": _likelihood(description, plan, feed)}
    return description.replace(**made)


def _edges(description: Description, plan: Recipe) -> int:
    if not plan.by_edge:
        return 0
    code = getattr(transmitters_in(description.transmitter())[0], "encoder", None)
    if not isinstance(code, LDPCCode):
        raise ValueError(f"by_edge needs an LDPC code, got {name_of(code)}")
    return code.edges


def _likelihood(description: Description, plan: Recipe, feed: Feed) -> nn.Module:
    scenario, model = description.scenario, description.signal_model()
    if plan.learn == "memory":
        sent = {"constellation": name_by_points(model.constellation), "terminals": model.terminals}
        check_rules({"learn": "memory", "csi": scenario.csi, **sent})
        return MemoryLikelihood(scenario.order, hidden=plan.hidden, layers=plan.layers)
    return NeuralLikelihood(
        scenario.order,
        "none" if scenario.csi == "blind" else scenario.csi,
        **{name: getattr(plan, name) for name in NETWORK},
        min_n0=feed.least_n0(description.transmitter()),
        dimensions=description.vector_size(),
        **model.sending,
    )


def _constellation(
    description: Description, plan: Recipe, given: Mapping[str, Any]
) -> Constellation:
    """It starts from the one that is given, or else from Gaussian points."""
    order, start = description.scenario.order, description.scenario.constellation
    if given.get("constellation") is None:
        draws = Draws(f"{description.run.seed} constellation", range(2), backend="torch")
        points = draws.normal("points", order, plan.dimensions or 4)
        return _scaled(
            points[0] if description.scenario.terminals == 1 else points, plan.equal_energy
        )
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


def options_of(recipe: str | Path | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the recipe, overridden by the keywords."""
    written = read_options(find_recipe(recipe)) if recipe else {}
    written.pop("vary", None)
    unset = [name for name in ("optimizer", "precision") if options.get(name, 0) is None]
    options = {name: value for name, value in options.items() if name not in (*unset, "callbacks")}
    if (written | options).get("data") is None:
        return with_defaults(written | options)
    return with_defaults(without_simulation(written, options))


def handed_over(
    asked: Description, link: Link, learner: Learner, plan: Recipe, trained_for: Mapping[str, Any]
) -> nn.Module:
    """What `train` returns. Points that the run has made come back fixed, as from their file."""
    points: Any = learner.parts.get("constellation")
    given = asked.scenario.demapper, asked.scenario.weights, asked.scenario.constellation
    if points is not None:
        points.suit(trained_for)
        if points not in given:
            points.requires_grad_(False)
    if "receiver" in asked.objects:
        return cast(nn.Module, link.receiver)
    model = points if plan.learn == "constellation" else learner.model
    if model not in given and (home := torch.get_default_device()).type == "cuda":
        model.to(home)
    return model if model in given else model.eval()
