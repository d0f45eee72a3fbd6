"""Run folders, the live table, plots and TensorBoard logs, all from plain rows."""

from collections.abc import Mapping
from typing import Any

Row = Mapping[str, Any]  # for error counts, with the columns of results.csv
