"""Samples, in the containers that radios and their tools write."""

import json
import struct
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from radio import Radio
from support import optional

sigmf = optional("sigmf")
soundfile = optional("soundfile")

RADIO = Radio(frames=2, k=100, carrier=2)
SAMPLES, OPTIONS = RADIO.samples(), RADIO.options | {"carrier": 2}


def stored(samples, dtype, is_real=False):
    parts, dtype = samples.real if is_real else samples.view(float), np.dtype(dtype)
    full = 1 if dtype.kind == "f" else 2 ** (8 * dtype.itemsize - 1)
    return (parts * full + full * (dtype.kind == "u")).astype(dtype).tobytes()


def write_sigmf(stem, data, datatype="cf32_le", captures=(), **core):
    Path(core.get("dataset", f"{stem}.sigmf-data")).write_bytes(data)
    core = {"datatype": datatype, "version": "1.2.0", "sample_rate": 9600} | core
    captures = [{f"core:{name}": x for name, x in capture.items()} for capture in captures]
    described = {f"core:{name}": x for name, x in core.items()}
    metadata = {"global": described, "captures": captures, "annotations": []}
    Path(f"{stem}.sigmf-meta").write_text(json.dumps(metadata))
    return f"{stem}.sigmf-meta"


@pytest.mark.parametrize(
    ("name", "dtype", "datatype"),
    [
        ("a.cu8", "u1", None),
        ("a.CS8", "i1", None),
        ("a.sc16", "<i2", None),
        ("a.s16", "<i2", None),
        ("capture", ">i2", "CI16_BE"),
        ("a.bin", "<i2", "cs16"),
        ("a.cf32", "<f8", "cf64_le"),
    ],
)
def test_raw_by_ending_or_datatype(decode, name, dtype, datatype):
    Path(name).write_bytes(stored(SAMPLES, dtype, name == "a.s16") + b"\1")
    decoded = decode(name, datatype=datatype, **OPTIONS)
    assert np.array_equal(decoded.bits, RADIO.xor) and "1 bytes were left out" in decoded.warnings


@pytest.mark.parametrize(
    ("datatype", "dtype"),
    [("cu16_be", ">u2"), ("ri32_le", "<i4"), ("rf64_be", ">f8"), ("ru8", "u1")],
)
def test_sigmf_datatypes(decode, datatype, dtype):
    name = write_sigmf("a", stored(SAMPLES, dtype, datatype[0] == "r"), datatype)
    options = OPTIONS | {"samples_per_symbol": None, "symbol_rate": 600}
    assert np.array_equal(decode(name, **options).bits, RADIO.xor)


@pytest.mark.parametrize(("offset", "origin"), [(0, 0), (10**9, 10**9), (10**9, 0)])
def test_sigmf_headers_trailers_and_offsets(decode, offset, origin):
    starts = range(0, len(SAMPLES), 777)
    data = b"".join(b"header" + stored(SAMPLES[x : x + 777], "<i2") for x in starts) + b"end"
    captures = [{"sample_start": origin + x, "header_bytes": 6} for x in starts]
    name = write_sigmf(
        "a", data, "ci16_le", captures, dataset="b.dat", trailing_bytes=3, offset=offset
    )
    decoded = decode(name, **OPTIONS)
    assert np.array_equal(decoded.bits, RADIO.xor) and not decoded.warnings
    assert decoded.start[0] == 700


@pytest.mark.parametrize("preamble", [0, 64])
def test_sigmf_gaps_keep_the_time_however_long(decode, preamble):
    radio = Radio(frames=3, preamble=preamble, start=0, gap=0)
    samples, period = radio.samples(), int(radio.starts[1])
    captures = [
        {"sample_start": 0, "global_index": 5000, "frequency": 1e8},
        {"sample_start": 2000, "global_index": 7200, "frequency": 1e8},
        {"sample_start": period - 200, "global_index": 5000 + period * 10**8, "frequency": 2e8},
    ]
    name = write_sigmf("a", stored(np.delete(samples, np.s_[2000:2200]), "<f4"), captures=captures)
    decoded = decode(name, **radio.options)
    assert np.array_equal(decoded.bits, radio.xor) and decoded.start[1] == period * 10**8
    assert "200 at sample 2000" in decoded.warnings and "retuned" in decoded.warnings


