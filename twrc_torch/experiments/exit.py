"""EXIT charts: the curves, the threshold that they predict, and a measured trajectory."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from twrc_torch._parts import name_of
from twrc_torch.evaluation import cluster
from twrc_torch.evaluation.exit_chart import ExitChart, Transfer
from twrc_torch.evaluation.link import Link
from twrc_torch.evaluation.stored_run import Witness, claimed_by_leader
from twrc_torch.evaluation.workers import Workers
from twrc_torch.options.experiments import Charting
from twrc_torch.options.request import Request, read_request
from twrc_torch.reporting import run_folder
from twrc_torch.reporting.display import Display, aligned
from twrc_torch.reporting.heartbeat import with_heartbeat
from twrc_torch.reporting.live_board import Figures, LiveBoard

_MAX_METRICS = 2**28
_PROBED_AT = 10.0  # dB


@with_heartbeat("measuring the chart")
def exit_chart(*, save: bool = False, verbose: bool = False, **options: Any) -> ExitChart:
    """The measurement of `twrc exit`, called like `ber_sweep`."""
    request, charting = read_request(options, Charting)
    _check_parts(request)
    display = Display(verbose and cluster.is_leader())
    with request.link() as link, contextlib.ExitStack() as stack:
        _check_size(link, charting.frames)
        # A chart is always measured anew; the probe only keeps it from replacing another link's.
        witness = Witness(link, request.has_objects, link.noise_density, lambda *_: True)
        title = request.title
        claim = request.claim("exit", link, early_stop=False, **vars(charting))
        claim = claim._replace(objection=witness.objection)
        folder, target = stack.enter_context(claimed_by_leader(claim, request.run.out, save, {}))
        display.say(f"{title}\npath: {request.runtime.describe()}")
        workers = stack.enter_context(Workers(link, request.runtime.threads))
        witness.record(target, [_PROBED_AT])
        chart = _measured(Transfer(link, charting.frames, workers), charting, title, target)
        chart.folder = folder
        if target:
            run_folder.write_csv(target / "results.csv", _rows(chart))
            run_folder.write_json(target / "threshold.json", {"threshold_db": chart.threshold_db})
    display.say(
        "the tunnel stays shut up to 60 dB"
        if chart.threshold_db is None
        else f"predicted threshold: {chart.threshold_db:.2f} dB"
    )
    if folder:
        display.say(f"results.csv, exit.png and TensorBoard logs are in {folder}")
    return chart


def _measured(transfer: Transfer, charting: Charting, title: str, folder: Path | None) -> ExitChart:
    nothing = np.empty(0), np.empty(0)
    chart = ExitChart(None, nothing, {}, nothing)
    board = LiveBoard(folder, title, lambda: _table(chart), lambda: _figures(chart, title))
    board.refresh("running: the decoder's curve", 0)
    chart.decoder = transfer.decoder()
    board.refresh("running: the threshold", 1)
    chart.threshold_db = threshold = transfer.threshold(chart.decoder)
    around = (20.0,) if threshold is None else (round(threshold, 2), round(threshold + 0.5, 2))
    for ebn0 in charting.ebn0 or around:
        board.refresh(f"running: the demapper's curve at {ebn0:g} dB", 2 + len(chart.demapper))
        chart.demapper[ebn0] = transfer.demapper(ebn0)
    chart.trajectory = transfer.trajectory(max(chart.demapper))
    board.finish("finished", 2 + len(chart.demapper))
    return chart


def _check_parts(request: Request) -> None:
    scenario, receiver = request.scenario, request.objects.get("receiver")
    if not request.traits.stock.receiver:
        raise ValueError(
            "an EXIT chart runs the demapper and the decoder apart, so it needs a RelayReceiver or "
            f"TerminalReceiver, whose parts may be your own; {name_of(receiver)} runs only "
            "as a whole"
        )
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
