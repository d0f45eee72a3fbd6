"""The device and the back end that the options of execution come to on this machine."""

from dataclasses import dataclass

import torch

from twrc_torch.evaluation import cluster
from twrc_torch.kernels import backends
from twrc_torch.kernels.devices import resolve_device
from twrc_torch.options.execution import Execution


@dataclass(frozen=True)
class Runtime(Execution):
    @property
    def torch_device(self) -> torch.device:
        on_cpu = self.device == "auto" and backends.runs_on_host(self.backend)
        device = resolve_device("cpu" if on_cpu else self.device)
        if self.device == "auto" and device.type == "cuda":
            on_cpu = backends.resolve(self.backend, device) == "cpu"  # the GPU has no kernels
        return torch.device("cpu") if on_cpu else device

    @property
    def chosen_backend(self) -> str:
        return backends.resolve(self.backend, self.torch_device)

    def describe(self) -> str:
        threads = self.threads or torch.get_num_threads()
        on_cpu = self.torch_device.type == "cpu"
        where = str(self.torch_device)
        if on_cpu:
            where = "1 thread" if threads == 1 else f"{threads} threads"
        processes = f", in each of {cluster.size()} processes" if cluster.size() > 1 else ""
        return f"{backends.describe(self.chosen_backend, self.torch_device)}, {where}{processes}"
