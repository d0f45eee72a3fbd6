"""The LightningModule, with its optimizer and the checks of its steps."""

import contextlib
import dataclasses
import itertools
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import lightning
import torch
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor, nn
from torch.optim import Optimizer

from twrc_torch._allowed import check_choice
from twrc_torch._checks import Verdicts, check_call, checks_postponed, name_of
from twrc_torch.experiments import information
from twrc_torch.link.chain import Frames, observation_of, xor_of
from twrc_torch.link.options import Modulation
from twrc_torch.protocols import Observation
from twrc_torch.receive.boundary import call_receiver
from twrc_torch.receive.stopping import in_precision, to_precision
from twrc_torch.receive.trained import header_for, parametrized_values
from twrc_torch.receive.traits import is_stock_receiver, loop_precision
from twrc_torch.storage.model_files import DESCRIPTION, PARAMETRIZED
from twrc_torch.training.datasets import Batch, check_apart, frames_of
from twrc_torch.training.learner import check_loss, place_to_train, trainable, trained_part_of
from twrc_torch.training.recipe import OPTIMIZERS, Recipe
from twrc_torch.transmit.transmitter import as_one

_LOSS, _NORM, _RATE = "train/loss", "train/gradient_norm", "train/learning_rate"
_STEPS_READ_AT_ONCE = 100  # on a GPU, where reading a number makes the host wait
_WARM_UP_STEPS = 100
_NOT_DESCRIBED = ("params", "param_names", "lr", "initial_lr")  # in an optimizer's groups


class Diverged(ValueError):
    """Training met a number that is not finite."""


class _Step(NamedTuple):
    number: int
    rate: float
    values: Tensor  # its loss, its gradient's norm, and then whether each check held
    messages: list[str]  # of those checks


@dataclasses.dataclass
class UnreadSteps:
    """The numbers and checks of recent steps, kept on the device until they are read together.

    `loss` and `verdicts` are those of the step under way.
    """

    loss: Tensor | None = None  # a subclass of the task may never say
    verdicts: Verdicts = dataclasses.field(default_factory=list)
    steps: list[_Step] = dataclasses.field(default_factory=list)

    @staticmethod
    def of(task: object) -> "UnreadSteps":
        """The task's own, which is made on first use."""
        return vars(task).setdefault("_unread_steps", UnreadSteps())

    @staticmethod
    def is_late_on(device: torch.device) -> bool:
        """Whether steps are read late on that device. Elsewhere each is read at once."""
        return device.type == "cuda"

    def postponing(self, device: torch.device, batch: int) -> contextlib.AbstractContextManager:
        """Postpones checks of values, but for the first batch's, where most mistakes show."""
        if torch.compiler.is_compiling() or not self.is_late_on(device) or batch == 0:
            return contextlib.nullcontext()
        return checks_postponed(self.verdicts)

    def end_step(self, number: int, norm: Tensor, rate: float) -> None:
        """Queues the step under way, with its gradient's norm and its learning rate."""
        loss = norm.new_full((), math.nan) if self.loss is None else self.loss
        values = [x.to(norm) for x in (loss, norm, *(holds for holds, _ in self.verdicts))]
        messages = [message for _, message in self.verdicts]
        self.steps.append(_Step(number, rate, torch.stack(values), messages))
        self.verdicts.clear()

    def read(self, may_overflow: bool) -> Iterator[tuple[int, float, float, float]]:
        """Yields each step's number, loss, norm and rate, and raises at the first that is wrong."""
        steps, self.steps = self.steps, []
        values = iter(torch.cat([x.values for x in steps]).tolist() if steps else ())
        for step, later in zip(steps, [*(x.number for x in steps[1:]), None], strict=False):
            loss, norm = next(values), next(values)
            for message in step.messages:
                if not next(values):
                    raise ValueError(f"{message}; this was found near step {step.number}")
            if not (math.isfinite(norm) or may_overflow):
                raise Diverged(f"the gradient is {norm} at step {step.number}")
            if step.number != later:  # some optimizers try a step several times
                yield step.number, loss, norm, float(step.rate)


