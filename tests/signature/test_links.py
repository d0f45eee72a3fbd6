"""The signature in experiments and in files."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from radio import Radio
from torch.testing import assert_close

import twrc_torch
from twrc_torch import RelayReceiver, Transmitter, TwoSourceChannel, ber_sweep

BLOCKS = {"channel": "block", "block_length": 8}
SLOW = {"channel": "clarke", "doppler": 0.02}
BLIND = {"signature": True, "csi": "blind", "decoder": "joint"}
SHORT = {"k": 240, "max_frames": 32}


def lost(**options):
    return ber_sweep(**options).curve()[0][1].frame_errors


@pytest.mark.parametrize(
    "options",
    [
        BLOCKS,
        BLOCKS | {"decoder": "separate"},
        BLOCKS | {"decoder": "separate", "code": "ira", "iterations": 40},
        SLOW | {"offset_spread": 0.05},
    ],
    ids=str,
)
def test_it_decodes_where_no_signature_does_not(options):
    assert lost(**BLIND | options, **SHORT, ebn0=8) <= 8
    assert lost(**options | {"decoder": "xor"}, csi="blind", **SHORT, ebn0=8) >= 24


@pytest.mark.parametrize("impaired", [{"offset_spread": 0.15}, {"timing_offset": 0.1}], ids=str)
def test_leakage_sets_no_floor(impaired):
    assert lost(**BLIND, **SLOW, **impaired, **SHORT, ebn0=40) == 0


def test_options_and_objects_make_the_same_link():
    channel, transmitter = TwoSourceChannel(4, "block", block_length=8), Transmitter(4, 240, 400)
    signed = TwoSourceChannel(4, "block", block_length=8, signature=True)
    receiver = RelayReceiver(transmitter, twrc_torch.BlindLikelihood(signed), decoder="joint")
    point = SHORT | {"ebn0": 6}
    sweeps = [
        ber_sweep(**point, **BLOCKS, **BLIND),
        ber_sweep(**point, channel=channel, **BLIND),
        ber_sweep(**point, channel=signed, csi="blind", decoder="joint"),
        ber_sweep(**point, **BLOCKS, receiver=receiver),
    ]
    assert all(x.config["signature"] for x in sweeps)
    assert len({x.curve()[0][1].frame_errors for x in sweeps}) == 1


def test_an_own_channel_gets_vectors_with_the_signs():
    def channel(first, second, n0, generator):
        assert second.sum(-1).real.eq((-1) ** torch.arange(200)).all()
        return TwoSourceChannel(4)(first, second, n0, generator)

    assert lost(channel=channel, signature=True, csi="full", **SHORT, ebn0=12) == 0


def test_an_own_part_can_state_it():
    signed, transmitter = TwoSourceChannel(4, signature=True), Transmitter(4, 240, 400)

    def channel(*arguments):
        return signed(*arguments)

    def likelihood(y, n0, gains):
        return twrc_torch.functional.log_likelihood(y, n0, "full", gains=gains, signature=True)

    channel.signature = True
    assert lost(channel=channel, csi="full", **SHORT, ebn0=12) == 0
    receiver = RelayReceiver(transmitter, likelihood, signature=True)
    assert lost(receiver=receiver, **SHORT, ebn0=12) == 0


@pytest.mark.parametrize("hooked", ["likelihood", ""])
def test_parts_with_a_hook_that_disagree_get_a_warning(hooked):
    receiver = RelayReceiver(transmitter := Transmitter(4, 40), "full")
    receiver.get_submodule(hooked).register_forward_hook(lambda *_: None)
    with pytest.warns(UserWarning, match="is for a signal with no signature"):
        ber_sweep(transmitter=transmitter, receiver=receiver, signature=True, ebn0=9, max_frames=1)


@pytest.mark.parametrize("is_signed", [False, True])
def test_training_refuses_to_contradict_its_data(is_signed):
    frames = twrc_torch.SimulatedFrames(12, k=40, csi="full", signature=is_signed)
    with pytest.raises(ValueError, match=f"the data has signature {is_signed}"):
        twrc_torch.train(data=frames, csi="full", signature=not is_signed, steps=1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--csi blind --decoder joint", "needs decoder xor or signature"),
        ("--csi blind --decoder separate --code ira", "needs decoder xor or signature"),
        ("--signature --terminals 1", "signature needs terminals 2"),
        ("--signature --demapper doppler-m4", "is for a signal with no signature"),
    ],
)
def test_refusals(twrc, words, message):
    status, _, error = twrc("ber --channel clarke --doppler 0.02 --max-frames 1", words)
    assert status == 2 and message in error


def test_parts_that_disagree_are_refused():
    transmitter, signed = Transmitter(4, 40), TwoSourceChannel(4, signature=True)
    for parts, message in [
        ({"channel": signed, "signature": False}, "has a signature, got signature off"),
        ({"channel": signed, "receiver": RelayReceiver(transmitter, "full")}, "no signature"),
        (
            {"signature": False, "receiver": RelayReceiver(transmitter, "full", signature=True)},
            "a signature, but",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            ber_sweep(transmitter=transmitter, max_frames=1, **parts)
    with pytest.raises(TypeError, match="signature must be True or False, got 'no'"):
        TwoSourceChannel(4, signature="no")


def test_every_experiment_takes_it(in_empty_folder):
    link = {"k": 40, "csi": "blind", **BLOCKS}
    rates = [
        twrc_torch.information_rates(**link, signature=x, esn0=8, symbols=2000).rate("joint")[0]
        for x in (False, True)
    ]
    assert rates[0] + 0.1 < rates[1]
    chart = twrc_torch.exit_chart(
        **link, signature=True, decoder="separate", frames=8, iterations=4
    )
    assert chart.threshold_db < 8
    exchanged = twrc_torch.exchange_sweep(**link | BLIND, ebn0=40, max_frames=8)
    assert [counts.frame_errors for counts in exchanged.points[40]] == [0] * 3
    frames = twrc_torch.SimulatedFrames(12, k=40, csi="full", signature=True)
    tiny = {"steps": 1, "batch": 2, "hidden": 4, "validate_frames": 2}
    assert twrc_torch.train(data=frames, csi="full", **tiny).signature


@pytest.mark.parametrize(
    ("name", "channel"),
    [
        ("x.npz", "--channel block --block-length 2 --ebn0 9.5"),
        ("x.mat", "--channel block --block-length 6 --energy 1,3 --ebn0 11"),
        ("x.npy", "--channel clarke --doppler 0.02 --frequency-offset 0.1,-0.05 --ebn0 9"),
        ("x.sigmf-meta", "--channel clarke --doppler 0.02 --offset-spread 0.05 --ebn0 9"),
    ],
)
def test_a_file_states_it_and_decode_estimates_the_rest(twrc, name, channel):
    assert twrc("generate --frames 4 --k 600 --signature --out", name, channel)[0] == 0
    status, output, error = twrc("decode --csi blind --decoder joint", name)
    assert (status, error) == (0, "") and "0 frame errors in 4" in output


@pytest.mark.parametrize("link", [{"csi": "full"}, {"channel": "awgn"}], ids=str)
def test_the_levels_of_a_constellation_allow_for_the_signs(in_empty_folder, link):
    sent = {
        "constellation": "chirp",
        "k": 400,
        "frames": 2,
        "channel": link.get("channel", "rayleigh"),
    }
    arrays = dict(np.load(twrc_torch.generate_file(**sent, signature=True, ebn0=12, out="x.npz")))
    n0 = arrays.pop("n0")
    np.savez("y.npz", **arrays)
    twrc_torch.decode_file("y.npz", **link, out="z.npz")
    assert np.load("z.npz")["n0"] == pytest.approx(float(n0), rel=0.15)


@pytest.mark.parametrize("impaired", ["--offset-spread 0.15", "--timing-offset 0.1"])
def test_a_files_own_n0_sets_no_floor(twrc, impaired):
    channel = f"--channel clarke --doppler 0.02 {impaired}"
    twrc("generate --frames 4 --k 400 --signature --ebn0 40 --out x.npz", channel)
    status, output, error = twrc("decode x.npz --csi blind --decoder joint")
    assert (status, error) == (0, "") and "0 frame errors in 4" in output


@pytest.mark.parametrize("channel", ["2 --energy 2,1", "3 --energy 10,1"])
def test_a_signature_that_is_too_weak_to_see_is_believed(twrc, channel):
    twrc(
        "generate --frames 16 --signature --ebn0 35 --out x.npz --channel block --block-length",
        channel,
    )
    assert "signature" not in twrc("decode x.npz")[2]


def test_with_no_signature_decode_finds_the_gap_between_the_carriers(twrc):
    channel = "--channel clarke --doppler 0.01 --frequency-offset 0.05,-0.05 --ebn0 10.5"
    twrc("generate --frames 8 --k 600 --out x.npz", channel)
    assert re.search("[01] frame errors in 8", twrc("decode x.npz --csi blind")[1])


def test_an_independent_recording_decodes(twrc):
    how = {"doppler": 0.02, "ppm": 50, "dc": 0.3, "carrier": 0.63, "offsets": (0.03, -0.03)}
    radio = Radio(k=600, ebn0=9, signature=True, preamble=128, **how)
    path = radio.save(Path("x.cu8"))
    report = twrc_torch.decode_file(path, **radio.options, csi="blind", decoder="joint")
    assert (report.frames, report.frame_errors) == (3, 0)


def test_the_second_terminals_waveform_has_the_signs_through_its_preamble(in_empty_folder):
    options = {"k": 40, "frames": 1, "terminal": 2, "preamble": 33}
    plain, signed = (
        np.fromfile(twrc_torch.generate_file(**options, signature=x, out=f"{x}.cf32"), "c8")
        for x in (False, True)
    )
    signs = -((-1) ** (np.arange(len(plain)) // 16))  # so that the first of the data is positive
    assert_close(signed, (plain * signs).astype("c8"))


@pytest.mark.parametrize(
    ("sent", "told", "message"),
    [
        ("--signature", "--no-signature", "--signature --csi blind --decoder joint"),
        ("--signature", "", "--csi blind --decoder joint"),
        ("--signature", "--no-signature --csi blind", "--signature --decoder joint"),
        ("--ebn0 10.5", "--signature --csi blind --decoder joint", "--no-signature --decoder xor"),
        ("--signature --channel rayleigh --ebn0 12", "--no-signature --csi full", "--signature"),
        ("--channel rayleigh --ebn0 10", "--signature --csi full", "--no-signature"),
    ],
)
def test_a_wrong_statement_is_the_cause_of_a_failure(twrc, sent, told, message):
    channel = "" if "rayleigh" in sent else "--channel clarke --doppler 0.02"
    twrc("generate --frames 4 --k 1000 --ebn0 8 --out x.npz", channel, sent)
    assert f"frames decode with {message}" in twrc("decode x.npz", told)[2]


@pytest.mark.parametrize("channel", ["block --block-length 4", "clarke --doppler 0", "rayleigh"])
@pytest.mark.parametrize("sent", ["--signature", "--no-signature"])
def test_frames_that_decode_get_a_warning_only_if_it_is_plainly_wrong(twrc, channel, sent):
    twrc("generate --frames 8 --ebn0 30 --out x.npz --channel", channel, sent)
    wrong = "--signature" if "no" in sent else "--no-signature"
    assert "signature" not in twrc("decode x.npz --out right.npz")[2]
    assert (f"give {sent}" in twrc("decode x.npz", wrong)[2]) == (channel != "rayleigh")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "ebn0"),
    [
        (BLOCKS | {"block_length": 2}, 7.95),
        (BLOCKS, 6.4),
        (BLOCKS | {"block_length": 32}, 6.65),
        (SLOW, 6.7),
        (SLOW | {"offset_spread": 0.05}, 7.1),
    ],
)
def test_the_frame_error_rate_is_under_a_tenth_at_the_target(options, ebn0):
    limits = {"max_frames": 4096, "min_frame_errors": 4096, "seed": 11}
    assert ber_sweep(**BLIND | options, ebn0=ebn0, **limits).points[ebn0][-1].fer.high < 0.1
