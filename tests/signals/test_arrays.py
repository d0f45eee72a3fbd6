from pathlib import Path

import numpy as np
import pytest
import scipy.io
from support import optional, reference_file

from twrc_torch import ber_sweep, decode_file, generate_file

hdf5storage = optional("hdf5storage")


@pytest.fixture
def frames():
    stored = scipy.io.loadmat(reference_file("cml_frames_m4.mat"))
    return {name: value for name, value in stored.items() if name[0] != "_"}


def without(frames, *names):
    return {name: value for name, value in frames.items() if name not in names}


VARIANTS = {
    "as made": lambda f: f,
    "double": lambda f: {
        k: v.astype(complex if v.dtype.kind == "c" else float) for k, v in f.items()
    },
    "single frame": lambda f: (
        f | {k: f[k][..., 2] for k in ("y", "gains")} | {"xor_bits": f["xor_bits"][:, 2:3]}
    ),
    "one-based": lambda f: f | {"positions": f["positions"] + 1},
    "scaled": lambda f: without(f, "n0") | {"y": f["y"] * 1e-4},
    "our axes": lambda f: {k: v.T for k, v in f.items()},
    "capitals": lambda f: {k.upper(): v for k, v in f.items()},
}
SAVERS = {
    "v5.mat": scipy.io.savemat,
    "v73.MAT": lambda name, f: hdf5storage.savemat(
        name, f, appendmat=False, store_python_metadata=False
    ),
    "a.npz": lambda name, f: np.savez_compressed(name, **f),
}


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("variant", VARIANTS)
def test_cml_frames_decode_however_they_are_saved(twrc, frames, name, variant):
    SAVERS[name](name, VARIANTS[variant](frames))
    expected = frames["xor_bits"].T[2:3] if variant == "single frame" else frames["xor_bits"].T
    for flags in ("--order 4", "--csi amplitude --overwrite"):
        status, out, error = twrc("decode", name, flags, "--out out.npz")
        assert (status, error) == (0, "") and "0 bit errors" in out
        with np.load("out.npz") as decoded:
            assert np.array_equal(decoded["bits"], expected) and decoded["converged"].all()
            assert np.array_equal(decoded["llr"] > 0, expected)


def test_a_generated_file_may_be_shifted_to_count_from_one(decode):
    ours = dict(np.load(generate_file(k=64, n=128, frames=2, ebn0=25, out="ours.npz")))
    np.savez("a.npz", **ours | {"positions": ours["positions"] + 1})
    decoded = decode("a.npz")
    assert (decoded.report.bit_errors, decoded.warnings) == (0, "")


def test_positions_that_fit_both_bases_get_a_warning_or_an_error(decode):
    def save(puncture, base):
        ours = np.load(generate_file(k=60, puncture=puncture, ebn0=25, out=f"{puncture}.npz"))
        kept = {name: ours[name] for name in ("y", "k", "xor_bits")}
        np.savez("a.npz", **kept, positions=ours["positions"] + base)

    save("191", base=1)  # the last bit
    guessed = decode("a.npz")
    assert guessed.report.bit_errors == 0 and "taken to count from 1" in guessed.warnings
    save("0", base=0)  # the same numbers in another order
    assert "give --positions-base" in decode("a.npz").warnings
    told = decode("a.npz", positions_base=0)
    assert told.report.bit_errors == 0 and "positions" not in told.warnings
    save("0,3", base=0)
    assert "give --positions-base" in decode("a.npz").warnings
    save("0,1", base=0)
    with pytest.raises(ValueError, match="could count from 0 or from 1"):
        decode("a.npz")


