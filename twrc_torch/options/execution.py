"""The options that say where a command runs, and where its results go."""

from dataclasses import dataclass

from twrc_torch._allowed import BACKENDS
from twrc_torch.options.fields import Options, choice, integer, option, text


@dataclass(frozen=True)
class Execution(Options):
    """execution"""

    device: str = option(
        "auto", lambda value: str(value).strip().lower(), "auto, cpu, cuda or cuda:N", "DEVICE"
    )
    backend: str = option("auto", choice(BACKENDS), "which implementation runs")
    threads: int | None = option(None, integer(1, 1024), "CPU threads (default: all cores)")


@dataclass(frozen=True)
class Run(Options):
    """run"""

    seed: int = option(0, integer(0, 2**63), "selects the messages, fading and noise")
    out: str | None = option(
        None, text, "folder for the results (default on the command line: one under runs/)", "DIR"
    )
