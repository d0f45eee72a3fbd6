import json
from pathlib import Path

import pytest
import safetensors.torch
import torch
from support import ROOT, received, seeded, up_to_a_constant
from torch.testing import assert_close

from twrc_torch import (
    IterationWeights,
    NeuralLikelihood,
    RelayReceiver,
    ber_sweep,
    load_model,
    save_model,
)
from twrc_torch import functional as F
from twrc_torch.kernels import native
from twrc_torch.receive.trained import read_model
from twrc_torch.storage.config_file import read_options
from twrc_torch.storage.model_files import shipped_models

LINK = ("csi", "frequency_offset", "offset_spread", "burst_probability", "iterations", "max_log")
LINK += ("code", "decoder", "min_sum")


@pytest.mark.parametrize("csi", ["none", "amplitude", "full"])
def test_neural_likelihood_is_blind_to_the_common_phase(csi):
    _, y, n0, gains, _ = received(frames=2)
    model = NeuralLikelihood(4, csi, correction=True, pooling=True).double()
    table = up_to_a_constant(F.log_likelihood(y.cdouble(), n0, csi, gains=gains))
    assert_close(up_to_a_constant(model(y, n0, gains))[table > -50], table[table > -50])
    torch.nn.init.normal_(model.last.weight, generator=seeded())
    phase = torch.exp(6j * torch.rand(2, 40, 1, generator=seeded(), dtype=torch.float64))
    assert_close(model(y * phase, n0, gains * phase), model(y, n0, gains))
    assert not torch.allclose(model(2 * y, 4 * n0, 2 * gains), model(y, n0, gains))


@pytest.mark.cpu
@pytest.mark.parametrize("isa", native.instruction_sets())
@pytest.mark.parametrize(
    "options", [{}, {"hidden": 7, "layers": 1, "terminals": 1}, {"csi": "full", "correction": True}]
)
def test_the_networks_kernel_matches_float64_unless_a_layer_is_hooked(isa, options, monkeypatch):
    monkeypatch.setenv("TWRC_ISA", isa)
    (_, y, n0, gains, _), network = received(frames=3, n=86), NeuralLikelihood(4, **options)
    torch.nn.init.normal_(network.last.weight, generator=seeded(0))
    given = y, n0, gains[..., : network.terminals]

    def evaluated():
        with torch.no_grad(), torch.profiler.profile() as profile:
            table = network(*given)
        return table, "twrc::residual_network" in {event.key for event in profile.key_averages()}

    table, by_kernel = evaluated()
    with network.first.register_forward_hook(lambda *_: None):
        assert by_kernel and not evaluated()[1]
    assert_close(table.double(), network.double()(*given), atol=2e-4, rtol=1e-5)


def test_untrained_weights_change_nothing_and_all_get_gradients():
    transmitter, y, n0, _, _ = received()
    weights, options = IterationWeights(3), {"iterations": 3, "early_stop": False}
    llr = RelayReceiver(transmitter, weights=weights, **options)(y, n0).llr
    assert_close(llr, RelayReceiver(transmitter, **options)(y, n0).llr, atol=1e-3, rtol=0)
    llr.sum().backward()
    assert all(parameter.grad[:2].ne(0).all() for parameter in weights.parameters())


def test_a_learned_likelihood_runs_once_and_feeds_the_fused_kernel():
    transmitter, y, n0, _, _ = received()
    model, calls = load_model("rayleigh-m4"), []
    model.register_forward_hook(lambda *_: calls.append(1))
    with torch.no_grad(), torch.profiler.profile() as profile:
        RelayReceiver(transmitter, model)(y, n0)
    assert calls == [1] and "twrc::receive" in {event.key for event in profile.key_averages()}


@pytest.mark.parametrize("name", shipped_models())
def test_shipped_model_has_its_recipe_and_stays_good_up_to_40_db(name):
    recipe, trained_for = read_options(ROOT / "train" / f"{name}.yaml"), read_model(name, None)[1]
    assert (
        trained_for["steps"] == int(recipe["steps"])
        and shipped_models()[name].stat().st_size < 2**20
    )
    assert f"twrc train {name} " in (ROOT / "models" / f"{name}.md").read_text()
    link = {key: recipe[key] for key in LINK if key in recipe}
    if "unaligned" in recipe:
        link |= {key: recipe[key] for key in ("unaligned", "gaussian_bt", "channel", "doppler")}
        link["timing_offset"] = 0.5
    frames = 16 if recipe.get("learn") == "memory" else 64
    link["constellation" if recipe.get("learn") == "constellation" else "demapper"] = name
    results = ber_sweep(**link, ebn0="17,22,30,40", max_frames=frames, min_ber=0, seed=7)
    assert [counts.frame_errors for _, counts in results.curve()] == [0] * 4


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--demapper offset-m4 --order 8", "for order 4, got 8"),
        ("--demapper offset-m4 --csi full", "for csi none, got full"),
        ("--demapper amplitude-m4", "for csi amplitude-approx, got none"),
        ("--weights weights-log-map-m4", "for iterations 4, got 30"),
        ("--weights offset-m4", "must be iteration weights"),
        ("--demapper ofset", "offset-m4"),
        ("--demapper cut", "truncated"),
        ("--demapper pickled", "not a twrc model"),
        ("--demapper newer", "format version 2"),
        ("--demapper own", "--module"),
        ("--module os:system", "no torch.nn.Module class"),
        ("--demapper oracle --timing-offset 0.1", "timing_offset 0, got 0.1"),
    ],
)
def test_wrong_models_are_refused(twrc, words, message):
    Path("cut").write_bytes(shipped_models()["offset-m4"].read_bytes()[:-9])
    torch.save({}, "pickled")
    safetensors.torch.save_file({}, "newer", {"twrc": json.dumps({"format_version": 2})})
    save_model(torch.nn.Linear(1, 1), "own")
    status, _, error = twrc("ber", words)
    assert status == 2 and message in error


def test_a_changed_model_does_not_mix_into_a_run(tmp_path):
    model, options = (
        load_model("rayleigh-m4"),
        {"k": 40, "ebn0": 12, "max_frames": 8, "out": tmp_path},
    )
    ber_sweep(**options, demapper="rayleigh-m4")
    ber_sweep(**options, demapper=model)
    model.last.bias.data[0] += 1
    with pytest.raises(ValueError, match="another configuration .demapper"):
        ber_sweep(**options, demapper=model)
