"""What decides the result of a training run, and whether a checkpoint is this link's."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from twrc_torch._allowed import OWN
from twrc_torch._checks import is_trusted, name_of
from twrc_torch.link.chain import Link
from twrc_torch.link.description import Description
from twrc_torch.link.identity import Probe, claim_of, difference, fingerprint, probe
from twrc_torch.link.torch_state import modes_restored
from twrc_torch.receive.neural import NeuralLikelihood
from twrc_torch.receive.trained import is_trained
from twrc_torch.storage.model_files import (
    MODEL,
    State,
    copy_of,
    digest_of,
    read_description,
    shapes_of,
)
from twrc_torch.storage.run_folder import FORMAT_VERSION, Claim, read_json
from twrc_torch.training import validation
from twrc_torch.training.learner import Learner, trainable
from twrc_torch.training.planning import SIMULATION
from twrc_torch.training.recipe import NETWORK, POINTS
from twrc_torch.transmit.constellations import name_by_points

CHECKPOINT = "checkpoint.ckpt"


def claim_of_training(
    asked: Description,
    description: Description,
    learner: Learner,
    link: Link,
    settings: dict[str, Any],
    given: Mapping[str, Any],
) -> Claim:
    """A module of the caller's counts as their own whatever its class, since its weights change.

    `description` is what was `asked`, with any new model; `settings` are those of the training, and
    `given` holds the options as they came.
    """
    more = dict(settings)
    if link.loop is not None:
        more["early_stop"] = False
    if "receiver" in asked.objects:
        more = {name: value for name, value in more.items() if name not in ("learn", *NETWORK)}
    for name in ("demapper", "weights"):
        if callable(getattr(asked.scenario, name)):
            more[name] = OWN
    if "constellation" in learner.parts:
        more |= {name: getattr(link.constellation, name) for name in POINTS}
        if link.constellation is asked.scenario.constellation:
            more["constellation"] = OWN
        else:
            is_new = given.get("constellation") is None
            more["constellation"] = (
                "random" if is_new else name_by_points(asked.signal_model().constellation)
            )
    if "channel" in learner.parts:  # a stock one shows its settings, of which these will move
        moving = (
            name for name, p in learner.parts["channel"].named_parameters() if p.requires_grad
        )
        more |= {x: OWN for name in moving if (x := name.rstrip("_01")) in description.settings}
    claim = claim_of("train", description, link, **more)
    unused = SIMULATION if "data" in settings else ()
    identity = {name: value for name, value in claim.identity.items() if name not in unused}

    def upgrade(stored: dict[str, Any]) -> dict[str, Any]:
        if description is asked or "hidden" not in identity:  # the first release recorded defaults
            stored = {name: value for name, value in stored.items() if name not in NETWORK}
            stored |= {name: identity[name] for name in NETWORK if name in identity}
        stored = stored | {"path": identity["path"]}  # a run may go on on another processor
        # It also hashed in the initial weights, which a new instance does not share.
        earlier = str(stored.get("demapper")).startswith(f"{name_of(learner.model)}:")
        if earlier and not is_trusted(learner.model):
            stored = stored | {"demapper": OWN}
        return claim.upgrade(stored)

    return claim._replace(identity=identity, upgrade=upgrade)


def read_checkpoint(folder: Path) -> dict[str, Any] | None:
    file = folder / CHECKPOINT
    if not file.exists():
        return None
    try:
        stored = torch.load(file, map_location="cpu", weights_only=True)
        version, _ = stored["format_version"], stored["global_step"]
    except Exception:  # a damaged archive can raise almost anything
        raise ValueError(f"{file} is damaged; remove it to train from the start") from None
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{file} has format version {version}; this release reads {FORMAT_VERSION}"
        )
    return stored


class Resumption:
    """A checkpoint holds probes of the link, made with its weights.

    To compare, the link gets from the checkpoint only what training changes. Frozen weights and
    constant buffers stay the caller's, so that an edit to them shows.
    """

    def __init__(self, link: Link, learner: Learner, n0s: list[float], probed: bool) -> None:
        self.link, self.learner, self.n0s, self.probed = link, learner, n0s, probed
        self.start = copy_of(learner.whole.state_dict())
        self.trainable = [name for name, p in learner.whole.named_parameters() if p.requires_grad]
        self.changing = set(self.trainable)
        self.lineage = [digest_of(self.start)]  # the weights that the run has passed through
        networks = (x for x in learner.model.modules() if isinstance(x, NeuralLikelihood))
        self.network = next(filter(trainable, networks), None)
        self.min_n0: float | None = None  # if the run replaced that of the network

    def objection(self, folder: Path) -> str | None:
        checkpoint = read_checkpoint(folder)
        if checkpoint is None or not (self.probed or "link" in checkpoint):
            return None
        if shapes_of(self.link.state_dict(prefix="link.")) != shapes_of(checkpoint["state_dict"]):
            return "its weights have other names or shapes"
        weights, record = self._weights_in(checkpoint), checkpoint.get("link")
        if is_trained(self.learner.whole) and not self._has_passed(folder, checkpoint):
            return f"it did not start from the trained weights that {self._name} has"
        if record is None:
            return self._objection_without_probes(folder, checkpoint)
        if record["trainable"] != self.trainable:
            advice = "; to keep the channel or transmitter fixed, call its requires_grad_(False)"
            return f"it trains other parameters{advice if self.learner.sending.roles else ''}"
        with self._holding(
            {key: weights[key] for key in record["changing"]}, checkpoint.get("min_n0")
        ):
            pairs = zip(record["probes"], self._probes(), strict=True)
            return next(filter(None, (difference(self.link, *pair) for pair in pairs)), None)

    def _objection_without_probes(self, folder: Path, checkpoint: dict[str, Any]) -> str | None:
        with self._holding(self._weights_in(checkpoint), checkpoint.get("min_n0")):
            agrees = gives_logged_rate(self.link, folder, checkpoint["global_step"])
        if agrees is None:
            agrees = had_this_start(self.learner.whole, folder)
        return None if agrees else f"its checkpoint is not of this {self._name}"

    def take_over(self, folder: Path, least_n0: float) -> int:
        """Goes on with the folder's record, and returns the number of steps that are done.

        A new run fine-tunes a trained network down to `least_n0`, whatever it has seen before.
        """
        checkpoint, network = read_checkpoint(folder), self.network
        if checkpoint is not None:
            self.min_n0 = checkpoint.get("min_n0")
        elif network is not None and network.min_n0 and is_trained(self.learner.whole):
            self.min_n0 = least_n0
        if network is not None and self.min_n0 is not None:
            network.min_n0 = self.min_n0
        if checkpoint is None:
            return 0
        if self.probed and not self._has_passed(folder, checkpoint):
            warnings.warn(
                f"resuming {folder}, whose weights replace those of this {self._name}; to start "
                "from its own, choose another --out",
                stacklevel=2,
            )
        if record := checkpoint.get("link"):
            self.changing, self.lineage, self.probed = (
                set(record["changing"]),
                record["lineage"],
                True,
            )
        self.start = self._weights_in(checkpoint)
        self.lineage.append(digest_of(self.start))
        return checkpoint["global_step"]

    def record(self, state: State) -> dict[str, Any]:
        """What a checkpoint gets besides Lightning's entries. `state` is the task's, as stored."""
        always = {"format_version": FORMAT_VERSION, "min_n0": self.min_n0}
        if not self.probed:
            return always
        now = copy_of(self._weights_in({"state_dict": state}, ""))
        self.changing |= {x for x in now if digest_of({x: now[x]}) != digest_of({x: self.start[x]})}
        with self._holding(now):
            probes = [x.stored() for x in self._probes()]
        self.lineage = list(dict.fromkeys([*self.lineage, digest_of(now)]))
        record = {
            "trainable": self.trainable,
            "changing": sorted(self.changing),
            "lineage": self.lineage,
            "probes": probes,
        }
        return always | {"link": record}

    @property
    def _name(self) -> str:
        return name_of(self.learner.model)

    def _weights_in(self, checkpoint: dict[str, Any], root: str = "link.") -> State:
        prefix = f"{root}{self.learner.path}." if self.learner.path else root
        return {key: checkpoint["state_dict"][f"{prefix}{key}"] for key in self.start}

    def _has_passed(self, folder: Path, checkpoint: dict[str, Any]) -> bool:
        """Whether the model's present weights are ones that the run has had."""
        if record := checkpoint.get("link"):
            return digest_of(self.start) in record["lineage"]
        latest = digest_of(self._weights_in(checkpoint))
        return digest_of(self.start) == latest or had_this_start(self.learner.whole, folder)

    @contextlib.contextmanager
    def _holding(self, weights: State, min_n0: float | None = None) -> Iterator[None]:
        """Afterwards the model has the state that it had before."""
        before, network = copy_of(self.learner.whole.state_dict()), self.network
        with contextlib.ExitStack() as stack:
            stack.callback(self.learner.whole.load_state_dict, before)
            self.learner.whole.load_state_dict(before | weights, strict=False)  # pruning renames
            if network is not None and min_n0 is not None:
                stack.callback(setattr, network, "min_n0", network.min_n0)
                network.min_n0 = min_n0
            yield

    def _probes(self) -> list[Probe]:
        with self._holding({}), modes_restored(self.link):
            self.link.eval()
            # A counter that runs only in training would look like a setting here.
            probes = [probe(self.link, n0)._replace(held={}) for n0 in self.n0s]
            self.learner.start_training()
            return [*probes, probe(self.link, self.n0s[0])]


