"""The picture in the README: the paper's receivers, our best for its signal, and time division.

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
    "4-FSK at once, no channel knowledge: the paper's receiver": ({}, 12.5, "--"),
    "4-FSK at once, exact amplitudes known: the paper's best receiver": (
        {"csi": "amplitude-approx"},
        12.25,
        "--",
    ),
    "4-FSK at once, exact amplitudes known: ours": (
        {"csi": "amplitude", "decoder": "joint"},
        9,
        "-",
    ),
    "other radios: QPSK in turns, no channel knowledge, peak power +7.5 dB": (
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
        out = f"runs/headline/{index}"
        results = ber_sweep(**options, **limits, ebn0=f"{start}:16:0.25", out=out)
        show({"link": label}, results)
        style = {"color": drawing.COLOURS[index], "marker": drawing.MARKERS[index], "ls": dashes}
        drawing.draw_errors(axes, curve_rows(results), label=label, **style)
    axes.set(yscale="log", xlabel=drawing.EBN0_LABEL, ylabel="bit error rate at the relay")
    axes.set_title("Rayleigh fading; 1229 bits each in 1024 symbols of 4 dimensions", fontsize=11)
    axes.grid(alpha=0.35)
    figure.legend(loc="outside lower center")
    drawing.save_figure(figure, Path("docs/figures/headline.png"))


if __name__ == "__main__":
    main()
