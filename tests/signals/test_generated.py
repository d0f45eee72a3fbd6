import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch
from support import optional

from twrc_torch import MatchedFilterBank, decode_file, generate_file, train

sigmf = optional("sigmf")
soundfile = optional("soundfile")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.sigmf-meta", {"carrier": 2.0, "scale": 1e-9, "start": 0}),
        ("a.sigmf-data", {"carrier": -2.0, "datatype": "ci16", "order": 2}),
        ("a.WAV", {"carrier": 0.37, "datatype": "ci16", "gap": 9001, "order": 8}),
        ("a.wav", {"carrier": -1.12, "samples_per_symbol": 13, "preamble": 64}),
        ("a.cf32", {"carrier": 1.5, "scale": 1e9, "order": 32}),
    ],
)
def test_start_and_carrier_are_found(tmp_path, name, options):
    options = {"k": 100, "ebn0": 22, "frames": 5, "start": 7777} | options
    report = decode_file(
        generate_file(**options, out=tmp_path / name), csi="amplitude", out=tmp_path / "out.npz"
    )
    assert (report.frames, report.bit_errors) == (5, 0)
    with np.load(report.out) as decoded:
        assert decoded["start"][0] == options["start"] and len(set(np.diff(decoded["start"]))) == 1
        assert decoded["carrier"] == pytest.approx(options["carrier"], abs=0.015)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.wav", {"sample_rate": 44100, "symbol_rate": 1200, "carrier_hz": 6000, "preamble": 0}),
        ("a.wav", {"symbol_rate": 300, "carrier_hz": 1000, "datatype": "ri16", "gap": 5}),
        ("a.cu8", {"samples_per_symbol": 21.37, "tone_spacing": 2, "preamble": 0, "start": 999}),
        ("a.cs8", {"terminals": 1, "symbol_rate": 100, "tone_spacing_hz": 267, "ebn0": 12}),
        ("A.SIGMF-META", {"datatype": "ci16_be", "own_preambles": True, "timing_offset": 0.03}),
        ("a.Sigmf-Data", {"datatype": "rf32", "carrier": 3, "sample_rate": 8000.5}),
        ("a.npz", {"terminals": 1, "ebn0": 12}),
        # Without the first bit, these positions look as if they counted from 1.
        ("a.npz", {"puncture": "0"}),
        ("a.mat", {"puncture": "0:9", "decoder": "separate"}),
        ("a.sigmf-meta", {"puncture": "0:9"}),
        ("a.npz", {"code": "ira", "n": 320, "puncture": "0"}),
        ("a.npz", {"code": "ira", "n": 200, "puncture": "0:3"}),
        ("a.npz", {"crc": 8, "order": 16, "frames": 16}),  # y fits with its axes reversed too
    ],
)
def test_what_is_generated_states_all_that_decoding_needs(tmp_path, name, options):
    options = {"k": 100, "ebn0": 22, "frames": 12} | options
    path = generate_file(**options, out=tmp_path / name)
    report = decode_file(path, csi="amplitude", out=tmp_path / "out.npz")
    assert path.exists() and report.frames == options["frames"]
    assert (report.bit_errors, report.undecoded) == (0, [])


def test_a_recording_of_unaligned_terminals_states_its_carrier(decode):
    link = {"k": 200, "unaligned": True, "timing_offset": 0.5, "channel": "clarke", "doppler": 0.02}
    report = decode(generate_file(**link, frames=2, ebn0=25, carrier=2, out="a.sigmf-meta")).report
    assert (report.frames, report.frame_errors) == (2, 0)


@pytest.mark.parametrize(("order", "spacing"), [(2, 1.5), (2, 5.5), (4, 1.5), (8, 1.5)])
def test_a_strong_signal_is_not_found_on_a_side_lobe(decode, order, spacing):
    link = {"k": 200, "n": 400, "order": order, "frames": 8, "ebn0": 40, "carrier": 0.5}
    decoded = decode(generate_file(**link, tone_spacing=spacing, out="a.cf32"))
    assert (decoded.report.frames, decoded.report.frame_errors) == (8, 0)
    assert decoded.carrier == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(("carrier", "ebn0"), [(0, 14), (1, 30)])
