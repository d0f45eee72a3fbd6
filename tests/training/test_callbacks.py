"""Every callback that ships with Lightning does its job in `train`, or is refused."""

import copy
import inspect
from datetime import timedelta
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch import callbacks as stock
from support import logged
from torch import nn
from torch.testing import assert_close

from twrc_torch import (
    NeuralLikelihood,
    RelayReceiver,
    SimulatedFrames,
    Transmitter,
    load_model,
    read_metrics,
    train,
)
from twrc_torch.storage.model_files import read_description

pytestmark = pytest.mark.usefixtures("in_empty_folder")
TINY = {"k": 40, "iterations": 1, "validate_ebn0": 14, "validate_frames": 2}
RUN = TINY | {"batch": 2, "steps": 6, "validate_every": 2, "out": "run"}
SMALL = RUN | {"hidden": 8}


class Diary(lightning.Callback):
    """Keeps the batches, and the last layer's bias and the learning rate after each."""

    def __init__(self):
        self.batches, self.biases, self.rates = [], [], []

    def on_validation_end(self, trainer, task):
        assert "train/loss" in trainer.callback_metrics

    def on_train_batch_end(self, trainer, task, outputs, batch, index):
        self.batches.append(batch["y"])
        self.biases.append(task.receiver.likelihood.last.bias.detach().clone())
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])


def assert_stored(model, **options):
    """The model file holds it, and the same call gives it again."""
    for again in (load_model("run"), load_model("run/checkpoint.ckpt"), train(**options)):
        assert_close(again.state_dict(), model.state_dict(), atol=0, rtol=0)


def test_this_file_tries_every_callback():
    bases = {"Callback", "Checkpoint", "ProgressBar"}
    names = {name for name, x in vars(stock).items() if inspect.isclass(x)} - bases
    assert not {name for name in names if f"stock.{name}" not in Path(__file__).read_text()}


def test_the_average_is_validated_stored_and_resumed():
    diary = Diary()
    whole = train(**SMALL, callbacks=[stock.WeightAveraging(), diary])
    assert_close(whole.last.bias, torch.stack(diary.biases).mean(0))
    assert_stored(whole, **SMALL, callbacks=stock.WeightAveraging())
    for steps in (3, 6):
        split = train(**SMALL | {"steps": steps, "out": "b"}, callbacks=stock.WeightAveraging())
    assert_close(split.state_dict(), whole.state_dict(), atol=0, rtol=0)
    train(**RUN | {"steps": 1, "out": "from"}, demapper="run")
    assert read_metrics("from")[0]["val/loss"] == pytest.approx(read_metrics("run")[-1]["val/loss"])
    rate = "information_rate/14dB"
    assert read_metrics("from")[0][rate] == pytest.approx(read_metrics("run")[-1][rate])


def test_averaging_leaves_the_interleaver_alone_and_an_own_receiver_resumes():
    transmitter = Transmitter(4, 40)
    receiver = RelayReceiver(transmitter, NeuralLikelihood(4, hidden=8), iterations=1)
    before = [x.clone() for x in (*transmitter.buffers(), *receiver.buffers())]
    options = {name: x for name, x in RUN.items() if name not in ("k", "iterations")}
    for steps in (2, 4):
        averaging = stock.EMAWeightAveraging(decay=0.9)
        parts = {"transmitter": transmitter, "receiver": receiver, "callbacks": averaging}
        train(**options | {"steps": steps}, **parts)
    assert before and all(map(torch.equal, before, (*transmitter.buffers(), *receiver.buffers())))
    assert read_description("run")["trained_for"]["steps"] == 4


def test_averaged_batch_statistics_resume_exactly():
    def trained(model, steps, out):
        averaging = stock.EMAWeightAveraging(decay=0.7)
        return train(**RUN | {"steps": steps, "out": out}, demapper=model, callbacks=averaging)

    whole = NeuralLikelihood(4, hidden=8)
    whole.first = nn.Sequential(whole.first, nn.BatchNorm1d(34))
    split = trained(copy.deepcopy(whole), 2, "split")
    assert_close(trained(split, 4, "split").state_dict(), trained(whole, 4, "whole").state_dict())


def test_a_stop_within_a_step_loses_no_stored_frames():
    def stop(trainer, task, outputs, batch, index):
        trainer.should_stop = index == 2

    options = {"data": SimulatedFrames(20, k=40), "accumulate": 2, "validate_ebn0": None}
    options = {name: x for name, x in (SMALL | options).items() if x is not None}
    train(**options, callbacks=stock.LambdaCallback(on_train_batch_end=stop))
    assert read_metrics("run")[-1]["step"] == 1
    assert_close(train(**options).state_dict(), train(**options | {"out": "b"}).state_dict())


def test_stochastic_weight_averaging_averages_the_last_epochs():
    diary = Diary()
    model = train(**SMALL, callbacks=[stock.StochasticWeightAveraging(1e-2, 2), diary])
    assert_close(model.last.bias, (diary.biases[1] + diary.biases[3]) / 2)  # as each epoch starts
    assert_stored(model, **SMALL, callbacks=stock.StochasticWeightAveraging(1e-2, 0.7))


def test_stochastic_weight_averaging_never_gives_the_untrained_weights():
    with pytest.raises(ValueError, match="weights of step 0"):
        train(**SMALL | {"steps": 2}, callbacks=stock.StochasticWeightAveraging(1e-2))