class ReceiverTask(lightning.LightningModule):
    """A LightningModule that trains every parameter of `receiver` that requires a gradient.

    A batch is a dict as from `SimulatedFrames` or `FileFrames`: `y`, `n0`, `bits` or `xor_bits`,
    and perhaps `gains`. It logs `train/loss`, `val/loss`, `val/ber` and `val/fer`. Gradients are
    clipped to a norm of 1 unless the Trainer clips them, and one that is not finite is an error.
    On a GPU, errors in values come up to 100 steps late, but before a validation or checkpoint.
    `Trainer.predict` gives the LLRs of the XOR, and `load_model` reads its checkpoints.

    Args:
        transmitter: the one that sent the frames.
        receiver: a stock receiver with learned parts, or a module from (y, n0, gains) to LLRs.
        loss: "pair", "xor", "rate" or "end-to-end". By default the first of these that the batch
            and the trained parameters allow.
        optimizer: a name, a class, a function of the parameters, or an instance.
        learning_rate: by default 3e-3, or that of a function or an instance.
        decay_steps: the rate falls to 1% along a cosine over this many.
        crc: how many of a message's last bits are check bits, which the error rates leave out.

    >>> from twrc_torch import NeuralLikelihood, ReceiverTask, RelayReceiver, SimulatedFrames
    >>> frames = SimulatedFrames(8, k=40)
    >>> receiver = RelayReceiver(frames.transmitter, NeuralLikelihood(4, hidden=8))
    >>> task = ReceiverTask(frames.transmitter, receiver)  # for lightning.Trainer().fit
    >>> task(frames[0]["y"], frames[0]["n0"]).llr.shape
    torch.Size([40])
    """

    _logs_scores: bool | None = None  # as `logger` in `log`: None means if there is a logger
    crc = 0  # a task that was pickled by an older version lacks it

    def __init__(
        self,
        transmitter: Any,
        receiver: nn.Module,
        *,
        loss: str | None = None,
        optimizer: Any = "adam",
        learning_rate: float | None = None,
        decay_steps: int | None = None,
        crc: int = 0,
    ) -> None:
        super().__init__()
        transmitter = as_one(transmitter)
        check_call("transmitter", transmitter, "bits")
        check_call("receiver", receiver, "y", "n0", "gains")
        rate = Recipe.learning_rate if learning_rate is None else learning_rate
        checked = Recipe(loss=loss, learning_rate=rate, decay_steps=decay_steps)
        self.transmitter, self.receiver, self.crc = transmitter, receiver, Modulation(crc=crc).crc
        self.loss = self._checked_loss(loss and checked.loss)
        self._optimizer, self._decay_steps = optimizer, checked.decay_steps
        self._learning_rate = learning_rate and checked.learning_rate

    @property
    def learning_rate(self) -> float | None:
        """As it was given, or as Lightning's learning-rate finder has set it."""
        return self._learning_rate

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        self._learning_rate = float(rate)

    def trained_parameters(self) -> list[nn.Parameter]:
        """The parameters that the optimizer gets."""
        return trainable(self.receiver)

    def description(self) -> dict[str, Any]:
        """What `load_model` needs to know of a checkpoint."""
        return header_for(*trained_part_of(self.receiver))

    def buffers(self, recurse: bool = True) -> Iterator[Tensor]:
        """The buffers that can be averaged. Averaging would round an interleaver's indices."""
        return filter(_can_be_averaged, super().buffers(recurse))

    def keep_unaveraged(self, state: dict[str, Any]) -> None:
        """Puts the present counters and extra state into a state that may have been averaged."""
        state |= {key: x for key, x in self.state_dict().items() if not _can_be_averaged(x)}

    def _checked_loss(self, loss: str | None) -> str | None:
        return check_loss(loss, self.receiver, place_to_train(self.receiver))

    def forward(self, y: Tensor, n0: float | Tensor, gains: Tensor | None = None) -> Any:
        return self.receiver(y, n0, gains)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        with UnreadSteps.of(self).postponing(self.device, batch_index):
            loss = self._loss(*self._frames(batch))
        if not loss.requires_grad:
            raise ValueError(
                f"the loss has no gradient: the output of {name_of(self.receiver)} must "
                "depend differentiably on its parameters"
            )
        UnreadSteps.of(self).loss = loss.detach()
        self._log_step(_LOSS, loss.detach(), prog_bar=bool(self.trainer.progress_bar_callback))
        return loss

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        self._score("val", batch)

    def test_step(self, batch: Batch, batch_index: int) -> None:
        self._score("test", batch)

    def predict_step(self, batch: Batch, batch_index: int) -> Tensor:
        """The LLRs [frames, k] of the XOR. The batch needs no bits."""
        y, n0, gains = observation_of(batch)
        wanted = y.new_zeros(len(y), self.transmitter.k, dtype=torch.uint8)
        return self._llrs(self._widened(Frames(wanted[:, None], wanted, y, gains)), n0, True)

    def _score(self, stage: str, batch: Batch) -> None:
        """Logs a batch's loss, BER and FER under the stage's name."""
        sent, n0 = self._frames(batch)
        wrong = (self._llrs(sent, n0, may_stop=True) > 0) != xor_of(sent.bits)
        wrong = wrong[:, : wrong.shape[1] - self.crc]
        scores = {"loss": self._loss(sent, n0), "ber": wrong, "fer": wrong.any(-1)}
        means = {f"{stage}/{name}": x.float().mean() for name, x in scores.items()}
        self.log_dict(means, batch_size=len(wrong), sync_dist=True, logger=self._logs_scores)

    def _frames(self, batch: Batch) -> tuple[Frames, float | Tensor]:
        sent, n0 = frames_of(batch, self.transmitter)
        return self._widened(sent), n0

    def _widened(self, sent: Frames) -> Frames:
        """The frames in the Trainer's precision. Lightning widens only a batch's real tensors."""
        wide = torch.float64 if self.trainer.precision == "64-true" else None
        return sent._replace(y=to_precision(sent.y, wide), gains=to_precision(sent.gains, wide))

    def _loss(self, sent: Frames, n0: float | Tensor) -> Tensor:
        """The loss, in bits per coded bit or per message bit."""
        if self.loss == "end-to-end" or sent.tones.is_complex():
            llr = self._llrs(sent, n0, may_stop=False)
            return 1 - information.bit_information(llr, xor_of(sent.bits)).mean()
        receiver: Any = self.receiver
        table = receiver.table(sent.y, n0, sent.gains)
        complete = sent.bits.shape[1] == receiver.terminals
        if self.loss == "pair" and not complete:
            raise ValueError("loss pair needs the bits of both terminals; with their XOR, use xor")
        if self.loss == "rate":
            kind = receiver.loop.kind if complete else "xor"
            return information.rate_shortfall(table, sent.tones, kind)
        if self.loss == "xor" or not complete:
            return information.xor_entropy(table, sent.tones, "torch").mean()
        return information.pair_entropy(table, sent.tones).mean()

    def _llrs(self, sent: Frames, n0: float | Tensor, may_stop: bool) -> Tensor:
        receiver: Any = self.receiver
        if not is_stock_receiver(receiver):
            return call_receiver(receiver, Observation(sent.y, n0, sent.gains), xor_of(sent.bits))
        evidence, _ = receiver.evidence(sent.y, n0, sent.gains)
        evidence = in_precision(evidence, loop_precision(receiver))
        return receiver.loop(evidence, may_stop=may_stop).llr

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        parameters = [p for group in optimizer.param_groups for p in group["params"]]
        limit = 1.0 if self.trainer.gradient_clip_val is None else torch.inf
        norm = nn.utils.clip_grad_norm_(parameters, limit)
        rate, unread = optimizer.param_groups[0]["lr"], UnreadSteps.of(self)
        unread.end_step(self.global_step + 1, norm, rate)
        if not unread.is_late_on(self.device) or len(unread.steps) >= _STEPS_READ_AT_ONCE:
            self._read_steps()
        elif not self._has_scaler:  # the weights are to stay finite until the error comes
            for gradient in (p.grad for p in parameters if p.grad is not None):
                gradient.nan_to_num_(0, 0, 0)
        self._log_step(_NORM, norm)
        self._log_step(_RATE, torch.as_tensor(rate))

    @property
    def _has_scaler(self) -> bool:
        """Whether gradients are scaled. Then an overflow is routine, and that step is skipped."""
        return getattr(self.trainer.precision_plugin, "scaler", None) is not None

    def _log_step(self, name: str, value: Tensor, prog_bar: bool = False) -> None:
        self.log(name, value, prog_bar, batch_size=1)

    def _read_steps(self) -> None:
        for step, *numbers in UnreadSteps.of(self).read(self._has_scaler):
            self._on_step_read(step, dict(zip((_LOSS, _NORM, _RATE), numbers, strict=True)))

    def _on_step_read(self, step: int, numbers: dict[str, float]) -> None:
        """A subclass may log a step's numbers here."""

    def on_validation_start(self) -> None:
        self._read_steps()

    def on_train_epoch_end(self) -> None:
        self._read_steps()

    def on_fit_start(self) -> None:
        if self._learning_rate != self._scheduled_rate:  # a LearningRateFinder has just run
            self.trainer.strategy.setup_optimizers(self.trainer)

    def on_train_start(self) -> None:
        loaders = (self.trainer.train_dataloader, self.trainer.val_dataloaders)
        for pair in itertools.product(*map(_datasets_in, loaders)):
            check_apart(*pair)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._read_steps()
        _drop_annealing_functions(checkpoint)
        self.keep_unaveraged(checkpoint["state_dict"])
        checkpoint[PARAMETRIZED] = parametrized_values(self, checkpoint["state_dict"])
        checkpoint[DESCRIPTION] = json.dumps(self.description())

    def configure_optimizers(self) -> Any:
        rate = self._scheduled_rate = self._learning_rate
        optimizer = build_optimizer(self._optimizer, self.trained_parameters(), rate)
        schedule = Decay(optimizer, lambda step: rate_factor(step, self._decay_steps))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def _drop_annealing_functions(checkpoint: dict[str, Any]) -> None:
    """Removes the function that torch 2.9 stores in the schedule of stochastic weight averaging.

    A checkpoint that holds a function cannot be loaded with `weights_only`.
    """
    callbacks = [x for x in checkpoint.get("callbacks", {}).values() if isinstance(x, dict)]
    schedules = *checkpoint.get("lr_schedulers", ()), *(x.get("scheduler_state") for x in callbacks)
    for state in filter(None, schedules):
        state.pop("anneal_func", None)


