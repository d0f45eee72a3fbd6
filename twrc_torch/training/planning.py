"""Settles what a run trains, and on which frames."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, default_collate

from twrc_torch._continuous import is_tracked
from twrc_torch._parts import name_of
from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.torch_state import stock_defaults
from twrc_torch.learning.model_file import uncompiled
from twrc_torch.learning.neural import NeuralLikelihood
from twrc_torch.learning.with_memory import MemoryLikelihood
from twrc_torch.modulation.constellation import Constellation
from twrc_torch.modulation.pair import transmitters_in
from twrc_torch.options.codes import CODE_OPTIONS
from twrc_torch.options.fields import names_in, picked
from twrc_torch.options.objects import refuse_replaced, transmitter_settings
from twrc_torch.options.parts import build_channel
from twrc_torch.options.request import Request
from twrc_torch.options.scenario import Framing, Propagation, Topology
from twrc_torch.parts.traits import Traits
from twrc_torch.training.datasets import FileFrames
from twrc_torch.training.feeds import Feed, Mixture, StoredData
from twrc_torch.training.learner import (
    Learner,
    Sending,
    check_loss,
    part_at,
    place_to_train,
    trainable,
)
from twrc_torch.training.recipe import NETWORK, POINTS, Recipe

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
        framing |= {"constellation": given["constellation"]} if given.get("constellation") else {}
        framing |= {"signature": request.scenario.signature} if "signature" in given else {}
        framing |= {"terminals": request.scenario.terminals} if "terminals" in given else {}
        data = FileFrames(data, csi=request.settings.get("csi", "none"), **framing)
        framing = {}
    if isinstance(data, FileFrames) and data.terminals == 1 != request.scenario.terminals:
        raise ValueError(f"{data.path} holds one terminal; give terminals 1")
    own, objects = _attribute_of(data, "transmitter"), dict(request.objects)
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
        if given.get("constellation") is None:
            points = _attribute_of(data, "constellation")
            shown["constellation"] = points if isinstance(points, Constellation) else None
        if isinstance(is_signed := _attribute_of(data, "signature"), bool):
            if is_signed != (stated := request.scenario.signature) and (
                stated or "signature" in given
            ):
                raise ValueError(f"the data has signature {is_signed}, got {stated}")
            shown["signature"] = is_signed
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


def _attribute_of(dataset: Any, name: str) -> Any:
    """Also through a Subset or a ConcatDataset."""
    inner = getattr(dataset, "dataset", None) or next(iter(getattr(dataset, "datasets", ())), None)
    own = getattr(dataset, name, None)
    return _attribute_of(inner, name) if own is None and inner is not None else own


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


def check_plan(request: Request, plan: Recipe, given: Mapping[str, Any]) -> None:
    if (receiver := request.objects.get("receiver")) is not None:
        refuse_replaced(given, ["learn", "by_edge", *NETWORK, *POINTS], "receiver", receiver)
    elif request.scenario.n0_scale != 1 and plan.learn in ("likelihood", "memory"):
        raise ValueError(
            f"n0_scale must be 1 to train a likelihood, got {request.scenario.n0_scale}"
        )
    if given.get("mix") and trainable(request.objects.get("channel")):
        raise ValueError("with mix the channel serves only validation, so it cannot be trained")
    if plan.learn == "constellation" and request.replay is not None:
        raise ValueError("learn constellation needs a simulated channel, and cannot go with data")


def learner_for(request: Request, link: Link, plan: Recipe) -> Learner:
    sending = Sending(link, link.noise_density(plan.ebn0_range[0]))
    if "receiver" in request.objects:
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
    objects = set(map(id, trainable(request.scenario.demapper, request.scenario.weights)))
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
