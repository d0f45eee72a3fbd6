"""The picture in the README: the paper's two receivers beside our best, all on its channel.

The sweeps are stored under runs/headline, and resume.
"""

from pathlib import Path

from matplotlib.figure import Figure
from studies import show, stored_in

from twrc_torch.evaluation.results import curve_rows
from twrc_torch.reporting import plots

# The options, and the first Eb/N0 of the curve.
LINKS = {
    "the paper: 4-FSK, with no channel knowledge": ({}, 12.5),
    "the paper's best: 4-FSK, with known amplitudes": ({"csi": "amplitude-approx"}, 12.25),
    "ours: 4-FSK, with known amplitudes, decoded exactly and jointly": (
        {"csi": "amplitude", "decoder": "joint"},
        9,
    ),
    "ours: a learned signal (peak power +7.5 dB), with no channel knowledge": (
        {"constellation": "rayleigh-16x4"},
        7,
    ),
}


def main() -> None:
    figure = Figure(figsize=(7, 5), layout="constrained")
    axes = figure.subplots()
    limits = {"min_frame_errors": 100, "max_frames": 40_000, "min_ber": 9e-5}
    for index, (label, (options, start)) in enumerate(LINKS.items()):
        results = stored_in("headline/", options, ebn0=f"{start}:16:0.25", **limits)
        show(options, results)
        style = {"color": plots.COLOURS[index], "marker": plots.MARKERS[index]}
        dashes = "-" if label.startswith("ours") else "--"
        plots.draw_errors(axes, curve_rows(results), label=label, ls=dashes, **style)
    axes.set(yscale="log", xlabel=plots.EBN0_LABEL, ylabel="bit error rate at the relay")
    axes.set_title("Rayleigh fading; 1229 bits in 1024 symbols of 4 dimensions", fontsize=11)
    axes.grid(alpha=0.35)
    figure.legend(loc="outside lower center")
    plots.save_figure(figure, Path("docs/figures/headline.png"))


if __name__ == "__main__":
    main()
