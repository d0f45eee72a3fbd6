"""A table of points is read right, or the user is told that its layout is in doubt."""

import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from support import randn
from torch import nn
from torch.testing import assert_close

from twrc_torch import Constellation, LDPCCode, load_model, save_model

pytestmark = pytest.mark.usefixtures("in_empty_folder")

QAM = np.array([complex(i, q) for i in (-1.5, -0.5, 1.5, 0.5) for q in (-1.5, -0.5, 1.5, 0.5)])
PSK = np.exp(2j * np.pi * np.arange(8) / 8)
I_AND_Q = np.c_[QAM.real, QAM.imag]
BOOK = randn(2, 16, 4, dtype=torch.complex128).numpy()
UNIT = BOOK[0] / np.linalg.norm(BOOK[0], axis=1, keepdims=True)


def read(file, order=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        points = Constellation.named(file, order).points
    return points, " ".join(str(x.message) for x in caught)


def as_ours(points):
    return Constellation(points + 0j).points


@pytest.mark.parametrize(
    "points",
    [QAM, QAM[:, None], QAM.real[::4], UNIT, UNIT[:4], BOOK, BOOK[0], np.eye(4), np.eye(2)],
)
def test_our_own_layouts_are_read_in_silence(points):
    np.save("a.npy", points)
    assert_close(read("a.npy")[0], as_ours(points))
    assert read("a.npy")[1] == ""


@pytest.mark.parametrize(
    ("stored", "rival"),
    [
        (I_AND_Q, "I and Q in neighbouring columns it would be M=16 points in D=1"),
        (I_AND_Q.ravel(), "I and Q in neighbouring rows it would be M=16 points in D=1"),
        (np.c_[PSK.real, PSK.imag], "I and Q"),
        (np.array([[1, 0], [-1, 0]]), "I and Q"),
        (I_AND_Q.T, "I and Q in neighbouring rows it would be M=16 points in D=1"),
        (UNIT.view(float), "I and Q in neighbouring columns it would be M=16 points in D=4"),
        (np.stack([UNIT.real, UNIT.imag]), "I and Q"),
        (np.stack([I_AND_Q, -I_AND_Q]), "I and Q on an axis of their own"),
        (UNIT.T, "a point in each column it would be M=16 points in D=4"),
        (UNIT[:4].T, "a point in each column"),
        (BOOK.swapaxes(1, 2), "a point in each column it would be M=16"),
        (np.stack([QAM, 1j * QAM]), "M=16"),
        (np.stack([PSK, -PSK], 1), "a column for each terminal"),
    ],
)
def test_another_layout_is_never_passed_over_in_silence(stored, rival):
    np.save("a.npy", stored)
    assert rival in read("a.npy")[1]


def test_the_order_settles_which_axis_holds_the_points():
    scipy.io.savemat("a.mat", {"C": UNIT.T})
    for order, expected in ((16, UNIT), (4, UNIT.T)):
        assert_close(read("a.mat", order)[0], as_ours(expected))
        assert read("a.mat", order)[1] == ""


def test_parts_on_a_last_axis_are_joined():
    np.save("a.npy", np.stack([BOOK.real, BOOK.imag], -1))
    assert_close(read("a.npy")[0], as_ours(BOOK))


def lines(form, points=QAM):
    return "".join(form.format(q, x.real, x.imag) + "\n" for q, x in enumerate(points))


TEXTS = {
    "comment": "# I Q\n" + lines("{1}\t{2}"),
    "pandas": ",I,Q\n" + lines("{0},{1},{2}"),
    "german": "sep=;\r\n16-QAM, Gray;\r\n" + "I;Q\n" + lines("{1};{2}").replace(".", ","),
    "quoted": "I,Q\n" + lines('"{1}","{2}"').replace(".", ","),
    "numbered": "symbol, real, imag\n" + lines("{0}, {1}, {2}"),
    "complex": lines(" ({1:.3e}{2:+.3e}j)"),
    "complex column": ",0\n" + lines("{0},({1}{2:+}j)"),
    "matlab's display": lines("  {1} + {2}i").replace("+ -", "- "),
    "matlab's row": ",".join(lines("{1}{2:+}i").split()),
    "python": str(QAM.tolist()),
}
UNNAMED = {
    "columns": lines("{1} {2}"),
    "commas": lines("{1},{2}"),
    "rows": "\n".join(",".join(map(str, row)) for row in I_AND_Q.T),
    "json": str(I_AND_Q.tolist()),
    "matlab": "[" + lines("{1}, {2};") + "]",
}


@pytest.mark.parametrize("name", TEXTS | UNNAMED)
def test_text(name):
    Path("a.txt").write_text((TEXTS | UNNAMED)[name], encoding="utf-16" if "q" in name else None)
    points, told = read("a.txt")
    assert_close(points, as_ours(QAM))
    assert "read as the I and Q of 16 points" in told if name in UNNAMED else not told


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("label,I,Q\n" + lines("{0:04b},{1},{2}"), "in the order of their labels; got 3 columns"),
        (lines("{0:04b},{1},{2}"), "got 3 columns"),
        ("0,1+1j\n1,-1+1j\n3,-1-1j\n2,1-1j", "order of their labels"),
        ("label,I,Q\ns0,1,1\ns1,-1,1\ns3,-1,-1\ns2,1,-1", "line 5: the rows must be numbered"),
        ("I1,Q1,I2,Q2\n" + lines("{1},{2},{2},{1}", QAM[:6]), "got 6 lines"),
    ],
)
def test_labels_or_a_missing_line_are_not_taken_for_a_dimension(text, said):
    Path("a.csv").write_text(text)
    with pytest.raises(ValueError, match=said):
        read("a.csv")


def test_only_the_heading_says_what_the_columns_are():
    Path("a.csv").write_text("# an I/Q constellation\nsize,degrees\n1,45\n1,225")
    assert "is read as the I and Q" in read("a.csv")[1]


@pytest.mark.parametrize("wrap", [torch.clone, nn.Parameter])
def test_a_vector_in_python_is_one_dimension(wrap):
    constellation = Constellation(wrap(torch.tensor(QAM).cfloat()))
    assert_close(constellation.points, as_ours(QAM[:, None]))
    assert len([*constellation.parameters()]) == (wrap is nn.Parameter)
    assert_close(read(save_model(constellation, "a"))[0], constellation.points)


@pytest.mark.parametrize("points", [I_AND_Q, I_AND_Q.T.tolist(), torch.tensor(I_AND_Q)])
def test_real_pairs_in_python_are_questioned(points):
    with pytest.warns(UserWarning, match="if they are I and Q"):
        Constellation(points)


@pytest.mark.parametrize("ending", ["", ".npy", ".npz", ".mat", ".safetensors", ".csv"])
@pytest.mark.parametrize("reader", [Constellation.named, LDPCCode.from_file, load_model])
def test_a_sound_file_of_another_kind_is_not_called_damaged(reader, ending):
    with zipfile.ZipFile("sheet", "w") as sheet:
        sheet.writestr("xl/workbook.xml", "<workbook/>")
    torch.save(torch.ones(4), "tensor")
    torch.save(nn.Linear(2, 2), "module")
    Path("pickle").write_bytes(pickle.dumps(QAM))
    Path("prose").write_text("Points for the second experiment.\n" * 9)
    for name in ("sheet", "tensor", "module", "pickle", "prose")[4 * (ending == ".mat") :]:
        with pytest.raises(ValueError) as refusal:
            reader(Path(name).rename(name + ending))
        assert "damaged" not in str(refusal.value) and name in str(refusal.value)
