"""Datasets, and training on them in `train` and in a user's own Trainer."""

import math

import lightning
import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import ConcatDataset, DataLoader, Subset, default_collate

import twrc_torch as twrc
from twrc_torch.storage.model_files import read_description
from twrc_torch.training.feeds import StoredData

pytestmark = pytest.mark.usefixtures("in_empty_folder")
TINY = {"iterations": 2, "hidden": 8, "batch": 4}
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
QUIET |= {"enable_model_summary": False, "accelerator": "cpu"}


@pytest.fixture
def command(request):
    return request.getfixturevalue("twrc")


def generated(name="frames.npz", **options):
    return twrc.generate_file(**{"k": 60, "frames": 30, "ebn0": 18} | options, out=name)


def test_a_file_of_one_terminal_trains_only_as_that(in_empty_folder):
    options = {"data": str(generated(terminals=1)), "steps": 2, "logger": False, "iterations": 2}
    with pytest.raises(ValueError, match="holds one terminal; give terminals 1"):
        twrc.train(**options)
    assert twrc.train(**options, terminals=1).terminals == 1


def simulated(**options):
    return twrc.SimulatedFrames(6, **{"k": 64, "n": 128} | options)


@pytest.mark.parametrize("is_first", [False, True])
@pytest.mark.parametrize(
    ("other", "name"),
    [
        ({"interleaver_seed": 1}, "transmitter"),
        ({"k": 60}, "transmitter"),
        ({"order": 2}, "transmitter"),
        ({"code": "ira"}, "transmitter"),
        ({"decoder": "separate"}, "transmitter"),
        ({"terminals": 1}, "terminals"),
        ({"constellation": "chirp"}, "constellation"),
        ({"signature": True}, "signature"),
        ({"unaligned": True}, "unaligned"),
        ({"crc": 8}, "crc"),
    ],
)
def test_joined_datasets_must_be_of_one_signal(other, name, is_first):
    parts = [simulated(), Subset(simulated(seed=1, **other), range(4))]
    with pytest.raises(ValueError, match=f"joined datasets must have the same {name}"):
        twrc.train(data=ConcatDataset(parts[::-1] if is_first else parts), steps=1, **TINY)


@pytest.mark.parametrize("signal", [{"interleaver_seed": 3, "crc": 8}, {"constellation": "chirp"}])
def test_joined_datasets_of_one_signal_decode_whatever_their_source(signal):
    signal = signal | {"k": 64, "n": 128, "decoder": "xor"}
    recorded = twrc.FileFrames(generated(**signal, frames=6, ebn0=40), csi="full")
    clean = [simulated(**signal, seed=x, csi="full", ebn0_range=(40, 40)) for x in (1, 2)]
    data = ConcatDataset([recorded, list(clean[0]), clean[1]])  # a list says nothing of its signal
    loader = DataLoader(data, 2, collate_fn=lambda items: collated(items, recorded[0]))
    options = {"csi": "full", "correction": True, "hidden": 8, "iterations": 2}
    twrc.train(data=loader, steps=1, out="run", **options)
    assert [x["val/ber"] for x in twrc.read_metrics("run") if "val/ber" in x][-1] == 0


def collated(items, names):
    return default_collate([{name: item[name] for name in names} for item in items])


@pytest.mark.parametrize(
    ("sent", "options", "message"),
    [
        ({"terminals": 1}, {}, "holds one terminal; give terminals 1"),
        ({}, {"terminals": 1}, "holds the bits of two terminals, got terminals 1"),
        ({"constellation": "chirp"}, {"constellation": "fsk"}, "has constellation chirp, got fsk"),
    ],
)
def test_options_may_not_contradict_a_dataset(sent, options, message):
    with pytest.raises(ValueError, match=message):
        twrc.train(data=Subset(simulated(**sent), range(6)), steps=1, **TINY, **options)


def test_other_points_than_the_fsk_of_a_dataset_get_a_warning():
    with pytest.warns(UserWarning, match="has constellation fsk, got chirp"):
        twrc.train(data=simulated(), constellation="chirp", decoder="xor", steps=1, **TINY)


class Collisions(torch.utils.data.Dataset):
    """Adds up the frames of a lone terminal in pairs."""

    dataset = property(lambda _: simulated(terminals=1))

    def __len__(self):
        return 3

    def __getitem__(self, index):
        first, second = self.dataset[2 * index], self.dataset[2 * index + 1]
        bits = torch.cat([first["bits"], second["bits"]])
        return {"y": first["y"] + second["y"], "n0": first["n0"] + second["n0"], "bits": bits}


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (lambda: simulated(order=8, constellation="psk", csi="full"), {"constellation": "psk"}),
        (
            lambda: ConcatDataset([list(simulated(code="ira")), simulated(code="ira", seed=1)]),
            {"k": 64, "n": 128, "code": "ira"},
        ),
        (Collisions, {}),
    ],
)
def test_options_that_agree_with_a_dataset_are_taken(data, options):
    csi = "full" if "constellation" in options else "none"
    assert twrc.train(data=data(), csi=csi, steps=1, **TINY, **options).terminals == 2