def gives_logged_rate(link: Link, folder: Path, step: int) -> bool | None:
    """Whether a validation of that step comes out as it was logged; None if the log lacks it."""
    schedule = read_json(folder / "config.json", "schedule")["schedule"]
    ebn0 = schedule.get("validate_ebn0", [validation.AS_RECORDED])[0]
    logs, tag = folder / "tensorboard", f"information_rate/{ebn0:g}dB"
    # The first release had one log for all receivers.
    logged = (_logged(logs, f"{tag}/learned") | _logged(logs / "learned", tag)).get(step)
    if logged is None:
        return None
    demapping = validation.measure(link, ebn0, schedule["validate_frames"]).demapping
    return demapping is not None and math.isclose(
        demapping.rate, logged, rel_tol=2e-5, abs_tol=2e-5
    )


def _logged(folder: Path, tag: str) -> dict[int, float]:
    log = EventAccumulator(str(folder)).Reload() if folder.is_dir() else None
    events = log.Scalars(tag) if log and tag in log.Tags()["scalars"] else []
    return {event.step: event.value for event in events}


def had_this_start(model: nn.Module, folder: Path) -> bool:
    """Whether the run began with this source and these weights."""
    file = folder / MODEL
    return file.exists() and fingerprint(model) in read_description(file)["trained_for"].values()
