"""Sets up Lightning's Trainer, quietly, and runs it."""

import contextlib
import itertools
import logging
import os
import signal
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import lightning
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from twrc_torch._parts import name_of
from twrc_torch.learning.model_file import SUFFIX
from twrc_torch.training.board_logger import BoardLogger
from twrc_torch.training.monitor import Monitor
from twrc_torch.training.resuming import CHECKPOINT
from twrc_torch.training.stepwise import LOG_EVERY, StepwiseTask
from twrc_torch.training.task import Diverged


class Setup(NamedTuple):
    """`logger` is True for the run's own TensorBoard log."""

    devices: int  # on this machine
    processes: int
    precision: str
    callbacks: list[lightning.Callback]
    logger: Any


def checked_callbacks(callbacks: Any) -> list[lightning.Callback]:
    listed = list(callbacks) if isinstance(callbacks, list | tuple) else [callbacks]
    for callback in listed:
        if not isinstance(callback, lightning.Callback | None):
            raise ValueError(
                f"callbacks must be instances of lightning.Callback, got {name_of(callback)}"
            )
    return [callback for callback in listed if callback is not None]


def checked_logger(logger: Any) -> Any:
    for one in logger if isinstance(logger, list | tuple) else [logger]:
        if not isinstance(one, Logger) and not isinstance(logger, bool | None):
            raise ValueError(f"logger must be True, False or Lightning loggers, got {name_of(one)}")
    return True if logger is None else logger


def fit(task: StepwiseTask, monitor: Monitor, setup: Setup, done: int) -> None:
    folder, schedule, device = monitor.folder, monitor.schedule, task.link.device
    alone, task.is_watched = setup.processes == 1, bool(setup.callbacks)

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in setup.callbacks)

    with _quiet_lightning(), _true_endings(folder), _without_broken_gpus(device.type):
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" and alone else setup.devices,
            num_nodes=setup.processes // setup.devices,
            strategy="auto" if alone else "ddp_find_unused_parameters_true",
            precision=setup.precision,  # type: ignore[arg-type]
            max_steps=schedule.steps,
            logger=BoardLogger(folder, done) if setup.logger is True else setup.logger,
            log_every_n_steps=LOG_EVERY,
            callbacks=[monitor, *setup.callbacks],
            default_root_dir=folder,
            # Lightning's own validation runs only for callbacks, such as EarlyStopping.
            limit_val_batches=int(task.is_watched),
            val_check_interval=schedule.validate_every,
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            inference_mode=False,
            # Lightning would take the tasks of a Slurm allocation for processes of this run.
            plugins=None if TorchElasticEnvironment.detect() else [LightningEnvironment()],
            enable_checkpointing=has(Checkpoint),
            enable_progress_bar=has(ProgressBar),
            enable_model_summary=False,
        )
        trainer.fit(
            task,
            itertools.count(),
            itertools.repeat(schedule.validate_frames),
            ckpt_path=folder / CHECKPOINT if done else None,
            weights_only=True,
        )


@contextlib.contextmanager
def _true_endings(folder: Path) -> Iterator[None]:
    """Lightning turns Ctrl-C into the exit status 1 and SIGTERM into 0, and keeps its handlers."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    except Diverged as error:
        model = folder / f"model{SUFFIX}"
        start = f", or go on from the last good model, {model}" if model.exists() else ""
        raise ValueError(f"{error}; with a lower learning_rate, start a new run{start}") from None
    finally:
        for number, handler in handlers.items():
            if handler is not None and signal.getsignal(number) is not handler:
                signal.signal(number, handler)


@contextlib.contextmanager
def _without_broken_gpus(device_type: str) -> Iterator[None]:
    """Lightning has torch call a counted GPU available, and Adam then starts it even on the CPU."""
    name = "PYTORCH_NVML_BASED_CUDA_CHECK"
    setting = os.environ.pop(name, None) if device_type == "cpu" else None
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "CUDA initialization")
            yield
    finally:
        if setting is not None:
            os.environ[name] = setting


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Also undoes what its DDP launcher adds to the environment."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels, environment = [logger.level for logger in loggers], dict(os.environ)
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", module="lightning", category=FutureWarning)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
