"""The LightningModule: draws frames on the fly and trains one part of a link's receiver."""

import math
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from twrc_torch._parts import name_of, runs_as
from twrc_torch._randomness import Draws
from twrc_torch.demodulation.somap import SOMAP
from twrc_torch.evaluation.information import bit_information, pair_entropy, xor_entropy
from twrc_torch.evaluation.link import Link, xor_of
from twrc_torch.evaluation.torch_state import seed_globally
from twrc_torch.training.learner import Learner
from twrc_torch.training.recipe import Recipe

_LOG_EVERY = 10
_WARM_UP_STEPS = 100


class Diverged(ValueError):
    """Training met a number that is not finite."""


class ReceiverTask(lightning.LightningModule):
    """A step's frames depend only on the seed, the step and the rank, so a run resumes exactly."""

    def __init__(self, link: Link, learner: Learner, recipe: Recipe) -> None:
        super().__init__()
        self.link, self.recipe, self.trainable = link, recipe, learner.parameters
        # Only a likelihood is asked to take a noise density for each frame.
        self.mixes_snrs = (
            not link.own_channel and link.loop is not None and runs_as(link.loop.somap, SOMAP)
        )
        learner.start_training()

    def draws(self, step: int, rank: int) -> Draws:
        frames = range(rank * self.recipe.batch, (rank + 1) * self.recipe.batch)
        seed = f"{self.link.seed} training step {step}"
        return Draws(seed, frames, self.link.device, self.link.backend)

    def training_step(self, *_: Any) -> Tensor:
        draws = self.draws(self.global_step, self.global_rank)
        seed_globally(int(draws.words("dropout", 1)[0]), self.link.device)  # a part may draw too
        loss = self._loss(draws)
        if not loss.requires_grad:
            raise ValueError(
                f"the loss has no gradient: the output of {name_of(self.link.receiver)} must "
                "depend differentiably on its parameters"
            )
        if self.global_step % _LOG_EVERY == 0:
            self._log("loss", loss)
        return loss

    def _loss(self, draws: Draws) -> Tensor:
        """In bits per coded bit or per message bit."""
        link, (low, high) = self.link, self.recipe.ebn0_range
        above_low = (high - low) * draws.uniform("Eb/N0", 1)
        densities = link.noise_density(low) * 10 ** (-above_low / 10)
        n0 = densities if self.mixes_snrs else float(densities[0])
        sent = link.send(n0, draws)
        if self.recipe.loss == "end-to-end":
            llr = link.llrs(sent, n0, may_stop=False)
            return 1 - bit_information(llr, xor_of(sent.bits)).mean()
        table = link.table(sent, n0)
        if self.recipe.loss == "xor":
            return xor_entropy(table, sent.tones, "torch").mean()
        return pair_entropy(table, sent.tones).mean()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = nn.utils.clip_grad_norm_(self.trainable, 1.0)
        if not norm.isfinite():  # before it reaches the weights
            raise Diverged(f"the gradient is {norm.item()} at step {self.global_step + 1}")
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
