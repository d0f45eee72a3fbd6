"""The task of `train`, which fetches each step's batch and stores the whole link."""

from typing import Any, cast

from torch import Tensor, nn
from torch.optim import Optimizer

from twrc_torch._randomness import Draws
from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.torch_state import seed_globally
from twrc_torch.training.batches import Batch
from twrc_torch.training.feeds import Feed
from twrc_torch.training.recipe import Recipe
from twrc_torch.training.task import ReceiverTask

LOG_EVERY = 10


class StepwiseTask(ReceiverTask):
    """Its loaders only keep Lightning going. In validation they give a number of frames."""

    def __init__(self, link: Link, feed: Feed, recipe: Recipe, optimizer: Optimizer) -> None:
        super().__init__(
            link.transmitter,
            cast(nn.Module, link.receiver),
            loss=recipe.loss,
            optimizer=optimizer,
            decay_steps=recipe.decay_steps,
        )
        vars(self)["link"] = link  # not as a submodule, which would list the receiver twice
        self.feed, self.batch_size, self.is_watched = feed, recipe.batch, False

    link: Link

    def _checked_loss(self, loss: str | None) -> str | None:
        return loss  # `train` may hold a part fixed that has parameters

    def draws(self, step: int, rank: int) -> Draws:
        frames = range(rank * self.batch_size, (rank + 1) * self.batch_size)
        seed = f"{self.link.seed} training step {step}"
        return Draws(seed, frames, self.link.device, self.link.backend)

    def on_before_batch_transfer(self, batch: int, dataloader_idx: int) -> Batch:
        if self.trainer.validating:
            return self.feed.validation_batch(self.link, batch)
        draws = self.draws(self.global_step, self.global_rank)
        seed_globally(int(draws.words("dropout", 1)[0]), self.link.device)  # a part may draw too
        before = self.global_step * self.trainer.world_size * self.batch_size + draws.frames.start
        return self.feed.batch(self.link, draws, before)

    def _note(self, name: str, value: Tensor | float, prog_bar: bool = False) -> None:
        if self.is_watched:
            super()._note(name, value, prog_bar)
        elif self.logger is not None and self.global_step % LOG_EVERY == 0:
            self.logger.log_metrics({name: float(value)}, self.global_step + 1)  # much quicker

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"] = self.link.state_dict(prefix="link.")

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint["state_dict"]
        self.link.load_state_dict({key.removeprefix("link."): x for key, x in stored.items()})
        checkpoint["state_dict"] = self.state_dict()