def _can_be_averaged(entry: object) -> bool:
    return isinstance(entry, Tensor) and (entry.is_floating_point() or entry.is_complex())


def _datasets_in(loaders: object) -> list[object]:
    """Lightning takes one loader, or a list or dict of them."""
    listed = CombinedLoader(loaders).flattened
    return [loader.dataset for loader in listed if hasattr(loader, "dataset")]


def build_optimizer(
    given: Any, parameters: Sequence[nn.Parameter], learning_rate: float | None
) -> Optimizer:
    """Makes an optimizer from a name, a class, a function of the parameters, or an instance.

    The last two keep their own rate, unless `learning_rate` is given.
    """
    if isinstance(given, str):
        check_choice("optimizer", given, OPTIMIZERS)
        given = getattr(torch.optim, OPTIMIZERS[given])
    if isinstance(given, type):
        given = given(parameters, lr=learning_rate or Recipe.learning_rate)
    elif callable(given):
        given = given(parameters)
    if not isinstance(given, Optimizer):
        raise ValueError(f"optimizer must be or give a torch optimizer, got {name_of(given)}")
    held = {id(p) for group in given.param_groups for p in group["params"]}
    if not held & set(map(id, parameters)):
        raise ValueError(f"the optimizer {name_of(given)} has none of the trained parameters")
    for group in given.param_groups if learning_rate else ():
        group["lr"] = learning_rate
        group.pop("initial_lr", None)
    return given


