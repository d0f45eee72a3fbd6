"""One run of `train`."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from twrc_torch._activity import is_first_process
from twrc_torch._checks import name_of
from twrc_torch.experiments.display import Display
from twrc_torch.experiments.sweep import details_of
from twrc_torch.link.building import UNTRAINED
from twrc_torch.link.chain import Link
from twrc_torch.link.description import Runtime, describe
from twrc_torch.link.torch_state import repeatable, torch_threads
from twrc_torch.link.vetting import warn_of_energy
from twrc_torch.receive.trained import is_trained, mark_as_trained, uncompiled
from twrc_torch.storage import run_folder
from twrc_torch.storage.model_files import MODEL, packed
from twrc_torch.training import planning
from twrc_torch.training.checkpoints import LinkTask, Resumption, claim_of_training
from twrc_torch.training.feeds import Feed, Simulation, StoredData
from twrc_torch.training.fitting import Loaders, Setup, checked_callbacks, checked_logger, fit
from twrc_torch.training.learner import Learner
from twrc_torch.training.monitor import Monitor, headline
from twrc_torch.training.planning import options_of, with_new_model
from twrc_torch.training.recipe import (
    NETWORK,
    POINTS,
    Fitting,
    Parallelism,
    Recipe,
    Schedule,
)
from twrc_torch.training.task import build_optimizer, settings_of
from twrc_torch.training.validation import AS_RECORDED, baselines


def train_once(
    recipe: str | Path | None, options: Mapping[str, Any], verbose: bool, logger: object
) -> tuple[nn.Module, Path]:
    """The trained module, and its folder. The `options` include the callbacks."""
    given = options_of(recipe, options)
    asked, plan, fitting, schedule, parallelism = describe(
        given, Recipe, Fitting, Schedule, Parallelism
    )
    devices = int(os.environ.get("LOCAL_WORLD_SIZE", parallelism.devices))
    processes = int(os.environ.get("WORLD_SIZE", devices))
    watching = checked_callbacks(options["callbacks"]), checked_logger(logger)
    setup = Setup(devices, processes, fitting.precision, fitting.accumulate, *watching)
    _check_devices(asked.runtime, devices)
    if given.get("validate_every") is None and not setup.callbacks:  # they count validations
        every = min(max(schedule.steps // 10, 100), schedule.validate_every)
        schedule = dataclasses.replace(schedule, validate_every=every)
    asked = dataclasses.replace(asked, runtime=_runtime_for(fitting.precision, asked.runtime))
    if asked.scenario.module and asked.scenario.demapper is None:
        sizes = {name: getattr(plan, name) for name in NETWORK if name in given}
        asked = dataclasses.replace(asked, module_sizes=sizes)
    feed: Feed = Simulation(plan.ebn0_range)
    settings: dict[str, Any] = {"processes": processes}
    for name in ("precision", "accumulate"):  # left out at their defaults, as in released runs
        if getattr(fitting, name) != getattr(Fitting, name):
            settings[name] = getattr(fitting, name)
    if fitting.mix is not None:
        feed, settings["mix"] = planning.mixture_of(fitting.mix, asked, plan), fitting.mix
    if fitting.data is not None:
        asked, feed = planning.with_data(asked, fitting.data, given)
        schedule, settings["data"] = _held_out(schedule, feed), feed.identity
    planning.check_plan(asked, plan, given)
    description, runtime = with_new_model(asked, plan, feed, given), asked.runtime

    with contextlib.ExitStack() as stack:
        stack.enter_context(
            torch_threads(runtime.threads or max(torch.get_num_threads() // devices, 1))
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*{UNTRAINED}")
            link = stack.enter_context(description.link(plan.ebn0_range[0]))
        stack.enter_context(repeatable(link.device))
        learner = planning.learner_for(description, link, plan)
        plan = planning.with_loss(plan, given, link, learner, feed)
        packed(learner.whole.state_dict())  # refuses now what could not be stored later
        rate = plan.learning_rate if given.get("learning_rate") is not None else None
        optimizer = build_optimizer(fitting.optimizer, learner.parameters, rate)
        of_model = [*NETWORK, *POINTS, *([] if plan.by_edge else ["by_edge"])]
        settings |= {name: x for name, x in vars(plan).items() if name not in of_model}
        settings |= planning.network_settings(asked, learner.model, plan, given) | settings_of(
            optimizer
        )
        claim = claim_of_training(asked, description, learner, link, settings, given)
        if setup.precision == "64":
            _widen(link, learner)
        ends = [link.noise_density(ebn0) for ebn0 in plan.ebn0_range]
        resumption = Resumption(link, learner, ends, probed=asked.has_objects)
        title = Path(recipe).stem if recipe else name_of(uncompiled(learner.model))
        details = details_of(given) | {"schedule": _recorded(schedule)}
        details["bits_per_dimension"] = description.bits_per_dimension(link.dimensions)
        claim = claim._replace(title=title, objection=resumption.objection, details=details)
        folder = run_folder.folder_for(claim, asked.run.out)
        if is_first_process():
            stack.enter_context(run_folder.claimed(folder, claim))
        display = stack.enter_context(Display(verbose))
        display.say(asked.summary(link.dimensions))
        if setup.logger is True:
            display.say(f"tensorboard --logdir {folder}")
        links = {"learned": link} | baselines(asked, link, learner, stack, display)
        if done := resumption.take_over(folder, feed.least_n0(link.transmitter)):
            display.say(f"resuming after step {done}")
        monitor = Monitor(links, learner, schedule, folder, display)
        chosen = {"loss": plan.loss, "decay_steps": plan.decay_steps, "learning_rate": rate}
        task = LinkTask(
            link,
            learner,
            dict(claim.identity),
            schedule.validate_every,
            optimizer=fitting.optimizer,
            **chosen,
        )
        learner.start_training()
        loaders = Loaders(link, feed, plan.batch, schedule, learner.sending.has_gradient)
        done = fit(task, loaders, monitor, resumption, setup)
        if learner.sending.roles:
            warn_of_energy(link)
        if monitor.measured:
            display.say(headline(monitor.measured))
        if done < schedule.steps:
            display.say(f"a callback stopped the run at step {done}")
        for name, header in task.descriptions().items():
            what = "model" if name == MODEL else header["role"]
            display.say(f"the {what} is {folder / name}")
    for part in learner.parts.values():
        mark_as_trained(part)
    return planning.handed_over(asked, link, learner, plan, claim.identity), folder


def _held_out(schedule: Schedule, data: StoredData) -> Schedule:
    held_out = dataclasses.replace(
        schedule, validate_frames=min(schedule.validate_frames, data.held_out)
    )
    object.__setattr__(held_out, "validate_ebn0", (AS_RECORDED,))  # which no user can give
    return held_out


def _recorded(schedule: Schedule) -> dict[str, Any]:
    return {name: value for name, value in vars(schedule).items() if value != (AS_RECORDED,)}


def _runtime_for(precision: str, runtime: Runtime) -> Runtime:
    if precision == "16-mixed" and runtime.torch_device.type != "cuda":
        raise ValueError("precision 16-mixed needs a GPU; on the CPU use bf16-mixed")
    if precision != "64":
        return runtime
    if runtime.backend not in ("auto", "torch"):
        raise ValueError(f"precision 64 needs backend auto or torch, got {runtime.backend}")
    return dataclasses.replace(runtime, backend="torch")


def _widen(link: Link, learner: Learner) -> None:
    trained = [part for part in learner.parts.values() if is_trained(part)]
    for part in (link.receiver, *learner.parts.values()):
        if isinstance(part, nn.Module):
            part.double()
    link.settle_traits()
    for part in trained:
        mark_as_trained(part)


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
