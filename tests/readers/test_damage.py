"""Whatever a file holds, its reader gives a result or one clear error."""

import fuzz
import pytest


@pytest.mark.parametrize("kind", fuzz.READERS)
def test_a_damaged_file_is_read_or_refused(kind, tmp_path):
    outcomes = list(fuzz.outcomes(kind, tmp_path, range(400)))
    assert set(outcomes) == {True, False}