def test_a_steady_tone_is_not_removed_as_dc(decode, carrier, ebn0):
    link = {"k": 100, "order": 2, "channel": "awgn", "frames": 32, "carrier": carrier, "ebn0": ebn0}
    assert decode(generate_file(**link, out="a.sigmf-meta")).report.frame_errors == 0


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat"])
def test_one_frame_of_scalar_points_leaves_no_doubt_of_its_axes(decode, name):
    path = generate_file(k=40, constellation="psk", terminals=1, frames=1, ebn0=30, out=name)
    decoded = decode(path, csi="full")
    assert (decoded.report.frames, decoded.report.bit_errors, decoded.warnings) == (1, 0, "")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--carrier 1500 --out a.wav", "outside the band of the samples, -24000 Hz to 24000 Hz"),
        ("--carrier 6 --out a.wav", "from 18000 Hz to 27000 Hz"),
        ("--carrier-hz -25000 --out a.wav", "outside the band"),
        ("--datatype ri16 --out a.wav", "0 Hz to 24000 Hz"),
        ("--tone-spacing 6 --out a.wav", "must be from 19 to"),
        ("--symbol-rate 1 --out a.wav", "up to 4096 samples a symbol"),
        ("--symbol-rate 1200 --samples-per-symbol 16 --out a.wav", "make it 40"),
        ("--carrier 1 --carrier-hz 100 --out a.wav", "got both"),
        ("--datatype cu8 --out a.bin", "end its name in .cu8"),
        ("--datatype cu8 --out a.wav", "got cu8"),
        ("--datatype int --out a.wav", "as in cu8"),
    ],
)
def test_what_could_not_be_read_back_is_not_generated(twrc, words, message):
    status, _, error = twrc("generate --k 40", words)
    assert status == 2 and message in error and not list(Path().iterdir())


def test_flags_stand_in_for_the_side_file(twrc):
    twrc(
        "generate --k 40 --ebn0 30 --frames 3 --preamble 0",
        "--start 50 --gap 7 --carrier 0.4 --out a.cf32",
    )
    assert "0 bit errors" in twrc("decode a.cf32 --csi full --out first.npz")[1]
    Path("a.cf32.side.npz").unlink()
    assert "give --k" in twrc("decode a.cf32")[2]
    flags = "decode a.cf32 --k 40 --order 4 --samples-per-symbol 16"
    assert twrc(flags, "--start 50 --gap 7 --carrier 0.4 --out second.npz")[0] == 0
    assert np.array_equal(np.load("first.npz")["bits"], np.load("second.npz")["bits"])
    assert "found no frame" in twrc(flags, "--preamble 32")[2]
    samples = np.fromfile("a.cf32", np.complex64)
    samples[:-100].tofile("a.cf32")
    assert "truncated" in twrc(flags, "--start 50 --gap 7 --overwrite")[2]
    samples[600] = np.nan
    samples.tofile("a.cf32")
    assert "sample 600 is NaN" in twrc(flags, "--overwrite")[2]


def test_sigmf_stands_alone_also_as_an_archive_and_with_a_bom(twrc):
    twrc("generate --k 40 --ebn0 30 --frames 3 --out a.sigmf-meta")
    sigmf.fromfile("a.sigmf-meta").validate()
    Path("a.side.npz").unlink()
    with tarfile.open("b.sigmf", "w") as archive:
        for name in ("a.sigmf-meta", "a.sigmf-data"):
            archive.add(name, f"b/{name}")
    Path("a.sigmf-meta").write_text(
        json.dumps(json.loads(Path("a.sigmf-meta").read_text())), "utf-16"
    )
    assert all(
        "3 of 3 frames converged" in twrc("decode", name)[1] for name in ("a.sigmf-meta", "b.sigmf")
    )


def test_a_terminals_waveform_carries_its_tones(tmp_path):
    path = generate_file(k=40, frames=2, terminal=2, preamble=0, out=tmp_path / "tx.wav")
    samples = torch.view_as_complex(torch.from_numpy(soundfile.read(path)[0]))
    tones = MatchedFilterBank(4)(samples).abs().argmax(-1).view(2, -1)
    assert np.array_equal(tones, np.load(tmp_path / "tx.wav.side.npz")["tones"][:, 1])
    assert samples.abs().max().item() == pytest.approx(0.1, rel=1e-4)


def test_tone_labels_move_the_tones_and_are_stated(decode):
    link = {"k": 100, "order": 8, "terminals": 1, "frames": 2, "ebn0": 60, "channel": "awgn"}
    plain = decode(generate_file(**link, out="a.cf32"))
    gray = decode(generate_file(**link, tone_labels="gray", out="b.cf32"))
    assert np.array_equal(gray.tones, plain.tones ^ plain.tones >> 1)
    assert np.array_equal(gray.bits, plain.bits) and gray.report.bit_errors == 0


@pytest.mark.slow
def test_a_model_for_a_timing_offset_finds_its_filters_where_it_was_trained(decode):
    link = {"k": 400, "timing_offset": 0.3}
    train(**link, steps=300, ebn0_range="14,24", validate_ebn0=22, validate_frames=16, out="run")
    for size in (16, 40.3):
        file = generate_file(**link, ebn0=24, frames=16, samples_per_symbol=size, out=f"{size}.cu8")
        decoded = decode(file, demapper="run")
        assert decoded.report.frame_errors <= 1 and not decoded.warnings
