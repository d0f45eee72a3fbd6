"""EXIT charts: the curves, the threshold that they predict, and a measured trajectory."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from twrc_torch.evaluation import cluster
from twrc_torch.evaluation.exit_chart import ExitChart, Transfer
from twrc_torch.evaluation.stored_run import claimed_by_leader
from twrc_torch.evaluation.workers import Workers
from twrc_torch.options.fields import Options, decibel_grid, distribute, integer, option
from twrc_torch.options.identity import identity_of
from twrc_torch.options.parts import build_link
from twrc_torch.options.scenario import Run, Runtime, Scenario
from twrc_torch.reporting import run_folder
from twrc_torch.reporting.display import Display

_MAX_METRICS = 2**28


@dataclasses.dataclass(frozen=True)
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


def exit_chart(*, save: bool = False, verbose: bool = False, **options: Any) -> ExitChart:
    """The measurement of `twrc exit`, called like `ber_sweep`."""
    scenario, charting, runtime, run = distribute(options, Scenario, Charting, Runtime, Run)
    if scenario.uncoded or scenario.decoder != "xor":
        given = "uncoded" if scenario.uncoded else f"decoder {scenario.decoder}"
        raise ValueError(f"an EXIT chart needs the turbo code and decoder xor, got {given}")
    unstopped = dataclasses.replace(scenario, early_stop=False)
    link, display = (
        build_link(unstopped, runtime, run.seed),
        Display(verbose and cluster.is_leader()),
    )
    most = _MAX_METRICS // (link.transmitter.symbols * scenario.order + 50 * link.transmitter.n)
    if charting.frames > most:
        raise ValueError(
            f"frames must be at most {most} for this frame size, got {charting.frames}"
        )
    identity, title = identity_of(link, unstopped) | vars(charting), scenario.title()
    folder = run_folder.folder_for("exit", title, identity, run.out, save)
    with (
        claimed_by_leader(folder, "exit", identity, {}) as target,
        Workers(runtime.path, runtime.threads) as workers,
    ):
        display.say(f"{title}\npath: {runtime.describe()}")
        transfer = Transfer(link, charting.frames, workers)
        decoder = transfer.decoder()
        threshold = transfer.threshold(decoder)
        around = (20.0,) if threshold is None else (round(threshold, 2), round(threshold + 0.5, 2))
        demapper = {ebn0: transfer.demapper(ebn0) for ebn0 in charting.ebn0 or around}
        chart = ExitChart(threshold, decoder, demapper, transfer.trajectory(max(demapper)), folder)
        if target:
            _report(chart, title, target)
    display.say(
        "the tunnel stays shut up to 60 dB"
        if threshold is None
        else f"predicted threshold: {threshold:.2f} dB"
    )
    if folder:
        display.say(f"results.csv, exit.png and TensorBoard logs are in {folder}")
    return chart


def _report(chart: ExitChart, title: str, folder: Path) -> None:
    from twrc_torch.reporting import boards, plots

    top = max(chart.demapper)
    curves = [("decoder", "", chart.decoder), ("trajectory", top, chart.trajectory)]
    curves += [("demapper", ebn0, curve) for ebn0, curve in chart.demapper.items()]
    rows = [
        {"curve": name, "ebn0_db": ebn0, "information_in": x, "information_out": y}
        for name, ebn0, curve in curves
        for x, y in np.transpose(curve).tolist()
    ]
    run_folder.write_csv(folder / "results.csv", rows)
    run_folder.write_json(folder / "threshold.json", {"threshold_db": chart.threshold_db})

    axes = plots.new_axes(
        "information from decoder to demapper", "information from demapper to decoder", title
    )
    axes.plot(*chart.decoder[::-1], "k.-", label="turbo decoder")
    for index, (ebn0, curve) in enumerate(chart.demapper.items()):
        axes.plot(*curve, color=plots.COLOURS[index % 2 * 2], label=f"demapper, {ebn0:g} dB")
    demapped, decoded = chart.trajectory
    stairs = np.r_[0, decoded], np.r_[demapped, demapped[-1]]
    axes.step(
        *stairs, ".-", where="post", color=plots.COLOURS[1], lw=1, label=f"receiver, {top:g} dB"
    )
    levels = np.concatenate([out for _, out in chart.demapper.values()])
    axes.set(xlim=(0, 1.01), ylim=(max(levels.min() - 0.15, 0), min(levels.max() + 0.05, 1)))
    axes.legend(
        title=None if chart.threshold_db is None else f"threshold {chart.threshold_db:.2f} dB"
    )
    with boards.fresh_board(folder) as writer:
        boards.save_figures(folder, {"exit": plots.figure_of(axes)}, writer)
        for iteration, step in enumerate(np.transpose(chart.trajectory), start=1):
            for name, value in zip(("demapper", "decoder"), step, strict=True):
                writer.add_scalar(f"trajectory/{name}", value, iteration)
