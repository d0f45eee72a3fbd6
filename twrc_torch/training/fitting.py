"""Sets up Lightning's Trainer and its DataLoaders, quietly, and runs it."""

import contextlib
import functools
import logging
import math
import os
import signal
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, cast

import lightning
import torch
from lightning.pytorch import callbacks as stock
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch.utils.data import DataLoader, Dataset

from twrc_torch._checks import name_of
from twrc_torch.kernels.randomness import Draws
from twrc_torch.link.torch_state import seed_globally
from twrc_torch.storage.model_files import MODEL
from twrc_torch.training.board_logger import BoardLogger, quiet_writers
from twrc_torch.training.checkpoints import LinkTask, RunCheckpoint, RunFiles
from twrc_torch.training.datasets import Batch
from twrc_torch.training.learner import Learner
from twrc_torch.training.monitor import Monitor
from twrc_torch.training.planning import Plan
from twrc_torch.training.resuming import Resumption
from twrc_torch.training.task import Diverged, UnreadSteps

_VALIDATED_AT_ONCE = 128  # frames
_SET_BY_LAUNCHER = ("MASTER_ADDR", "MASTER_PORT", "NODE_RANK", "LOCAL_RANK", "RANK", "WORLD_SIZE")
_ONLY_COUNT_GPUS = "PYTORCH_NVML_BASED_CUDA_CHECK"


class Loaders(lightning.LightningDataModule):
    """Loaders of whole batches from the plan's feed. Lightning asks for new ones at every epoch."""

    def __init__(self, plan: Plan, learner: Learner) -> None:
        super().__init__()
        self.plan, self.learner = plan, learner

    def train_dataloader(self) -> DataLoader:
        return _loader_of(Epoch(self.plan, self.learner, cast(lightning.Trainer, self.trainer)))

    def val_dataloader(self) -> DataLoader:
        frames = range(self.plan.schedule.validate_frames)
        pieces = [frames[at : at + _VALIDATED_AT_ONCE] for at in frames[::_VALIDATED_AT_ONCE]]
        batch_of = functools.partial(self.plan.feed.validation_batch, self.learner.link)
        return _loader_of(pieces, torch.no_grad()(batch_of))


def _loader_of(items: Any, batch_of: Callable[[Any], Batch] | None = None) -> DataLoader:
    """Each item is a batch, or `batch_of` makes one of it. The global generator is left alone."""
    generator = torch.Generator(torch.get_default_device())
    return DataLoader(items, batch_size=None, collate_fn=batch_of, generator=generator)


