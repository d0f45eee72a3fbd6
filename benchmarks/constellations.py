"""The figures and tables of docs/constellations.md.

The sweeps are stored under runs/constellations, and resume.
"""

import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from studies import run_parts, show, stored_in
from timing import compare, in_turns, sweep

from twrc_torch import Constellation, information_rates
from twrc_torch.evaluation.results import curve_rows
from twrc_torch.evaluation.statistics import format_decibels
from twrc_torch.reporting import plots

DEGREES = "2:0.32,3:0.441,8:0.075,9:0.089,15:0.008,18:0.004,21:0.02,24:0.023,40:0.02"
# The options, the first Eb/N0 of the curve, and the Eb/N0 at which the FER is about 0.01.
LINKS = {
    "4-FSK (the paper)": ({}, 12.5, 13.85),
    "chirp": ({"constellation": "chirp", "decoder": "separate"}, 9.5, 10.6),
    "rayleigh-8x4": ({"constellation": "rayleigh-8x4"}, 8.0, 8.95),
    "rayleigh-16x4": ({"constellation": "rayleigh-16x4"}, 7.0, 7.95),
}
WITH_LDPC = {"constellation": "rayleigh-16x4", "code": "ira", "degrees": DEGREES}


def figure() -> None:
    canvas = Figure(figsize=(10, 4.4), layout="constrained")
    panels = dict(zip(("fer", "ber"), canvas.subplots(1, 2), strict=True))
    limits = {"min_frame_errors": 200, "max_frames": 40_000, "min_ber": 1e-6}
    for index, (label, (options, start, _)) in enumerate(LINKS.items()):
        results = stored_in("constellations/", options, ebn0=f"{start}:16:0.25", **limits)
        show(options, results)
        style = {"color": plots.COLOURS[index], "marker": plots.MARKERS[index]}
        for rate, axes in panels.items():
            plots.draw_errors(axes, curve_rows(results), rate, label=label, **style)
    for rate, axes in panels.items():
        axes.set(yscale="log", xlabel=plots.EBN0_LABEL, ylabel=rate.upper())
        axes.grid(alpha=0.35)
    canvas.legend(*panels["ber"].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    plots.save_figure(canvas, Path("docs/figures/constellations.png"))


def floors() -> None:
    for options, _, _ in list(LINKS.values())[1:]:
        limits = {"ebn0": "12,20,40", "max_frames": 10_000, "min_ber": 0}
        show(options, stored_in("constellations/floors-", options, **limits))


def with_ldpc() -> None:
    limits = {"ebn0": "7,7.25,7.5,8.5", "min_frame_errors": 200, "max_frames": 3000}
    show(WITH_LDPC, stored_in("constellations/", WITH_LDPC, **limits))


def limits() -> None:
    """FSK is held to the rate of the XOR, since its relay cannot tell the terminals apart."""
    for label, (options, _, _) in LINKS.items():
        name = options.get("constellation", "fsk")
        rates = information_rates(constellation=name, esn0="6:14:0.5", seed=2)
        rate = 1229 / (1024 * rates.bits_per_symbol)
        print(label, format_decibels(rates.limit(rate, "symbol" if name == "fsk" else "joint")))


def peaks() -> None:
    """The dimensions are tones. The worse terminal counts, and any of its points."""
    for label, (options, _, _) in LINKS.items():
        points = Constellation.named(options.get("constellation", "fsk")).points
        sampled, continuous = (
            10 * math.log10(torch.fft.ifft(points, size, norm="forward").abs().square().max())
            for size in (points.shape[-1], 256)
        )
        overlap = (points[0] @ points[1].mH).abs().square().mean()
        silent = (points.abs().square().sum(-1) < 0.05).sum(-1).tolist()
        print(
            f"{label}: peak over mean power {sampled:.1f} dB in the samples and {continuous:.1f} "
            f"dB between them; overlap {overlap:.3f}; points near zero {silent}"
        )


def speed() -> None:
    jobs = [sweep(2048, **options, ebn0=ebn0) for options, _, ebn0 in LINKS.values()]
    stock, *others = in_turns(*jobs)
    for label, time, target in zip(list(LINKS)[1:], others, ("none", "≤ 10", "≤ 35"), strict=True):
        compare(f"a frame of {label} over a stock one, at FER 0.01", time, stock, target)


if __name__ == "__main__":
    run_parts(__doc__, figure, floors, with_ldpc, limits, peaks, speed)
