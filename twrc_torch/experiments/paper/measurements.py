"""The sweeps behind the paper's figures."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from twrc_torch.experiments.experiment_options import Stopping
from twrc_torch.experiments.information import Rates
from twrc_torch.experiments.life_cycle import Audience
from twrc_torch.experiments.rate import information_rates
from twrc_torch.experiments.results import Results
from twrc_torch.experiments.statistics import format_decibels
from twrc_torch.experiments.sweep import count_errors
from twrc_torch.link.description import describe
from twrc_torch.link.options import PAPER_N

ORDERS, CODE_RATES = (2, 4, 8), (0.4, 0.6, 0.9)
CSI, NO_CSI = "amplitude-approx", "none"
TARGET_BER = 1e-4


class Setup(NamedTuple):
    """The link of one sweep. `rate` is that of the code."""

    order: int
    csi: str
    feedback: bool
    iterations: int = 30
    rate: float = 0.6

    def distinct(self) -> "Setup":
        """Without feedback where it changes nothing: with two tones, or one iteration."""
        return self._replace(feedback=self.feedback and self.order > 2 and self.iterations > 1)

    @property
    def name(self) -> str:
        receiver = "bicm-id" if self.feedback else "bicm"
        return f"m{self.order}-{self.csi}-{receiver}-{self.iterations}it-rate{self.rate}"


def setups(*choices: tuple[Any, ...]) -> list[Setup]:
    """All distinct combinations of the choices for each field."""
    return list(dict.fromkeys(Setup(*values).distinct() for values in itertools.product(*choices)))


_EITHER, _BOTH = (False, True), (NO_CSI, CSI)
BY_ORDER_AND_ITERATIONS = setups(ORDERS, (CSI,), _EITHER, (1, 10, 30))
BY_ORDER_AND_CSI = setups(ORDERS, _BOTH, _EITHER)
BY_ITERATIONS_AND_CSI = setups((4,), _BOTH, _EITHER, (1, 2, 4, 30))
BY_RATE = setups(ORDERS, _BOTH, _EITHER, (30,), CODE_RATES)
MANY_ITERATIONS = Setup(4, NO_CSI, True, 100)
ALL_SETUPS = list(
    dict.fromkeys([*BY_ORDER_AND_ITERATIONS, *BY_ITERATIONS_AND_CSI, *BY_RATE, MANY_ITERATIONS])
)
BY_FIGURE = {1: BY_ORDER_AND_ITERATIONS, 2: BY_ORDER_AND_CSI, 3: BY_ITERATIONS_AND_CSI, 4: BY_RATE}


class Effort(NamedTuple):
    """The symbols for each information rate, and the limits of each sweep."""

    symbols: int
    frame_errors: int
    frames: int
    min_ber: float


FULL, QUICK = Effort(400_000, 200, 80_000, 5e-5), Effort(20_000, 20, 4_096, TARGET_BER)


@dataclasses.dataclass
class Measurements:
    """The information rates for each order and CSI, and the sweeps, so far."""

    rates: dict[tuple[int, str], Rates]
    sweeps: dict[Setup, Results]

    def fill(
        self, wanted: list[Setup], effort: Effort, folder: Path, shared: dict[str, Any]
    ) -> Iterator[str]:
        """Measures those setups, with the options in `shared`, and yields a line for each run."""
        rates, sweeps = self.rates, self.sweeps
        for order, csi in dict.fromkeys((x.order, x.csi) for x in wanted):
            out = folder / "rates" / f"m{order}-{csi}-{effort.symbols}"
            rates[order, csi] = information_rates(
                order=order, csi=csi, esn0="-2:26:0.5", symbols=effort.symbols, out=out, **shared
            )
            yield f"information rate, M={order}, CSI {csi}"
        for count, setup in enumerate(wanted, start=1):
            kind = "symbol" if setup.feedback else "binary"
            limit = rates[setup.order, setup.csi].limit(setup.rate, kind)
            assert limit is not None
            out = folder / "sweeps" / setup.name
            sweeps[setup] = _sweep(setup, math.floor(limit.value), effort, shared | {"out": out})
            needed = format_decibels(sweeps[setup].ebn0_for(ber=TARGET_BER))
            yield f"{count:3}/{len(wanted)} {setup.name:<44} BER 1e-4 at {needed}"


def _sweep(setup: Setup, start: int, effort: Effort, options: dict[str, Any]) -> Results:
    """Sweeps up from `start` dB, and adds frames or points until they bracket TARGET_BER."""
    shallow = setup.iterations <= 2  # such curves fall slowly, and their errors come cheaply
    options = options | {name: x for name, x in setup._asdict().items() if name != "rate"}
    options |= {
        "k": round(setup.rate * PAPER_N),
        "n": PAPER_N,
        "ebn0": f"{start}:{start + 20}:{0.5 if shallow or setup.rate > 0.6 else 0.25}",
        "min_frame_errors": effort.frame_errors * (3 if shallow else 1),
        "max_frames": effort.frames,
        "min_ber": effort.min_ber,
    }
    for attempt in range(1, 8):
        description, stopping = describe(options, Stopping)
        results = count_errors(description, stopping, Audience(save=True), figures=lambda _: {})
        if results.ebn0_for(ber=TARGET_BER):
            break
        # The last point saw no error, so it cannot bracket the target: give it more frames, and
        # if that is not enough, go halfway back to the last one that did.
        erred = [ebn0 for ebn0, counts in results.curve() if counts.bit_errors]
        if attempt < 5 or not erred:
            options |= {"ebn0": max(results.points), "max_frames": 2 * options["max_frames"]}
        else:
            clean = min((x for x in results.points if x > erred[-1]), default=erred[-1])
            options |= {"ebn0": (erred[-1] + clean) / 2}
    return results
