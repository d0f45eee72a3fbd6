"""The task that `train` gives to Lightning, and the checkpoints and model files that it stores."""

import contextlib
import io
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, cast

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import Tensor, nn

from twrc_torch.link.chain import Link
from twrc_torch.receive.trained import state_to_store
from twrc_torch.storage import model_files
from twrc_torch.storage.files import replacing
from twrc_torch.storage.model_files import MODEL, digest_of
from twrc_torch.training.datasets import Batch
from twrc_torch.training.learner import SENDERS, Learner, descriptions_of, part_at, trainable
from twrc_torch.training.planning import Plan
from twrc_torch.training.resuming import CHECKPOINT, Resumption, link_state_in
from twrc_torch.training.task import ReceiverTask, UnreadSteps, settings_of

_FILES = "twrc files"  # in a checkpoint, the description of each model file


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
            crc=link.crc,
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
        return descriptions_of(self.link, self.paths, self.trained_for())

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
        not_held = tuple(f"{role}." for role in SENDERS if not hasattr(self, role))
        senders = {key: x for key, x in self.link.state_dict().items() if key.startswith(not_held)}
        state = senders | checkpoint["state_dict"]
        checkpoint["state_dict"] = {f"link.{key}": x for key, x in state.items()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Loads the whole link's state, and has Lightning go on with a new epoch.

        A run may have ended anywhere, or with epochs of another length. The new epoch is numbered
        as if the run had never stopped.
        """
        state = link_state_in(checkpoint)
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


class RunFiles(TorchCheckpointIO):
    """Writes the run's checkpoint whole or not at all, and its model files with it.

    Attributes:
        own: the path of that checkpoint. Those of the user's callbacks are written as usual.
        saved: a digest of the weights that it got last.
        last_state: the link's state in the checkpoint from which the run resumes.
    """

    def __init__(self, folder: Path, stored: dict[str, Any]) -> None:
        self.own, self.saved, self._stored = folder.resolve() / CHECKPOINT, "", stored
        self.last_state = stored and link_state_in(stored)  # now, since loading edits `stored`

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
        self.saved = digest_of(link_state_in(checkpoint))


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