def test_a_given_transmitter_must_have_the_code_of_the_data_but_not_its_matrix():
    frames, other = simulated(code="ira"), simulated(code="ira", code_seed=1).transmitter
    with pytest.raises(ValueError, match="from another transmitter"):
        twrc.train(data=frames, transmitter=other, steps=1, **TINY)
    checks = frames.transmitter.encoder.parity_check_matrix.toarray()
    same = twrc.Transmitter(4, 64, 128, encoder=twrc.LDPCCode(np.vstack([checks, checks[:1]])))
    assert twrc.train(data=frames, transmitter=same, steps=1, **TINY).order == 4


def measured(scale=1e-3, **changes):
    """As a user would have them: another scale, no N0, and only the XOR."""
    stored = np.load(generated(ebn0=22, k=200))
    arrays = {"y": stored["y"] * scale, "k": 200, "xor_bits": stored["xor_bits"]}
    np.savez("measured.npz", **{k: x for k, x in (arrays | changes).items() if x is not None})
    return stored


def test_simulated_frames_decode_and_depend_only_on_seed_and_index():
    data = twrc.SimulatedFrames(40, k=60, ebn0_range=(24, 30), csi="amplitude")
    batch = default_collate([data[i] for i in range(40)])
    receiver = twrc.RelayReceiver(data.transmitter, "amplitude")
    assert receiver(batch["y"], batch["n0"], batch["gains"]).bits.equal(batch["xor_bits"])
    assert batch["xor_bits"].equal(batch["bits"][:, 0] ^ batch["bits"][:, 1])
    ebn0 = 10 * (data.transmitter.noise_density(0) / batch["n0"]).log10()
    assert 24 <= ebn0.min() < 25 and 29 < ebn0.max() <= 30 and not batch["gains"].is_complex()
    longer = twrc.SimulatedFrames(99, k=60, ebn0_range=(24, 30))
    assert longer[39]["y"].equal(data[-1]["y"]) and "gains" not in longer[0]
    assert not twrc.SimulatedFrames(k=60, seed=1)[0]["bits"].equal(data[0]["bits"])
    assert len(list(data)) == 40


@pytest.mark.parametrize("name", ["frames.npz", "frames.mat", "frames.npy", "frames.sigmf-meta"])
def test_a_generated_file_gives_its_frames(name):
    data = twrc.FileFrames(generated(name, ebn0=25, order=8, interleaver_seed=3), csi="amplitude")
    batch = next(iter(DataLoader(data, batch_size=30)))
    receiver = twrc.RelayReceiver(data.transmitter, "amplitude")
    assert receiver(batch["y"], batch["n0"], batch["gains"]).bits.equal(batch["xor_bits"])
    assert batch["bits"].shape == (30, 2, 60)
    n0 = data.transmitter.noise_density(25)
    assert batch["n0"].median() == pytest.approx(n0, rel=0.2 if "sigmf" in name else 1e-6)


def test_measured_frames_are_brought_to_the_scale_of_a_simulation(recwarn):
    stored = measured()
    batch = default_collate(list(twrc.FileFrames("measured.npz")))
    assert batch.keys() == {"y", "n0", "xor_bits"} and not recwarn
    assert np.median(abs(batch["y"].numpy() / stored["y"])) == pytest.approx(1, abs=0.05)
    assert batch["n0"].median() == pytest.approx(float(stored["n0"]), rel=0.15)


def test_labels_of_another_interleaver_are_noticed():
    measured()
    with pytest.warns(UserWarning, match="do not seem to belong"):
        twrc.FileFrames("measured.npz", interleaver_seed=5)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"xor_bits": None}, {}, "needs the variable bits or xor_bits"),
        ({"xor_bits": np.full((30, 200), 2)}, {}, "must be 0 or 1, got 2"),
        ({"xor_bits": np.zeros((29, 200))}, {}, "has 29 frames"),
        ({}, {"csi": "amplitude"}, "needs the variable gains"),
        ({}, {"loss": "pair"}, "needs the bits of both terminals"),
        ({}, {"ebn0_range": "1,2"}, "ebn0_range would have no effect with data"),
        ({}, {"burst_probability": 0.1}, "burst_probability would have no effect with data"),
        ({}, {"transmitter": twrc.Transmitter(4, 200, 333, interleaver_seed=1)}, "another trans"),
        ({}, {"data": DataLoader([1, 2], sampler=[0])}, "no sampler of its own"),
        ({}, {"data": [(torch.ones(1),)] * 2}, "must be a dict with y, n0"),
    ],
)
def test_bad_data_is_refused_before_a_folder_is_made(tmp_path, changes, options, message):
    measured(**changes)
    with pytest.raises(ValueError, match=message):
        twrc.train(**{"data": "measured.npz"} | options, out="run")
    assert not (tmp_path / "run").exists()


