import numpy as np
import pytest

from twrc_torch import LDPCCode

MATRIX = np.array([[1, 1, 0, 1, 0, 0], [0, 0, 0, 0, 0, 0], [0, 1, 1, 0, 0, 0], [1, 0, 0, 0, 0, 1]])
PADDED = """6 4
2 3
2 2 1 1 0 1
3 0 2 2
1 4
1 3
3 0
1 0
0 0
4 0
1 2 4
0 0 0
2 3 0
1 6 0
"""
LINES = PADDED.splitlines()
BARE = "\n".join(LINES[:4] + [line.replace("0", "").strip() for line in LINES[4:]])


def read(tmp_path, data):
    (path := tmp_path / "code.alist").write_bytes(
        data if isinstance(data, bytes) else data.encode()
    )
    return LDPCCode.from_alist(path).parity_check_matrix.toarray()


def test_it_writes_the_padded_form(tmp_path):
    LDPCCode(MATRIX).to_alist(tmp_path / "out.alist")
    assert (tmp_path / "out.alist").read_text() == PADDED


@pytest.mark.parametrize("text", [PADDED, BARE], ids=["padded", "bare"])
@pytest.mark.parametrize(
    "saved",
    [
        lambda x: x,
        lambda x: x.replace("\n", "\r\n"),
        lambda x: x.replace("\n", "\r"),
        lambda x: "\n" + x.replace("\n", " \n\n"),
        lambda x: x.replace(" ", "\t"),
        lambda x: "# from a paper\n" + x,
        lambda x: x.encode("utf-8-sig"),
        lambda x: x.encode("utf-16"),
    ],
)
def test_files_as_people_save_them_read_alike(tmp_path, text, saved):
    assert (read(tmp_path, saved(text)) == MATRIX).all()


@pytest.mark.parametrize("kept", range(len(LINES)))
def test_a_truncated_file_names_its_last_line(tmp_path, kept):
    with pytest.raises(ValueError, match=f"line {max(kept, 1)}: the file ends here"):
        read(tmp_path, "\n".join(LINES[:kept]))


@pytest.mark.parametrize(
    ("number", "line", "message"),
    [
        (1, "600000 4", "100000 columns"),
        (1, "6", "must be 2 numbers, got 1"),
        (3, "2 2 1 1 0", "must be 6 numbers, got 5"),
        (3, "2 3 1 1 0 1", "at most 2, got 3"),
        (4, "3 0 2 1", "add up to 6, but the columns' to 7"),
        (5, "1 5", "from 1 to 4, got 5"),
        (5, "1 1", "1 of them different"),
        (5, "0 0", "column 1 has weight 2, but lists 0"),
        (6, "1 x", "got 'x'"),
        (6, "1 -3", "got '-3'"),
        (7, "3 1", "column 3 has weight 1, but lists 2"),
        (13, "2 4 0", "row 3 and column 3 disagree"),
        (14, "1", "row 4 has weight 2"),
        (15, "7", "the file goes on"),
    ],
)
def test_an_inconsistent_file_names_the_line(tmp_path, number, line, message):
    lines = [*LINES[: number - 1], line, *LINES[number:]]
    with pytest.raises(ValueError, match=f"code.alist, line {number}: .*{message}"):
        read(tmp_path, "\n".join(lines))
