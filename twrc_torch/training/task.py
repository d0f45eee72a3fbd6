"""The LightningModule: draws frames on the fly and trains one part of a link's receiver."""

import math
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from twrc_torch._randomness import Draws
from twrc_torch.demodulation.somap import xor_classes
from twrc_torch.evaluation.information import bit_information, cross_entropy
from twrc_torch.evaluation.link import Link
from twrc_torch.receivers.relay import checked_table
from twrc_torch.training.recipe import Recipe

_LOG_EVERY = 10
_WARM_UP_STEPS = 100


class ReceiverTask(lightning.LightningModule):
    """A step's frames depend only on the seed, the step and the rank, so a run resumes exactly."""

    def __init__(self, link: Link, learned: nn.Module, recipe: Recipe) -> None:
        super().__init__()
        self.link, self.recipe = link, recipe
        self.trainable = [p for p in learned.parameters() if p.requires_grad]
        if not self.trainable:
            raise ValueError(f"{type(learned).__name__} has no parameters to train")
        link.train()

    def draws(self, step: int, rank: int) -> Draws:
        frames = range(rank * self.recipe.batch, (rank + 1) * self.recipe.batch)
        seed = f"{self.link.seed} training step {step}"
        return Draws(seed, frames, self.link.device, self.link.transmitter.backend)

    def training_step(self, *_: Any) -> Tensor:
        draws = self.draws(self.global_step, self.global_rank)
        torch.manual_seed(int(draws.words("dropout", 1)[0]))  # a user's module may draw too
        loss = self._loss(draws)
        if self.global_step % _LOG_EVERY == 0:
            if not loss.isfinite():
                raise ValueError(
                    f"the loss is {loss.item()} at step {self.global_step}; lower learning_rate"
                )
            self._log("loss", loss)
        return loss

    def _loss(self, draws: Draws) -> Tensor:
        """In bits per coded bit or per message bit."""
        link, (low, high) = self.link, self.recipe.ebn0_range
        above_low = (high - low) * draws.uniform("Eb/N0", 1)
        n0 = link.transmitter.noise_density(low) * 10 ** (-above_low / 10)
        sent = link.send(n0, draws)
        gains = link.known_gains(sent)
        if self.recipe.loss == "end-to-end":
            return 1 - bit_information(link.receiver(sent.y, n0, gains).llr, sent.xor_bits).mean()
        table = checked_table(link.receiver.likelihood, sent.y, n0, gains)
        (first, second), bits = sent.tones.unbind(1), link.transmitter.bits_per_symbol
        if self.recipe.loss == "xor":
            return cross_entropy(xor_classes(table, "torch"), first ^ second).mean() / bits
        return cross_entropy(table.flatten(-2), first * table.shape[-1] + second).mean() / (
            2 * bits
        )

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = nn.utils.clip_grad_norm_(self.trainable, 1.0)
        if self.global_step % _LOG_EVERY == 0:
            self._log("gradient_norm", norm)
            self._log("learning_rate", optimizer.param_groups[0]["lr"])

    def _log(self, name: str, value: Tensor | float) -> None:
        assert self.logger is not None
        scalar = value.item() if isinstance(value, Tensor) else value
        self.logger.log_metrics({f"train/{name}": scalar}, self.global_step)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.trainable, self.recipe.learning_rate)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._rate(step))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def _rate(self, step: int) -> float:
        span = self.recipe.decay_steps
        if span is None:
            return 1.0
        warm = min((step + 1) / min(_WARM_UP_STEPS, span / 10), 1)
        return warm * (0.01 + 0.99 * math.cos(math.pi / 2 * min(step / span, 1)) ** 2)
