"""The complete two-way exchange, beside three-slot network coding and four-slot routing."""

import functools
import math
from typing import Any, NamedTuple, Unpack, cast, overload

import torch
from torch import Tensor

from twrc_torch._allowed import SCHEME_NAMES, check_rules, snr_in
from twrc_torch._checks import name_of
from twrc_torch.channel.two_source import TwoSourceChannel
from twrc_torch.experiments.display import format_rate
from twrc_torch.experiments.experiment_options import EXCHANGE_OPTIONS, ExchangeStopping, GridAxes
from twrc_torch.experiments.life_cycle import Audience, Callback, Figures
from twrc_torch.experiments.monte_carlo import Trial
from twrc_torch.experiments.results import Comparison, Results, curve_rows, needed_by
from twrc_torch.experiments.statistics import format_decibels
from twrc_torch.experiments.sweep import Sweep, Watching, run_grid
from twrc_torch.kernels.randomness import Draws
from twrc_torch.link.building import build_receiver
from twrc_torch.link.chain import Link
from twrc_torch.link.description import Description, describe
from twrc_torch.link.fields import command
from twrc_torch.link.keywords import ExchangeKeywords
from twrc_torch.link.options import Scenario
from twrc_torch.link.torch_state import stock_defaults
from twrc_torch.transmit.transmitter import of_terminal


class Scheme(NamedTuple):
    """What it takes to exchange one message each way."""

    slots: int
    transmissions: int


SCHEMES = dict(zip(SCHEME_NAMES, (Scheme(4, 4), Scheme(3, 3), Scheme(2, 3)), strict=True))
_ACCOUNTING = (
    "Every transmission, the relay's too, has the stated Eb/N0. An exchange takes 4 transmissions "
    "by routing and 3 by network coding,\nso the total energy per delivered bit is 3.01 and 1.76 "
    "dB higher. Throughput counts correct messages per slot."
)


class _Hop:
    """A point-to-point link between the relay and one terminal, the same in both directions.

    The relay answers a terminal with that terminal's own code and points.
    """

    def __init__(self, link: Link, scenario: Scenario, terminal: int) -> None:
        shared = cast(TwoSourceChannel, link.channel)
        model = shared.signal_model._replace(**link.signal_model.sending).alone(terminal)
        transmitter = of_terminal(link.transmitter, terminal)
        channel = TwoSourceChannel.of(model, shared.order, link.backend)
        copied = ("csi", "n0_scale", "iterations", "feedback", "early_stop", "max_log", "min_sum")
        analytic = Scenario(
            terminals=1, **{x: getattr(scenario, x) for x in (*copied, "unaligned")}
        )
        receiver = build_receiver(analytic, model, transmitter, channel, link.backend)
        running = None, link.seed, link.device, link.backend
        self.link = Link(transmitter, channel, receiver, model, *running).to(link.device)

    def __call__(self, bits: Tensor, n0: float, draws: Draws) -> Tensor:
        """Sends the bits over the hop, and returns those that are decoded."""
        y, gains = self.link.propagate(self.link.transmitter(bits).unsqueeze(1), n0, draws)
        return self.link.stock_receiver(y, n0, gains).bits


def _bit_errors(link: Link, hops: list[_Hop], ebn0_db: float, frames: range) -> Tensor:
    """Wrong bits [frames, schemes] in the message that one terminal receives.

    The terminals take turns, so that the frames are independent trials.
    """
    n0, draws = link.noise_density(ebn0_db), link.draws(ebn0_db, frames)
    llr, bits = link.decode(ebn0_db, frames)
    messages, superposed = bits.unbind(1), (llr > 0).to(bits.dtype)
    heard = [hop(messages[i], n0, draws.branch(f"up {i}")) for i, hop in enumerate(hops)]
    errors = []
    for terminal, hop in enumerate(hops):
        own, wanted = messages[terminal], messages[1 - terminal]
        down = draws.branch(f"down {terminal}")
        delivered = [
            hop(heard[1 - terminal], n0, down),
            hop(heard[0] ^ heard[1], n0, down) ^ own,
            hop(superposed, n0, down) ^ own,
        ]
        errors.append((torch.stack(delivered, dim=1) != wanted.unsqueeze(1))[..., : link.k].sum(-1))
    even = torch.arange(frames.start, frames.stop, device=link.device).unsqueeze(-1) % 2 == 0
    return torch.where(even, errors[0], errors[1])


class _Keywords(ExchangeKeywords, Watching): ...


@overload
def exchange_sweep(*, vary: None = ..., **options: Unpack[_Keywords]) -> Results: ...
@overload
def exchange_sweep(*, vary: GridAxes, **options: Unpack[_Keywords]) -> Comparison: ...


