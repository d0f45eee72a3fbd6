"""The picture in the README: the paper's receiver, ours for unaligned terminals, and time division.

The sweeps are stored under runs/headline, and resume.
"""

from pathlib import Path

from baselines import time_division
from matplotlib.figure import Figure
from studies import show

from twrc_torch import ber_sweep, drawing
from twrc_torch.experiments.results import curve_rows

# The options, the first Eb/N0 of the curve, and its dashes.
LINKS = {
    "4-FSK at once, aligned: the paper's receiver": ({}, 12.5, "--"),
    "the same terminals, half a symbol apart: ours, told that delay": (
        {"unaligned": True, "timing_offset": 0.5},
        9,
        "-",
    ),
    "other radios: QPSK in turns (time division), peak power +7.5 dB": (
        time_division.link(),
        5.5,
        ":",
    ),
}


def main() -> None:
    figure = Figure(figsize=(7, 5), layout="constrained")
    axes = figure.subplots()
    limits = {"min_frame_errors": 100, "max_frames": 40_000, "min_ber": 9e-5, "seed": 2}
    for index, (label, (options, start, dashes)) in enumerate(LINKS.items()):
        out = f"runs/headline/{start}"
        results = ber_sweep(**options, **limits, ebn0=f"{start}:16:0.25", out=out)
        show({"link": label}, results)
        style = {"color": drawing.COLOURS[index], "marker": drawing.MARKERS[index], "ls": dashes}
        drawing.draw_errors(axes, curve_rows(results), label=label, **style)
    axes.set(yscale="log", xlabel=drawing.EBN0_LABEL, ylabel="bit error rate at the relay")
    axes.set_title(
        "Rayleigh fading, unknown to the relay; 1229 bits each in 1024 symbols", fontsize=11
    )
    axes.grid(alpha=0.35)
    figure.legend(loc="outside lower center")
    drawing.save_figure(figure, Path("docs/figures/headline.png"))


if __name__ == "__main__":
    main()
