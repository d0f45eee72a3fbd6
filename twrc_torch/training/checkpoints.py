"""What `train` adds to Lightning's checkpoints, and the model file that is made from them."""

import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, SpikeDetection, StochasticWeightAveraging
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import Tensor, nn

from twrc_torch._allowed import OWN
from twrc_torch.link.chain import Link
from twrc_torch.receive.trained import header_for
from twrc_torch.storage.files import replacing
from twrc_torch.storage.model_files import MODEL, SUFFIX, State, digest_of, model_in, write_stored
from twrc_torch.training.datasets import Batch
from twrc_torch.training.learner import SENDERS, Learner, part_at, trainable
from twrc_torch.training.resuming import CHECKPOINT, Resumption
from twrc_torch.training.task import ReceiverTask, UnreadSteps, settings_of
from twrc_torch.transmit.constellations import sketch_of

_FILES = "twrc files"  # in a checkpoint, the description of each model file


class LinkTask(ReceiverTask):
    """The task of `train`. It trains the learner's parts, and stores the whole link."""

    link: Link
    has_callbacks = False  # of the user's
    _logs_scores = False  # the monitor does, with the rest of a validation

    def __init__(
        self, link: Link, learner: Learner, settings: dict[str, Any], epoch: int, **options: Any
    ) -> None:
        super().__init__(link.transmitter, cast(nn.Module, link.receiver), **options)
        vars(self)["link"] = link  # not as a submodule, which would list the receiver twice
        for role in SENDERS if learner.sending.roles else ():
            setattr(self, role, getattr(link, role))
        self.paths, self.settings, self.steps_in_epoch = list(learner.parts), settings, epoch

    def _checked_loss(self, loss: str | None) -> str | None:
        return loss  # `train` may hold a part fixed that has parameters

    @property
    def logs_late(self) -> bool:
        """Whether it logs a step's numbers itself, once they have been read."""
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
        """With the optimizer's own rate, which a LearningRateFinder may have chosen."""
        rate = settings_of(self.trainer.optimizers[0])["learning_rate"]
        return self.settings | {"learning_rate": rate, "steps": self.global_step}

    def descriptions(self) -> dict[str, dict[str, Any]]:
        """Of each trained part, by the name of its model file."""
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

    def training_step(self, batch: Batch | Callable[[], Batch], batch_index: int) -> Tensor:
        """A batch that has gradients before y comes as a function, and is simulated here."""
        if self.has_callbacks or not self.logs_late:  # the x axis of what Lightning logs
            self.log("step", torch.tensor(self.global_step + 1.0, device="cpu"), batch_size=1)
        if callable(batch):
            with torch.autocast(self.device.type, enabled=False):
                batch = batch()
        return super().training_step(batch, batch_index)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if "loops" in checkpoint:  # the batches of a step that was cut short will come again
            batches = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]
            cut_short = batches["current"]["processed"] % self.trainer.accumulate_grad_batches
            batches["total"]["processed"] -= cut_short
        checkpoint[_FILES] = json.dumps(self.descriptions())
        senders = {
            k: x
            for k, x in self.link.state_dict().items()
            if k.startswith(("channel.", "constellation."))
        }
        state = senders | checkpoint["state_dict"]
        checkpoint["state_dict"] = {f"link.{key}": x for key, x in state.items()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = link_state(checkpoint)
        self.link.load_state_dict(state)
        checkpoint["state_dict"] = {key: state[key] for key in self.state_dict()}
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, SpikeDetection):  # it cannot load its own state
                checkpoint["callbacks"].pop(callback.state_key, None)
        # A run may have ended anywhere, or with epochs of another length. It goes on with a new
        # epoch, numbered as if it had never stopped.
        step, loop = checkpoint["global_step"], checkpoint["loops"]["fit_loop"]
        epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
        checkpoint["epoch"] = step // self.steps_in_epoch
        for scope, done in (("total", batches["total"]["processed"]), ("current", 0)):
            epochs[scope] = dict.fromkeys(epochs[scope], checkpoint["epoch"])
            batches[scope] = dict.fromkeys(batches[scope], done)
        batches["is_last_batch"] = False
        loop["epoch_loop.state_dict"]["_batches_that_stepped"] = max(step - 1, 0)


def link_state(checkpoint: dict[str, Any]) -> State:
    return {key.removeprefix("link."): x for key, x in checkpoint["state_dict"].items()}


class RunFiles(TorchCheckpointIO):
    """Writes a checkpoint whole or not at all, and with the run's own also its model files."""

    def __init__(self, folder: Path) -> None:
        self.own, self.saved = folder.resolve() / CHECKPOINT, ""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        if Path(path).resolve() != self.own:
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        for name, description in json.loads(checkpoint[_FILES]).items():
            write_stored(model_in(checkpoint, description), self.own.with_name(name))
        torch.save(checkpoint, content := io.BytesIO())
        with replacing(self.own) as temporary:
            temporary.write_bytes(content.getvalue())
        self.saved = digest_of(link_state(checkpoint))


class RunCheckpoint(ModelCheckpoint):
    """Saves after every epoch. `call` identifies the call, in case a callback stops it early."""

    def __init__(self, files: RunFiles, resumption: Resumption, call: list[object]) -> None:
        super().__init__(files.own.parent, files.own.stem, enable_version_counter=False)
        self.files, self.resumption, self.call = files, resumption, call

    def state_dict(self) -> dict[str, Any]:
        return {}  # it would be paths, and a run's folder may be moved

    def on_save_checkpoint(self, trainer: Trainer, task: Any, checkpoint: Any) -> None:
        task.keep_unaveraged(checkpoint["state_dict"])
        checkpoint.update(self.resumption.record(checkpoint["state_dict"]))
        checkpoint["stopped"] = self.call if trainer.should_stop else None

    def on_train_start(self, trainer: Any, task: LightningModule) -> None:
        for swa in (x for x in trainer.callbacks if isinstance(x, StochasticWeightAveraging)):
            if swa.pl_module_contains_batch_norm(task):
                raise ValueError(
                    "with batch normalisation, StochasticWeightAveraging needs an epoch beyond "
                    "the last step; use WeightAveraging, which averages its statistics too"
                )
            if swa.swa_start == 0:
                raise ValueError(
                    "StochasticWeightAveraging would average in the weights of step 0; start it "
                    "later, or make more epochs with a lower validate_every"
                )

    def on_train_end(self, trainer: Trainer, task: LightningModule) -> None:
        """Some callbacks change the weights only now."""
        changed = self.files.saved != digest_of(self.resumption.link.state_dict())
        if trainer.strategy.broadcast(changed):
            trainer.save_checkpoint(self.files.own)
