"""The identity of a training run, and whether a folder's checkpoint belongs to it."""

import contextlib
import functools
import inspect
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from twrc_torch._allowed import OWN, warn
from twrc_torch._checks import is_trusted, name_of
from twrc_torch.link.building import MODULE_SIZES
from twrc_torch.link.chain import Link
from twrc_torch.link.description import Description
from twrc_torch.link.identity import Probe, claim_of, difference, fingerprint, probe
from twrc_torch.link.torch_state import modes_restored
from twrc_torch.receive.neural import MemoryLikelihood, NeuralLikelihood
from twrc_torch.receive.trained import is_trained, uncompiled
from twrc_torch.storage import model_files
from twrc_torch.storage.files import FORMAT_VERSION, check_format, version_of
from twrc_torch.storage.model_files import MODEL, State, copy_of, digest_of, shapes_of
from twrc_torch.storage.run_folder import Claim, read_json
from twrc_torch.training import validation
from twrc_torch.training.feeds import AS_RECORDED, StoredData
from twrc_torch.training.learner import Learner, trainable
from twrc_torch.training.planning import SIMULATION, Plan
from twrc_torch.training.recipe import NETWORK, POINTS, Fitting
from twrc_torch.training.task import build_optimizer, settings_of
from twrc_torch.transmit.constellations import name_by_points

CHECKPOINT = "checkpoint.ckpt"


def claim_of_training(plan: Plan, description: Description, learner: Learner) -> Claim:
    """The run that a folder must hold. `description` is the user's link with any new model.

    A module of the caller's counts as their own whatever its class, since its weights change.
    """
    user_link, link, settings = plan.user_link, learner.link, _settings_of(plan, learner)
    if link.loop is not None:
        settings["early_stop"] = False
    if "receiver" in user_link.objects:
        settings = {name: x for name, x in settings.items() if name not in ("learn", *NETWORK)}
    for name in ("demapper", "weights"):
        if callable(getattr(user_link.scenario, name)):
            settings[name] = OWN
    if "constellation" in learner.parts:
        settings |= {name: getattr(link.constellation, name) for name in POINTS}
        if link.constellation is user_link.scenario.constellation:
            settings["constellation"] = OWN
        elif plan.raw_options.get("constellation") is None:
            settings["constellation"] = "random"
        else:
            settings["constellation"] = name_by_points(user_link.signal_model().constellation)
    if "channel" in learner.parts:  # a stock one shows its settings, of which these will move
        for name, parameter in learner.parts["channel"].named_parameters():
            if parameter.requires_grad and (option := name.rstrip("_01")) in description.settings:
                settings[option] = OWN
    claim = claim_of("train", description, link, **settings)
    unused = SIMULATION if "data" in settings else ()
    identity = {name: value for name, value in claim.identity.items() if name not in unused}

    def upgrade(stored: dict[str, Any]) -> dict[str, Any]:
        # The first release recorded the defaults of a network that it did not make.
        if description is user_link or "hidden" not in identity:
            stored = {name: value for name, value in stored.items() if name not in NETWORK}
            stored |= {name: identity[name] for name in NETWORK if name in identity}
        stored = stored | {"path": identity["path"]}  # a run may go on on another processor
        # The first release also hashed in the initial weights, which a new instance does not share.
        earlier = str(stored.get("demapper")).startswith(f"{name_of(learner.model)}:")
        if earlier and not is_trusted(learner.model):
            stored = stored | {"demapper": OWN}
        return claim.upgrade(stored)

    return claim._replace(identity=identity, upgrade=upgrade)


def _settings_of(plan: Plan, learner: Learner) -> dict[str, Any]:
    """The options of the training that decide its results."""
    settings: dict[str, Any] = {"processes": plan.processes}
    for name in ("precision", "accumulate", "mix"):  # left out at their defaults, as released
        if getattr(plan.fitting, name) != getattr(Fitting, name):
            settings[name] = getattr(plan.fitting, name)
    if isinstance(plan.feed, StoredData):
        settings["data"] = plan.feed.identity
    optimizer = build_optimizer(plan.fitting.optimizer, learner.parameters, plan.stated_rate)
    of_model = [*NETWORK, *POINTS, *([] if plan.recipe.by_edge else ["by_edge"])]
    settings |= {name: x for name, x in vars(plan.recipe).items() if name not in of_model}
    return settings | _network_settings(plan, uncompiled(learner.model)) | settings_of(optimizer)


