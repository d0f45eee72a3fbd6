"""Sets up Lightning's Trainer, quietly, and runs it."""

import contextlib
import itertools
import logging
import os
import signal
import warnings
from collections.abc import Iterator
from pathlib import Path

import lightning
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from twrc_torch.learning.model_file import SUFFIX
from twrc_torch.training.monitor import Monitor
from twrc_torch.training.resuming import CHECKPOINT
from twrc_torch.training.task import Diverged, ReceiverTask


def fit(task: ReceiverTask, monitor: Monitor, devices: int, processes: int) -> None:
    checkpoint, device = monitor.folder / CHECKPOINT, task.link.device
    done = monitor.resumption.take_over(monitor.folder)
    if done:
        monitor.display.say(f"resuming after step {done}")
    with _quiet_lightning(), _true_endings(monitor.folder):
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" and processes == 1 else devices,
            num_nodes=processes // devices,
            strategy="ddp_find_unused_parameters_true" if processes > 1 else "auto",
            max_steps=monitor.schedule.steps,
            logger=TensorBoardLogger(
                monitor.folder,
                "tensorboard",
                "",
                default_hp_metric=False,
                purge_step=done + 1 if done else 0,
            ),
            callbacks=[monitor],
            # Lightning would take the tasks of a Slurm allocation for processes of this run.
            plugins=None if TorchElasticEnvironment.detect() else [LightningEnvironment()],
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        # The task draws its own frames, so the "data" only keeps the loop going.
        trainer.fit(
            task, itertools.count(), ckpt_path=checkpoint if done else None, weights_only=True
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
