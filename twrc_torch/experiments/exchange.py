"""The complete two-way exchange, beside three-slot network coding and four-slot routing."""

import dataclasses
import functools
import math
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from twrc_torch._randomness import Draws
from twrc_torch.evaluation import cluster
from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.monte_carlo import Trial
from twrc_torch.evaluation.results import Results, shown_curves
from twrc_torch.evaluation.statistics import format_decibels
from twrc_torch.experiments.sweep import Sweep
from twrc_torch.options.fields import distribute, redefault
from twrc_torch.options.identity import identity_of
from twrc_torch.options.parts import build_channel, build_link
from twrc_torch.options.scenario import Run, Runtime, Scenario
from twrc_torch.options.stopping import Stopping
from twrc_torch.receivers.terminal import TerminalReceiver
from twrc_torch.reporting.display import Display, format_rate
from twrc_torch.reporting.run_folder import folder_for


class Scheme(NamedTuple):
    slots: int
    transmissions: int


SCHEMES = {
    "four-slot routing": Scheme(4, 4),
    "three-slot network coding": Scheme(3, 3),
    "two-slot network coding": Scheme(2, 3),
}
_ACCOUNTING = (
    "Every transmission, the relay's too, has the stated Eb/N0. An exchange takes 4 transmissions "
    "by routing and 3 by network coding,\nso the total energy per "
    "delivered bit is 3.01 and 1.76 dB "
    "higher. Throughput counts correct messages per slot."
)


@dataclasses.dataclass(frozen=True)
class ExchangeStopping(Stopping):
    """sweep"""

    ebn0: tuple[float, ...] = redefault(Stopping, "ebn0", "7.5:14:0.25")
    max_frames: int = redefault(Stopping, "max_frames", 2048)


class _Hop:
    """A point-to-point link between the relay and one terminal, the same in both directions."""

    def __init__(self, link: Link, scenario: Scenario, terminal: int) -> None:
        self.transmitter = link.transmitter
        backend, energy = self.transmitter.backend, scenario.unit_mean_energy[terminal]
        offsets = (scenario.frequency_offset[terminal], 0.0)
        alone = dataclasses.replace(scenario, frequency_offset=offsets, timing_offset=0.0)
        self.n0_scale = scenario.n0_scale
        self.channel = build_channel(alone, backend, (energy, 0.0)).to(link.device)
        self.receiver = TerminalReceiver(
            self.transmitter,
            scenario.csi,
            energy=energy,
            fading=scenario.channel,
            rician_factor=scenario.rician_factor,
            iterations=scenario.iterations,
            feedback=scenario.feedback,
            early_stop=scenario.early_stop,
            max_log=scenario.max_log,
            backend=backend,
        ).to(link.device)

    def __call__(self, bits: Tensor, n0: float, draws: Draws) -> Tensor:
        tones = self.transmitter(bits)
        y, gains = self.channel(tones, tones, n0, draws)
        return self.receiver(y, n0 * self.n0_scale, gains.narrow(-1, 0, 1)).bits


def _bit_errors(link: Link, hops: list[_Hop], ebn0_db: float, frames: range) -> Tensor:
    """Wrong bits [frames, schemes] in the message that one terminal receives.

    The terminals take turns, so that the frames are independent trials.
    """
    n0, draws = link.transmitter.noise_density(ebn0_db), link.draws(ebn0_db, frames)
    metrics, bits = link.metrics(ebn0_db, frames)
    messages, superposed = bits.unbind(1), link.receiver.loop(metrics).bits
    heard = [hop(messages[i], n0, draws.branch(f"up {i}")) for i, hop in enumerate(hops)]
    errors = []
    for terminal, hop in enumerate(hops):
        own, wanted, down = (
            messages[terminal],
            messages[1 - terminal],
            draws.branch(f"down {terminal}"),
        )
        delivered = [
            hop(heard[1 - terminal], n0, down),
            hop(heard[0] ^ heard[1], n0, down) ^ own,
            hop(superposed, n0, down) ^ own,
        ]
        errors.append((torch.stack(delivered, dim=1) != wanted.unsqueeze(1)).sum(-1))
    even = torch.arange(frames.start, frames.stop, device=link.device).unsqueeze(-1) % 2 == 0
    return torch.where(even, errors[0], errors[1])


