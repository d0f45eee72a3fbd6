"""Ties a run's folder to all processes of a job."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from twrc_torch.evaluation import cluster
from twrc_torch.reporting.run_folder import claimed


@contextlib.contextmanager
def claimed_by_leader(
    folder: Path | None, command: str, identity: Mapping[str, Any], details: Mapping[str, Any]
) -> Iterator[Path | None]:
    """As `claimed`, for all processes of a job. Gives the folder to the one that writes to it."""
    with contextlib.ExitStack() as stack:
        if folder is not None:
            cluster.from_leader(
                lambda: stack.enter_context(claimed(folder, command, identity, details))
            )
        yield folder if cluster.is_leader() else None
