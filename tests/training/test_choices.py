"""Recipes, fine-tuning, optimisers, precision, callbacks and loggers."""

import csv
import functools
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.testing import assert_close

from twrc_torch import NeuralLikelihood, Transmitter, load_model, train
from twrc_torch.storage.model_files import read_description, shipped_models
from twrc_torch.training.recipe import find_recipe

pytestmark = pytest.mark.usefixtures("in_empty_folder")
TINY = {"k": 40, "iterations": 1, "validate_ebn0": 14, "validate_frames": 4}


def recorded(folder="run"):
    return read_description(folder)["trained_for"]


def test_every_shipped_model_has_its_recipe_by_name(twrc):
    assert all(find_recipe(name.upper()).stem == name for name in shipped_models())
    assert twrc("train burst-m4 --k 40 --steps 1 --validate-frames 2 --out run")[0] == 0
    assert recorded()["burst_probability"] == 0.1
    assert "give a file, or one of amplitude-m4" in twrc("train burst")[2]


@pytest.mark.parametrize("by_name", [True, False])
def test_fine_tuning_follows_the_new_range_and_records_the_real_network(by_name):
    def tuned(steps, out):
        start = "offset-m4" if by_name else load_model("offset-m4")
        return train(**TINY, demapper=start, ebn0_range=(25, 35), steps=steps, out=out)

    whole, _, resumed = tuned(4, "run"), tuned(2, "split"), tuned(4, "split")
    assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    least = Transmitter(4, 40, 67).noise_density(35)
    assert whole.min_n0 == resumed.min_n0 == load_model("run").min_n0 == pytest.approx(least)
    assert (recorded()["hidden"], recorded()["pooling"]) == (96, True)


def test_a_new_instance_keeps_the_floor_that_it_was_given():
    model = NeuralLikelihood(4, hidden=8, min_n0=0.5)
    for steps in (1, 2):
        assert train(**TINY, demapper=model, steps=steps, out="run").min_n0 == 0.5
    with pytest.warns(UserWarning, match="hidden has no effect .* has hidden 8"):
        train(**TINY, demapper=model, hidden=9, steps=2, out="run")


@pytest.mark.parametrize("way", ["name", "class", "function", "instance"])
def test_sgd_moves_the_weights_by_the_rate_times_the_gradient(way):
    model, gradients = NeuralLikelihood(4, hidden=8), []
    model.last.bias.register_hook(lambda gradient: gradients.append(gradient.clone()))
    options = {
        "name": {"optimizer": "SGD", "learning_rate": 0.5},
        "class": {"optimizer": torch.optim.SGD, "learning_rate": 0.5},
        "function": {"optimizer": functools.partial(torch.optim.SGD, lr=0.5)},
        "instance": {"optimizer": torch.optim.SGD(model.parameters(), 7), "learning_rate": 0.5},
    }[way]
    train(**TINY, **options, demapper=model, steps=1, out="run")
    assert_close(model.last.bias.detach(), -0.5 * gradients[0])
    assert (recorded()["optimizer"], recorded()["learning_rate"]) == ("SGD()", 0.5)


def test_another_optimizer_is_another_run():
    train(**TINY, optimizer=torch.optim.AdamW, steps=1, out="run")
    train(**TINY, optimizer="adamw", steps=2, out="run")
    for other in ("adam", functools.partial(torch.optim.AdamW, lr=3e-3, weight_decay=0.5)):
        with pytest.raises(ValueError, match="optimizer is AdamW"):
            train(**TINY, optimizer=other, out="run")


@pytest.mark.parametrize(
    ("precision", "dtype"),
    [(64, torch.float64), pytest.param("bf16", torch.bfloat16, marks=pytest.mark.traced)],
)
def test_steps_run_in_the_precision_that_was_asked_for(precision, dtype):
    model, seen = NeuralLikelihood(4, hidden=8), set()
    model.last.register_forward_hook(lambda _, __, out: seen.add((out.requires_grad, out.dtype)))
    for steps in (1, 2):
        train(**TINY, demapper=model, precision=precision, steps=steps, out="run")
    assert {x for trained, x in seen if trained} == {dtype} and recorded()["steps"] == 2
    assert recorded()["precision"].startswith(str(precision))
    assert_close(load_model("run").last.bias, model.last.bias.float())


def test_callbacks_see_validation_and_can_end_the_run():
    stop = EarlyStopping("val/loss", min_delta=10, patience=1)
    best = ModelCheckpoint("best", monitor="val/loss")
    train(**TINY, callbacks=[stop, best], steps=50, validate_every=3, out="run")
    assert recorded()["steps"] == 6 and Path(best.best_model_path).exists()
    resumed = train(**TINY, steps=8, out="run")
    assert_close(resumed.state_dict(), train(**TINY, steps=8).state_dict(), atol=0, rtol=0)


def test_a_logger_takes_the_place_of_tensorboard():
    logger = CSVLogger("logs")
    train(**TINY, logger=logger, steps=2, out="run")
    train(**TINY, logger=False, steps=3, out="run")
    with Path(logger.log_dir, "metrics.csv").open() as file:
        assert {"train/loss", "log10_fer/14dB/analytic"} <= set(csv.DictReader(file).fieldnames)
    assert not Path("run/tensorboard").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "lion"}, "one of adam, adamw, sgd; got 'lion'"),
        ({"optimizer": lambda parameters: 3}, "give a torch optimizer, got int"),
        ({"optimizer": torch.optim.SGD([torch.ones(1)])}, "none of the trained parameters"),
        ({"precision": 8}, "precision must be one of 32, 64"),
        ({"precision": "16-mixed", "device": "cpu"}, "needs a GPU"),
        ({"callbacks": [print]}, "instances of lightning.Callback, got print"),
        ({"logger": "csv"}, "Lightning loggers, got str"),
    ],
)
def test_a_bad_choice_is_refused_before_a_folder_is_made(options, message):
    with pytest.raises(ValueError, match=message):
        train(**TINY, **options)
    assert not Path("runs").exists()


def test_a_mix_gives_the_frames_their_channels_in_turn(twrc):
    class Looking(Callback):
        def on_train_batch_start(self, trainer, task, batch, index):
            batches.append(batch)

    batches, mix = [], ["channel=clarke doppler=0 ebn0-range=30,30", {"channel": "unit"}]
    train(
        **TINY,
        csi="full",
        mix=mix,
        ebn0_range=(5, 5),
        batch=3,
        steps=2,
        callbacks=Looking(),
        out="run",
    )
    gains, n0 = (torch.cat([batch[name] for batch in batches]) for name in ("gains", "n0"))
    assert_close(gains[0::2], gains[0::2, :1].expand(-1, 34, -1))
    assert_close(gains[1::2].abs(), gains.real.new_ones(3, 34, 2))
    assert_close(n0[1::2], 10**2.5 * n0[0::2])
    assert recorded()["mix"][0] == {"channel": "clarke", "doppler": 0, "ebn0_range": [30, 30]}
    assert "did you mean 'doppler'" in twrc("train --mix dopler=0.1")[2]


def test_a_likelihood_with_memory_trains_resumes_and_loads():
    options = TINY | {"learn": "memory", "hidden": 4, "channel": "clarke", "doppler": 0.02}
    whole = train(**options, steps=3, out="whole")
    train(**options, steps=1, out="split")
    train(**options, steps=3, out="split")
    assert_close(load_model("split").state_dict(), whole.state_dict(), atol=0, rtol=0)
    assert whole.last.weight.abs().max() > 0
