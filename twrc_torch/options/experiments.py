"""The options of each experiment, besides those of its link."""

from dataclasses import dataclass

from twrc_torch._allowed import MAX_DEGREE, MAX_FRAMES
from twrc_torch.options.execution import Execution, Run
from twrc_torch.options.fields import (
    Options,
    decibel_grid,
    flag,
    integer,
    number,
    option,
    redefault,
    text,
)
from twrc_torch.options.scenario import (
    LINK_OPTIONS,
    Detection,
    Framing,
    Modulation,
    OwnParts,
    Propagation,
    Topology,
)


@dataclass(frozen=True)
class Stopping(Options):
    """sweep"""

    ebn0: tuple[float, ...] = option(
        "12:14.25:0.25",
        decibel_grid,
        "Eb/N0 in dB: start:stop:step, one value or a comma list",
        "DB",
    )
    min_frame_errors: int = option(100, integer(1, MAX_FRAMES), "a point ends at this many")
    max_frames: int = option(1_000_000, integer(1, MAX_FRAMES), "or at this many frames")
    min_ber: float = option(
        1e-6, number(0, 1), "skip the points after one whose BER is below this; 0 runs all"
    )
    target_ber: float = option(1e-4, number(1e-15, 1), "report the Eb/N0 needed for this BER")


@dataclass(frozen=True)
class ExchangeStopping(Stopping):
    """sweep"""

    ebn0: tuple[float, ...] = redefault(Stopping, "ebn0", "7.5:14:0.25")
    max_frames: int = redefault(Stopping, "max_frames", 2048)


@dataclass(frozen=True)
class Charting(Options):
    """chart"""

    ebn0: tuple[float, ...] | None = option(
        None,
        decibel_grid,
        "a demapper curve at each, and the trajectory at the last (default: the threshold and "
        "0.5 dB above)",
        "DB",
    )
    frames: int = option(64, integer(1, 4096), "frames for each point")


@dataclass(frozen=True)
class Designing(Options):
    """design"""

    max_degree: int = option(
        60, integer(3, MAX_DEGREE), "of a message bit; a short code gets less. Lower decodes faster"
    )
    frames: int | None = option(
        None, integer(16, 10**6), "for each simulated point (default: 4 million coded bits)"
    )


@dataclass(frozen=True)
class RateSampling(Options):
    """rates"""

    esn0: tuple[float, ...] = option(
        "-4:26:0.5", decibel_grid, "Es/N0 in dB: start:stop:step, one value or a comma list", "DB"
    )
    symbols: int | None = option(
        None,
        integer(1, 10**10),
        "for each point, at least 20 frames (default: 200,000; fewer for M > 8)",
    )
    code_rate: float | None = option(
        None, number(1e-6, 1), "report the least Eb/N0 for this rate (default: K over n)"
    )


@dataclass(frozen=True)
class Depth(Options):
    """depth"""

    quick: bool = option(False, flag, "fewer frames, and so wider intervals")


@dataclass(frozen=True)
class Examination(Options):
    """report"""

    report: str | None = option(
        None, text, "time every kind of link and a training step too, and store it all", "FILE.json"
    )


RATE_OPTIONS = (
    Topology,
    Framing,
    Modulation,
    Propagation,
    Detection,
    OwnParts,
    RateSampling,
    Run,
    Execution,
)
SWEEP_OPTIONS = (Topology, *LINK_OPTIONS, Stopping, Run, Execution)
EXCHANGE_OPTIONS = (*LINK_OPTIONS, ExchangeStopping, Run, Execution)
EXIT_OPTIONS = (Topology, *LINK_OPTIONS, Charting, Run, Execution)
DESIGN_OPTIONS = (Topology, *LINK_OPTIONS, Designing, Run, Execution)