@pytest.mark.parametrize(
    ("name", "version"), [("a.npy", "5"), ("a.npz", "5"), ("a.mat", "5"), ("a.mat", "7.3")]
)
@pytest.mark.parametrize("count", [1, 8, 150])
def test_generated_frames_are_those_of_the_sweep(tmp_path, name, version, count):
    link = {"order": 8, "k": 100, "n": 170, "ebn0": 8, "seed": 3}
    path = generate_file(**link, frames=count, out=tmp_path / name, mat_version=version)
    report = decode_file(path, csi="amplitude", out=tmp_path / "out.mat", mat_version=version)
    ((_, counts),) = ber_sweep(
        **link, csi="amplitude", max_frames=count, min_frame_errors=999
    ).curve()
    assert (report.frames, report.frame_errors) == (count, counts.frame_errors)
    assert report.bit_errors == pytest.approx(counts.bit_errors, rel=0.02)
    assert hdf5storage.loadmat(str(report.out))["bits"].shape == (100, count)


def test_v73_output_reads_in_an_independent_library(tmp_path):
    written = [generate_file(k=40, out=tmp_path / f"{v}.mat", mat_version=v) for v in ("5", "7.3")]
    old, new = scipy.io.loadmat(written[0]), hdf5storage.loadmat(str(written[1]))
    assert all(
        np.array_equal(old[name], new[name]) for name in ("y", "gains", "bits", "positions", "n0")
    )


def with_nan(y):
    y = y.copy()
    y[1, 5, 2] = np.nan
    return y


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f | {"y": with_nan(f["y"])}, "NaN or infinite in frame 2"),
        (lambda f: f | {"y": np.array([{}])}, "pickled"),
        (lambda f: f | {"n0": np.array([{}])}, "pickled"),
        (lambda f: without(f, "y"), "no variable 'y'; it holds gains"),
        (lambda f: without(f, "k"), "no variable 'k'; give --k"),
        (lambda f: without(f, "gains", "xor_bits"), "could be read as"),
        (lambda f: f | {"y": f["y"][:, 1:]}, "needs (frames, 1024, 4)"),
        (lambda f: f | {"y": f["y"].real}, "must be complex"),
        (lambda f: f | {"n0": -1}, "positive and finite, got -1"),
        (lambda f: f | {"positions": f["positions"] + 9}, "from 0 to 3698"),
        (lambda f: f | {"xor_bits": f["xor_bits"][:, :2]}, "2 frames"),
        (lambda f: f | {"xor_bits": 2.0 * f["xor_bits"]}, "0 or 1, got 2"),
        (lambda f: f | {"xor_bits": -1.0 * f["xor_bits"]}, "0 and 1, or ±1; got -1 and"),
        (lambda f: f | {"format_version": 2}, "format version 2"),
    ],
)
def test_bad_content_is_named_and_nothing_is_written(twrc, frames, change, message):
    np.savez("a.npz", **change(frames))
    status, _, error = twrc("decode a.npz --order 4")
    assert status == 2 and message in error and error.count("\n") == 1
    assert list(Path().iterdir()) == [Path("a.npz")]


@pytest.mark.parametrize(
    "name", ["a.npy", "a.npz", "a.mat", "b.mat", "a.wav", "a.cf32", "a.sigmf-data"]
)
def test_truncated_files_are_named(twrc, name):
    path = generate_file(k=40, frames=3, out=name, mat_version="7.3" if name[0] == "b" else "5")
    whole = path.read_bytes()
    for size in (0, 5, 100, len(whole) // 16 * 8, len(whole) - 3):
        path.write_bytes(whole[:size])
        status, _, error = twrc("decode", name)
        assert status == 2 and "truncated" in error, size


def test_outputs_are_not_overwritten_unasked(twrc):
    assert twrc("generate --k 40 --out a.npz")[0] == twrc("decode a.npz --out b.npz")[0] == 0
    before = Path("a.npz").read_bytes(), Path("b.npz").read_bytes()
    for words in (
        "generate --out a.npz",
        "decode a.npz --out b.npz",
        "decode a.npz --out a.npz --overwrite",
    ):
        assert twrc(words)[0] == 2
    assert before == (Path("a.npz").read_bytes(), Path("b.npz").read_bytes())
