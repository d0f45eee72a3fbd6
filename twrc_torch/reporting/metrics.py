"""The validations of a training run, as metrics.csv in its folder."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path

from twrc_torch._files import newer_than, read_text
from twrc_torch.reporting import Row
from twrc_torch.reporting.run_folder import write_csv

METRICS = "metrics.csv"
_MOST_BYTES = 2**30
NEEDED = "advantage/EbN0_dB_for_FER_0.1"


def read_metrics(run: str | Path, receiver: str | None = "learned") -> list[Row]:
    """Reads what the validations of a training run measured, while it runs or afterwards.

    Args:
        run: the run's folder.
        receiver: "learned", a baseline such as "analytic", or None for all.

    Returns:
        A dict for each validation, in order, with `step`, `receiver` and TensorBoard's tags as its
        keys. It keeps the infinite values that TensorBoard leaves out.

    >>> import tempfile
    >>> from twrc_torch import read_metrics, train
    >>> run = tempfile.mkdtemp()
    >>> _ = train(k=40, iterations=1, hidden=8, steps=2, validate_frames=4, out=run)
    >>> [(row["step"], row["val/loss"] > 0) for row in read_metrics(run)]
    [(0, True), (2, True)]
    """
    file = Path(run).expanduser() / METRICS
    versions = filter(Path.is_file, (file, newer_than(file)))
    file = max(versions, key=lambda x: x.stat().st_mtime_ns, default=file)
    if not file.is_file():
        raise ValueError(f"{run} has no {METRICS}; giving its `train` command again writes one")
    try:
        rows = [_parsed(row) for row in csv.DictReader(io.StringIO(read_text(file, _MOST_BYTES)))]
    except (ValueError, KeyError, TypeError, csv.Error):
        raise ValueError(f"{file} is damaged; remove it, and give the command again") from None
    known = list(dict.fromkeys(row["receiver"] for row in rows))
    if receiver not in (None, *known):
        raise ValueError(f"receiver must be None or one of {', '.join(known)}; got {receiver!r}")
    return [row for row in rows if receiver in (None, row["receiver"])]


def _parsed(cells: dict[str, str]) -> Row:
    names = {"step": int(cells.pop("step")), "receiver": cells.pop("receiver")}
    return names | {tag: float(x) for tag, x in cells.items() if x}


def add_metrics(folder: Path, step: int, measured: Mapping[str, Mapping[str, float]]) -> None:
    """`measured` is by receiver and tag. Rows that an interrupted run left are replaced."""
    rows = read_metrics(folder, None) if step and (folder / METRICS).exists() else []
    rows = [row for row in rows if row["step"] < step]
    rows += [{"step": step, "receiver": name, **row} for name, row in measured.items()]
    columns = dict.fromkeys(tag for row in rows for tag in row)
    write_csv(folder / METRICS, (columns | dict(row) for row in rows))
