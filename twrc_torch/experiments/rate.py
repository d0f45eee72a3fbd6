"""Measures information rates, for any channel and likelihood."""

import functools
import math
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import torch

from twrc_torch._allowed import bits_per_symbol
from twrc_torch._checks import name_of
from twrc_torch.experiments import cluster
from twrc_torch.experiments.cluster import Workers
from twrc_torch.experiments.experiment_options import RATE_OPTIONS, RateSampling
from twrc_torch.experiments.information import RATES, Rates, information_terms, rate_of_sequences
from twrc_torch.experiments.life_cycle import Audience, Figures, Running
from twrc_torch.experiments.statistics import format_decibels
from twrc_torch.link.batching import pieces
from twrc_torch.link.chain import Frames, Link
from twrc_torch.link.description import Description, describe, title_of
from twrc_torch.link.fields import command, names_in, refuse_unknown
from twrc_torch.link.identity import Witness, claim_of
from twrc_torch.link.keywords import RateKeywords
from twrc_torch.link.objects import REPLACES
from twrc_torch.link.options import Decoding
from twrc_torch.receive.unaligned_receiver import UnalignedReceiver
from twrc_torch.storage import run_folder

_GROUPS = 20


@command("measuring rates", RATE_OPTIONS)
def information_rates(
    *, save: bool = False, verbose: bool = False, **options: Unpack[RateKeywords]
) -> Rates:
    """Measures the information rates that a likelihood achieves against Es/N0, as `twrc rate` does.

    For the XOR bits c and their LLRs z, the binary rate is::

        1 - E[ log2(1 + exp((1 - 2c) z)) ]

    Args:
        save, verbose: as for `ber_sweep`.

    Returns:
        `Rates`, which also give the least Eb/N0 for each code rate.

    >>> from twrc_torch import information_rates
    >>> rates = information_rates(k=40, esn0="0,30", symbols=1000)
    >>> rates.rate("symbol").round(1).tolist()
    [0.0, 1.0]
    """
    refuse_unknown(options, [*names_in(*RATE_OPTIONS), *REPLACES])
    asked, sampling = describe(options, RateSampling)
    asked.check_sends_symbols("an information rate")
    audience = Audience(save, verbose)
    rates = _run(asked, sampling, audience)
    code_rate = (asked.scenario.k - asked.scenario.crc) / asked.scenario.sent_bits
    _summarise(audience, rates, sampling.code_rate or code_rate)
    return rates


def _with_uniform_symbols(description: Description) -> Description:
    """The link uncoded, with frames of the same length for block fading and pooling."""
    scenario, bits = description.scenario, bits_per_symbol(description.scenario.order)
    k = math.ceil(scenario.sent_bits / bits) * bits
    uncoded = description.with_code(uncoded=True, k=k, n=None, crc=0, **vars(Decoding()))
    if "receiver" not in description.objects:
        return uncoded
    if not hasattr(receiver := description.objects["receiver"], "likelihood"):
        raise ValueError(
            "information rates are those of a likelihood, so the receiver needs an attribute "
            f"`likelihood`; {name_of(receiver)} has none"
        )
    told: dict[str, Any] = {"backend": description.runtime.backend}
    if isinstance(receiver, UnalignedReceiver):
        told |= {"likelihood": receiver.likelihood, "terminals": receiver.terminals}
        own = UnalignedReceiver(uncoded.transmitter(), receiver.csi, receiver.channel, **told)
        return uncoded.replace(receiver=own)
    return uncoded.around(receiver.likelihood, **told)


def _title(asked: Description, measured: Description) -> str:
    """Describes the link that was asked for, less its decoder."""
    shown = {name: asked.settings[name] for name in ("k", "uncoded")}
    shown |= {"n": asked.scenario.sent_bits, "interleaver_seed": asked.scenario.interleaver_seed}
    return title_of(measured.settings | shown).replace(", BICM-ID", "")


