"""A sweep's CSV file reads the same however a spreadsheet or a shell has arranged it."""

import csv
import io
import random
from pathlib import Path

import pytest

from twrc_torch import ber_sweep, exchange_sweep
from twrc_torch.experiments.results_csv import results_in
from twrc_torch.storage.run_folder import write_csv

pytestmark = pytest.mark.usefixtures("in_empty_folder")
OPTIONS = {"k": 40, "ebn0": "9,11,14", "iterations": 11, "max_frames": 64}


def table_of(results):
    write_csv(Path("t.csv"), results.rows())
    return list(csv.reader(Path("t.csv").read_text().splitlines()))


def read(table, delimiter=",", encoding="utf-8"):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(table)
    Path("t.csv").write_bytes(text.getvalue().encode(encoding))
    return results_in(Path("t.csv"))[0]


@pytest.mark.parametrize("sweep", [ber_sweep, exchange_sweep])
def test_the_order_of_rows_and_columns_never_matters(sweep):
    table = table_of(results := sweep(**OPTIONS))
    for seed in range(30):
        draw = random.Random(seed)
        columns = draw.sample(range(len(table[0])), len(table[0]))
        shuffled = [[row[i] for i in columns] for row in draw.sample(table, len(table))]
        title = [["My results, 2 of 3"]] * (seed % 2)
        again = read(title + shuffled, draw.choice(",;\t"), draw.choice(["utf-8-sig", "utf-16"]))
        assert (again.curves, again.rows()) == (results.curves, results.rows())


@pytest.mark.parametrize("value", ["", "x", "-1", "1.5", "10.000", "1e30", "nan"])
def test_a_refusal_names_the_row_and_the_column(value):
    table = table_of(ber_sweep(**OPTIONS))
    for column in ("iteration", "frames", "frame_errors", "bit_errors", "squared_bit_errors"):
        edited = [[], *map(list, table)]
        edited[5][table[0].index(column)] = value
        with pytest.raises(ValueError, match=f"row 6, column {column}: .*; got '{value}'"):
            read(edited)


def test_missing_and_repeated_rows_are_named():
    table = table_of(ber_sweep(**OPTIONS))
    with pytest.raises(ValueError, match="lacks the row with ebn0_db 9 and iteration 11"):
        read(table[:11] + table[12:])
    with pytest.raises(ValueError, match="rows 3 and 35, .* more than one sweep"):
        read([*table, table[2]])
    with pytest.raises(ValueError, match="its header lacks the column bits_per_frame"):
        read([row[:-2] for row in table])
