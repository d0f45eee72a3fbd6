"""Trains a part of a receiver from a recipe."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from twrc_torch._parts import is_stock, name_of
from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.torch_state import (
    forked_rng,
    seed_globally,
    stock_defaults,
    torch_threads,
)
from twrc_torch.learning.model_file import SUFFIX, mark_as_trained
from twrc_torch.learning.neural import NeuralLikelihood
from twrc_torch.modulation.transmitter import Transmitter
from twrc_torch.options.config_file import read_options
from twrc_torch.options.identity import OWN
from twrc_torch.options.objects import refuse_replaced
from twrc_torch.options.request import Request, read_request
from twrc_torch.options.runtime import Runtime
from twrc_torch.receivers.weights import IterationWeights
from twrc_torch.reporting import run_folder
from twrc_torch.reporting.display import Display
from twrc_torch.training.baseline import analytic_link
from twrc_torch.training.learner import Learner, place_to_train
from twrc_torch.training.recipe import Parallelism, Recipe, Schedule

_NETWORK = ["hidden", "layers", "correction", "pooling"]


def train(recipe: str | Path | None = None, *, verbose: bool = False, **options: Any) -> nn.Module:
    """Runs `twrc train` and returns the trained module; each of its flags is a keyword here.

    Keywords override the YAML file `recipe`. A module that is passed as `demapper`, `weights` or
    `receiver` is trained in place; of a receiver, every parameter that requires a gradient.
    `transmitter` and `channel` take objects too. The run is stored in `out`, or under runs/, and
    resumes from there.
    """
    # Imported here so that `import twrc_torch` loads neither Lightning nor matplotlib.
    from twrc_torch.training.fitting import fit
    from twrc_torch.training.monitor import Monitor
    from twrc_torch.training.resuming import Resumption
    from twrc_torch.training.task import ReceiverTask

    values = (read_options(recipe) if recipe else {}) | options
    asked, plan, schedule, parallelism = read_request(values, Recipe, Schedule, Parallelism)
    place, plan = _what_to_train(asked, plan, values)
    request, runtime = _with_new_model(asked, plan), asked.runtime
    devices = int(os.environ.get("LOCAL_WORLD_SIZE", parallelism.devices))
    processes = int(os.environ.get("WORLD_SIZE", devices))
    _check_devices(runtime, devices)
    leader = not int(os.environ.get("RANK", os.environ.get("LOCAL_RANK", 0)))
    threads = runtime.threads or max(torch.get_num_threads() // devices, 1)
    display = Display(verbose and leader)

    with (
        torch_threads(threads),
        request.link(plan.ebn0_range[0]) as link,
        contextlib.ExitStack() as stack,
    ):
        learner = Learner(link, place)
        ends = [link.noise_density(ebn0) for ebn0 in plan.ebn0_range]
        resumption = Resumption(link, learner, ends, probed=asked.has_objects)
        claim = _claim(asked, request, learner, link, plan, processes)._replace(
            title=Path(recipe).stem if recipe else name_of(learner.model),
            objection=resumption.objection,
        )
        folder = run_folder.folder_for(claim, asked.run.out)
        if leader:
            stack.enter_context(run_folder.claimed(folder, claim, {"schedule": vars(schedule)}))
        display.say(f"{asked.title}\npath: {runtime.describe()}\ntensorboard --logdir {folder}")
        links = {"learned": link}
        try:
            links["analytic"] = stack.enter_context(analytic_link(asked, link))
        except ValueError as reason:
            display.say(f"no analytic baseline: {reason}")
        monitor = Monitor(resumption, links, schedule, dict(claim.identity), folder, display)
        fit(ReceiverTask(link, learner, plan), monitor, devices, processes)
        display.say(f"the model is {folder / 'model'}{SUFFIX}")
    mark_as_trained(learner.model)
    if "receiver" in asked.objects:
        return link.receiver
    given = learner.model in (asked.scenario.demapper, asked.scenario.weights)
    return learner.model if given else learner.model.eval()


def _check_devices(runtime: Runtime, devices: int) -> None:
    if devices == 1 or runtime.torch_device.type != "cuda":
        return
    if ":" in runtime.device:
        raise ValueError(
            f"{devices} processes cannot share {runtime.device}; give --device cuda, and choose "
            "the GPUs with CUDA_VISIBLE_DEVICES"
        )
    if devices > (gpus := torch.cuda.device_count()):
        raise ValueError(f"devices must be at most {gpus}, the number of GPUs; got {devices}")


def _what_to_train(request: Request, plan: Recipe, given: Mapping[str, Any]) -> tuple[str, Recipe]:
    """The part's name within the receiver, and the plan with a loss that reaches it."""
    scenario, receiver = request.scenario, request.objects.get("receiver")
    if receiver is not None:
        refuse_replaced(given, ["learn", *_NETWORK], "receiver", receiver)
        place = place_to_train(receiver)
        if place != "likelihood" and given.get("loss") is not None and plan.loss != "end-to-end":
            raise ValueError(
                f"loss {plan.loss} trains only a likelihood; {name_of(receiver)} has other "
                "parameters, and needs loss end-to-end"
            )
        loss = plan.loss if place == "likelihood" else "end-to-end"
        return place, dataclasses.replace(plan, loss=loss)
    if scenario.n0_scale != 1 and plan.learn == "likelihood":
        raise ValueError(f"n0_scale must be 1 to train a likelihood, got {scenario.n0_scale}")
    unused = [name for name in _NETWORK if name in given]
    if unused and (scenario.demapper is not None or scenario.module is not None):
        warnings.warn(f"{unused[0]} has no effect on a demapper that is given", stacklevel=3)
    return "loop.weights" if plan.learn == "weights" else "likelihood", plan


