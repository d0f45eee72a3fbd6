"""Settles a run's plan from its options: the frames, the schedule, a new model and the loss."""

import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import torch
from torch import nn
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, default_collate

from twrc_torch._allowed import check_rules, warn
from twrc_torch._checks import is_tracked, name_of
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.kernels.randomness import Draws
from twrc_torch.link.building import stored_sizes
from twrc_torch.link.description import Description, Runtime, describe
from twrc_torch.link.fields import names_in, picked
from twrc_torch.link.objects import refuse_replaced, transmitter_settings
from twrc_torch.link.options import Framing, Modulation, Propagation, Scenario, Topology
from twrc_torch.link.torch_state import forked_rng, seed_globally, stock_defaults
from twrc_torch.receive.neural import MemoryLikelihood, NeuralLikelihood
from twrc_torch.receive.pieces import PieceLikelihood
from twrc_torch.receive.weights import IterationWeights
from twrc_torch.storage import run_folder
from twrc_torch.training.datasets import FileFrames, are_alike, sending_of
from twrc_torch.training.feeds import AS_RECORDED, Feed, Mixture, Simulation, StoredData
from twrc_torch.training.learner import Learner, check_loss, trainable
from twrc_torch.training.recipe import (
    NETWORK,
    OWN_OPTIONS,
    POINTS,
    Fitting,
    Recipe,
    Schedule,
    read_recipe,
)
from twrc_torch.transmit.constellations import Constellation, constellation_of, name_by_points
from twrc_torch.transmit.transmitter import transmitters_in

_OF_THE_SIGNAL = names_in(Topology, Framing, Modulation)
SIMULATION = [*names_in(Propagation), "ebn0_range", "validate_ebn0", "mix"]
_CPU, _HARMONICS = torch.device("cpu"), 8


class Plan(NamedTuple):
    """All that a run's options settle.

    Attributes:
        raw_options: as the recipe and the keywords gave them, to tell what was left out.
        user_link: the link without any model that the run makes anew.
        devices: the processes on this machine, of `processes` in all.
        baselines: the user's, by name.
    """

    raw_options: Mapping[str, Any]
    user_link: Description
    recipe: Recipe
    fitting: Fitting
    schedule: Schedule
    feed: Feed
    devices: int
    processes: int
    baselines: Mapping[str, Any]

    @property
    def stated_rate(self) -> float | None:
        """The learning rate, if the user gave one. Otherwise an optimizer may bring its own."""
        return None if self.raw_options.get("learning_rate") is None else self.recipe.learning_rate


