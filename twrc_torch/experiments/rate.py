"""Measures information rates, for any channel and likelihood."""

import dataclasses
import functools
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from twrc_torch.evaluation import cluster
from twrc_torch.evaluation.information import RATES, information_terms
from twrc_torch.evaluation.link import Link, pieces
from twrc_torch.evaluation.rate_curves import Rates
from twrc_torch.evaluation.statistics import format_decibels
from twrc_torch.evaluation.stored_run import claimed_by_leader
from twrc_torch.evaluation.workers import Workers
from twrc_torch.options.fields import Options, decibel_grid, distribute, integer, number, option
from twrc_torch.options.identity import identity_of
from twrc_torch.options.parts import build_link
from twrc_torch.options.scenario import Detection, Framing, Propagation, Run, Runtime, Scenario
from twrc_torch.receivers.relay import checked_table
from twrc_torch.reporting import run_folder
from twrc_torch.reporting.display import Display

_GROUPS = 20


@dataclasses.dataclass(frozen=True)
class Sampling(Options):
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


RATE_OPTIONS = (Framing, Propagation, Detection, Sampling, Run, Runtime)


def information_rates(*, save: bool = False, verbose: bool = False, **options: Any) -> Rates:
    """The measurement of `twrc rate`, called like `ber_sweep`."""
    framing, propagation, detection, sampling, run, runtime = distribute(options, *RATE_OPTIONS)
    scenario = Scenario(**vars(framing), **vars(propagation), **vars(detection))
    # Independent, uniform symbols; the frame keeps its length for block fading and pooling.
    bits = scenario.order.bit_length() - 1
    per_frame = -(-framing.n // bits)
    uncoded = dataclasses.replace(scenario, uncoded=True, k=per_frame * bits, n=None)
    link = build_link(uncoded, runtime, run.seed)
    symbols = sampling.symbols or min(200_000, 12_800_000 // scenario.order**2)
    frames = math.ceil(symbols / per_frame / _GROUPS) * _GROUPS

    title, display = (
        scenario.title().replace(", BICM-ID", ""),
        Display(verbose and cluster.is_leader()),
    )
    identity = identity_of(link, uncoded) | {"frames": frames}
    folder = run_folder.folder_for("rate", title, identity, run.out, save)
    with claimed_by_leader(folder, "rate", identity, {"sweep": vars(sampling)}) as target:
        display.say(
            f"{title}\npath: {runtime.describe()}\n{'Es/N0':>6}"
            + "".join(f"{k:>18}" for k in RATES)
        )
        points = cluster.from_leader(lambda: _stored(target))
        with Workers(runtime.path, runtime.threads) as workers:
            for indices in pieces(range(len(sampling.esn0)), workers.count):
                now = [sampling.esn0[i] for i in indices]
                if new := [x for x in now if x not in points]:
                    points |= zip(
                        new,
                        workers.map(functools.partial(_measure, link, frames), new),
                        strict=True,
                    )
                    if target:
                        run_folder.write_json(
                            target / "rates.json", {"points": points}, indent=None
                        )
                _show(
                    display, Rates(title, bits, np.array(now), np.array([points[x] for x in now]))
                )
        grid = sorted(points)
        rates = Rates(title, bits, np.array(grid), np.array([points[x] for x in grid]), folder)
        if target:
            _report(rates, target)
    _summarise(display, rates, sampling.code_rate or scenario.k / framing.n)
    return rates


def _measure(link: Link, frames: int, esn0_db: float) -> list[list[float]]:
    """The rates [groups, kinds]."""
    n0, sums = 10 ** (-esn0_db / 10), torch.zeros(_GROUPS, len(RATES), dtype=torch.float64)
    for piece in pieces(range(frames), link.chunk):
        sent = link.send(n0, link.draws(0, piece))
        table = checked_table(link.receiver.likelihood, sent.y, n0, link.known_gains(sent))
        first, second = sent.tones.unbind(1)
        terms = information_terms(table, first, second, link.transmitter.backend)
        sums.index_add_(0, torch.tensor(piece) % _GROUPS, terms.cpu().double().mean(1))
    return (sums / (frames // _GROUPS)).tolist()


def _stored(folder: Path | None) -> dict[float, Any]:
    if folder is None or not (folder / "rates.json").exists():
        return {}
    return {
        float(x): g
        for x, g in run_folder.read_json(folder / "rates.json", "points")["points"].items()
    }


def _show(display: Display, rates: Rates) -> None:
    for i, esn0 in enumerate(rates.esn0_db):
        cells = [f"{rates.rate(k)[i]:9.4f} ± {rates.standard_error(k)[i]:.4f}" for k in RATES]
        display.say(f"{esn0:6.2f}{''.join(cells)}")


def _summarise(display: Display, rates: Rates, code_rate: float) -> None:
    display.say("Above, ± is one standard error; below, a 95% interval.")
    for kind in RATES:
        limit, best = rates.limit(code_rate, kind), rates.most_efficient(kind)
        needed = format_decibels(limit) if limit else "not on this grid"
        efficient = (
            f"{best[0].value:.3f} ± {best[0].margin:.3f}, at {format_decibels(best[1])}"
            if best
            else "not on this grid"
        )
        display.say(
            f"{kind}: least Eb/N0 for rate {code_rate:.3g}: {needed}; most efficient rate: "
            f"{efficient}"
        )
    if rates.folder:
        display.say(f"results.csv, plots and TensorBoard logs are in {rates.folder}")


def _report(rates: Rates, folder: Path) -> None:
    from twrc_torch.reporting import boards, plots

    run_folder.write_csv(folder / "results.csv", rates.rows())
    by_snr = plots.new_axes("$E_s/N_0$ (dB)", "information rate per coded bit", rates.title)
    by_rate = plots.new_axes("code rate", f"least {plots.EBN0_LABEL}", rates.title)
    with boards.fresh_board(folder) as writer:
        for kind, colour in zip(RATES, plots.COLOURS, strict=False):
            rate = rates.rate(kind)
            by_snr.errorbar(
                rates.esn0_db, rate, 2 * rates.standard_error(kind), color=colour, label=kind
            )
            by_rate.plot(rate, rates.minimum_ebn0(kind), ".-", ms=3, color=colour, label=kind)
            for esn0, value in zip(rates.esn0_db, rate, strict=True):
                writer.add_scalar(f"information_rate/{kind}", value, boards.step_of(esn0))
        by_snr.set_ylim(0, 1)
        by_rate.set_xlim(0, 1)
        by_snr.legend()
        by_rate.legend()
        figures = {"rate": plots.figure_of(by_snr), "minimum_ebn0": plots.figure_of(by_rate)}
        boards.save_figures(folder, figures, writer)
