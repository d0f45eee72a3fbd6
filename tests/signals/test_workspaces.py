"""Matlab workspaces, saved whole."""

import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from radio import Radio
from support import optional, received

hdf5storage = optional("hdf5storage")


@pytest.fixture(scope="module")
def link():
    _, y, n0, _, xor = received(4, k=240, n=400, ebn0=20, frames=3)
    return y.numpy().T, xor.numpy(), n0


def save(version, **variables):
    if version == "7.3":
        hdf5storage.savemat("a.mat", variables, store_python_metadata=False)
    else:
        scipy.io.savemat("a.mat", variables, do_compression=version == "7")
    return "a.mat"


def cell(*items):
    array = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def structs(**fields):
    rows = list(zip(*fields.values(), strict=True))
    return np.array([rows], dtype=[(name, object) for name in fields])


NESTED = {
    "struct": (lambda y: {"rx": {"y": y, "k": 240.0, "note": "x"}, "k": 100.0}, "y"),
    "two structs": (lambda y: {"rx": {"y": y}, "cfg": {"K": 240.0}, "plot": {"n": 399.0}}, "y"),
    "deep": (lambda y: {"a": {"b": {"r": y, "k": 240.0}}, "y": 1.0}, "a.b.r"),
    "cell of runs": (lambda y: {"runs": cell("x", {"y": y, "k": 240.0})}, "runs{2}.y"),
    "cell of frames": (lambda y: {"y": cell(*y.T.transpose(0, 2, 1)), "k": 240.0}, "y"),
    "struct array": (lambda y: {"rx": structs(y=y.T.transpose(0, 2, 1)), "k": 240.0}, "rx.y"),
}


@pytest.mark.parametrize("version", ["7", "7.3"])
@pytest.mark.parametrize("nesting", NESTED)
def test_variables_in_structs_and_cells(decode, link, version, nesting):
    (y, xor, _), (variables, name) = link, NESTED[nesting]
    assert np.array_equal(decode(save(version, **variables(y)), variable=name).bits, xor)


def test_two_candidates_are_not_chosen_between(decode, link):
    with pytest.raises(ValueError, match=r"has first\.y, second\.y; --variable"):
        decode(save("5", first={"y": link[0]}, second={"y": link[0]}, k=240))


@pytest.mark.parametrize("version", ["5", "7.3"])
@pytest.mark.parametrize(
    "stray",
    [
        {"k": 4.0},
        {"k": np.arange(9.0)},
        {"n": 7.0},
        {"N": 4096.0},
        {"n": np.ones((4, 200)) * 1j},
        {"n": "text"},
        {"order": 8.0},
        {"uncoded": np.array([0.1, 0.01])},
        {"N0": np.logspace(-1, -2, 7)},
        {"N0": -174.0},
        {"bits": 8.0},
        {"positions": np.ones((2, 3))},
        {"terminals": {"a": 1.0}},
    ],
    ids=lambda x: str(x)[:20],
)
def test_a_stray_variable_is_passed_over_aloud(decode, link, version, stray):
    decoded = decode(save(version, y=link[0], K=240.0, **stray))
    assert np.array_equal(decoded.bits, link[1]) and decoded.report.taken == ["K=240"]
    assert f"the variable {next(iter(stray))} in a.mat is ignored" in decoded.warnings


def test_what_only_samples_have_means_nothing_to_outputs(decode, link):
    strays = {"start": "noon", "gap": -1.0, "carrier": 2.4e9, "frames": 2.0, "samples": np.ones(3)}
    decoded = decode(save("5", y=link[0], k=240.0, **strays))
    assert np.array_equal(decoded.bits, link[1]) and not decoded.warnings


@pytest.mark.parametrize("stray", [{"k": 200.0}, {"n": 399.0}, {"interleaver_seed": 5.0}])
def test_one_that_fits_is_announced_and_then_found_out(twrc, link, stray):
    ((name, value),) = stray.items()
    _, out, error = twrc("decode", save("5", y=link[0], K=240.0, N=400.0, **stray))
    assert f"{name}={value:g}" in out.split("taken from the file:")[1].splitlines()[0]
    assert f"variable {name}={value:g} is not the link's" in error


def test_a_stray_start_does_not_hide_frames(decode):
    radio = Radio()
    decoded = decode(save("5", y=radio.samples(), start=5000.0), **radio.options)
    assert "start=5000" in decoded.report.taken and "before --start 5000" in decoded.warnings


def test_strings_and_objects_are_passed_by(decode, link):
    def tagged(kind, data):
        return struct.pack("<II", kind, len(data)) + data.ljust(-(-len(data) // 8) * 8, b"\0")

    def array(kind, *parts):
        return tagged(14, tagged(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    shape, words = tagged(5, struct.pack("<2i", 1, 1)), tagged(6, struct.pack("<I", 0xDD000000))
    names = (tagged(1, name) for name in (b"label", b"MCOS", b"string"))
    opaque = array(17, *names, array(13, shape, tagged(1, b""), words))
    whole = Path(save("5", y=link[0], k=240.0)).read_bytes()
    Path("a.mat").write_bytes(whole[:128] + opaque + whole[128:] + opaque)
    assert np.array_equal(decode("a.mat").bits, link[1])


@pytest.mark.parametrize("sign", [1, -1])
def test_bits_as_plus_and_minus_one(decode, link, sign):
    y, xor, _ = link
    signed = sign * (1.0 - 2 * xor.T)
    signed[:5, 1] *= -1
    report = decode(save("5", y=y, k=240.0, xor_bits=signed)).report
    assert (report.frame_errors, report.bit_errors) == (1, 5)


def test_flat_outputs_and_octaves_formats_are_named(twrc, link):
    assert "reshaped to M × symbols" in twrc("decode", save("5", y=link[0].ravel(), k=240.0))[2]
    for start, kind in ((b"# Created by Octave 9.2.0\n", "text"), (b"Octave-1-L\0", "binary")):
        Path("a.mat").write_bytes(start)
        assert f"Octave's {kind} format; save it with `save -v7" in twrc("decode a.mat")[2]
