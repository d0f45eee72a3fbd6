"""Trains a likelihood or iteration weights from a recipe."""

import contextlib
import dataclasses
import os
from pathlib import Path
from typing import Any

import torch
from torch import nn

from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.workers import torch_threads
from twrc_torch.learning.model_file import SUFFIX
from twrc_torch.learning.neural import NeuralLikelihood
from twrc_torch.options.config_file import read_options
from twrc_torch.options.fields import distribute
from twrc_torch.options.identity import identity_of
from twrc_torch.options.parts import build_link, build_transmitter
from twrc_torch.options.scenario import Run, Runtime, Scenario
from twrc_torch.receivers.weights import IterationWeights
from twrc_torch.reporting import run_folder
from twrc_torch.reporting.display import Display
from twrc_torch.training.recipe import Parallelism, Recipe, Schedule


def train(recipe: str | Path | None = None, *, verbose: bool = False, **options: Any) -> nn.Module:
    """Runs `twrc train` and returns the trained module; each of its flags is a keyword here.

    Keywords override the YAML file `recipe`. To train a module of your own, in place, pass it as
    `demapper`. The run is stored in `out`, or under runs/, and resumes from there.
    """
    # Imported here so that `import twrc_torch` does not load Lightning.
    from twrc_torch.training.fitting import fit
    from twrc_torch.training.monitor import Monitor
    from twrc_torch.training.task import ReceiverTask

    values = (read_options(recipe) if recipe else {}) | options
    groups = (Scenario, Recipe, Schedule, Parallelism, Runtime, Run)
    scenario, plan, schedule, parallelism, runtime, run = distribute(values, *groups)
    devices = int(os.environ.get("LOCAL_WORLD_SIZE", parallelism.devices))
    processes = int(os.environ.get("WORLD_SIZE", devices))
    leader = not int(os.environ.get("RANK", os.environ.get("LOCAL_RANK", 0)))
    threads = runtime.threads or max(torch.get_num_threads() // devices, 1)

    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng(devices=range(torch.cuda.device_count())))
        stack.enter_context(torch_threads(threads))
        torch.manual_seed(run.seed)
        unstopped = dataclasses.replace(_with_model(scenario, plan), early_stop=False)
        link = build_link(unstopped, runtime, run.seed)
        model, links = _model_and_validation_links(link, scenario, plan, runtime)
        identity = identity_of(link, unstopped) | vars(plan) | {"processes": processes}
        name = Path(recipe).stem if recipe else type(model).__name__
        folder = run_folder.folder_for("train", name, identity, run.out, save=True)
        assert folder is not None
        display = Display(verbose and leader)
        if leader:
            stack.enter_context(
                run_folder.claimed(folder, "train", identity, {"schedule": vars(schedule)})
            )
        display.say(
            f"{scenario.title()}\npath: {runtime.describe()}\ntensorboard --logdir {folder}"
        )
        monitor = Monitor(model, links, schedule, identity, folder, display)
        fit(ReceiverTask(link, model, plan), monitor, devices, processes)
        display.say(f"the model is {folder / 'model'}{SUFFIX}")
    return model.eval()


def _with_model(scenario: Scenario, plan: Recipe) -> Scenario:
    """Adds a new model, unless the scenario names one to go on with."""
    if plan.learn == "weights":
        return dataclasses.replace(
            scenario, weights=scenario.weights or IterationWeights(scenario.iterations)
        )
    if scenario.demapper is not None or scenario.module is not None:
        return scenario
    network = NeuralLikelihood(
        scenario.order,
        scenario.csi,
        hidden=plan.hidden,
        layers=plan.layers,
        correction=plan.correction,
        pooling=plan.pooling,
        min_n0=build_transmitter(scenario, "torch").noise_density(plan.ebn0_range[1]),
    )
    return dataclasses.replace(scenario, demapper=network)


def _model_and_validation_links(
    link: Link, scenario: Scenario, plan: Recipe, runtime: Runtime
) -> tuple[nn.Module, dict[str, Link]]:
    if scenario.n0_scale != 1 and plan.learn == "likelihood":
        raise ValueError(f"n0_scale must be 1 to train a likelihood, got {scenario.n0_scale}")
    likelihood, weights = link.receiver.likelihood, link.receiver.loop.weights
    analytic = dataclasses.replace(scenario, demapper=None, module=None, weights=None)
    learned = dataclasses.replace(analytic, demapper=likelihood, weights=weights, n0_scale=1)
    seed = f"{link.seed} validation"
    links = {
        "learned": build_link(learned, runtime, seed),
        "analytic": build_link(analytic, runtime, seed),
    }
    return weights if weights is not None and plan.learn == "weights" else likelihood, links