@pytest.mark.parametrize("ending", ["", ".gz", ".xz", ".zip", "-collection"])
def test_every_recording_of_an_archive_is_decoded(decode, ending):
    other = Radio(frames=1, k=100, size=24, carrier=2, seed=1)
    write_sigmf("a", stored(SAMPLES, "<f4"))
    write_sigmf("b", stored(other.samples(), "i1"), "ci8", sample_rate=14400)
    write_sigmf("c", stored(SAMPLES[:600], "<f4"))
    files, name = sorted(Path().iterdir()), f"all.sigmf{ending}"
    if ending == "-collection":
        streams = [{"name": stem, "hash": ""} for stem in "abc"]
        Path(name).write_text(json.dumps({"collection": {"core:streams": streams}}))
    else:
        zipped = ending == ".zip"
        with zipfile.ZipFile(name, "w") if zipped else tarfile.open(name, f"w:{ending[1:]}") as out:
            for file in files:
                (out.write if zipped else out.add)(file, f"./{file.stem}/{file}")
    decoded = decode(name, **OPTIONS | {"samples_per_symbol": None, "symbol_rate": 600})
    assert np.array_equal(decoded.bits, np.r_[RADIO.xor, other.xor])
    assert decoded.recording.tolist() == [0, 0, 1]
    assert decoded.warnings.startswith("found no frame in") and "c.sigmf-meta" in decoded.warnings


def test_an_archive_of_the_sigmf_library_and_its_truncation(decode):
    sigmf.fromfile(write_sigmf("a", stored(SAMPLES, "<f4"))).tofile("b.sigmf.gz")
    assert np.array_equal(decode("b.sigmf.gz", **OPTIONS).bits, RADIO.xor)
    Path("b.sigmf.gz").write_bytes(Path("b.sigmf.gz").read_bytes()[:9000])
    with pytest.raises(ValueError, match="truncated"):
        decode("b.sigmf.gz", **OPTIONS)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"datatype": "cf24"}, "got 'cf24'"),
        ({"num_channels": 2}, "1 channel, got 2"),
        ({"metadata_only": True}, "metadata only"),
        ({"sample_rate": "fast"}, "sample_rate must be a number"),
        ({"captures": [{"sample_start": 9}, {"sample_start": 3}]}, "in order"),
        ({"captures": [{"sample_start": 10**6}]}, "a capture starts at 1000000"),
        ({"captures": [{"header_bytes": -1}]}, "whole number from 0, got -1"),
    ],
)
def test_bad_sigmf_is_named(decode, how, message):
    with pytest.raises(ValueError, match=message):
        decode(write_sigmf("a", bytes(800), **how), **OPTIONS)


@pytest.mark.parametrize("sizes", [(0, 0), (36, 0), (2**32 - 1,) * 2, (4036, 4000), (10**6, 10**6)])
def test_a_wav_header_that_was_never_finished(decode, sizes):
    soundfile.write("a.wav", SAMPLES.view(float).reshape(-1, 2), 9600, "PCM_16")
    whole = Path("a.wav").read_bytes()
    riff, data = (struct.pack("<I", size) for size in sizes)
    Path("a.wav").write_bytes(whole[:4] + riff + whole[8:40] + data + whole[44:])
    decoded = decode("a.wav", **OPTIONS)
    assert np.array_equal(decoded.bits, RADIO.xor) and "never finished" in decoded.warnings
    Path("a.wav").write_bytes(whole + b"LIST\4\0\0\0INFO")
    assert not decode("a.wav", **OPTIONS).warnings


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat"])
@pytest.mark.parametrize("form", ["vector", "column", "audio", "I, Q", "I; Q"])
def test_samples_in_arrays(decode, name, form):
    pairs = (SAMPLES.view(float).reshape(-1, 2) * 9000).astype("i2")
    forms = {"vector": SAMPLES, "column": SAMPLES[:, None], "audio": SAMPLES.real}
    y = (forms | {"I, Q": pairs, "I; Q": pairs.T})[form]
    np.save("a.npy", y), np.savez_compressed("a.npz", y=y), scipy.io.savemat("a.mat", {"y": y})
    assert np.array_equal(decode(name, **OPTIONS).bits, RADIO.xor)