def _network_settings(plan: Plan, model: nn.Module) -> dict[str, Any]:
    """The sizes that the model really has. Warns of an option that asked for another."""
    stock = type(model) in (NeuralLikelihood, MemoryLikelihood)
    real = {name: getattr(model, name) for name in NETWORK if stock and hasattr(model, name)}
    if not stock and (sizes := plan.user_link.module_sizes):
        taken = inspect.signature(type(model)).parameters
        real = {name: x for name, x in sizes.items() if name in taken}
    for name in NETWORK:
        if name in plan.raw_options and getattr(plan.recipe, name) != real.get(name):
            has = f"has {name} {real[name]}" if name in real else "has no such setting"
            warn(f"{name} has no effect on the {type(model).__name__} that is trained, which {has}")
    return real if stock or not real else {MODULE_SIZES: real}


def _read_checkpoint(file: Path, version: object) -> dict[str, Any]:
    """Loads and checks it. `version` only tells a cache when the file has been replaced."""
    try:
        stored = torch.load(file, map_location="cpu", weights_only=True)
        stated, _ = stored["format_version"], stored["global_step"]
    except Exception:  # a damaged archive can raise almost anything
        raise ValueError(f"{file} is damaged; remove it to train from the start") from None
    check_format(file, stated)
    return stored


def link_state_in(checkpoint: dict[str, Any]) -> State:
    """A checkpoint's state, with the keys that the link has."""
    return {key.removeprefix("link."): x for key, x in checkpoint["state_dict"].items()}