def options_of(recipe: str | Path | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of the recipe, overridden by the keywords."""
    written = read_recipe(recipe)
    written.pop("vary", None)
    if options.get("module") and "module" not in written and not Path(recipe or "").is_file():
        written = {x: y for x, y in written.items() if x not in NETWORK}  # they size our networks
    unset = [name for name in ("optimizer", "precision") if options.get(name, 0) is None]
    options = {name: value for name, value in options.items() if name not in (*unset, "callbacks")}
    if (written | options).get("data") is None:
        return _with_defaults(written | options)
    return _with_defaults(_without_simulation(written, options))


def _without_simulation(recipe: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Joins the options for data. A recipe's channel is left out, and a keyword's is refused."""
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


def _with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    """Adds the defaults for learning a constellation, which a trainable one also asks for."""
    for name, value in options.items():
        if is_tracked(value):
            raise ValueError(
                f"the option {name} has no gradient; give the Parameter to a TwoSourceChannel, and "
                "pass that as channel"
            )
    other_parts = [options.get(name) for name in ("receiver", "link", "demapper", "module")]
    if trainable(options.get("constellation")) and all(part is None for part in other_parts):
        options = {"learn": "constellation", **options}
    if str(options.get("learn")).strip().lower() != "constellation":
        return dict(options)
    defaults: dict[str, Any] = {"ebn0_range": (7, 9), "validate_ebn0": "7:10:1", "batch": 2}
    if isinstance(options.get("optimizer", ""), str | type):
        defaults["learning_rate"] = 0.02
    if picked(options, Topology).terminals == 2 and not picked(options, Framing).uncoded:
        defaults["decoder"] = "separate"
    return defaults | dict(options)


def plan_of(raw_options: Mapping[str, Any], has_callbacks: bool) -> Plan:
    """Parses and checks the options, and opens any data."""
    user_link, recipe, fitting, schedule, rivals, parallelism = describe(raw_options, *OWN_OPTIONS)
    devices = int(os.environ.get("LOCAL_WORLD_SIZE") or parallelism.devices)
    processes = int(os.environ.get("WORLD_SIZE") or devices)
    user_link = replace(user_link, runtime=_runtime_for(user_link.runtime, fitting, devices))
    if raw_options.get("validate_every") is None and not has_callbacks:  # they count validations
        every = min(max(schedule.steps // 10, 100), schedule.validate_every)
        schedule = replace(schedule, validate_every=every)
    if user_link.scenario.module:
        user_link = replace(user_link, module_sizes=_module_sizes(user_link, recipe, raw_options))
    feed: Feed = Simulation(recipe.ebn0_range)
    if fitting.mix is not None:
        feed = Mixture(user_link, fitting.mix, recipe.ebn0_range)
    if fitting.data is not None:
        user_link, feed = _with_data(user_link, fitting.data, raw_options)
        schedule = replace(schedule, validate_frames=min(schedule.validate_frames, feed.held_out))
        object.__setattr__(schedule, "validate_ebn0", (AS_RECORDED,))  # which no user can give
    if (receiver := user_link.objects.get("receiver")) is not None:
        refuse_replaced(raw_options, ["learn", "by_edge", *NETWORK, *POINTS], "receiver", receiver)
    else:
        ruled = {name: getattr(user_link.scenario, name) for name in ("n0_scale", "unaligned")}
        check_rules({"learn": recipe.learn} | ruled, {"n0_scale": 1})
    if fitting.mix and trainable(user_link.objects.get("channel")):
        raise ValueError("with mix the channel serves only validation, so it cannot be trained")
    if recipe.learn == "constellation" and fitting.data is not None:
        raise ValueError("learn constellation needs a simulated channel, and cannot go with data")
    running = feed, devices, processes, rivals.baselines or {}
    return Plan(raw_options, user_link, recipe, fitting, schedule, *running)


def _module_sizes(link: Description, recipe: Recipe, given: Collection[str]) -> dict[str, Any]:
    """The sizes for the user's class: those of the model that it starts from, or else the given.

    A released run gave its class none, and must resume as it began.
    """
    if isinstance(link.scenario.demapper, str):
        return stored_sizes(link.scenario.demapper)
    if link.run.out and run_folder.is_released(Path(link.run.out).expanduser()):
        return {}
    return {name: getattr(recipe, name) for name in NETWORK if name in given}


def _runtime_for(runtime: Runtime, fitting: Fitting, devices: int) -> Runtime:
    """Refuses devices and precisions that cannot work here. Precision 64 takes torch's path."""
    if devices != 1 and runtime.torch_device.type == "cuda":
        if ":" in runtime.device:
            raise ValueError(
                f"{devices} processes cannot share {runtime.device}; give --device cuda, and "
                "choose the GPUs with CUDA_VISIBLE_DEVICES"
            )
        if devices > (gpus := torch.cuda.device_count()):
            raise ValueError(f"devices must be at most {gpus}, the number of GPUs; got {devices}")
    if fitting.precision == "16-mixed" and runtime.torch_device.type != "cuda":
        raise ValueError("precision 16-mixed needs a GPU; on the CPU use bf16-mixed")
    if fitting.precision != "64":
        return runtime
    if runtime.backend not in ("auto", "torch"):
        raise ValueError(f"precision 64 needs backend auto or torch, got {runtime.backend}")
    return replace(runtime, backend="torch")


def _with_data(
    description: Description, data: Any, raw_options: Mapping[str, Any]
) -> tuple[Description, StoredData]:
    """Returns the link with the data's transmitter and held-out frames, and the data's feed."""
    if "channel" in description.objects:
        raise ValueError("the channel would have no effect with data; leave it out")
    collate = default_collate
    if isinstance(data, DataLoader):
        data, collate = _dataset_of(data), data.collate_fn
    scenario = description.scenario
    signal = [name for name in _OF_THE_SIGNAL if raw_options.get(name) is not None]
    stated = {name: getattr(scenario, name) for name in signal}
    if isinstance(data, str):
        data, stated = FileFrames(data, csi=description.settings.get("csi", "none"), **stated), {}
    sending = sending_of(data)
    if sending.pop("terminals", None) == 1 != scenario.terminals:
        raise ValueError("the data holds one terminal; give terminals 1")
    if "constellation" in stated and "constellation" in sending:
        _check_points(sending["constellation"], scenario)
    if (own := sending.pop("transmitter", None)) is not None:
        shown = {x: y for x, y in transmitter_settings(own).items() if x in names_in(Framing)}
        for name, value in stated.items():
            is_fixed = name in names_in(Framing) or isinstance(sending.get(name), bool | int)
            if is_fixed and value != (actual := (shown | sending).get(name)):
                raise ValueError(f"the data has {name} {actual}, got {value}; leave it out")
        chosen = description.objects.get("transmitter", own)
        if not are_alike(own, chosen):
            raise ValueError("the data is from another transmitter than the one that is given")
        is_pair = len(transmitters_in(own)) == 2
        if is_pair and "decoder" not in raw_options:
            shown["decoder"] = "separate"
        elif not is_pair and scenario.decoder == "separate" and not scenario.unaligned:
            raise ValueError("decoder separate needs data with an interleaver for each terminal")
        shown |= {name: x for name, x in sending.items() if name not in signal and x is not None}
        description = description.with_code(transmitter=chosen, **shown)
    with stock_defaults():
        stored = StoredData(data, description.transmitter(), collate)
    if stored.messages > scenario.terminals:
        raise ValueError("the data holds the bits of two terminals, got terminals 1")
    return replace(description, replay=stored.replay), stored


def _check_points(sent: Constellation | None, scenario: Scenario) -> None:
    """Refuses other points than the data's. Data that seems to be FSK may just not state them."""
    given = constellation_of(scenario.constellation, sent.order if sent else scenario.order)
    if not are_alike(sent, given):
        fault = f"the data has constellation {name_by_points(sent)}, got {name_by_points(given)}"
        if sent is not None:
            raise ValueError(f"{fault}; leave it out")
        warn(f"{fault}; unless those points were sent, the error rates will be wrong")


def _dataset_of(loader: DataLoader) -> torch_data.Dataset:
    """The frames that a loader covers. A run shuffles by its own seed, so that it can resume."""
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


def with_new_model(plan: Plan) -> Description:
    """The user's link, with a new model to train unless it brings one."""
    user_link, scenario, learn = plan.user_link, plan.user_link.scenario, plan.recipe.learn
    named = scenario.weights if learn == "weights" else scenario.module or scenario.demapper
    if plan.recipe.by_edge and named is not None:
        raise ValueError("by_edge is for new weights, and would have no effect on the given ones")
    if "receiver" in user_link.objects or (named is not None and learn != "constellation"):
        return user_link
    with stock_defaults(), forked_rng(_CPU):
        seed_globally(user_link.run.seed, _CPU)
        if learn == "weights":
            edges = _edges_of_code(user_link) if plan.recipe.by_edge else 0
            return user_link.replace(weights=IterationWeights(scenario.iterations, edges=edges))
        if learn == "constellation":
            return user_link.replace(constellation=_new_constellation(plan))
        return user_link.replace(demapper=_new_likelihood(plan))


def _edges_of_code(description: Description) -> int:
    code = getattr(transmitters_in(description.transmitter())[0], "encoder", None)
    if not isinstance(code, LDPCCode):
        raise ValueError(f"by_edge needs an LDPC code, got {name_of(code)}")
    return code.edges


def _new_likelihood(plan: Plan) -> nn.Module:
    scenario, model, recipe = plan.user_link.scenario, plan.user_link.signal_model(), plan.recipe
    if scenario.unaligned:
        return PieceLikelihood(scenario.order, _HARMONICS)
    if recipe.learn == "memory":
        sent = {"constellation": name_by_points(model.constellation), "terminals": model.terminals}
        check_rules({"learn": "memory", "csi": scenario.csi, **sent})
        return MemoryLikelihood(scenario.order, hidden=recipe.hidden, layers=recipe.layers)
    return NeuralLikelihood(
        scenario.order,
        "none" if scenario.csi == "blind" else scenario.csi,
        **{name: getattr(recipe, name) for name in NETWORK},
        min_n0=plan.feed.least_n0(plan.user_link.transmitter(), scenario.crc),
        dimensions=plan.user_link.vector_size(),
        **model.sending,
    )


def _new_constellation(plan: Plan) -> Constellation:
    """A trainable one. It starts from the one that is given, or else from Gaussian points."""
    scenario, recipe = plan.user_link.scenario, plan.recipe
    order = scenario.order
    if plan.raw_options.get("constellation") is None:
        draws = Draws(f"{plan.user_link.run.seed} constellation", range(2), backend="torch")
        points = draws.normal("points", order, recipe.dimensions or 4)
        return _scaled(points[0] if scenario.terminals == 1 else points, recipe.equal_energy)
    start = constellation_of(scenario.constellation, order) or Constellation.named("fsk", order)
    if recipe.dimensions not in (None, start.dimensions):
        raise ValueError(
            f"the constellation has {start.dimensions} dimensions, got {recipe.dimensions}; leave "
            "it out"
        )
    equal_energy = recipe.equal_energy if "equal_energy" in plan.raw_options else start.equal_energy
    if not trainable(start):
        return _scaled(start.points, equal_energy)
    if equal_energy != start.equal_energy:
        raise ValueError("equal_energy would have no effect on a trainable Constellation")
    return start


def _scaled(points: torch.Tensor, equal_energy: bool) -> Constellation:
    """Trainable points with a mean energy of 1, so that a learning rate suits every start."""
    return Constellation(Constellation(points).points, True, equal_energy=equal_energy)


def with_loss(plan: Plan, learner: Learner) -> Plan:
    """The plan with a loss that reaches all that is trained."""
    link, stated = learner.link, plan.raw_options.get("loss") and plan.recipe.loss
    loss = check_loss(stated, link.receiver, learner.place)
    if link.vector_size:
        if loss not in (None, "end-to-end"):
            raise ValueError(f"loss {loss} needs symbol numbers; with vectors, use end-to-end")
        loss = "end-to-end"
    elif isinstance(plan.feed, StoredData) and plan.feed.messages < link.terminals:
        if loss == "pair":
            raise ValueError("loss pair needs the bits of both terminals; with their XOR, use xor")
        loss = loss or "xor"
    elif "constellation" in learner.parts:
        loss = loss or "rate"
    elif learner.place is None:
        loss = loss or "end-to-end"
    return plan._replace(recipe=replace(plan.recipe, loss=loss))


def handed_over(plan: Plan, learner: Learner, trained_for: Mapping[str, Any]) -> nn.Module:
    """What `train` returns. Points that the run has made come back fixed, as from their file."""
    points: Any = learner.parts.get("constellation")
    scenario = plan.user_link.scenario
    given = scenario.demapper, scenario.weights, scenario.constellation
    if points is not None:
        points.suit(trained_for)
        if points not in given:
            points.requires_grad_(False)
    if "receiver" in plan.user_link.objects:
        return cast(nn.Module, learner.link.receiver)
    model = points if plan.recipe.learn == "constellation" else learner.model
    if model not in given and (home := torch.get_default_device()).type == "cuda":
        model.to(home)
    return model if model in given else model.eval()
