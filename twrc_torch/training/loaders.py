"""The DataLoaders of `train`. An epoch is the steps from one validation to the next."""

import functools
from collections.abc import Callable
from typing import cast

import lightning
import torch
from lightning.pytorch.callbacks import GradientAccumulationScheduler
from torch.utils.data import DataLoader, Dataset

from twrc_torch._randomness import Draws
from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.torch_state import seed_globally
from twrc_torch.training.batches import Batch
from twrc_torch.training.feeds import Feed
from twrc_torch.training.recipe import Schedule
from twrc_torch.training.unread import UnreadSteps

_VALIDATED_AT_ONCE = 128  # frames


class Loaders(lightning.LightningDataModule):
    """Lightning asks for new ones at every epoch.

    With `in_step`, a batch is a function for the training step to call, so that the gradient can go
    back through the channel.
    """

    def __init__(
        self, link: Link, feed: Feed, frames: int, schedule: Schedule, in_step: bool
    ) -> None:
        super().__init__()
        self.in_step = in_step
        self.link, self.feed, self.frames, self.schedule = link, feed, frames, schedule

    def train_dataloader(self) -> DataLoader:
        return _loader_of(Epoch(self, cast(lightning.Trainer, self.trainer)))

    def val_dataloader(self) -> DataLoader:
        return _loader_of(HeldOut(self))


def _loader_of(batches: Dataset) -> DataLoader:
    return DataLoader(
        batches, batch_size=None, generator=torch.Generator(torch.get_default_device())
    )


class Epoch(Dataset):
    """Whole batches. The frames of a step are shared out among its batches and the processes."""

    def __init__(self, loaders: Loaders, trainer: lightning.Trainer) -> None:
        self.loaders, every = loaders, loaders.schedule.validate_every
        self.unread = UnreadSteps.of(trainer.lightning_module)
        self.rank, self.processes = trainer.global_rank, trainer.world_size
        first, self.batches_before = trainer.global_step, trainer.fit_loop.total_batch_idx + 1
        self.steps = range(first, min((first // every + 1) * every, trainer.max_steps))
        self.accumulated = trainer.accumulate_grad_batches
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, GradientAccumulationScheduler):  # which has yet to act
                self.accumulated = callback.get_accumulate_grad_batches(trainer.current_epoch)

    def __len__(self) -> int:
        return len(self.steps) * self.accumulated

    def __getitem__(self, index: int) -> Batch | Callable[[], Batch]:
        simulate = functools.partial(self._batch, index)
        return simulate if self.loaders.in_step else torch.no_grad()(simulate)()

    def _batch(self, index: int) -> Batch:
        link, size = self.loaders.link, self.loaders.frames
        step, turn = self.steps[index // self.accumulated], index % self.accumulated
        start = (turn * self.processes + self.rank) * size
        seed = f"{link.seed} training step {step}"
        draws = Draws(seed, range(start, start + size), link.device, link.backend)
        global_seed = int(draws.on_host().words("dropout", 1)[0])  # a part may draw too
        seed_globally(global_seed, link.device)
        before = ((self.batches_before + index) * self.processes + self.rank) * size
        with self.unread.postponing(link.device, index):
            return self.loaders.feed.batch(link, draws, before)


class HeldOut(Dataset):
    """The batches of Lightning's validation loop."""

    def __init__(self, loaders: Loaders) -> None:
        self.loaders, self.frames = loaders, range(loaders.schedule.validate_frames)
        self.starts = self.frames[::_VALIDATED_AT_ONCE]

    def __len__(self) -> int:
        return len(self.starts)

    @torch.no_grad()
    def __getitem__(self, index: int) -> Batch:
        frames = self.frames[self.starts[index] :][:_VALIDATED_AT_ONCE]
        return self.loaders.feed.validation_batch(self.loaders.link, frames)
