"""The options that describe a simulated link, and where it runs."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from twrc_torch._checks import MAX_ITERATIONS, MAX_ORDER, bits_per_symbol
from twrc_torch.channels.fading import FADINGS
from twrc_torch.channels.impairments import MAX_OFFSET
from twrc_torch.coding.rate_matching import MAX_N
from twrc_torch.demodulation.likelihoods import LIKELIHOODS
from twrc_torch.evaluation import cluster
from twrc_torch.kernels import backends
from twrc_torch.options.fields import (
    Options,
    choice,
    flag,
    integer,
    number,
    option,
    several,
    text,
)
from twrc_torch.receivers.relay import DECODERS

PAPER_K, PAPER_N = 1229, 2048


def _name_or_module(value: Any) -> str | nn.Module:
    return value if isinstance(value, nn.Module) else text(value)


@dataclass(frozen=True)
class Framing(Options):
    """signal"""

    order: int = option(4, integer(2, MAX_ORDER), "FSK tones M, a power of two", "M")
    k: int = option(PAPER_K, integer(1, MAX_N), "message bits per frame; 40 to 5114 if coded", "K")
    n: int | None = option(
        None, integer(1, MAX_N), "coded bits per frame (default: rate 0.6, so 2048 for K=1229)"
    )
    uncoded: bool = option(False, flag, "send the message bits as they are")
    interleaver_seed: int = option(0, integer(0, 2**63), "selects the bit interleaver")

    def __post_init__(self) -> None:
        super().__post_init__()
        bits_per_symbol(self.order)
        if self.n is None:
            n = self.k if self.uncoded else round(self.k * PAPER_N / PAPER_K)
            object.__setattr__(self, "n", n)


@dataclass(frozen=True)
class Fades(Options):
    """channel"""

    channel: str = option("rayleigh", choice(FADINGS), "fading; unit is amplitude 1, random phase")
    rician_factor: float = option(
        10.0, number(0, 1e6), "line-of-sight over scattered power, linear"
    )
    energy: tuple[float, float] = option(
        (1.0, 1.0), several(number(1e-6, 1e6), 2), "relative energies; Es is their mean"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rician_factor != Fades.rician_factor and self.channel != "rician":
            raise ValueError(f"rician_factor needs channel rician, got {self.channel!r}")

    @property
    def unit_mean_energy(self) -> tuple[float, float]:
        first, second = self.energy
        return 2 * first / (first + second), 2 * second / (first + second)


@dataclass(frozen=True)
class Propagation(Fades):
    """channel"""

    block_length: int | None = option(
        None, integer(1, MAX_N), "symbols per gain in block fading (default: the frame)"
    )
    frequency_offset: tuple[float, float] = option(
        (0.0, 0.0), several(number(-MAX_OFFSET, MAX_OFFSET), 2), "carrier offsets, in tone spacings"
    )
    offset_spread: float = option(
        0.0, number(0, MAX_OFFSET), "add to each offset a draw within ± this, new every frame"
    )
    timing_offset: float = option(0.0, number(0, 1), "delay of the second terminal, in symbols")
    burst_probability: float = option(0.0, number(0, 1), "share of symbols hit by interference")
    burst_db: float = option(20.0, number(-100, 100), "density of that interference over N0")
    gain_error: float = option(
        0.0, number(0, 100), "variance of the error in the relay's gain estimates, over the energy"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.burst_db != Propagation.burst_db and not self.burst_probability:
            raise ValueError(f"burst_db {self.burst_db:g} needs a burst_probability above 0")
        if self.block_length and self.channel != "block":
            raise ValueError(f"block_length needs channel block, got {self.channel!r}")


@dataclass(frozen=True)
class Detection(Options):
    """likelihood"""

    csi: str = option(
        "none", choice(LIKELIHOODS), "what the relay knows; amplitude-approx is the paper's CSI"
    )
    demapper: str | nn.Module | None = option(
        None,
        _name_or_module,
        "a trained model's name or file, or oracle (default: analytic)",
        "MODEL",
    )
    module: str | None = option(
        None,
        text,
        "a likelihood class of your own; --demapper then gives its weights",
        "FILE.py:CLASS",
    )
    n0_scale: float = option(
        1.0, number(1e-6, 1e6), "the likelihood assumes this times the true N0"
    )


@dataclass(frozen=True)
class Decoding(Options):
    """decoder"""

    decoder: str = option("xor", choice(DECODERS), "decode the XOR codeword, or both codewords")
    feedback: bool = option(True, flag, "BICM-ID; without it, BICM")
    iterations: int = option(30, integer(1, MAX_ITERATIONS), "the most that a frame gets")
    early_stop: bool = option(True, flag, "stop a frame once every |LLR| has reached 14")
    max_log: bool = option(False, flag, "max-log instead of log-MAP")
    weights: str | nn.Module | None = option(
        None, _name_or_module, "trained per-iteration weights, by name or file", "MODEL"
    )


@dataclass(frozen=True)
class Scenario(Decoding, Detection, Propagation, Framing):
    """Everything that decides the error rate at a given Eb/N0."""

    def title(self) -> str:
        """A short description, with each option that is not at its default."""
        receiver = "uncoded" if self.uncoded else "BICM-ID" if self.feedback else "BICM"
        parts = [f"M={self.order}", f"CSI {self.csi}", receiver]
        for name, value in self.changed().items():
            if name not in ("order", "csi", "feedback", "uncoded"):
                parts.append(f"{name.replace('_', ' ')} {_brief(value)}")
        return ", ".join(parts)


def _brief(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, tuple):
        return "/".join(map(_brief, value))
    if isinstance(value, nn.Module):
        return type(value).__name__
    return (
        f"{value:g}" if isinstance(value, float) else str(value).replace("\\", "/").split("/")[-1]
    )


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
        on_cpu = self.device == "auto" and self.backend == "cpu"
        return backends.resolve_device("cpu" if on_cpu else self.device)

    @property
    def path(self) -> str:
        return backends.resolve(self.backend, self.torch_device.type)

    def describe(self) -> str:
        threads = self.threads or torch.get_num_threads()
        on_cpu = self.torch_device.type == "cpu"
        where = f"{threads} thread{'s' * (threads > 1)}" if on_cpu else str(self.torch_device)
        processes = f", in each of {cluster.size()} processes" * (cluster.size() > 1)
        return f"{backends.describe(self.path)}, {where}{processes}"


@dataclass(frozen=True)
class Run(Options):
    """run"""

    seed: int = option(0, integer(0, 2**63), "selects the messages, fading and noise")
    out: str | None = option(None, text, "folder for the results (default: one under runs/)", "DIR")