def settings_of(optimizer: Optimizer) -> dict[str, Any]:
    """The optimizer as a run's options. Plain Adam is left out, so that released runs resume."""
    kind = type(optimizer)
    usual = getattr(torch.optim, kind.__name__, None) is kind and kind([torch.zeros(1, 1)]).defaults
    rates, changed = [], []
    for group in optimizer.param_groups:
        rates.append(float(group.get("initial_lr", group["lr"])))
        names = [name for name in group if name not in _NOT_DESCRIBED]
        unusual = [name for name in names if not usual or group[name] != usual.get(name)]
        changed.append(", ".join(f"{name}={group[name]}" for name in unusual))
    described = f"{kind.__name__}({'; '.join(changed)})"
    settings = {"learning_rate": rates[0] if len(rates) == 1 else rates}
    return settings if described == "Adam()" else settings | {"optimizer": described}


class Decay(torch.optim.lr_scheduler.LambdaLR):
    """One factor for all groups, also for those that a fine-tuning callback adds later."""

    def get_lr(self) -> list[float | Tensor]:
        factor, groups = self.lr_lambdas[0](self.last_epoch), self.optimizer.param_groups
        return [group.setdefault("initial_lr", group["lr"]) * factor for group in groups]


def rate_factor(step: int, decay_steps: int | None) -> float:
    """The learning rate's factor: a linear warm-up, times a cosine that falls to 1%."""
    if decay_steps is None:
        return 1.0
    warm = min((step + 1) / min(_WARM_UP_STEPS, decay_steps / 10), 1)
    return warm * (0.01 + 0.99 * math.cos(math.pi / 2 * min(step / decay_steps, 1)) ** 2)
