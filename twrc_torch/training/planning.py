"""Settles what a run trains, and on which frames."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, default_collate

from twrc_torch.evaluation.torch_state import forked_rng, seed_globally, stock_defaults
from twrc_torch.learning.model_file import uncompiled
from twrc_torch.learning.neural import NeuralLikelihood
from twrc_torch.learning.with_memory import MemoryLikelihood
from twrc_torch.modulation.pair import transmitters_in
from twrc_torch.options.codes import CODE_OPTIONS
from twrc_torch.options.fields import names_in
from twrc_torch.options.objects import refuse_replaced, transmitter_settings
from twrc_torch.options.parts import build_channel
from twrc_torch.options.request import Request
from twrc_torch.options.scenario import Framing, Propagation
from twrc_torch.parts.traits import Traits
from twrc_torch.receivers.weights import IterationWeights
from twrc_torch.training.datasets import FileFrames
from twrc_torch.training.feeds import Feed, Mixture, StoredData
from twrc_torch.training.learner import check_loss, place_to_train
from twrc_torch.training.recipe import Recipe

NETWORK = ["hidden", "layers", "correction", "pooling"]
SIMULATION = [*names_in(Propagation), "ebn0_range", "validate_ebn0", "mix"]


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
        warnings.warn(f"with data, the recipe's {', '.join(unused)} are not used", stacklevel=3)
    return {name: value for name, value in {**recipe, **options}.items() if name not in SIMULATION}


def mixture_of(entries: Sequence[Mapping[str, Any]], request: Request, plan: Recipe) -> Mixture:
    channels = []
    for entry in entries:
        own = vars(Propagation()) | {name: x for name, x in entry.items() if name != "ebn0_range"}
        with stock_defaults():
            scenario = dataclasses.replace(request.scenario, **own)
            channel = build_channel(scenario, request.runtime.backend)
        channels.append((channel, entry.get("ebn0_range", plan.ebn0_range)))
    return Mixture(channels)


def with_data(request: Request, data: Any, given: Mapping[str, Any]) -> tuple[Request, StoredData]:
    """The request gets the data's transmitter, and its held-out frames for a channel."""
    if "channel" in request.objects:
        raise ValueError("the channel would have no effect with data; leave it out")
    collate = default_collate
    if isinstance(data, DataLoader):
        data, collate = _dataset_of(data), data.collate_fn
    framing = {name: getattr(request.scenario, name) for name in names_in(Framing) if name in given}
    if isinstance(data, str):
        framing |= {"terminals": request.scenario.terminals} if "terminals" in given else {}
        data = FileFrames(data, csi=request.settings.get("csi", "none"), **framing)
        framing = {}
    if isinstance(data, FileFrames) and data.terminals == 1 != request.scenario.terminals:
        raise ValueError(f"{data.path} holds one terminal; give terminals 1")
    own, objects = _transmitter_of(data), dict(request.objects)
    if own is not None:
        shown = {x: y for x, y in transmitter_settings(own).items() if x in names_in(Framing)}
        for name, value in framing.items():
            if value != shown.get(name):
                raise ValueError(
                    f"{name} is set by the data's transmitter, got {value}; leave it out"
                )
        chosen = objects.setdefault("transmitter", own)
        stock = all(Traits.of(x).stock.transmitter for x in (own, chosen))
        if stock and not own.positions.cpu().equal(chosen.positions.cpu()):
            raise ValueError("the data is from another transmitter than the one that is given")
        if len(transmitters_in(own)) == 2 and "decoder" not in given:
            shown["decoder"] = "separate"
        elif len(transmitters_in(own)) == 1 and request.scenario.decoder == "separate":
            raise ValueError("decoder separate needs data with an interleaver for each terminal")
        unnamed = {name: getattr(Framing, name) for name in CODE_OPTIONS}
        scenario = dataclasses.replace(request.scenario, **unnamed | shown)
        request = dataclasses.replace(request, scenario=scenario, objects=objects)
    with stock_defaults():
        stored = StoredData(data, request.transmitter(), collate)
    return dataclasses.replace(request, replay=stored.replay), stored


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


def _transmitter_of(dataset: Any) -> Any:
    """Also through a Subset or a ConcatDataset."""
    inner = getattr(dataset, "dataset", None) or next(iter(getattr(dataset, "datasets", ())), None)
    own = getattr(dataset, "transmitter", None)
    return _transmitter_of(inner) if own is None and inner is not None else own


def what_to_train(
    request: Request, plan: Recipe, given: Mapping[str, Any], feed: Feed
) -> tuple[str, Recipe]:
    """The part's name within the receiver, and the plan with a loss that reaches it."""
    scenario, receiver = request.scenario, request.objects.get("receiver")
    if receiver is not None:
        refuse_replaced(given, ["learn", *NETWORK], "receiver", receiver)
        place = place_to_train(receiver)
    elif scenario.n0_scale != 1 and plan.learn != "weights":
        raise ValueError(f"n0_scale must be 1 to train a likelihood, got {scenario.n0_scale}")
    else:
        place = "loop.weights" if plan.learn == "weights" else "likelihood"
    loss = check_loss(given.get("loss") and plan.loss, receiver, place)
    if isinstance(feed, StoredData) and feed.messages < scenario.terminals:
        if loss == "pair":
            raise ValueError("loss pair needs the bits of both terminals; with their XOR, use xor")
        loss = loss or "xor"
    return place, dataclasses.replace(plan, loss=loss)


def with_new_model(request: Request, plan: Recipe, feed: Feed) -> Request:
    """Adds a model, unless the request has one to go on with."""
    scenario, cpu = request.scenario, torch.device("cpu")
    named = scenario.weights if plan.learn == "weights" else scenario.module or scenario.demapper
    if named is not None or "receiver" in request.objects:
        return request
    with stock_defaults(), forked_rng(cpu):
        seed_globally(request.run.seed, cpu)
        if plan.learn == "weights":
            scenario = dataclasses.replace(scenario, weights=IterationWeights(scenario.iterations))
        elif plan.learn == "memory":
            if (scenario.csi, scenario.terminals) != ("none", 2):
                raise ValueError(
                    "learn memory needs csi none and terminals 2, got "
                    f"{scenario.csi} and {scenario.terminals}"
                )
            model = MemoryLikelihood(scenario.order, hidden=plan.hidden, layers=plan.layers)
            scenario = dataclasses.replace(scenario, demapper=model)
        else:
            network = NeuralLikelihood(
                scenario.order,
                "none" if scenario.csi == "blind" else scenario.csi,
                **{name: getattr(plan, name) for name in NETWORK},
                min_n0=feed.least_n0(request.transmitter()),
                terminals=scenario.terminals,
            )
            scenario = dataclasses.replace(scenario, demapper=network)
    return dataclasses.replace(request, scenario=scenario)


def network_settings(model: nn.Module, plan: Recipe, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those that the model really has. Warns of an option that asked for another."""
    model = uncompiled(model)
    stock = type(model) in (NeuralLikelihood, MemoryLikelihood)
    real = {name: getattr(model, name) for name in NETWORK if stock and hasattr(model, name)}
    for name in NETWORK:
        if name in given and getattr(plan, name) != real.get(name):
            has = f"has {name} {real[name]}" if name in real else "has no such setting"
            warnings.warn(
                f"{name} has no effect on the {type(model).__name__} that is trained, which {has}",
                stacklevel=3,
            )
    return real
