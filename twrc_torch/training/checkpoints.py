"""What a training run stores and resumes from: its identity, checkpoints and model files."""

import contextlib
import functools
import inspect
import io
import json
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, cast

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import Tensor, nn

from twrc_torch._allowed import OWN, warn
from twrc_torch._checks import is_trusted, name_of
from twrc_torch.link.building import MODULE_SIZES
from twrc_torch.link.chain import Link
from twrc_torch.link.description import Description
from twrc_torch.link.identity import Probe, claim_of, difference, fingerprint, probe
from twrc_torch.link.torch_state import modes_restored
from twrc_torch.receive.neural import MemoryLikelihood, NeuralLikelihood
from twrc_torch.receive.trained import header_for, is_trained, state_to_store, uncompiled
from twrc_torch.storage import model_files
from twrc_torch.storage.files import FORMAT_VERSION, check_format, replacing, version_of
from twrc_torch.storage.model_files import MODEL, SUFFIX, State, copy_of, digest_of, shapes_of
from twrc_torch.storage.run_folder import Claim, read_json
from twrc_torch.training import validation
from twrc_torch.training.datasets import Batch
from twrc_torch.training.feeds import AS_RECORDED, StoredData
from twrc_torch.training.learner import SENDERS, Learner, part_at, trainable
from twrc_torch.training.planning import SIMULATION, Plan
from twrc_torch.training.recipe import NETWORK, POINTS, Fitting
from twrc_torch.training.task import ReceiverTask, UnreadSteps, build_optimizer, settings_of
from twrc_torch.transmit.constellations import name_by_points, sketch_of

CHECKPOINT = "checkpoint.ckpt"
_FILES = "twrc files"  # in a checkpoint, the description of each model file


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
        state, path = _link_state(checkpoint), self.learner.path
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


class LinkTask(ReceiverTask):
    """The task of `train`. It trains the learner's parts, and stores the whole link."""

    link: Link
    has_callbacks = False  # of the user's
    _logs_scores = False  # the monitor does, with the rest of a validation

    def __init__(self, plan: Plan, learner: Learner, identity: Mapping[str, Any]) -> None:
        link = learner.link
        super().__init__(
            link.transmitter,
            cast(nn.Module, link.receiver),
            loss=plan.recipe.loss,
            optimizer=plan.fitting.optimizer,
            learning_rate=plan.stated_rate,
            decay_steps=plan.recipe.decay_steps,
        )
        vars(self)["link"] = link  # not as a submodule, which would list the receiver twice
        for role in SENDERS if learner.sending.roles else ():
            setattr(self, role, getattr(link, role))
        self.paths, self.settings = list(learner.parts), dict(identity)
        self.steps_in_epoch = plan.schedule.validate_every

    def _checked_loss(self, loss: str | None) -> str | None:
        return loss  # `train` may hold a part fixed that has parameters

    @property
    def logs_late(self) -> bool:
        """Whether the task logs a step's numbers itself, once they have been read from the GPU."""
        return UnreadSteps.is_late_on(self.device)

    def _log_step(self, name: str, value: Tensor, prog_bar: bool = False) -> None:
        """Lightning's `log` would wait for a GPU, and takes a tenth as long as a step there."""
        if not self.logs_late:
            super()._log_step(name, value, prog_bar)
            return
        self.trainer.callback_metrics[name] = self.trainer.logged_metrics[name] = value
        if prog_bar:
            self.log(name, value, prog_bar=True, logger=False, batch_size=1)

    def _on_step_read(self, step: int, numbers: dict[str, float]) -> None:
        trainer: Any = self.trainer
        if self.logs_late and step % trainer.log_every_n_steps == 0:
            for logger in trainer.loggers:
                logger.log_metrics(numbers, step)
                logger.save()

    def trained_parameters(self) -> list[nn.Parameter]:
        return trainable(*(part_at(self, path) for path in self.paths))

    def trained_for(self) -> dict[str, Any]:
        """The run's identity, with the steps done and the rate that the optimizer really has."""
        rate = settings_of(self.trainer.optimizers[0])["learning_rate"]
        return self.settings | {"learning_rate": rate, "steps": self.global_step}

    def descriptions(self) -> dict[str, dict[str, Any]]:
        """The description of each trained part, by the name of its model file."""
        trained_for, described = self.trained_for(), dict[str, dict[str, Any]]()
        if "constellation" in self.paths:
            trained_for["constellation"] = OWN  # whichever points it has by now
        elif sketch := sketch_of(self.link.constellation):
            trained_for["points"] = sketch
        for path in self.paths:
            role, _, place = path.partition(".")
            description = header_for(part_at(self, path), trained_for, place)
            name = f"{role}{SUFFIX}" if described else MODEL
            described[name] = description if role == "receiver" else description | {"role": role}
        return described

    def description(self) -> dict[str, Any]:
        return self.descriptions()[MODEL]

    def restore_model_files(self, folder: Path) -> None:
        """Writes each model file that is lost or damaged, or that holds other weights."""
        for path, (name, description) in zip(self.paths, self.descriptions().items(), strict=True):
            state = state_to_store(part_at(self, path))
            with contextlib.suppress(ValueError):
                if digest_of(model_files.read_stored(folder / name).state) == digest_of(state):
                    continue
            model_files.write_stored(model_files.StoredModel(state, description), folder / name)

    def training_step(self, batch: Batch | Callable[[], Batch], batch_index: int) -> Tensor:
        """A batch that has gradients before y comes as a function, and is simulated here."""
        if self.has_callbacks or not self.logs_late:  # the x axis of what Lightning logs
            self.log("step", torch.tensor(self.global_step + 1.0, device="cpu"), batch_size=1)
        if callable(batch):
            with torch.autocast(self.device.type, enabled=False):
                batch = batch()
        return super().training_step(batch, batch_index)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Stores the whole link's state, and the descriptions of the model files.

        The batches of a step that was cut short will come again, so they are not counted as done.
        `Epoch` finds its place in stored data by that count.
        """
        super().on_save_checkpoint(checkpoint)
        if "loops" in checkpoint:
            batches = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]
            cut_short = batches["current"]["processed"] % self.trainer.accumulate_grad_batches
            batches["total"]["processed"] -= cut_short
        checkpoint[_FILES] = json.dumps(self.descriptions())
        prefixes = ("channel.", "constellation.")  # of parts that the task may not hold
        senders = {key: x for key, x in self.link.state_dict().items() if key.startswith(prefixes)}
        state = senders | checkpoint["state_dict"]
        checkpoint["state_dict"] = {f"link.{key}": x for key, x in state.items()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Loads the whole link's state, and has Lightning go on with a new epoch.

        A run may have ended anywhere, or with epochs of another length. The new epoch is numbered
        as if the run had never stopped.
        """
        state = _link_state(checkpoint)
        self.link.load_state_dict(state)
        checkpoint["state_dict"] = {key: state[key] for key in self.state_dict()}
        # Lightning can set its counters only from a checkpoint, in this undocumented layout.
        step, loop = checkpoint["global_step"], checkpoint["loops"]["fit_loop"]
        epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
        checkpoint["epoch"] = step // self.steps_in_epoch
        for scope, done in (("total", batches["total"]["processed"]), ("current", 0)):
            epochs[scope] = dict.fromkeys(epochs[scope], checkpoint["epoch"])
            batches[scope] = dict.fromkeys(batches[scope], done)
        batches["is_last_batch"] = False
        loop["epoch_loop.state_dict"]["_batches_that_stepped"] = max(step - 1, 0)


