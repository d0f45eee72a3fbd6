"""A parity-check matrix gives the same code from whatever file it is in."""

import gzip
import warnings

import matrix_writers
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from matrix_writers import LIFTED, QUASI_CYCLIC, WRITERS

import twrc_torch as twrc

MARKET = "%%MatrixMarket matrix coordinate integer general\n"


def matrix_in(path):
    with warnings.catch_warnings(action="error"):
        return twrc.LDPCCode.from_file(path).parity_check_matrix.toarray()


def gallager(seed):
    """[48, 96] with two redundant rows."""
    band, generator = np.kron(np.eye(16, dtype=int), np.ones(6, int)), np.random.default_rng(seed)
    return np.vstack([band[:, generator.permutation(96)] for _ in range(3)])


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_either_way_round(name, tmp_path):
    for seed in range(1 if name.endswith(".mat") else 5):
        generator = np.random.default_rng(seed)
        rows, extra = generator.integers(4, 20, 2)
        matrix = np.c_[generator.random((rows, extra)) < 0.3, np.eye(rows)].astype(int)
        matrix[0] = 1  # no column is empty
        matrix[0, extra + 1 :] = 0
        for stored in (matrix, matrix.T):
            (path := tmp_path / name).unlink(missing_ok=True)
            WRITERS[name](path, stored)
            assert np.array_equal(matrix_in(path), matrix)


@pytest.mark.parametrize(
    "text",
    [
        QUASI_CYCLIC,
        QUASI_CYCLIC.replace("6 3 16", "3 6 16"),
        QUASI_CYCLIC.replace("12", "28"),
        f"# comment\r\n{QUASI_CYCLIC}\n1 1 1 1 1 1\n",
    ],
)
def test_a_quasi_cyclic_table_is_lifted(text, tmp_path):
    for name in ("h.qc", "h.txt", "H.QC.GZ"):
        data = gzip.compress(text.encode()) if name.endswith("GZ") else text.encode()
        (tmp_path / name).write_bytes(data)
        assert np.array_equal(matrix_in(tmp_path / name), LIFTED)


def test_the_puncturing_of_a_quasi_cyclic_file_is_not_dropped_in_silence(tmp_path):
    (path := tmp_path / "h.qc").write_text(f"{QUASI_CYCLIC}\n0 1 1 1 1 1")
    options = {"code": path, "ebn0": 20, "max_frames": 1}
    with pytest.warns(UserWarning, match="unless you give --puncture 0:15"):
        twrc.ber_sweep(**options)
    with warnings.catch_warnings(action="error"):
        twrc.ber_sweep(**options, puncture="0:15")


def test_a_transposed_matrix_with_redundant_checks_is_questioned(tmp_path):
    matrix_writers.alist(path := tmp_path / "h.alist", gallager(0).T)
    with pytest.warns(UserWarning, match="taken to be transposed, which gives k=50 and n=96"):
        assert np.array_equal(
            twrc.LDPCCode.from_alist(path).parity_check_matrix.toarray(), gallager(0)
        )
    with pytest.warns(UserWarning, match="rate of 2/48; is it transposed"):
        twrc.LDPCCode(gallager(0).T)


@pytest.mark.parametrize("matrix", [np.eye(95, 96) + np.eye(95, 96, 1), np.ones((1, 400))])
def test_any_absurd_rate_is_questioned(matrix):
    with pytest.warns(UserWarning, match="gives a rate of"):
        twrc.LDPCCode(matrix)


def test_a_matrix_with_more_checks_than_bits_keeps_its_way_round(tmp_path):
    overcomplete = np.vstack(
        [LIFTED, LIFTED ^ np.roll(LIFTED, 1, 0), LIFTED ^ np.roll(LIFTED, 2, 0)]
    )
    twrc.LDPCCode(overcomplete).to_alist(tmp_path / "h.alist")
    assert np.array_equal(matrix_in(tmp_path / "h.alist"), overcomplete)


def test_a_sparse_matrix_is_never_made_dense(tmp_path):
    rows = 30_000  # dense, it would pass the limit on arrays
    wide = scipy.sparse.hstack([scipy.sparse.eye(rows), scipy.sparse.eye(rows)], "csc")
    scipy.io.savemat(tmp_path / "h.mat", {"H": wide})
    assert twrc.LDPCCode.from_file(tmp_path / "h.mat").k == rows


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("h.txt", "1 0 1 1\n0 1 2 1\n", "line 2: column 3 must be 0 or 1, got '2'"),
        ("h.txt", "1 0 1 1\n0 1 1\n", "line 2: every row must have 4 entries, got 3"),
        ("h.txt", "0 -1 3 1\n", "a table of shifts needs a first line"),
        ("h.txt", "", "has no ones"),
        ("h.qc", "3 1 4\n0 1 -2\n", "line 2: the shifts of row 1 must be whole numbers from -1"),
        ("h.qc", "3 2 4\n0 1 2\n", "the file ends here, before the shifts of row 2"),
        ("h.qc", "3 1 4\n0 1 2\n1 1 2\n", "only a puncturing pattern of 3 zeros and ones"),
        ("h.qc", "3 1 99999999\n0 1 2\n", "2 to 100000 columns"),
        ("h.csv", "1,,1,\n,1,,1\n", "line 1: column 2 has an empty cell"),
        ("h.csv", "1,1,1,\n,1,1,1\n", "line 2: column 1 has an empty cell"),
        ("h.csv", "#DIV/0!,1,0,1\n0,1,1,1\n", "line 1: column 1 must be 0 or 1, got '#DIV/0!'"),
        ("h.csv", "0,1,0,1\n1,0,1,1\n2,1,1,0\n3,1,1,1\n5,0,0,1\n", "line 5: the rows must be num"),
        ("h.txt", "H = 1101100\n1011010\n0111001\n", "line 1: column 1 must be 0 or 1"),
        ("h.txt", "1 0 x 1\n0 1 1 1\n", "line 1: column 3 must be 0 or 1, got 'x'"),
        ("h.xlsx", "PK\x03\x04\0\0", "h.xlsx is not text; save a spreadsheet as CSV"),
        ("h.mat", "1 0 1\n0 1 1\n" * 20, "h.mat is no .mat file"),
        ("h.npy.gz", "\x1f", "h.npy.gz is no .npy file"),
        ("h.mtx", f"{MARKET}2 4 999999999\n1 1 1\n", "fewer entries than it states"),
        ("h.mtx", f"{MARKET}2 4 1\n1 1 3\n", "h.mtx: a parity-check matrix must hold only 0 and 1"),
    ],
)
def test_a_refusal_names_the_place(tmp_path, name, text, said):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=said):
        twrc.LDPCCode.from_file(tmp_path / name)


def test_of_several_matrices_none_is_guessed(tmp_path):
    np.savez(tmp_path / "h.npz", A=LIFTED, B=LIFTED)
    with pytest.raises(ValueError, match=r"one named H; it holds A \[48, 96\], B"):
        twrc.LDPCCode.from_file(tmp_path / "h.npz")


def test_a_file_that_crashes_its_library_is_one_error(tmp_path):
    WRITERS["struct.mat"](path := tmp_path / "h.mat", LIFTED)
    data = path.read_bytes()
    indices = b"\x05\0\0\0" + (4 * LIFTED.sum()).astype("<u4").tobytes()
    path.write_bytes(data.replace(indices, b"\x0e" + indices[1:]))  # no type of numbers
    with pytest.raises(ValueError, match="damaged"):
        twrc.LDPCCode.from_file(path)