class Resumption:
    """Decides whether a folder's checkpoint is this link's, and carries the run's record on.

    A checkpoint holds probes of the link, made with its weights. To compare, the link gets from the
    checkpoint only what training changes. Frozen weights and constant buffers stay the caller's, so
    that an edit to them shows.
    """

    def __init__(self, plan: Plan, learner: Learner) -> None:
        self.link, self.learner, self.name = learner.link, learner, name_of(learner.model)
        self.n0s = [self.link.noise_density(ebn0) for ebn0 in plan.recipe.ebn0_range]
        self.probed = plan.user_link.has_objects
        self.start = copy_of(learner.whole.state_dict())
        self.trainable = [name for name, p in learner.whole.named_parameters() if p.requires_grad]
        self.changing = set(self.trainable)
        self.lineage = [digest_of(self.start)]  # the weights that the run has passed through
        networks = (x for x in learner.model.modules() if isinstance(x, NeuralLikelihood))
        self.network = next(filter(trainable, networks), None)
        self._read = functools.lru_cache(1)(_read_checkpoint)
        self.min_n0: float | None = None  # if the run replaced that of the network

    def checkpoint_in(self, folder: Path) -> dict[str, Any]:
        """The folder's checkpoint, or {}. It is read again only if a process has replaced it."""
        file = folder / CHECKPOINT
        return self._read(file, version_of(file)) if file.exists() else {}

    def objection(self, folder: Path) -> str | None:
        """Why the folder's checkpoint is not this link's, if it is not."""
        checkpoint = self.checkpoint_in(folder)
        if not checkpoint or not (self.probed or "link" in checkpoint):
            return None
        if shapes_of(self.link.state_dict(prefix="link.")) != shapes_of(checkpoint["state_dict"]):
            return "its weights have other names or shapes"
        weights, record = self._weights_in(checkpoint), checkpoint.get("link")
        if is_trained(self.learner.whole) and not self._has_passed(folder, checkpoint):
            return f"it did not start from the trained weights that {self.name} has"
        if record is None:  # a checkpoint without probes
            with self._holding(weights, checkpoint.get("min_n0")):
                agrees = _gives_logged_rate(self.link, folder, checkpoint["global_step"])
            if agrees is None:
                agrees = self._had_this_start(folder)
            return None if agrees else f"its checkpoint is not of this {self.name}"
        if record["trainable"] != self.trainable:
            advice = "; to keep the channel or transmitter fixed, call its requires_grad_(False)"
            return f"it trains other parameters{advice if self.learner.sending.roles else ''}"
        changed = {key: weights[key] for key in record["changing"]}
        pairs = zip(record["probes"], self._probes(changed, checkpoint.get("min_n0")), strict=True)
        return next(filter(None, (difference(self.link, *pair) for pair in pairs)), None)

    def take_over(self, folder: Path, least_n0: float) -> int:
        """Goes on with the folder's record, and returns the number of steps that are done.

        A new run fine-tunes a trained network down to `least_n0`, whatever it has seen before.
        """
        checkpoint, network = self.checkpoint_in(folder), self.network
        if checkpoint:
            self.min_n0 = checkpoint.get("min_n0")
        elif network is not None and network.min_n0 and is_trained(self.learner.whole):
            self.min_n0 = least_n0
        if network is not None and self.min_n0 is not None:
            network.min_n0 = self.min_n0
        if not checkpoint:
            return 0
        if self.probed and not self._has_passed(folder, checkpoint):
            warn(
                f"resuming {folder}, whose weights replace those of this {self.name}; to start "
                "from its own, choose another --out"
            )
        if record := checkpoint.get("link"):
            self.changing, self.lineage = set(record["changing"]), [*record["lineage"]]
            self.probed = True
        self.start = copy_of(self._weights_in(checkpoint))
        self.lineage.append(digest_of(self.start))
        return checkpoint["global_step"]

    def record(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        """What a checkpoint gets besides Lightning's entries."""
        always = {"format_version": FORMAT_VERSION, "min_n0": self.min_n0}
        if not self.probed:
            return always
        now = copy_of(self._weights_in(checkpoint))
        self.changing |= {x for x in now if digest_of({x: now[x]}) != digest_of({x: self.start[x]})}
        self.lineage = list(dict.fromkeys([*self.lineage, digest_of(now)]))
        record = {
            "trainable": self.trainable,
            "changing": sorted(self.changing),
            "lineage": self.lineage,
            "probes": [x.stored() for x in self._probes(now)],
        }
        return always | {"link": record}

    def _weights_in(self, checkpoint: dict[str, Any]) -> State:
        """A checkpoint's entries of `learner.whole`."""
        state, path = link_state_in(checkpoint), self.learner.path
        return {key: state[f"{path}.{key}" if path else key] for key in self.start}

    def _has_passed(self, folder: Path, checkpoint: dict[str, Any]) -> bool:
        """Whether the model's present weights are ones that the run has had."""
        if record := checkpoint.get("link"):
            return digest_of(self.start) in record["lineage"]
        latest = digest_of(self._weights_in(checkpoint))
        return digest_of(self.start) == latest or self._had_this_start(folder)

    def _had_this_start(self, folder: Path) -> bool:
        """Whether the run began with this model's source and weights."""
        if not (file := folder / MODEL).exists():
            return False
        trained_for = model_files.read_stored(file).description["trained_for"]
        return fingerprint(self.learner.whole) in trained_for.values()

    @contextlib.contextmanager
    def _holding(self, weights: State, min_n0: float | None) -> Iterator[None]:
        """Lends the model these weights and this `min_n0`, and then gives it its own back."""
        before, network = copy_of(self.learner.whole.state_dict()), self.network
        with contextlib.ExitStack() as stack:
            stack.callback(self.learner.whole.load_state_dict, before)
            # A copy, since a module may change its extra state in place. Pruning renames keys.
            self.learner.whole.load_state_dict(copy_of(before | weights), strict=False)
            if network is not None and min_n0 is not None:
                stack.callback(setattr, network, "min_n0", network.min_n0)
                network.min_n0 = min_n0
            yield

    def _probes(self, weights: State, min_n0: float | None = None) -> list[Probe]:
        """Probes those weights at both ends of the range of Eb/N0, and once in training mode."""
        with self._holding(weights, min_n0), modes_restored(self.link):
            self.link.eval()
            # A counter that runs only in training would look like a setting here.
            probes = [probe(self.link, n0)._replace(held={}) for n0 in self.n0s]
            self.learner.start_training()
            return [*probes, probe(self.link, self.n0s[0])]


def _gives_logged_rate(link: Link, folder: Path, step: int) -> bool | None:
    """Whether a validation of that step comes out as it was logged; None if the log lacks it."""
    schedule = read_json(folder / "config.json", "schedule")["schedule"]
    ebn0 = schedule.get("validate_ebn0", [AS_RECORDED])[0]
    logs, tag = folder / "tensorboard", f"information_rate/{ebn0:g}dB"
    # The first release had one log for all receivers.
    logged = (_logged(logs, f"{tag}/learned") | _logged(logs / "learned", tag)).get(step)
    if logged is None:
        return None
    now = validation.measure(link, ebn0, schedule["validate_frames"]).demapping
    return now is not None and math.isclose(now.rate, logged, rel_tol=2e-5, abs_tol=2e-5)


def _logged(folder: Path, tag: str) -> dict[int, float]:
    """The values of a TensorBoard scalar, by step."""
    log = EventAccumulator(str(folder)).Reload() if folder.is_dir() else None
    events = log.Scalars(tag) if log and tag in log.Tags()["scalars"] else []
    return {event.step: event.value for event in events}