@command("counting errors", EXCHANGE_OPTIONS)
def exchange_sweep(
    *,
    save: bool = False,
    verbose: bool = False,
    callback: Callback | None = None,
    vary: GridAxes | None = None,
    **options: Unpack[ExchangeKeywords],
) -> Results | Comparison:
    """Simulates the whole two-way exchange, from terminal to terminal, as `twrc exchange` does.

    It compares two-slot network coding, in which both terminals send at once, with three-slot
    network coding and four-slot routing.

    Args:
        save, verbose, callback, vary: as for `ber_sweep`.

    Returns:
        `Results` whose curves are the three schemes, or with `vary` a `Comparison`.

    >>> from twrc_torch import exchange_sweep
    >>> results = exchange_sweep(k=40, ebn0=30, iterations=2, max_frames=16)
    >>> results.curve("two-slot network coding")[0][1].frame_errors
    0
    """
    audience = Audience(save, verbose, callback)
    if vary is not None:
        return run_grid(exchange_sweep, ExchangeStopping, vary, options, audience)
    description, stopping = describe(options, ExchangeStopping)
    _check_parts(description)
    with description.link(stopping.ebn0[0]) as link:
        with stock_defaults():
            hops = [_Hop(link, description.scenario, terminal) for terminal in (0, 1)]

        def errors(ebn0: float, frames: range) -> Tensor:
            return link.in_batches(functools.partial(_bit_errors, link, hops, ebn0), frames)

        batch = min(link.batching.batch, 2 * link.batching.chunk)
        trial = Trial(link, errors, list(SCHEMES), batch, watched=len(SCHEMES))
        rows = functools.partial(_rows, link.k / link.transmitter.symbols)
        audience.say(f"{_ACCOUNTING}\nThe live table follows the two-slot scheme, end to end.\n")
        results = Sweep("exchange", description, trial, stopping, _figures, rows).run(audience)
    _summarise(audience, results, stopping)
    return results


def _summarise(audience: Audience, results: Results, stopping: ExchangeStopping) -> None:
    snr, shift = "Eb/N0" if results.esn0_shift is None else "Es/N0", results.esn0_shift or 0
    audience.say(f"\n{snr:>6}" + "".join(f"{name:>28}" for name in SCHEMES))
    audience.say(" " * 6 + f"{'FER':>16}{'throughput':>12}" * len(SCHEMES))
    for ebn0, counts in sorted(results.points.items()):
        cells = [
            f"{format_rate(c.row(ebn0), 'fer'):>16}{_throughput(name, c.fer.value):12.3f}"
            for name, c in zip(SCHEMES, counts, strict=True)
        ]
        audience.say(f"{ebn0 + shift:6.2f}{''.join(cells)}")
    for name in SCHEMES:
        needed = needed_by(results, stopping, name)
        targets = [f"{target}: {format_decibels(x)}" for target, x in needed.items()]
        audience.say(f"{name}: Eb/N0 for {'; '.join(targets)}")
    audience.say_where("results.csv, plots and TensorBoard logs", results.folder)


def _check_parts(description: Description) -> None:
    check_rules({"command": "exchange", "terminals": description.scenario.terminals})
    for role in ("transmitter", "channel"):
        if not getattr(description.traits.trusted, role):
            raise ValueError(
                f"an exchange needs a stock {role}, from which to build the point-to-point links; "
                f"{name_of(description.objects[role])} has code of your own"
            )


def _throughput(scheme: str, fer: float) -> float:
    """Correct messages per slot."""
    return 2 * (1 - fer) / SCHEMES[scheme].slots


def _rows(bits_per_symbol: float, results: Results) -> list[dict[str, Any]]:
    """The rows of results.csv, with each scheme's total energy and throughput."""
    rows = results.rows()
    for row in rows:
        scheme, throughput = SCHEMES[row["scheme"]], _throughput(row["scheme"], row["fer"])
        row |= scheme._asdict() | {
            "total_ebn0_db": row["ebn0_db"] + 10 * math.log10(scheme.transmissions / 2),
            "messages_per_slot": throughput,
            "bits_per_symbol_period": throughput * bits_per_symbol,
        }
    return rows


def _figures(results: Results) -> Figures:
    from twrc_torch import drawing

    snr = snr_in(curve_rows(results))
    xlabel = f"{drawing.SNR_LABELS[snr]}, each transmission"
    axes = drawing.new_axes(xlabel, "correct messages per slot", results.title)
    for name, colour, marker in zip(SCHEMES, drawing.COLOURS, drawing.MARKERS, strict=False):
        curve = [(row[snr], _throughput(name, row["fer"])) for row in curve_rows(results, name)]
        axes.plot(*zip(*curve, strict=True), color=colour, marker=marker, ms=4, label=name)
    return {"ber": results.plot(), "throughput": drawing.with_legend(axes)}