def exchange_sweep(*, save: bool = False, verbose: bool = False, **options: Any) -> Results:
    """The sweep of `twrc exchange`, called like `ber_sweep`. Its curves are the three schemes."""
    scenario, stopping, runtime, run = distribute(options, Scenario, ExchangeStopping, Runtime, Run)
    link, display = (
        build_link(scenario, runtime, run.seed),
        Display(verbose and cluster.is_leader()),
    )
    identity = identity_of(link, scenario)
    errors = functools.partial(
        _bit_errors, link, [_Hop(link, scenario, terminal) for terminal in (0, 1)]
    )
    display.say(f"{_ACCOUNTING}\nThe live table follows the two-slot scheme, end to end.\n")
    results = Sweep(
        command="exchange",
        identity=identity,
        title=scenario.title(),
        curves=list(SCHEMES),
        trial=Trial(
            errors, len(SCHEMES), scenario.k, min(link.batch, 2 * link.chunk), len(SCHEMES)
        ),
        stopping=stopping,
        runtime=runtime,
        folder=folder_for("exchange", scenario.title(), identity, run.out, save),
        report=_report,
        rows=functools.partial(_rows, scenario.k / link.transmitter.symbols),
    ).run(display)

    display.say(
        f"\n{'Eb/N0':>6}"
        + "".join(f"{name:>28}" for name in SCHEMES)
        + "\n"
        + " " * 6
        + f"{'FER':>16}{'throughput':>12}" * 3
    )
    for ebn0, counts in sorted(results.points.items()):
        cells = [
            f"{format_rate(c.row(ebn0), 'fer'):>16}{_throughput(name, c.fer.value):12.3f}"
            for name, c in zip(SCHEMES, counts, strict=True)
        ]
        display.say(f"{ebn0:6.2f}{''.join(cells)}")
    for name in SCHEMES:
        needed = [
            format_decibels(x)
            for x in (
                results.ebn0_for(fer=0.1, curve=name),
                results.ebn0_for(ber=stopping.target_ber, curve=name),
            )
        ]
        display.say(f"{name}: FER 0.1: {needed[0]}; BER {stopping.target_ber:g}: {needed[1]}")
    if results.folder:
        display.say(f"results.csv, plots and TensorBoard logs are in {results.folder}")
    return results


def _throughput(scheme: str, fer: float) -> float:
    return 2 * (1 - fer) / SCHEMES[scheme].slots


def _rows(bits_per_symbol: float, results: Results) -> list[dict[str, Any]]:
    rows = results.rows()
    for row in rows:
        scheme, throughput = SCHEMES[row["scheme"]], _throughput(row["scheme"], row["fer"])
        row |= scheme._asdict() | {
            "total_ebn0_db": row["ebn0_db"] + 10 * math.log10(scheme.transmissions / 2),
            "messages_per_slot": throughput,
            "bits_per_symbol_period": throughput * bits_per_symbol,
        }
    return rows


def _report(results: Results, folder: Path) -> None:
    from twrc_torch.reporting import boards, plots

    axes = plots.new_axes(
        f"{plots.EBN0_LABEL}, each transmission", "correct messages per slot", results.title
    )
    with boards.fresh_board(folder) as writer:
        for name, colour, marker in zip(SCHEMES, plots.COLOURS, plots.MARKERS, strict=False):
            curve = [(x, _throughput(name, counts.fer.value)) for x, counts in results.curve(name)]
            axes.plot(*zip(*curve, strict=True), color=colour, marker=marker, ms=4, label=name)
            for ebn0, throughput in curve:
                writer.add_scalar(f"throughput/{name}", throughput, boards.step_of(ebn0))
        axes.legend()
        boards.log_error_rates(writer, shown_curves(results))
        errors = plots.sweep_figure(shown_curves(results), results.title)
        figures = {"ber": errors, "throughput": plots.figure_of(axes)}
        boards.save_figures(folder, figures, writer)
