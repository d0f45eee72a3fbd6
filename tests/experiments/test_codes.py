"""LDPC codes and the separate decoder, through every command."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import twrc_torch as package
from twrc_torch import LDPCCode, RelayReceiver, Transmitter, ber_sweep

SMALL = {"k": 120, "n": 200}
POINT = {"ebn0": 11, "max_frames": 96, "csi": "amplitude", "iterations": 12}
CODE = LDPCCode.repeat_accumulate(**SMALL)


def test_a_name_a_file_and_objects_make_one_run(tmp_path):
    CODE.to_alist(file := tmp_path / "Own.ALIST")
    pair = tuple(Transmitter(4, 120, encoder=CODE, interleaver_seed=seed) for seed in (0, 1))
    ways = [
        {"code": "IRA", "decoder": "separate", **SMALL},
        {"code": file, "decoder": "separate"},
        {"code": CODE, "decoder": "separate"},
        {"transmitter": pair[0], "decoder": "separate"},
        {"transmitter": pair},
    ]
    first, *others = (ber_sweep(**POINT, **way, save=True) for way in ways)
    assert 0 < first.points[11][-1].frame_errors < 96
    assert all(x.points == first.points for x in others)
    stored = [json.loads((x.folder / "config.json").read_text()) for x in (first, *others)]
    assert len({x["identity"]["code"] for x in stored}) == 1
    receiver = RelayReceiver(pair, "amplitude", decoder="separate", iterations=12)
    whole = ber_sweep(transmitter=pair, receiver=receiver, ebn0=11, max_frames=96)
    assert whole.points == first.points


def test_an_edited_file_is_another_run(tmp_path):
    options = POINT | {"code": tmp_path / "code.alist", "out": tmp_path / "run"}
    CODE.to_alist(options["code"])
    ber_sweep(**options)
    LDPCCode.repeat_accumulate(**SMALL, seed=1).to_alist(options["code"])
    with pytest.raises(ValueError, match="another configuration .code is ldpc-"):
        ber_sweep(**options)


@pytest.mark.parametrize("decoder", ["xor", "separate"])
def test_every_back_end_counts_alike(emulated, decoder):
    options = POINT | SMALL | {"code": "ira", "decoder": decoder}
    counts = [ber_sweep(**options, backend=x).points[11][-1] for x in ("auto", "torch", emulated)]
    assert len({x.frame_errors for x in counts}) == 1 and counts[0].frame_errors


def test_the_short_design_beats_the_turbo_code_and_gets_200_iterations():
    options = {"csi": "amplitude", "ebn0": 9.3, "max_frames": 64}
    ldpc = ber_sweep(**options, code="amplitude-m4-short", decoder="separate")
    turbo = ber_sweep(**options, decoder="separate")
    assert len(ldpc.curves) == 200 and len(turbo.curves) == 30
    assert ldpc.points[9.3][-1].frame_errors < 6 and turbo.points[9.3][-1].frame_errors > 32


@pytest.mark.parametrize("decoder", [pytest.param("xor", marks=pytest.mark.slow), "separate"])
def test_exit_predicts_the_waterfall(decoder):
    link = {"code": "ira", "k": 600, "csi": "amplitude", "decoder": decoder, "iterations": 25}
    threshold = package.exit_chart(**link, frames=16).threshold_db
    curve = ber_sweep(**link, ebn0=[threshold - 1, threshold + 1], max_frames=32).curve()
    assert curve[0][1].fer.value > 0.8 and curve[1][1].fer.value < 0.2


def test_exchange_rate_and_one_terminal():
    link = SMALL | {"code": "ira", "ebn0": "0,25", "max_frames": 16, "iterations": 10}
    results = package.exchange_sweep(**link, decoder="separate", csi="amplitude")
    assert [[c.frame_errors for c in results.points[x]] for x in (0, 25)] == [[16] * 3, [0] * 3]
    assert [c.frame_errors for _, c in ber_sweep(**link, terminals=1).curve()] == [16, 0]
    rates = [
        package.information_rates(**SMALL, **x, esn0=9, symbols=99) for x in ({}, {"code": "ira"})
    ]
    assert (rates[0].groups == rates[1].groups).all()


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.npy", "a.sigmf-meta"])
@pytest.mark.parametrize("code", ["turbo", "ira"])
def test_a_generated_file_says_how_to_decode_it(twrc, name, code):
    made = twrc(
        f"generate --k 120 --code {code} --decoder separate --frames 3 --ebn0 22 --out {name}"
    )
    status, out, _ = twrc(f"decode {name} --csi amplitude --out b.npz")
    assert (made[0], status) == (0, 0) and "0 frame errors in 3" in out
    decoded = np.load("b.npz")
    assert (decoded["messages"].sum(1) % 2 == decoded["bits"]).all() and decoded["converged"].all()
    assert "need decoder separate, got xor" in twrc(f"decode {name} --decoder xor")[2]


def test_a_users_frames_are_decoded_with_their_alist(twrc):
    CODE.to_alist("own.alist")
    twrc("generate --code own.alist --frames 3 --ebn0 22 --out a.npz")
    np.savez("bare.npz", **{name: np.load("a.npz")[name] for name in ("y", "xor_bits")})
    assert "0 frame errors in 3" in twrc("decode bare.npz --code own.alist")[1]
    assert "no second_positions" in twrc("decode a.npz --decoder separate")[2]


@pytest.mark.parametrize("decoder", ["xor", "separate"])
def test_training_goes_through_the_code(twrc, decoder):
    link = f"--k 120 --code ira --decoder {decoder}"
    twrc(f"generate {link} --frames 12 --out a.npz")
    common = (
        "train --loss end-to-end --iterations 2 --steps 2 --batch 4 --hidden 4 --validate-frames 4"
    )
    assert (
        twrc(f"{common} {link} --out drawn")[0] == twrc(f"{common} --data a.npz --out read")[0] == 0
    )
    identities = [
        json.loads(Path(x, "config.json").read_text())["identity"] for x in ("drawn", "read")
    ]
    assert {(x["code"], x["decoder"]) for x in identities} == {(identities[0]["code"], decoder)}
    frame = package.SimulatedFrames(k=120, code="ira", decoder=decoder)[0]
    assert frame["tones"].equal(package.FileFrames("a.npz").transmitter(frame["bits"]))


@pytest.mark.drawn
def test_a_design_writes_a_code_that_does_what_it_says(twrc):
    link = "--csi amplitude --decoder separate --iterations 40"
    status, out, _ = twrc(f"design {link} --k 300 --n 500 --frames 128 --out d")
    assert status == 0 and all(Path("d", x).stat().st_size > 999 for x in ("exit.png", "fer.png"))
    stored = json.loads(Path("d/design.json").read_text())
    assert stored["limit_db"] == pytest.approx(8.2, abs=0.1) and stored["degrees"]["2"] > 0.1
    again = out.split("the code is ")[1].splitlines()[0]
    tables = [
        twrc(f"ber {link} {x} --ebn0 10.2 --max-frames 200 --out r")[1]
        for x in (again, "--code d/code.alist")
    ]
    assert "resuming" in tables[1]
    assert package.Results.load("r").points[10.2][-1].fer.value < 0.1


@pytest.mark.parametrize(
    "link",
    ["objects", *(pytest.param(x, marks=pytest.mark.slow) for x in ("blind", "learned", "alone"))],
)
def test_a_design_follows_its_link(link):
    transmitter, somap = Transmitter(4, 90, 180), package.SOMAP()
    own = RelayReceiver(transmitter, "full", iterations=20, somap=lambda *x: somap(*x))
    options, limit = {
        "blind": ({"csi": "blind", "channel": "block", "block_length": 8}, (6.5, 8.5)),
        "learned": ({"demapper": "rayleigh-m4"}, (10.5, 12)),
        "objects": ({"transmitter": transmitter, "receiver": own}, (5.5, 7)),
        "alone": ({"terminals": 1, "order": 2}, (7.5, 9)),
    }[link]
    sizes = {} if link == "objects" else {"k": 90, "n": 180, "iterations": 20}
    design = package.design_code(**options, **sizes, frames=16)
    assert limit[0] < design.limit_db < limit[1]
    assert design.results.curve()[-1][1].fer.value <= 0.1
    rebuilt = LDPCCode.repeat_accumulate(90, 180, design.degrees, design.seed)
    assert rebuilt(torch.ones(90)).equal(design.code(torch.ones(90)))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("ber --code irra", "did you mean 'ira'"),
        ("ber --code absent.alist", "absent.alist: No such file"),
        ("ber --code own.alist --k 100", "own.alist has k 120, got 100"),
        ("ber --code cut.alist", "cut.alist, line 9: the file ends"),
        ("ber --code ira --uncoded", "cannot go with uncoded"),
        ("ber --degrees 3:1", "needs code ira"),
        ("ber --code ira --degrees 3:0.5,4", "like 2:0.3,3:0.7"),
        ("ber --code own.alist --decoder joint", "xor or separate"),
        ("ber --decoder separate --terminals 1", "needs terminals 2"),
        ("design --code ira", "no effect"),
        ("design --out code.alist", "is a folder"),
        ("design --k 1229 --n 1230", "at least k + 32"),
        ("design --k 180 --n 220 --frequency-offset 0.5,-0.5", "no code of rate 0.818"),
    ],
)
def test_bad_input_is_refused(twrc, words, message):
    CODE.to_alist("own.alist")
    Path("cut.alist").write_text("\n".join(Path("own.alist").read_text().splitlines()[:9]))
    status, _, error = twrc(words)
    assert status == 2 and message in error


def test_a_receiver_for_another_code_is_refused():
    ours = Transmitter(4, 120, encoder=CODE)
    other = Transmitter(4, 120, encoder=LDPCCode.repeat_accumulate(**SMALL, seed=1))
    with pytest.raises(ValueError, match="for another code"):
        ber_sweep(transmitter=ours, receiver=RelayReceiver(other))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "ebn0"),
    [
        ({"code": "amplitude-m4-short", "csi": "amplitude", "decoder": "separate"}, 9.1),
        ({"code": "amplitude-m4-long", "csi": "amplitude", "decoder": "separate"}, 8.7),
        (
            {"code": "signature-m4-long", "csi": "blind", "decoder": "separate", "signature": True}
            | {"channel": "block", "block_length": 16},
            5.5,
        ),
        ({"code": "none-m4-long"}, 12.6),
    ],
)
def test_the_shipped_designs_reach_their_targets(options, ebn0):
    frames = 256 if options.get("csi") == "blind" else 3000
    results = ber_sweep(**options, ebn0=ebn0, max_frames=frames, min_frame_errors=frames, seed=11)
    assert results.points[ebn0][-1].fer.value < 0.1