def _link_state(checkpoint: dict[str, Any]) -> State:
    """A checkpoint's state, with the keys that the link has."""
    return {key.removeprefix("link."): x for key, x in checkpoint["state_dict"].items()}


class RunFiles(TorchCheckpointIO):
    """Writes the run's checkpoint whole or not at all, and its model files with it.

    Attributes:
        own: the path of that checkpoint. Those of the user's callbacks are written as usual.
        saved: a digest of the weights that it got last.
        last_state: the link's state in the checkpoint from which the run resumes.
    """

    def __init__(self, folder: Path, stored: dict[str, Any]) -> None:
        self.own, self.saved, self._stored = folder.resolve() / CHECKPOINT, "", stored
        self.last_state = stored and _link_state(stored)  # taken now, since loading edits `stored`

    def load_checkpoint(self, path: Any, *arguments: Any, **options: Any) -> dict[str, Any]:
        """The run's own checkpoint has been read already."""
        is_own = Path(path).resolve() == self.own
        return self._stored if is_own else super().load_checkpoint(path, *arguments, **options)

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        if Path(path).resolve() != self.own:
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        for name, description in json.loads(checkpoint[_FILES]).items():
            model = model_files.model_in(checkpoint, description)
            model_files.write_stored(model, self.own.with_name(name))
        torch.save(checkpoint, content := io.BytesIO())
        with replacing(self.own) as temporary:
            temporary.write_bytes(content.getvalue())
        self.saved = digest_of(_link_state(checkpoint))


class RunCheckpoint(ModelCheckpoint):
    """Saves after every epoch. `call` identifies the call, in case a callback stops it early."""

    def __init__(self, files: RunFiles, resumption: Resumption, call: list[object]) -> None:
        super().__init__(files.own.parent, files.own.stem, enable_version_counter=False)
        self.files, self.resumption, self.call = files, resumption, call

    def state_dict(self) -> dict[str, Any]:
        return {}  # it would be paths, and a run's folder may be moved

    def on_save_checkpoint(self, trainer: Trainer, task: Any, checkpoint: Any) -> None:
        task.keep_unaveraged(checkpoint["state_dict"])
        checkpoint.update(self.resumption.record(checkpoint))
        checkpoint["stopped"] = self.call if trainer.should_stop else None

    def on_train_end(self, trainer: Trainer, task: LightningModule) -> None:
        """Saves once more if a callback has changed the weights only now."""
        changed = self.files.saved != digest_of(self.resumption.link.state_dict())
        if trainer.strategy.broadcast(changed):
            trainer.save_checkpoint(self.files.own)