class Epoch(Dataset):
    """The batches up to the next validation. A step's frames are shared out among its batches and
    the processes.

    If y has a gradient, an item is a function for the training step to call, so that the gradient
    can go back through the channel.
    """

    def __init__(self, plan: Plan, learner: Learner, trainer: lightning.Trainer) -> None:
        self.plan, self.learner, every = plan, learner, plan.schedule.validate_every
        self.unread = UnreadSteps.of(trainer.lightning_module)
        self.rank, self.processes = trainer.global_rank, trainer.world_size
        first, self.batches_before = trainer.global_step, trainer.fit_loop.total_batch_idx + 1
        self.steps = range(first, min((first // every + 1) * every, trainer.max_steps))
        self.accumulated = trainer.accumulate_grad_batches
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, stock.GradientAccumulationScheduler):  # which has yet to act
                self.accumulated = callback.get_accumulate_grad_batches(trainer.current_epoch)

    def __len__(self) -> int:
        return len(self.steps) * self.accumulated

    def __getitem__(self, index: int) -> Batch | Callable[[], Batch]:
        simulate = functools.partial(self._batch, index)
        return simulate if self.learner.sending.has_gradient else torch.no_grad()(simulate)()

    def _batch(self, index: int) -> Batch:
        link, size = self.learner.link, self.plan.recipe.batch
        step, turn = self.steps[index // self.accumulated], index % self.accumulated
        start = (turn * self.processes + self.rank) * size
        seed = f"{link.seed} training step {step}"
        draws = Draws(seed, range(start, start + size), link.device, link.backend)
        global_seed = int(draws.on_host().words("dropout", 1)[0])  # a part may draw too
        seed_globally(global_seed, link.device)
        before = ((self.batches_before + index) * self.processes + self.rank) * size
        with self.unread.postponing(link.device, index):
            return self.plan.feed.batch(link, draws, before)


class Watchers(NamedTuple):
    """The user's callbacks and loggers. `logger` is True for the run's own TensorBoard log."""

    callbacks: list[lightning.Callback]
    logger: Any


def checked_watchers(callbacks: Any, logger: Any) -> Watchers:
    """Refuses what is not Lightning's, and the callbacks that cannot work here."""
    listed = list(callbacks) if isinstance(callbacks, list | tuple) else [callbacks]
    for callback in listed:
        if not isinstance(callback, lightning.Callback | None):
            raise ValueError(
                f"callbacks must be instances of lightning.Callback, got {_named(callback)}"
            )
        if isinstance(callback, stock.BatchSizeFinder):
            raise ValueError("a BatchSizeFinder would change which frames a run gets; give batch")
        if isinstance(callback, stock.BackboneFinetuning):
            raise ValueError("a receiver has no backbone; derive from BaseFinetuning instead")
    for one in logger if isinstance(logger, list | tuple) else [logger]:
        if not isinstance(one, Logger) and not isinstance(logger, bool | None):
            raise ValueError(f"logger must be True, False or Lightning loggers, got {_named(one)}")
    return Watchers([x for x in listed if x is not None], True if logger is None else logger)


def _named(given: object) -> str:
    """Its name for an error, with advice if it is from Lightning's older package."""
    if any(x.__module__.startswith("pytorch_lightning") for x in type(given).__mro__):
        return f"{name_of(given)} from pytorch_lightning; import it from lightning.pytorch"
    return name_of(given)


class _LaterRules(lightning.Callback):
    """Those rules for the user's callbacks that need a Trainer."""

    def on_load_checkpoint(self, trainer: Any, task: Any, checkpoint: dict[str, Any]) -> None:
        for callback in trainer.callbacks:
            if isinstance(callback, stock.SpikeDetection):  # it cannot load its own state
                checkpoint["callbacks"].pop(callback.state_key, None)

    def on_train_start(self, trainer: Any, task: Any) -> None:
        for swa in (x for x in trainer.callbacks if isinstance(x, stock.StochasticWeightAveraging)):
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

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        if trainer.accumulate_grad_batches != trainer.train_dataloader.dataset.accumulated:
            raise ValueError("set the accumulation by accumulate or GradientAccumulationScheduler")


def fit(
    task: LinkTask, plan: Plan, watchers: Watchers, monitor: Monitor, resumption: Resumption
) -> int:
    """Goes on from the folder's checkpoint, if it has one. Returns the number of steps done."""
    folder, schedule, device = monitor.folder, plan.schedule, task.link.device
    stored, alone = resumption.checkpoint_in(folder), plan.processes == 1
    files, loaders = RunFiles(folder, stored), Loaders(plan, resumption.learner)
    call: list[object] = [schedule.steps, *sorted(x.state_key for x in watchers.callbacks)]
    done, callbacks = stored.get("global_step", 0), watchers.callbacks
    is_finished = done >= schedule.steps or stored.get("stopped") == call
    if done:  # a rate that was found is in the checkpoint
        callbacks = [x for x in callbacks if not isinstance(x, stock.LearningRateFinder)]
    task.has_callbacks = bool(callbacks)
    epochs = math.ceil(max(schedule.steps, done) / schedule.validate_every)
    if any(isinstance(x, stock.LearningRateFinder) for x in callbacks):
        epochs = -1  # its trials may take more steps than the run
    # Lightning would take the tasks of a Slurm allocation for processes of this run.
    cluster = [] if TorchElasticEnvironment.detect() else [LightningEnvironment()]

    with _quiet_lightning(), quiet_writers(), _true_endings(folder), _environment_for(device):
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" and alone else plan.devices,
            num_nodes=plan.processes // plan.devices,
            strategy="auto" if alone else "ddp_find_unused_parameters_true",
            precision=plan.fitting.precision,  # type: ignore[arg-type]
            max_steps=done if is_finished else schedule.steps,
            max_epochs=epochs,
            accumulate_grad_batches=plan.fitting.accumulate,
            logger=BoardLogger(folder, done) if watchers.logger is True else watchers.logger,
            log_every_n_steps=min(max(schedule.steps // 100, 1), 10),
            callbacks=[monitor, *callbacks, _LaterRules(), RunCheckpoint(files, resumption, call)],
            default_root_dir=folder,
            num_sanity_val_steps=0 if done else -1,  # the validation of step 0
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            inference_mode=False,
            plugins=[files, *cluster],
            enable_progress_bar=any(isinstance(x, stock.ProgressBar) for x in callbacks),
            enable_model_summary=False,
        )
        # For a finished run this only gives the callbacks their state back.
        trainer.fit(task, loaders, ckpt_path=files.own if done else None, weights_only=True)
        if is_finished:  # averaging keeps other weights, from which to go on
            task.link.load_state_dict(files.last_state)
        if trainer.is_global_zero:
            task.restore_model_files(folder)
        if trainer.strategy.broadcast(monitor.is_out_of_date):
            trainer.callbacks, trainer.loggers = [monitor], []  # type: ignore[attr-defined]
            trainer.validate(task, loaders, verbose=False)
    return trainer.global_step


@contextlib.contextmanager
def _true_endings(folder: Path) -> Iterator[None]:
    """Has a run end with the exception or the exit status that its cause calls for.

    Lightning turns Ctrl-C into the exit status 1 and SIGTERM into 0, and keeps its handlers.
    """
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    except MisconfigurationException as error:
        raise ValueError(f"Lightning refuses this run: {error}") from None
    except Diverged as error:
        model = folder / MODEL
        start = f", or go on from the last good model, {model}" if model.exists() else ""
        raise ValueError(f"{error}; with a lower learning_rate, start a new run{start}") from None
    finally:
        for number, handler in handlers.items():
            if handler is not None and signal.getsignal(number) is not handler:
                signal.signal(number, handler)


@contextlib.contextmanager
def _environment_for(device: torch.device) -> Iterator[None]:
    """Keeps a run on the CPU off a broken GPU, and undoes what the DDP launcher sets.

    Lightning has torch call a counted GPU available, and Adam then starts it even on the CPU.
    """
    with contextlib.ExitStack() as stack:
        if device.type == "cpu" and _ONLY_COUNT_GPUS in os.environ:
            setting = os.environ.pop(_ONLY_COUNT_GPUS)
            stack.callback(os.environ.update, {_ONLY_COUNT_GPUS: setting})
        for name in set(_SET_BY_LAUNCHER) - set(os.environ):
            stack.callback(os.environ.pop, name, None)
        yield


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Silences Lightning's notes, and the warnings that do not apply to these runs."""
    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", module="lightning", category=FutureWarning)
        warnings.filterwarnings("ignore", "Total length of .* is zero")  # in a finished run
        warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
        warnings.filterwarnings("ignore", "CUDA initialization")
        yield