def test_training_on_a_file_resumes_exactly_and_notices_other_data(command):
    measured()
    options = TINY | {"data": "measured.npz"}
    whole = twrc.train(**options, steps=16, out="whole")
    twrc.train(**options, steps=5, out="split")
    assert_close(
        twrc.train(**options, steps=16, out="split").state_dict(),
        whole.state_dict(),
        atol=0,
        rtol=0,
    )
    recorded = read_description("whole")["trained_for"]
    assert (recorded["k"], recorded["loss"]) == (200, "xor") and "ebn0_range" not in recorded
    assert command("ber --demapper whole --k 40 --ebn0 9 --max-frames 1")[0] == 0
    arrays = dict(np.load("measured.npz"))
    arrays["y"][11, 5, 2] *= 2
    np.savez("measured.npz", **arrays)
    assert "data is 30 frames:" in command("train --data measured.npz --out split")[2]


def test_an_epoch_has_every_frame_once_but_those_held_out():
    frames = twrc.SimulatedFrames(20, k=40)

    class Noting(Subset):
        def __getitem__(self, index):
            asked.append(index)
            return frames[index]

        __getitems__ = None

    class Steps(lightning.Callback):
        def on_train_start(self, *_):
            asked.clear()

    asked = []
    twrc.train(**TINY, data=Noting(frames, range(20)), steps=9, callbacks=Steps())
    first, second, validated = asked[:18], asked[18:36], asked[36:]
    assert sorted(first) == sorted(second) == list(range(18)) and first != second
    assert set(validated) == {18, 19}


def test_held_out_frames_get_the_noise_that_they_lack():
    from twrc_torch.kernels.randomness import Draws

    data = twrc.FileFrames(generated(ebn0=20, frames=200))
    stored, own = StoredData(data, data.transmitter), data.transmitter.noise_density(20)
    as_recorded, noisier = (stored.replay(n0, Draws("", range(20))) for n0 in (own / 2, 3 * own))
    assert as_recorded.y[0].equal(data[180]["y"]) and as_recorded.n0.max() == pytest.approx(own)
    assert (noisier.y - as_recorded.y).abs().square().mean() == pytest.approx(2 * own, rel=0.06)
    assert noisier.n0.min() == pytest.approx(3 * own)


@pytest.mark.parametrize(
    ("loss", "precision"), [(None, "32-true"), ("xor", "64-true"), ("end-to-end", "bf16-mixed")]
)
def test_a_users_trainer_lowers_the_loss(loss, precision):
    torch.manual_seed(0)
    data = twrc.SimulatedFrames(160, k=40, ebn0_range=(18, 22))
    model = twrc.NeuralLikelihood(4, hidden=16, layers=1)
    torch.nn.init.normal_(model.last.weight, std=0.1)
    receiver = twrc.RelayReceiver(data.transmitter, model, iterations=1)
    task = twrc.ReceiverTask(data.transmitter, receiver, loss=loss, learning_rate=0.05)
    trainer = lightning.Trainer(max_epochs=2, precision=precision, **QUIET)
    loader = DataLoader(list(data), batch_size=8)
    (before,) = trainer.validate(task, loader, verbose=False)
    trainer.fit(task, loader)
    (after,) = trainer.test(task, loader, verbose=False)
    assert after["test/loss"] < before["val/loss"] - 0.05 and after["test/ber"] < before["val/ber"]


def test_the_loss_of_a_model_that_knows_nothing_is_one_bit():
    data = twrc.SimulatedFrames(4, k=40, order=8)
    receiver = twrc.RelayReceiver(data.transmitter, twrc.NeuralLikelihood(8))
    frames = [{"y": x["y"], "n0": float(x["n0"]), "bits": x["bits"].numpy()} for x in data]
    for loss in ("pair", "xor"):
        task = twrc.ReceiverTask(data.transmitter, receiver, loss=loss)
        (scores,) = lightning.Trainer(**QUIET).validate(task, DataLoader(frames, 2), verbose=False)
        assert math.isclose(scores["val/loss"], 1, rel_tol=1e-5) and scores["val/fer"] == 1
