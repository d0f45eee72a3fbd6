"""Model files from a user's own loop."""

from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from released_cases import OWN
from released_demapper import Scaled
from support import randn, uneven_weights
from torch import nn
from torch.nn.utils import parametrizations, parametrize
from torch.testing import assert_close

import twrc_torch
from twrc_torch import NeuralLikelihood, RelayReceiver, Transmitter, load_model, save_model
from twrc_torch.storage.model_files import read_description

pytestmark = pytest.mark.usefixtures("in_empty_folder")
TRANSMITTER = Transmitter(8, 40, 90)
POINT = "ber --k 40 --ebn0 15 --max-frames 2"


@pytest.mark.parametrize("held_by", ["itself", "compiled", "receiver", "task"])
def test_a_network_is_saved_from_whatever_holds_it(twrc, held_by):
    model = NeuralLikelihood(8, "amplitude", hidden=5)
    receiver = RelayReceiver(TRANSMITTER, model)
    holder = {
        "itself": lambda: model,
        "compiled": lambda: torch.compile(model),
        "receiver": lambda: receiver,
        "task": lambda: twrc_torch.ReceiverTask(TRANSMITTER, receiver),
    }[held_by]()
    file = save_model(holder, "new/model", order="8", lab="B", snr=np.float32([16.7]))
    assert_close(load_model(file).state_dict(), model.state_dict())
    assert read_description(file)["trained_for"]["snr"] == [16.7]
    assert twrc(POINT, "--order 8 --csi amplitude --demapper", file)[0] == 0
    assert "is for order 8, got 4" in twrc(POINT, "--csi amplitude --demapper", file)[2]


def test_weights_remember_their_decoder(twrc):
    receiver = RelayReceiver(TRANSMITTER, iterations=3, max_log=True, weights=uneven_weights(3))
    command = POINT, "--order 8 --iterations 3 --weights", save_model(receiver, ".")
    assert twrc(*command, "--max-log")[0] == 0 and "for max_log True" in twrc(*command)[2]


def test_a_plain_state_dict_loads_into_the_module_that_is_passed(twrc):
    state = {name: x + 0.25 for name, x in Scaled().state_dict().items()}
    safetensors.torch.save_file(state, "plain.safetensors", {"format": "pt"})
    assert_close(load_model("plain.safetensors", Scaled()).state_dict(), state)
    compiled = load_model("plain.safetensors", torch.compile(Scaled()))
    assert_close(list(compiled.state_dict().values()), list(state.values()))
    assert twrc(POINT, "--demapper plain.safetensors", "--module", Path(OWN))[0] == 0
    assert "name that class with --module" in twrc(POINT, "--demapper plain.safetensors")[2]


def test_a_file_that_does_not_fit_changes_nothing():
    save_model(NeuralLikelihood(4, layers=2), "two")
    other = NeuralLikelihood(4, layers=3)
    before = {name: x.clone() for name, x in other.state_dict().items()}
    with pytest.raises(ValueError, match="only the module has rest.1.weight"):
        load_model("two", other)
    assert_close(other.state_dict(), before)


def test_what_cannot_be_true_is_not_saved(tmp_path):
    model = NeuralLikelihood(4)
    for notes, message in [
        ({"order": 8}, "is for order 4, got 8"),
        ({"csi": "some"}, "csi must be one of"),
        ({"note": object()}, "note must be made of numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            save_model(model, "file", **notes)
    model.last.bias.detach()[0] = torch.nan
    with pytest.raises(ValueError, match="last.bias of NeuralLikelihood is NaN"):
        save_model(model, "file")
    assert not list(tmp_path.iterdir())


Y = randn(5, 4, dtype=torch.complex64)


def limited_points(seed):
    points = twrc_torch.Constellation(randn(2, 4, 4, seed=seed, dtype=torch.complex64), True)
    return parametrize.register_parametrization(points, "table", nn.Tanh())


def normed_network(seed):
    model = NeuralLikelihood(4, hidden=4)
    nn.init.normal_(model.last.weight, generator=torch.Generator().manual_seed(seed))
    parametrizations.weight_norm(model.last)
    parametrizations.spectral_norm(model.first)
    inner = parametrizations.weight_norm(nn.Linear(4, 4))
    parametrize.register_parametrization(model.rest[0], "weight", inner)
    return model.eval()


def positive_weights(seed):
    weights = uneven_weights(2, around=seed)
    return parametrize.register_parametrization(weights, "feedback", nn.Softplus())


@pytest.mark.parametrize(
    ("make", "output"),
    [
        (limited_points, lambda x: x.points),
        (normed_network, lambda x: x(Y, 0.1)),
        (positive_weights, lambda x: x.table()),
    ],
)
def test_a_parametrized_model_loads_as_a_plain_one_or_into_its_like(make, output):
    file = save_model(model := make(0), "model")
    plain, alike = load_model(file), load_model(file, make(1))
    assert not any(map(parametrize.is_parametrized, plain.modules()))
    assert_close([output(plain), output(alike)], [output(model)] * 2)
    assert_close(alike.state_dict(), model.state_dict())


def test_points_trained_under_a_parametrization_are_stored_as_they_are_sent():
    plan = {"k": 40, "iterations": 1, "steps": 2, "validate_frames": 2, "validate_ebn0": 9}
    for _ in range(2):  # the second call finds the run finished
        trained = twrc_torch.train(constellation=limited_points(0), **plan, out="run")
        assert not torch.allclose(trained.points, limited_points(0).points)
        for file in ("run", "run/checkpoint.ckpt"):
            assert_close(twrc_torch.Constellation.named(file).points, trained.points)


class Observer(nn.Module):
    """It resizes its buffer on loading, as quantization observers do, and reads older versions."""

    _version = 2

    def __init__(self, *seen):
        super().__init__()
        self.register_buffer("seen", torch.tensor(seen))

    def _load_from_state_dict(self, state, prefix, metadata, *others):
        if metadata.get("version") != 2:
            state[f"{prefix}seen"] = 10 ** state.pop(f"{prefix}seen_log")
        self.seen.resize_(state[f"{prefix}seen"].shape)
        super()._load_from_state_dict(state, prefix, metadata, *others)


@pytest.mark.parametrize("save", [save_model, lambda x, name: torch.save(x.state_dict(), name)])
def test_a_file_loads_whenever_the_module_would_take_its_state(save):
    older = nn.Module()
    older.register_buffer("seen_log", torch.tensor([0.0, 1.0]))
    for source in (Observer(1.0, 10.0), older):
        save(nn.Sequential(source), "file")
        assert load_model("file", nn.Sequential(Observer()))[0].seen.tolist() == [1, 10]