def _run(asked: Description, sampling: RateSampling, audience: Audience) -> Rates:
    """Measures the points that the run's folder does not hold yet."""
    description = _with_uniform_symbols(asked)
    title, bits = _title(asked, description), bits_per_symbol(description.scenario.order)

    def reproduces(folder: Path) -> bool:
        stored = list(_stored(folder).items())
        middle = stored[len(stored) // 2 :][:1]
        return all(np.allclose(groups, measure(x), rtol=1e-5, atol=1e-5) for x, groups in middle)

    def rates_at(grid: list[float], folder: Path | None = None) -> Rates:
        return Rates(title, bits, np.array(grid), np.array([points[x] for x in grid]), folder)

    def store(folder: Path) -> None:
        run_folder.write_json(folder / "rates.json", {"points": points}, None)
        run_folder.write_csv(folder / "results.csv", rates_at(sorted(points)).rows())

    with description.link(sampling.esn0[0] - 10 * math.log10(bits)) as link:
        symbols = sampling.symbols or min(200_000, 12_800_000 // link.transmitter.order**2)
        frames = math.ceil(symbols / link.transmitter.symbols / _GROUPS) * _GROUPS
        measure = functools.partial(_measure, link, frames)
        options = {x: y for x, y in asked.options.items() if x not in names_in(Decoding)}
        claim = claim_of("rate", description, link, frames=frames)
        claim = claim._replace(title=title, details={"options": options})
        witness = Witness(link, description.has_objects, _n0_at, sampling.esn0, reproduces)
        with Running.on(asked, witness, claim, sampling, audience) as run:
            kinds = RATES[: 1 + link.terminals]
            header = f"{'Es/N0':>6}" + "".join(f"{kind:>18}" for kind in kinds)
            audience.say(header)
            points = cluster.from_leader(lambda: _stored(run.target))
            run.watch(
                lambda: f"{header}\n{_table(rates_at(sorted(points))) if points else ''}",
                lambda: _figures(rates_at(sorted(points))),
                store,
                points,
            )
            with Workers(link, description.runtime.threads) as workers:
                for indices in pieces(range(len(sampling.esn0)), workers.count):
                    now = [sampling.esn0[i] for i in indices]
                    new = [x for x in now if x not in points]
                    points.update(zip(new, workers.map(measure, new), strict=True))
                    audience.say(_table(rates_at(now)))
                    run.report(f"{indices.stop} of {len(sampling.esn0)} points", len(points))
    return rates_at(sorted(points), run.folder)


def _n0_at(esn0_db: float) -> float:
    return 10 ** (-esn0_db / 10)


@torch.no_grad()
def _measure(link: Link, frames: int, esn0_db: float) -> list[list[float]]:
    """The rates [groups, kinds] at one Es/N0. The frames go to the groups in turn."""

    def of_each_frame(sent: Frames, n0: float) -> torch.Tensor:
        terms = information_terms(link.table(sent, n0), sent.tones, link.backend)
        rates = terms.cpu().double().mean(1)
        if link.unaligned:
            rates[:, -1] = rate_of_sequences(link.receiver, link.observation(sent, n0), sent.tones)
        return rates

    sums, n0 = np.zeros((_GROUPS, 1 + link.terminals)), _n0_at(esn0_db)
    for piece in pieces(range(frames), link.batching.chunk):
        rates = link.measured(of_each_frame, n0, 0, piece)
        np.add.at(sums, np.array(piece) % _GROUPS, rates.numpy())
    return (sums / (frames // _GROUPS)).tolist()


def _stored(folder: Path | None) -> dict[float, Any]:
    """The rates that a folder holds, for each Es/N0."""
    return {} if folder is None else run_folder.read_points(folder / "rates.json")


def _table(rates: Rates) -> str:
    columns = [zip(rates.rate(k), rates.standard_error(k), strict=True) for k in rates.kinds]
    return "\n".join(
        f"{esn0:6.2f}" + "".join(f"{rate:9.4f} ± {error:.4f}" for rate, error in cells)
        for esn0, *cells in zip(rates.esn0_db, *columns, strict=True)
    )


def _summarise(audience: Audience, rates: Rates, code_rate: float) -> None:
    audience.say("Above, ± is one standard error; below, a 95% interval.")
    for kind in rates.kinds:
        limit, best = rates.limit(code_rate, kind), rates.most_efficient(kind)
        needed = format_decibels(limit) if limit else "not on this grid"
        efficient = "not on this grid"
        if best:
            efficient = f"{best[0].value:.3f} ± {best[0].margin:.3f}, at {format_decibels(best[1])}"
        least = f"least Eb/N0 for rate {code_rate:.3g}: {needed}"
        audience.say(f"{kind}: {least}; most efficient rate: {efficient}")
    audience.say_where("results.csv, plots and TensorBoard logs", rates.folder)


def _figures(rates: Rates) -> Figures:
    from twrc_torch import drawing

    by_snr = drawing.new_axes("$E_s/N_0$ (dB)", "information rate per coded bit", rates.title)
    by_rate = drawing.new_axes("code rate", f"least {drawing.EBN0_LABEL}", rates.title)
    for kind, colour in zip(rates.kinds, drawing.COLOURS, strict=False):
        rate, margin = rates.rate(kind), 2 * rates.standard_error(kind)
        by_snr.errorbar(rates.esn0_db, rate, margin, color=colour, label=kind)
        by_rate.plot(rate, rates.minimum_ebn0(kind), ".-", ms=3, color=colour, label=kind)
    by_snr.set_ylim(0, 1)
    by_rate.set_xlim(0, 1)
    return {"rate": drawing.with_legend(by_snr), "minimum_ebn0": drawing.with_legend(by_rate)}
