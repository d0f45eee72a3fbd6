"""What `train` adds to Lightning's checkpoints, and the model file that is made from them."""

import io
from pathlib import Path
from typing import Any, cast

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, SpikeDetection, StochasticWeightAveraging
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import Tensor, nn

from twrc_torch._files import replacing
from twrc_torch.evaluation.link import Link
from twrc_torch.learning.model_file import MODEL, describe, model_in, write_state
from twrc_torch.learning.states import State, digest_of
from twrc_torch.training.batches import Batch
from twrc_torch.training.learner import part_at
from twrc_torch.training.optimizers import settings_of
from twrc_torch.training.resuming import CHECKPOINT, Resumption
from twrc_torch.training.task import ReceiverTask


class LinkTask(ReceiverTask):
    """The task of `train`. It trains the part at `place`, and stores the whole link."""

    link: Link
    _logs_scores = False  # the monitor does, with the rest of a validation

    def __init__(
        self, link: Link, place: str, settings: dict[str, Any], epoch: int, **options: Any
    ) -> None:
        super().__init__(link.transmitter, cast(nn.Module, link.receiver), **options)
        vars(self)["link"] = link  # not as a submodule, which would list the receiver twice
        self.place, self.settings, self.steps_in_epoch = place, settings, epoch

    def _checked_loss(self, loss: str | None) -> str | None:
        return loss  # `train` may hold a part fixed that has parameters

    def trained_part(self) -> nn.Module:
        return part_at(self.receiver, self.place)

    def trained_for(self) -> dict[str, Any]:
        """With the optimizer's own rate, which a LearningRateFinder may have chosen."""
        rate = settings_of(self.trainer.optimizers[0])["learning_rate"]
        return self.settings | {"learning_rate": rate, "steps": self.global_step}

    def description(self) -> dict[str, Any]:
        return describe(self.trained_part(), self.trained_for(), self.place)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        self.log("step", float(self.global_step + 1), batch_size=1)  # the loggers' x axis
        return super().training_step(batch, batch_index)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if "loops" in checkpoint:  # the batches of a step that was cut short will come again
            batches = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]
            cut_short = batches["current"]["processed"] % self.trainer.accumulate_grad_batches
            batches["total"]["processed"] -= cut_short
        channel = {k: x for k, x in self.link.state_dict().items() if k.startswith("channel.")}
        state = checkpoint["state_dict"] | channel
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
    """Writes a checkpoint whole or not at all, and with the run's own also its model file."""

    def __init__(self, folder: Path) -> None:
        self.own, self.saved = folder.resolve() / CHECKPOINT, ""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        if Path(path).resolve() != self.own:
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        state, description = model_in(checkpoint)
        write_state(state, description, self.own.with_name(MODEL))
        torch.save(checkpoint, content := io.BytesIO())
        with replacing(self.own) as temporary:
            temporary.write_bytes(content.getvalue())
        self.saved = digest_of(state)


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
        changed = self.files.saved != digest_of(self.resumption.learner.model.state_dict())
        if trainer.strategy.broadcast(changed):
            trainer.save_checkpoint(self.files.own)
