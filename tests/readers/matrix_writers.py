"""A parity-check matrix in each of the files that people have, written without the package."""

import gzip

import h5py
import numpy as np
import scipy.io
import scipy.sparse
from support import optional

hdf5storage = optional("hdf5storage")
pandas = optional("pandas")

SHIFTS = [[1, 4, 9, 0, -1, -1], [7, 2, 12, 0, 0, -1], [3, 11, 5, -1, 0, 0]]
QUASI_CYCLIC = "6 3 16\n\n" + "".join(" ".join(map(str, row)) + "\n" for row in SHIFTS)
LIFTED = np.block([[np.roll(np.eye(16, dtype=int), s, 1) * (s >= 0) for s in r] for r in SHIFTS])


def alist(path, matrix):
    sides = [[np.flatnonzero(line) + 1 for line in side] for side in (matrix.T, matrix)]
    lines = [[len(side) for side in sides], [max(map(len, side)) for side in sides]]
    lines += [[len(ones) for ones in side] for side in sides] + sides[0] + sides[1]
    path.write_text("".join(" ".join(map(str, line)) + "\n" for line in lines))


def sparse_mat73(path, matrix):
    """As Matlab lays it out."""
    columns = scipy.sparse.csc_array(matrix)
    with h5py.File(path, "w", userblock_size=512) as file:
        group = file.create_group("H")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(len(matrix)))
        group["data"] = columns.data.astype(float)
        group["ir"], group["jc"] = columns.indices.astype("u8"), columns.indptr.astype("u8")


def compressed(write):
    def write_compressed(path, matrix):
        write(plain := path.with_name(f"plain-{path.stem}"), matrix)
        path.write_bytes(gzip.compress(plain.read_bytes(), mtime=0))
        plain.unlink()

    return write_compressed


def mat(convert, **options):
    return lambda path, h: scipy.io.savemat(path, convert(h), **options)


def text(**options):
    return lambda path, h: np.savetxt(path, h, **options)


def spreadsheet(convert=lambda h: h, title="", **options):
    def write(path, matrix):
        path.write_text(title + pandas.DataFrame(convert(matrix)).to_csv(**options))

    return write


def matrix_market(convert, **options):
    def write(path, matrix):
        with path.open("wb") as file:
            scipy.io.mmwrite(file, convert(matrix), **options)

    return write


BARE = {"index": False, "header": False}
WRITERS = {
    "h.mtx": matrix_market(scipy.sparse.coo_matrix),
    "pattern.txt": matrix_market(scipy.sparse.coo_matrix, field="pattern"),
    "dense.mtx.gz": compressed(matrix_market(lambda h: h * 1.0)),
    "pandas.csv": spreadsheet(),
    "titled.csv": spreadsheet(title="sep=;\nThe matrix H, rate 1/2;;\n;;\n", sep=";", index=False),
    "named.csv": spreadsheet(lambda h: pandas.DataFrame(h).rename("c{}".format), header=False),
    "booleans.tsv": spreadsheet(lambda h: h > 0, sep="\t", **BARE),
    "german.csv": spreadsheet(lambda h: h * 1.0, sep=";", decimal=",", **BARE),
    "german.tsv": spreadsheet(lambda h: h * 1.0, sep="\t", decimal=",", **BARE),
    "german.txt": spreadsheet(lambda h: h * 1.0, sep=" ", decimal=",", **BARE),
    "german_quoted.csv": spreadsheet(lambda h: h * 1.0, decimal=",", **BARE),
    "margins.csv": text(fmt="%d", delimiter=",", newline=",,\n,", header=",", comments=""),
    "matlab_commas.txt": text(fmt="%d", delimiter=",", newline=";\n"),
    "one_line.txt": text(fmt="%d", delimiter=",", newline=";"),
    "h.alist": alist,
    "alist.txt": alist,
    "h.alist.gz": compressed(alist),
    "spaces.txt": text(fmt="%d", header="a comment"),
    "floats.dat": text(),
    "commas.csv": text(fmt="%d", delimiter=",", newline="\r\n", encoding="utf-16"),
    "digits": text(fmt="%d", delimiter=""),
    "pasted.txt": text(fmt="%d", newline=";\n", header="[", footer="]", comments=""),
    "semicolons.csv": text(fmt="%d", delimiter="; "),
    "matlab.txt": text(fmt="%d", newline="; "),
    "h.json": lambda path, h: path.write_text(str(h.tolist())),
    "printed.txt": lambda path, h: path.write_text(np.array2string(h, 30, threshold=10**6)),
    "big_endian.npy": lambda path, h: np.save(path, h.astype(">f8")),
    "dense.txt.gz": compressed(text(fmt="%d")),
    "h.npy": lambda path, h: np.save(path, h.astype(bool)),
    "h.npy.gz": compressed(np.save),
    "named.npz": lambda path, h: np.savez(path, G=np.eye(5), H=h, n=96),
    "only.npz": lambda path, h: np.savez_compressed(path, h.astype("u1")),
    "csr.npz": lambda path, h: scipy.sparse.save_npz(path, scipy.sparse.csr_array(h), False),
    "coo.npz": lambda path, h: scipy.sparse.save_npz(path, scipy.sparse.coo_matrix(h)),
    "dense.mat": mat(lambda h: {"pcm": h.astype(float), "z": 16}),
    "logical.mat": mat(lambda h: {"H": h.astype(bool), "G": np.eye(5)}),
    "sparse.mat": mat(lambda h: {"H": scipy.sparse.csc_array(h.astype(float))}),
    "sparse4.mat": mat(lambda h: {"H": scipy.sparse.csc_array(h.astype(float))}, format="4"),
    "sparse_logical.mat": mat(lambda h: {"H": scipy.sparse.csc_array(h > 0)}, do_compression=True),
    "struct.mat": mat(lambda h: {"code": {"H": scipy.sparse.csc_array(h * 1.0), "z": 16}}),
    "dense73.mat": lambda path, h: hdf5storage.savemat(str(path), {"H": h.astype(float)}),
    "sparse73.mat": sparse_mat73,
}
