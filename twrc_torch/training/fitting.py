"""Sets up Lightning's Trainer, quietly, and runs it."""

import contextlib
import itertools
import logging
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from twrc_torch.reporting.run_folder import FORMAT_VERSION
from twrc_torch.training.monitor import CHECKPOINT, Monitor
from twrc_torch.training.task import ReceiverTask


def fit(task: ReceiverTask, monitor: Monitor, devices: int, processes: int) -> None:
    checkpoint, device = monitor.folder / CHECKPOINT, task.link.device
    done = _steps_done(checkpoint)
    if done:
        monitor.display.say(f"resuming after step {done}")
    with _quiet_lightning():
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
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        # The task draws its own frames, so the "data" only keeps the loop going.
        trainer.fit(
            task, itertools.count(), ckpt_path=checkpoint if done else None, weights_only=True
        )
    task.cpu()


def _steps_done(checkpoint: Path) -> int:
    if not checkpoint.exists():
        return 0
    try:
        stored = torch.load(checkpoint, map_location="cpu", weights_only=True)
        version, steps = stored["format_version"], stored["global_step"]
    except Exception:  # a damaged archive can raise almost anything
        raise ValueError(f"{checkpoint} is damaged; remove it to train from the start") from None
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{checkpoint} has format version {version}; this release reads {FORMAT_VERSION}"
        )
    return steps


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
