"""One run of `train`."""

import contextlib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from twrc_torch._activity import doing, is_first_process
from twrc_torch._checks import name_of
from twrc_torch.experiments.display import Display
from twrc_torch.experiments.sweep import details_of
from twrc_torch.link.building import UNTRAINED
from twrc_torch.link.chain import Link
from twrc_torch.link.fields import current_call, for_json, import_path_of
from twrc_torch.link.torch_state import repeatable, torch_threads
from twrc_torch.link.vetting import warn_of_energy
from twrc_torch.receive.trained import is_trained, mark_as_trained, uncompiled
from twrc_torch.storage import run_folder
from twrc_torch.storage.model_files import MODEL, packed
from twrc_torch.training import planning
from twrc_torch.training.checkpoints import LinkTask
from twrc_torch.training.feeds import AS_RECORDED
from twrc_torch.training.findings import headline
from twrc_torch.training.fitting import checked_watchers, fit
from twrc_torch.training.learner import Learner
from twrc_torch.training.monitor import Monitor
from twrc_torch.training.resuming import Resumption, claim_of_training
from twrc_torch.training.validation import baselines, final_ebn0, own_baselines

_FINAL_OVER_VALIDATION = 16  # times as many frames


def train_once(
    recipe: str | Path | None,
    options: Mapping[str, Any],
    verbose: bool,
    logger: object,
    compares: bool = False,
) -> tuple[nn.Module, Path]:
    """Returns the trained module, and its folder. The `options` include the callbacks.

    If it `compares`, it ends by measuring the model on many frames that all runs share.
    """
    watchers = checked_watchers(options["callbacks"], logger)
    plan = planning.plan_of(planning.options_of(recipe, options), bool(watchers.callbacks))
    user_link, description = plan.user_link, planning.with_new_model(plan)
    threads = user_link.runtime.threads or max(torch.get_num_threads() // plan.devices, 1)

    with torch_threads(threads), contextlib.ExitStack() as stack:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*{UNTRAINED}")
            link = stack.enter_context(description.link(plan.recipe.ebn0_range[0]))
        stack.enter_context(repeatable(link.device))
        learner = Learner(description, link, plan.recipe)
        plan = planning.with_loss(plan, learner)
        packed(learner.whole.state_dict())  # refuses now what could not be stored later
        claim = claim_of_training(plan, description, learner)
        if plan.fitting.precision == "64":
            _widen(learner)
        resumption = Resumption(plan, learner)

        title = Path(recipe).stem if recipe else name_of(uncompiled(learner.model))
        schedule = {name: x for name, x in vars(plan.schedule).items() if x != (AS_RECORDED,)}
        details = details_of(plan.raw_options) | {"schedule": schedule}
        details["bits_per_dimension"] = description.bits_per_dimension(link.dimensions)
        details["parts"] = user_link.parts | {"baselines": for_json(plan.baselines, import_path_of)}
        rivals = own_baselines(plan.baselines, user_link, link, stack)
        claim = claim._replace(title=title, objection=resumption.objection, details=details)
        folder = run_folder.folder_for(claim, user_link.run.out)
        if is_first_process():
            stack.enter_context(run_folder.claimed(folder, claim, current_call.get()))

        display = stack.enter_context(Display(verbose))
        display.say(user_link.summary(link.dimensions))
        if watchers.logger is True:
            display.say(f"tensorboard --logdir {folder}")
        links = {"learned": link} | baselines(user_link, learner, stack, display) | rivals
        if done := resumption.take_over(folder, plan.feed.least_n0(link.transmitter, link.crc)):
            display.say(f"resuming after step {done}")
        monitor = Monitor(plan, learner, links, folder, display)
        task = LinkTask(plan, learner, claim.identity)
        learner.start_training()
        done = fit(task, plan, watchers, monitor, resumption)

        if learner.sending.roles:
            warn_of_energy(link)
        if monitor.measured:
            display.say(headline(monitor.measured))
        if compares:
            _measure_finally(plan, link, folder)
        if done < plan.schedule.steps:
            display.say(f"a callback stopped the run at step {done}")
        for name, header in task.descriptions().items():
            what = "model" if name == MODEL else header["role"]
            display.say(f"the {what} is {folder / name}")
    for part in learner.parts.values():
        mark_as_trained(part)
    return planning.handed_over(plan, learner, claim.identity), folder


def _measure_finally(plan: planning.Plan, link: Link, folder: Path) -> None:
    frames = _FINAL_OVER_VALIDATION * plan.schedule.validate_frames
    frames = min(frames, getattr(plan.feed, "held_out", frames))
    last = run_folder.read_metrics(folder)[-1]
    with doing(f"measuring the model on {frames} frames"):
        needed = final_ebn0(link, frames, last[run_folder.NEEDED])._asdict()
    content = {"step": last["step"], "frames": frames, **needed}
    run_folder.write_json(folder / run_folder.FINAL, content)


def _widen(learner: Learner) -> None:
    """Puts the receiver and the trained parts in float64. Trained weights stay marked so."""
    trained = [part for part in learner.parts.values() if is_trained(part)]
    for part in (learner.link.receiver, *learner.parts.values()):
        if isinstance(part, nn.Module):
            part.double()
    learner.link.settle_traits()
    for part in trained:
        mark_as_trained(part)
