"""Model files from a user's own loop."""

from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from released_cases import OWN
from released_demapper import Scaled
from support import uneven_weights
from torch.testing import assert_close

import twrc_torch
from twrc_torch import NeuralLikelihood, RelayReceiver, Transmitter, load_model, save_model
from twrc_torch.formats.model_files import read_description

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
