"""Error rates against CML, and against the reference table of required Eb/N0."""

import csv
import math

import pytest
from support import reference_file

from twrc_torch import ber_sweep, information_rates


def table_row(index):
    """(options, Eb/N0 for FER 0.1, Eb/N0 for BER 1e-4, limit, receiver)."""
    lines = reference_file("README.md").read_text().splitlines()
    rows = [
        [c.strip() for c in x.strip("|").split("|")]
        for x in lines
        if x[:4] in ("| 2 ", "| 4 ", "| 8 ")
    ]
    order, csi, receiver, *values = rows[index]
    options = {"order": order, "csi": csi, "feedback": receiver != "BICM"}
    options["decoder"] = "joint" if receiver == "joint" else "xor"
    return options, *(float(value or "nan") for value in values), receiver


@pytest.mark.parametrize("index", range(10))
def test_error_counts_agree_with_cml(index):
    with reference_file("cml_error_counts.csv").open() as file:
        row = list(csv.DictReader(file))[index]
    options = {name: row[name] for name in ("order", "csi", "feedback")}
    ((_, ours),) = ber_sweep(
        **options, ebn0=row["ebn0_db"], max_frames=1920, min_frame_errors=1e6
    ).curve()
    frames = int(row["frames"])
    for theirs, mean, square in (
        (row["frame_errors"], ours.fer.value, ours.fer.value),
        (row["bit_errors"], ours.bit_errors / ours.frames, ours.squared_bit_errors / ours.frames),
    ):
        deviation = ((square - mean**2) * (1 / frames + 1 / ours.frames)) ** 0.5
        assert abs(int(theirs) / frames - mean) < 3.3 * deviation


def table_rows(*quick):
    return [i if i in quick else pytest.param(i, marks=pytest.mark.slow) for i in range(18)]


@pytest.mark.parametrize("index", table_rows(0, 2, 3, 5, 7, 11, 16))
def test_ebn0_for_fer_one_tenth(index):
    options, expected, *_ = table_row(index)
    results = ber_sweep(**options, ebn0=[expected - 0.2, expected + 0.2], min_frame_errors=60)
    assert results.ebn0_for(fer=0.1).value == pytest.approx(expected, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "ebn0", "frames"),
    [
        ({}, 13.4, 20_000),
        ({"csi": "amplitude", "decoder": "joint"}, 9.7, 20_000),
        ({}, 14.75, 400_000),
        pytest.param(
            {"csi": "amplitude-approx"},
            14.75,
            400_000,
            marks=pytest.mark.xfail(
                strict=True, reason="its overconfident LLRs stop three wrong frames too soon"
            ),
        ),
    ],
)
def test_early_stopping_costs_nothing(options, ebn0, frames):
    stopped, full = (
        ber_sweep(
            **options, ebn0=ebn0, max_frames=frames, min_frame_errors=1e9, early_stop=stop
        ).curve()[0][1]
        for stop in (True, False)
    )
    print(options, ebn0, stopped, full)
    assert stopped.frame_errors == pytest.approx(full.frame_errors, rel=0.02, abs=1)
    assert stopped.bit_errors == pytest.approx(full.bit_errors, rel=0.05)


@pytest.mark.slow
def test_joint_receiver_beats_the_paper_by_over_three_decibels():
    results = ber_sweep(csi="amplitude", decoder="joint", ebn0="10,10.3", max_frames=20_000)
    assert results.ebn0_for(ber=1e-4).high < 13.81 - 3.2


@pytest.mark.parametrize("index", table_rows(0, 2, 3, 5, 7, 11, 14, 16))
def test_limit(index):
    options, _, _, expected, receiver = table_row(index)
    esn0 = expected + 10 * math.log10(0.6 * math.log2(int(options["order"])))
    rates = information_rates(
        order=options["order"], csi=options["csi"], esn0=[esn0 - 0.3, esn0 + 0.3], symbols=400_000
    )
    kind = {"BICM": "binary", "BICM-ID": "symbol", "joint": "joint"}[receiver]
    assert rates.limit(0.6, kind).value == pytest.approx(expected, abs=0.15)
