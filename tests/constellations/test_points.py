"""The table of points, its stock forms, and its files."""

import copy
import math
import pickle

import numpy as np
import pytest
import scipy.io
import torch
from support import optional, randn
from torch import nn
from torch.testing import assert_close

from twrc_torch import Constellation, load_model, save_model

hdf5storage = optional("hdf5storage")

POINTS = randn(2, 8, 3, dtype=torch.complex64)


def energies(constellation):
    return constellation.points.abs().square().sum(-1)


def test_the_mean_energy_is_one_for_each_terminal():
    constellation = Constellation(POINTS * torch.tensor([5.0, 0.01]).view(2, 1, 1))
    assert_close(energies(constellation).mean(-1), torch.ones(2))
    assert_close(constellation.points, Constellation(POINTS).points)
    assert energies(constellation).std() > 0.2
    assert_close(energies(Constellation(POINTS, equal_energy=True)), torch.ones(2, 8))


def test_shared_points_stay_shared_in_training():
    constellation = Constellation(POINTS[0], trainable=True)
    constellation(torch.tensor([1]), torch.tensor([2]))[1].real.sum().backward()
    torch.optim.SGD(constellation.parameters(), lr=1).step()
    first, second = constellation.points
    assert first.equal(second) and not torch.allclose(first, Constellation(POINTS[0]).points[0])


def test_it_behaves_as_a_module():
    fixed, trainable = Constellation(POINTS), Constellation(POINTS, trainable=True)
    assert not list(fixed.parameters()) and not fixed.points.requires_grad
    assert copy.deepcopy(trainable).to(torch.float64).points.dtype == torch.complex128
    assert_close(copy.deepcopy(trainable).double().points.cfloat(), fixed.points)
    assert pickle.loads(pickle.dumps(trainable)).points.cpu().equal(fixed.points.cpu())
    assert Constellation(POINTS.cdouble()).points.dtype == torch.complex128
    fixed.load_state_dict(Constellation(POINTS, equal_energy=True).state_dict())
    assert_close(energies(fixed), torch.ones(2, 8))
    given = nn.Parameter(POINTS.clone())
    assert [*Constellation(given).parameters()] == [given]


@pytest.mark.parametrize("order", [2, 4, 8, 64])
def test_the_chirp_has_a_constant_envelope_and_overlaps_every_tone_alike(order):
    first, second = Constellation.named("chirp", order).points
    assert first.equal(torch.eye(order) + 0j)
    assert_close(torch.fft.ifft(second, norm="forward").abs(), torch.ones(order, order))
    assert_close(second.abs(), torch.full((order, order), order**-0.5))
    assert_close(second @ second.mH, torch.eye(order) + 0j)


@pytest.mark.parametrize("order", [2, 4, 8, 256])
def test_psk_is_gray_labelled(order):
    points = Constellation.named("PSK", order).points[1, :, 0]
    place = (points.angle() * order / (2 * math.pi)).round().long() % order
    assert_close(points, torch.exp(2j * math.pi * place / order))
    labels = place.argsort().tolist()
    neighbours = zip(labels, labels[1:] + labels[:1], strict=True)
    assert all((a ^ b).bit_count() == 1 for a, b in neighbours)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (torch.ones(3, 4), r"M a power of two.*got \[3, 4\]"),
        (torch.ones(3, 4, 4), r"got \[3, 4, 4\]"),
        (torch.ones(3), r"got \[3\]"),
        (torch.ones(4, 257), "D from 1 to 256"),
        (torch.zeros(4, 3), "energy above 0"),
        (torch.full((4, 3), math.nan), "NaN"),
        ("chirp", "tensor or an array"),
    ],
)
def test_bad_points_are_refused(points, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Constellation(points)


def matlab_73(name, variables):
    hdf5storage.savemat(name, variables, store_python_metadata=False)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npy", np.save),
        ("A.NPZ", lambda name, x: np.savez(open(name, "wb"), other=np.ones(9), points=x)),  # noqa: PTH123, SIM115
        ("a.mat", lambda name, x: scipy.io.savemat(name, {"X": x, "M": 8})),
        ("reversed.mat", lambda name, x: matlab_73(name, {"Points": x.T.astype(complex)})),
        ("last.npy", lambda name, x: np.save(name, np.moveaxis(x, 0, 2).astype(">c16"))),
        ("a.safetensors", lambda name, x: save_model(Constellation(x, True), name)),
        ("b.safetensors", lambda name, x: save_model(Constellation(nn.Parameter(POINTS)), name)),
    ],
)
def test_files_as_people_save_them(in_empty_folder, name, write):
    write(name, POINTS.numpy())
    assert_close(Constellation.named(name).points, Constellation(POINTS).points)
    if "safetensors" in name:
        assert_close(load_model(name).points, Constellation(POINTS).points)


def test_a_vector_is_points_in_one_dimension_and_doubt_needs_the_order(in_empty_folder):
    np.save("qam.npy", np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]))
    assert Constellation.named("qam.npy").points.shape == (2, 4, 1)
    np.save("either.npy", randn(16, 4, 2, dtype=torch.complex64).numpy())
    with pytest.raises(ValueError, match="could hold 4 or 16 points.*--order"):
        Constellation.named("either.npy")
    assert Constellation.named("either.npy", 16).points.shape == (2, 16, 4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("raleigh-16x4", "fsk, chirp, psk, qam, rayleigh-16x4, rayleigh-8x4"),
        ("rayleigh-16x4 --order 4", "has order 16, got 4"),
        ("burst-m4", "holds a NeuralLikelihood, not a Constellation"),
        ("odd.npy", "got [3, 5]"),
        ("nan.npy", "nan.npy: points contains NaN"),
        ("objects.npy", "must hold one array of numbers"),
        ("two.npz", "or one named points"),
        ("cut.npy", "truncated or damaged"),
        ("notes.txt", "notes.txt, line 2: points must be numbers, got 'one'"),
        (
            "tensor.pt",
            "zip format of torch.save; plain points go in a .npy",
        ),
    ],
)
def test_a_bad_name_or_file_gets_one_error(twrc, words, message):
    np.save("odd.npy", np.ones((3, 5)))
    np.save("nan.npy", np.full((4, 2), np.nan))
    np.save("objects.npy", np.array([print, print]))
    np.savez("two.npz", a=np.ones((4, 2)), b=np.ones((4, 2)))
    np.save("cut.npy", np.ones((4, 2)))
    with open("cut.npy", "r+b") as file, open("notes.txt", "w") as notes:  # noqa: PTH123
        file.truncate(150)
        notes.write("1 0\n0 one\n")
    torch.save(POINTS, "tensor.pt")
    status, _, error = twrc("ber --constellation", words)
    assert status == 2 and message in error and error.count("\n") == 1
