"""The options of each experiment besides those of its link, and `vary`. They need no torch."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from twrc_torch._allowed import MAX_DEGREE, MAX_FRAMES
from twrc_torch.link.fields import (
    NotAllowed,
    Options,
    as_option,
    decibel_grid,
    flag,
    integer,
    items_of,
    number,
    option,
    pairs_of,
    redefault,
    text,
)
from twrc_torch.link.options import LINK_OPTIONS, Decoding, Execution, Run, Topology

GridAxes = Mapping[str, Iterable[object] | Mapping[str, object]] | Sequence[str] | str
_DEFAULT = ("default", "null", "analytic")


@dataclass(frozen=True)
class Targets(Options):
    """targets"""

    target_ber: float = option(1e-4, number(1e-15, 1), "report the Eb/N0 needed for this BER")
    target_fer: float = option(0.1, number(1e-15, 1), "report the Eb/N0 needed for this FER")


@dataclass(frozen=True)
class Stopping(Targets):
    """sweep"""

    ebn0: tuple[float, ...] = option(
        "12:14.25:0.25",
        decibel_grid,
        "Eb/N0 in dB: start:stop:step, one value or a comma list",
        "DB",
    )
    esn0: tuple[float, ...] | None = option(
        None, decibel_grid, "a terminal's Es/N0 in dB, in place of ebn0", "DB"
    )
    min_frame_errors: int = option(100, integer(1, MAX_FRAMES), "or once this many are wrong")
    max_frames: int = option(1_000_000, integer(1, MAX_FRAMES), "a point ends at this many frames")
    min_ber: float = option(
        1e-6, number(0, 1), "skip the points after one whose BER is below this; 0 runs all"
    )

    def implied(self) -> dict[str, Any]:
        if self.esn0 and self.ebn0 != decibel_grid(type(self).ebn0):
            raise ValueError("ebn0 and esn0 both set the points; give only one of them")
        return {}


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
    figure: int | None = option(
        None, integer(1, 4), "draw only this one of the four result figures, and test no claims"
    )


@dataclass(frozen=True)
class Examination(Options):
    """report"""

    report: str | None = option(
        None, text, "time every kind of link and a training step too, and store it all", "FILE.json"
    )


_WITHOUT_DECODING = [group for group in LINK_OPTIONS if group is not Decoding]
RATE_OPTIONS = (Topology, *_WITHOUT_DECODING, RateSampling, Run, Execution)
SWEEP_OPTIONS = (Topology, *LINK_OPTIONS, Stopping, Run, Execution)
EXCHANGE_OPTIONS = (*LINK_OPTIONS, ExchangeStopping, Run, Execution)
EXIT_OPTIONS = (Topology, *LINK_OPTIONS, Charting, Run, Execution)
DESIGN_OPTIONS = (Topology, *LINK_OPTIONS, Designing, Run, Execution)


class Named(NamedTuple):
    """A value that tables and legends call by a name of the user's choice."""

    name: str
    value: object


def _axes(value: Any) -> dict[str, tuple[Any, ...]]:
    """Parses `vary`: a mapping, `name=a,b`, or a list of those. `a,b;c,d` gives two pairs."""
    allowed = "OPTION=A,B,… or a mapping from options to lists of values, with each option once"
    pairs = pairs_of(value, allowed)
    axes = {as_option(str(name).strip()): _values(x) for name, x in pairs}
    if not axes or len(axes) < len(pairs) or not all(axes.values()):
        raise NotAllowed(allowed)
    return axes


def _values(given: Any) -> tuple[Any, ...]:
    """The values of one varied option. None stands for its default."""
    if isinstance(given, Mapping):
        return tuple(Named(str(name), *_values([x])) for name, x in given.items())
    if isinstance(given, str):
        given = [text for text in given.split(";" if ";" in given else ",") if text.strip()]
    values = [x.strip() if isinstance(x, str) else x for x in items_of(given)]
    return tuple(None if isinstance(x, str) and x.lower() in _DEFAULT else x for x in values)


@dataclass(frozen=True)
class Varying(Options):
    """grid"""

    vary: dict[str, tuple[Any, ...]] | None = option(
        None,
        _axes,
        "a run for each value; repeat it for every combination. `default` leaves the option "
        "out, and semicolons separate values that have commas",
        "OPTION=A,B,…",
        repeats=True,
    )
