"""EXIT charts: the curves, the threshold that they predict, and a measured trajectory."""

from pathlib import Path
from typing import Any, Unpack

import numpy as np

from twrc_torch._parts import name_of
from twrc_torch.evaluation.exit_chart import ExitChart, Transfer
from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.workers import Workers
from twrc_torch.experiments.life_cycle import Running
from twrc_torch.options.experiments import EXIT_OPTIONS, Charting
from twrc_torch.options.keywords import ExitKeywords
from twrc_torch.options.request import Request, read_request
from twrc_torch.options.signatures import command
from twrc_torch.reporting import run_folder
from twrc_torch.reporting.display import Display, aligned
from twrc_torch.reporting.live_board import Figures

_MAX_METRICS = 2**28


@command("measuring the chart", EXIT_OPTIONS)
def exit_chart(
    *, save: bool = False, verbose: bool = False, **options: Unpack[ExitKeywords]
) -> ExitChart:
    """Measures a link's EXIT chart and predicts its threshold, as `twrc exit` does.

    An extrinsic information transfer (EXIT) chart shows how much information the SOMAP and the
    decoder each give out, against how much they are given.

    Args:
        save, verbose: as for `ber_sweep`.

    Returns:
        An `ExitChart`, with the curves and the least Eb/N0 at which the loop can converge.

    >>> from twrc_torch import exit_chart
    >>> 10 < exit_chart(k=40, iterations=4, frames=8).threshold_db < 20
    True
    """
    request, charting = read_request(options, Charting)
    _check_parts(request)
    display, nothing = Display(verbose), (np.empty(0), np.empty(0))
    with request.link() as link:
        _check_size(link, charting.frames)
        claim = request.claim("exit", link, early_stop=False, **vars(charting))
        run = Running.on(link, request, claim, save, display)
        with run, Workers(link, request.runtime.threads) as workers:
            chart = ExitChart(None, nothing, {}, nothing, run.folder)
            run.watch(
                claim.title,
                lambda: _table(chart),
                lambda: _figures(chart, claim.title),
                lambda folder: _store(chart, folder),
            )
            _measure(chart, Transfer(link, charting.frames, workers), charting, run)
    display.say(
        "the tunnel stays shut up to 60 dB"
        if chart.threshold_db is None
        else f"predicted threshold: {chart.threshold_db:.2f} dB"
    )
    if run.folder:
        display.say(f"results.csv, exit.png and TensorBoard logs are in {run.folder}")
    return chart


def _measure(chart: ExitChart, transfer: Transfer, charting: Charting, run: Running) -> None:
    run.report("the decoder's curve", 0)
    chart.decoder = transfer.decoder()
    run.report("the threshold", 1)
    chart.threshold_db = threshold = transfer.threshold(chart.decoder)
    around = (20.0,) if threshold is None else (round(threshold, 2), round(threshold + 0.5, 2))
    for ebn0 in charting.ebn0 or around:
        run.report(f"the demapper's curve at {ebn0:g} dB", 2 + len(chart.demapper))
        chart.demapper[ebn0] = transfer.demapper(ebn0)
    chart.trajectory = transfer.trajectory(max(chart.demapper))


def _store(chart: ExitChart, folder: Path) -> None:
    run_folder.write_csv(folder / "results.csv", _rows(chart))
    run_folder.write_json(folder / "threshold.json", {"threshold_db": chart.threshold_db})


def _check_parts(request: Request) -> None:
    scenario, receiver = request.scenario, request.objects.get("receiver")
    if not request.traits.stock.receiver:
        raise ValueError(
            "an EXIT chart runs the demapper and the decoder apart, so it needs a RelayReceiver or "
            f"TerminalReceiver, whose parts may be your own; {name_of(receiver)} runs only "
            "as a whole"
        )
    request.check_sends_symbols("an EXIT chart")
    if scenario.uncoded or scenario.decoder == "joint":
        given = "uncoded" if scenario.uncoded else f"decoder {scenario.decoder}"
        raise ValueError(f"an EXIT chart needs a code and decoder xor or separate, got {given}")


def _check_size(link: Link, frames: int) -> None:
    symbols, order, loop = link.transmitter.symbols, link.transmitter.order, link.opened.loop
    entries = order if link.traits.stock.somap and loop.kind == "xor" else order**2
    most = _MAX_METRICS // (symbols * entries + 50 * loop.positions.numel())
    if frames > most:
        raise ValueError(f"frames must be at most {most} for this frame size, got {frames}")


def _rows(chart: ExitChart) -> list[dict[str, Any]]:
    top = max(chart.demapper, default="")
    curves = [("decoder", "", chart.decoder), ("trajectory", top, chart.trajectory)]
    curves += [("demapper", ebn0, curve) for ebn0, curve in chart.demapper.items()]
    return [
        {"curve": name, "ebn0_db": ebn0, "information_in": x, "information_out": y}
        for name, ebn0, curve in curves
        for x, y in np.transpose(curve).tolist()
    ]


def _table(chart: ExitChart) -> str:
    lines = [
        [f"{x:.4g}" if isinstance(x, float) else x for x in row.values()] for row in _rows(chart)
    ]
    return aligned([["curve", "Eb/N0", "information in", "out"], *lines])


def _figures(chart: ExitChart, title: str) -> Figures:
    from twrc_torch.reporting import plots

    axes = plots.new_axes(
        "information from decoder to demapper", "information from demapper to decoder", title
    )
    axes.plot(*chart.decoder[::-1], "k.-", label="decoder")
    for index, (ebn0, curve) in enumerate(chart.demapper.items()):
        axes.plot(*curve, color=plots.COLOURS[index % 2 * 2], label=f"demapper, {ebn0:g} dB")
    demapped, decoded = chart.trajectory
    if len(demapped):
        stairs = np.r_[0, decoded], np.r_[demapped, demapped[-1]]
        label = f"receiver, {max(chart.demapper):g} dB"
        axes.step(*stairs, ".-", where="post", color=plots.COLOURS[1], lw=1, label=label)
        levels = np.concatenate([out for _, out in chart.demapper.values()])
        axes.set(xlim=(0, 1.01), ylim=(max(levels.min() - 0.15, 0), min(levels.max() + 0.05, 1)))
    axes.legend(
        title=None if chart.threshold_db is None else f"threshold {chart.threshold_db:.2f} dB"
    )
    return {"exit": plots.figure_of(axes)}
