"""The options that say where a command runs, and where its results go."""

from dataclasses import dataclass

import torch

from twrc_torch.evaluation import cluster
from twrc_torch.kernels import backends
from twrc_torch.kernels.devices import resolve_device
from twrc_torch.options.fields import Options, choice, integer, option, text


@dataclass(frozen=True)
class Runtime(Options):
    """execution"""

    device: str = option(
        "auto", lambda value: str(value).strip().lower(), "auto, cpu, cuda or cuda:N", "DEVICE"
    )
    backend: str = option("auto", choice(backends.BACKENDS), "which implementation runs")
    threads: int | None = option(None, integer(1, 1024), "CPU threads (default: all cores)")

    @property
    def torch_device(self) -> torch.device:
        on_cpu = self.device == "auto" and backends.runs_on_host(self.backend)
        return resolve_device("cpu" if on_cpu else self.device)

    @property
    def path(self) -> str:
        return backends.resolve(self.backend, self.torch_device)

    def describe(self) -> str:
        threads = self.threads or torch.get_num_threads()
        on_cpu = self.torch_device.type == "cpu"
        where = str(self.torch_device)
        if on_cpu:
            where = "1 thread" if threads == 1 else f"{threads} threads"
        processes = f", in each of {cluster.size()} processes" if cluster.size() > 1 else ""
        return f"{backends.describe(self.path, self.torch_device)}, {where}{processes}"


@dataclass(frozen=True)
class Run(Options):
    """run"""

    seed: int = option(0, integer(0, 2**63), "selects the messages, fading and noise")
    out: str | None = option(None, text, "folder for the results (default: one under runs/)", "DIR")
