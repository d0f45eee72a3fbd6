"""WAV and SigMF files that other libraries wrote give their samples back, from any place."""

import contextlib
import json

import numpy as np
import pytest
import scipy.io.wavfile

from twrc_torch.storage.samples import wav_recording
from twrc_torch.storage.sigmf_files import sigmf_recordings


def assert_holds(recording, parts, generator):
    """`parts` is [samples, 1 or 2], at a full scale of 1."""
    samples = parts[:, 0] if parts.shape[1] == 1 else parts @ [1, 1j]
    assert recording.length == len(samples)
    for start, count in generator.integers(len(samples), size=(5, 2)):
        expected = np.r_[samples, np.zeros(count)][start : start + count]
        np.testing.assert_allclose(recording.read(start, count), expected, atol=1e-6)


def drawn(generator, dtype):
    parts = generator.uniform(-1, 1, (generator.integers(2, 500), generator.integers(1, 3)))
    scale = 1 if dtype.kind == "f" else 2 ** (8 * dtype.itemsize - 1)
    return (stored := (parts * scale).astype(dtype)), stored / scale


@pytest.mark.parametrize("seed", range(12))
def test_wav(seed, tmp_path):
    generator = np.random.default_rng(seed)
    stored, parts = drawn(generator, np.dtype(["<i2", "<i4", "<f4", "<f8"][seed % 4]))
    scipy.io.wavfile.write(tmp_path / "r.wav", 8000, stored)
    with contextlib.ExitStack() as stack:
        assert_holds(wav_recording(tmp_path / "r.wav", stack), parts, generator)


@pytest.mark.parametrize("seed", range(16))
def test_sigmf_with_headers_between_its_captures(seed, tmp_path):
    generator = np.random.default_rng(seed)
    dtype = np.dtype("<>"[seed // 4 % 2] + ["i2", "i4", "f4", "f8"][seed % 4])
    stored, parts = drawn(generator, dtype)
    starts = sorted({0, *generator.integers(len(parts), size=3).tolist()})
    headers = generator.integers(9, size=len(starts)).tolist()
    pieces = zip(headers, np.split(stored, starts[1:]), strict=True)
    (tmp_path / "r.sigmf-data").write_bytes(b"".join(bytes(h) + x.tobytes() for h, x in pieces))
    name = f"{'rc'[parts.shape[1] - 1]}{dtype.kind}{8 * dtype.itemsize}"
    captures = [
        {"core:sample_start": start, "core:header_bytes": header}
        for start, header in zip(starts, headers, strict=True)
    ]
    core = {"core:datatype": name + ("_be" if dtype.str[0] == ">" else "_le")}
    (tmp_path / "r.sigmf-meta").write_text(json.dumps({"global": core, "captures": captures}))
    with contextlib.ExitStack() as stack:
        assert_holds(*sigmf_recordings(tmp_path / "r.sigmf-meta", stack), parts, generator)
