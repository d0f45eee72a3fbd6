"""What training shows in TensorBoard."""

import math

import pytest
import torch
from support import logged
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from twrc_torch import NeuralLikelihood, ber_sweep, read_metrics, train
from twrc_torch.link.description import describe
from twrc_torch.storage.run_folder import NEEDED
from twrc_torch.training.validation import needed_ebn0

LINK = {"k": 100, "iterations": 3, "burst_probability": 0.05, "burst_db": 10}
PLAN = {"validate_ebn0": "12,60", "validate_frames": 32, "validate_every": 20, "hidden": 8}


@pytest.mark.drawn
def test_each_value_is_logged_once_at_its_step_and_none_is_infinite(tmp_path):
    run = tmp_path / "$HOME"
    train(**LINK, **PLAN, correction=True, steps=20, out=run)
    train(**LINK, **PLAN, correction=True, steps=50, out=run)
    logs = {name.name: logged(name) for name in (run / "tensorboard").iterdir()}
    assert logs.keys() == {"learned", "analytic", "oracle"}
    for name, log in logs.items():
        rows = read_metrics(run, name)
        assert [row["step"] for row in rows] == [0, 20, 40, 50]
        for tag in rows[-1].keys() - {"step", "receiver"}:
            finite = [(x["step"], x[tag]) for x in rows if math.isfinite(x.get(tag, math.nan))]
            assert dict(log.get(tag, [])) == pytest.approx(dict(finite), rel=1e-6)
            assert len(log.get(tag, [])) == len(finite)
    learned, last = logs["learned"], {row["receiver"]: row for row in read_metrics(run, None)}
    assert last["oracle"][NEEDED] < last["analytic"][NEEDED]
    lead = last["analytic"][NEEDED] - last["learned"][NEEDED]
    assert last["learned"]["advantage/dB_ahead_of_analytic"] == pytest.approx(lead)
    assert last["oracle"]["log10_fer/60dB"] == -math.inf
    assert "oracle, since there was no error" in learned["results/text_summary"][-1][1]
    losses = dict(learned["train/loss"])
    assert [step for step, _ in learned["train/loss"]] == list(range(1, 51))
    mean = sum(losses[step] for step in range(41, 51)) / 10
    assert last["learned"]["cross_entropy/training_loss"] == pytest.approx(mean)
    groups = sorted({tag.split("/")[0] for tag in learned})
    assert groups[:2] == ["advantage", "cross_entropy"], "the first screen is alphabetical"
    assert learned["curves/ber"][-1][0] == 50


def test_the_demappers_cross_entropy_is_the_xor_loss_at_the_same_ebn0(tmp_path):
    point = {"ebn0_range": (12, 12), "validate_ebn0": 12, "validate_frames": 128}
    train(k=100, iterations=1, **point, demapper="rayleigh-m4", loss="xor", steps=1, out=tmp_path)
    first = read_metrics(tmp_path)[0]  # the two are measured on different frames
    assert first["cross_entropy/of_the_demapper"] == pytest.approx(first["val/loss"], abs=0.02)


def test_all_runs_have_the_same_hparams(tmp_path):
    def hparams(name, **options):
        train(k=40, iterations=1, validate_frames=2, steps=1, out=tmp_path / name, **options)
        log = EventAccumulator(str(tmp_path / name / "tensorboard/learned")).Reload()
        content = log.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
        return metadata.parse_session_start_info_plugin_data(content).hparams

    plain, other = (
        hparams("plain"),
        hparams("other", learn="weights", optimizer="sgd", accumulate=2),
    )
    assert set(plain) == set(other)
    assert (plain["accumulate"].number_value, other["accumulate"].number_value) == (1, 2)


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch no longer traces")
@pytest.mark.filterwarnings("ignore:Converting a tensor", "ignore::DeprecationWarning")
@pytest.mark.parametrize("options", [{}, {"correction": True, "pooling": True}])
@pytest.mark.traced
def test_a_network_can_be_traced_for_the_graph_tab(options):
    network = NeuralLikelihood(4, hidden=8, **options)
    torch.nn.init.normal_(network.last.weight)
    first, second = torch.randn(2, 3, 9, 4, dtype=torch.complex64)
    traced = torch.jit.trace(network, (first, torch.tensor(0.1)))
    torch.testing.assert_close(traced(second, torch.tensor(0.3)), network(second, 0.3))


@pytest.mark.parametrize(
    "guess", [14, *(pytest.param(x, marks=pytest.mark.slow) for x in (-50, 33))]
)
def test_the_search_finds_the_ebn0_of_a_sweep(guess):
    options = {"k": 100, "iterations": 4}
    sweep = ber_sweep(**options, ebn0="13:18:0.5", min_frame_errors=400).ebn0_for(fer=0.1)
    with describe(options)[0].link() as link:
        assert needed_ebn0(link, 1000, guess) == pytest.approx(sweep.value, abs=0.25)


def test_a_receiver_that_never_decodes_needs_infinity():
    with describe({"k": 100, "frequency_offset": "0.5,-0.5"})[0].link() as link:
        assert needed_ebn0(link, 8, 14) == math.inf
