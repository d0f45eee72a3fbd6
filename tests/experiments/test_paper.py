import csv
from pathlib import Path

import pytest

from twrc_torch.experiments.paper.claims import Quantity, about, ordered, positive
from twrc_torch.experiments.statistics import Estimate


def quantity(value, margin=0.05):
    return Quantity.of(value, Estimate(value, value - margin, value + margin))


def test_verdicts():
    assert [about("", 2, quantity(x))[-1] for x in (2.1, 2.24, 1.2)] == [
        "holds",
        "unresolved",
        "fails",
    ]
    assert ordered("", "falls", quantity(3), quantity(2), quantity(1))[-1] == "holds"
    assert ordered("", "rises", quantity(1), quantity(3), quantity(2))[-1] == "fails"
    assert positive("", Quantity.of("x", None))[-2:] == ("not measured", "unresolved")
    assert ((quantity(3) - quantity(1)) - (quantity(3) - quantity(2))).margin == pytest.approx(
        0.05 * 2**0.5
    )


def read_claims():
    with Path("paper/claims.csv").open() as file:
        return {row["claim"]: row for row in csv.DictReader(file)}


@pytest.mark.slow
def test_quick_mode_resumes_and_finds_the_claim_that_fails(twrc):
    assert twrc("paper --quick --out paper")[0] == 0
    sizes = [path.stat().st_size for path in Path("paper").glob("[1-4]-*")]
    assert len(sizes) == 12 and all(sizes)  # four figures, each as PNG, PDF and CSV
    claims = read_claims()
    assert claims["Gain of CSI at 1 iteration"]["verdict"] == "fails"
    assert not any("not measured" in claim["measured"] for claim in claims.values())
    assert twrc("paper --quick --out paper")[0] == 0 and read_claims() == claims