def test_accumulation_follows_its_schedule_with_fresh_frames():
    diary = Diary()
    train(**SMALL, callbacks=[stock.GradientAccumulationScheduler({0: 3, 2: 1}), diary])
    assert len(diary.batches) == 4 * 3 + 2 == len({float(y.abs().sum()) for y in diary.batches})
    assert [row["step"] for row in read_metrics("run")] == [0, 2, 4, 6]


def test_two_accumulated_batches_make_the_step_of_one_twice_their_size():
    options = SMALL | {"optimizer": "sgd", "learning_rate": 0.3}
    train(**options | {"steps": 3}, accumulate=2)
    halves, whole = train(**options, accumulate=2), train(**options | {"batch": 4, "out": "b"})
    assert_close(halves.state_dict(), whole.state_dict())


@pytest.mark.parametrize(
    ("stopper", "last"),
    [
        (lambda: stock.EarlyStopping("val/loss", min_delta=10, patience=1), 4),
        (lambda: stock.EarlyStopping("information_rate/14dB", 10, 1, mode="max"), 4),
        (lambda: stock.Timer(timedelta(microseconds=1)), 1),
    ],
)
def test_a_stopped_run_stays_as_it_is(stopper, last):
    assert_stored(train(**SMALL, callbacks=stopper()), **SMALL, callbacks=stopper())
    assert read_metrics("run")[-1]["step"] == last


def test_the_best_checkpoint_loads_and_one_is_kept_on_an_exception():
    def fail(trainer, *_):
        if trainer.global_step == 3:
            raise KeyError

    best = stock.ModelCheckpoint("best", monitor="val/loss", save_weights_only=True)
    failing = stock.LambdaCallback(on_train_batch_end=fail)
    with pytest.raises(KeyError), pytest.warns(UserWarning, match="OnExceptionCheckpoint|last"):
        train(**SMALL, callbacks=[best, stock.OnExceptionCheckpoint("best", "failed"), failing])
    assert_close(load_model(best.best_model_path).state_dict(), load_model("run").state_dict())
    assert read_description("best/failed.ckpt")["trained_for"]["steps"] == 3


def test_the_found_rate_is_used_recorded_and_kept():
    finder, diary = stock.LearningRateFinder(1e-4, 1e-1, 20, early_stop_threshold=None), Diary()
    options = SMALL
    train(**options | {"steps": 4}, callbacks=[finder, diary])
    found = finder.optimal_lr.suggestion()
    train(**options | {"steps": 6}, callbacks=[stock.LearningRateFinder(), diary])
    assert diary.rates == [pytest.approx(found)] * 6
    assert read_description("run")["trained_for"]["learning_rate"] == pytest.approx(found)
    plain = train(**options | {"steps": 6, "out": "plain"}, learning_rate=found)
    assert_close(load_model("run").state_dict(), plain.state_dict())


def test_pruning_reaches_the_model_file():
    def pruning():
        return stock.ModelPruning("l1_unstructured", parameter_names=["weight"], amount=0.2)

    model = train(**SMALL, callbacks=pruning())
    weights = torch.cat([x.weight.flatten() for x in model.modules() if isinstance(x, nn.Linear)])
    assert (weights == 0).float().mean() == pytest.approx(1 - 0.8**3, abs=0.01)
    assert_stored(model, **SMALL, callbacks=pruning())
    train(**RUN | {"steps": 1, "out": "from"}, demapper="run")
    assert read_metrics("from")[0]["val/loss"] == pytest.approx(read_metrics("run")[-1]["val/loss"])


def test_fine_tuning_thaws_a_layer_at_its_epoch():
    class Thawing(stock.BaseFinetuning):
        def freeze_before_training(self, task):
            self.freeze(task.receiver.likelihood.last)

        def finetune_function(self, task, epoch, optimizer):
            if epoch == 1:
                self.unfreeze_and_add_param_group(task.receiver.likelihood.last, optimizer)

    diary = Diary()
    train(**SMALL, callbacks=[Thawing(), diary])
    assert [bool(bias.any()) for bias in diary.biases] == [False] * 2 + [True] * 4


@pytest.mark.parametrize(
    ("bar", "summary"),
    [(stock.TQDMProgressBar, stock.ModelSummary), (stock.RichProgressBar, stock.RichModelSummary)],
)
def test_watchers_report_and_change_nothing(bar, summary, capsys):
    class Writer(stock.BasePredictionWriter):
        """It acts only in `predict`."""

    watchers = [bar(), summary(), stock.LearningRateMonitor("step"), Writer()]
    watchers += [stock.DeviceStatsMonitor(cpu_stats=False), stock.SpikeDetection()]
    watchers += [stock.ThroughputMonitor(lambda batch: len(batch["y"]))]
    with pytest.warns(UserWarning, match="flops_per_batch"):
        watched = train(**SMALL, callbacks=watchers)
    assert_close(watched.state_dict(), train(**SMALL | {"out": "b"}).state_dict(), atol=0, rtol=0)
    log = logged("run/tensorboard/learned")
    assert "lr-Adam" in log and log["train/samples"][-1][1] == 12
    assert_stored(watched, **SMALL, callbacks=watchers)
    assert "Epoch" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("callback", "reason"),
    [
        (stock.BatchSizeFinder(), "would change which frames a run gets"),
        (stock.BackboneFinetuning(), "has no backbone"),
        (stock.StochasticWeightAveraging(0.1), "with batch normalisation"),
    ],
)
def test_a_callback_that_cannot_work_is_refused(callback, reason):
    model = NeuralLikelihood(4, hidden=8)
    model.spare = nn.BatchNorm1d(2)
    with pytest.raises(ValueError, match=reason):
        train(**RUN, demapper=model, callbacks=callback)