def _with_new_model(request: Request, plan: Recipe) -> Request:
    """Adds a model, unless the request has one to go on with."""
    scenario, cpu = request.scenario, torch.device("cpu")
    named = scenario.weights if plan.learn == "weights" else scenario.module or scenario.demapper
    if named is not None or "receiver" in request.objects:
        return request
    with stock_defaults(), forked_rng(cpu):
        seed_globally(request.run.seed, cpu)
        if plan.learn == "weights":
            scenario = dataclasses.replace(scenario, weights=IterationWeights(scenario.iterations))
        else:
            transmitter = request.transmitter()
            network = NeuralLikelihood(
                scenario.order,
                scenario.csi,
                **{name: getattr(plan, name) for name in _NETWORK},
                min_n0=Transmitter.noise_density(transmitter, plan.ebn0_range[1]),
                terminals=scenario.terminals,
            )
            scenario = dataclasses.replace(scenario, demapper=network)
    return dataclasses.replace(request, scenario=scenario)


def _claim(
    asked: Request, request: Request, learner: Learner, link: Link, plan: Recipe, processes: int
) -> run_folder.Claim:
    """A module of the caller's counts as their own whatever its class, since its weights change."""
    more = vars(plan) | {"processes": processes}
    if link.loop is not None:
        more["early_stop"] = False
    if "receiver" in asked.objects:
        more = {name: value for name, value in more.items() if name not in ("learn", *_NETWORK)}
    for name in ("demapper", "weights"):
        if callable(getattr(asked.scenario, name)):
            more[name] = OWN
    claim = request.claim("train", link, **more)
    if is_stock(learner.model):
        return claim

    def upgrade(stored: dict[str, Any]) -> dict[str, Any]:
        """The first release hashed in the initial weights, which a new instance does not share."""
        earlier = str(stored.get("demapper")).startswith(f"{name_of(learner.model)}:")
        return claim.upgrade(stored | {"demapper": OWN} if earlier else stored)

    return claim._replace(upgrade=upgrade)
