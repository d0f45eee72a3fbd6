"""The results for constellations, in docs/results.md.

The sweeps are stored under runs/constellations, and resume.
"""

from pathlib import Path

from matplotlib.figure import Figure
from studies import run_parts, show, stored_in
from timing import compare, in_turns, sweep

from twrc_torch import Constellation, drawing, information_rates, train
from twrc_torch.experiments.results import curve_rows
from twrc_torch.experiments.statistics import format_decibels

# The options, the first Eb/N0 of the curve, and the Eb/N0 at which the FER is about 0.01.
LINKS = {
    "4-FSK (the paper)": ({}, 12.5, 13.85),
    "chirp": ({"constellation": "chirp", "decoder": "separate"}, 9.5, 10.55),
    "rayleigh-8x4": ({"constellation": "rayleigh-8x4"}, 8.0, 8.87),
    "rayleigh-16x4": ({"constellation": "rayleigh-16x4"}, 7.0, 7.95),
}
# What `twrc design` found for rayleigh-16x4, and for its points after training on the loss pair.
DEGREES = "2:0.32,3:0.441,8:0.075,9:0.089,15:0.008,18:0.004,21:0.02,24:0.023,40:0.02"
PAIR_DEGREES = "2:0.426,3:0.455,10:0.054,15:0.017,40:0.048"


def figure() -> None:
    canvas = Figure(figsize=(10, 4.4), layout="constrained")
    panels = dict(zip(("fer", "ber"), canvas.subplots(1, 2), strict=True))
    limits = {"min_frame_errors": 200, "max_frames": 40_000, "min_ber": 1e-6}
    for index, (label, (options, start, _)) in enumerate(LINKS.items()):
        results = stored_in("constellations/", options, ebn0=f"{start}:16:0.25", **limits)
        show(options, results)
        style = {"color": drawing.COLOURS[index], "marker": drawing.MARKERS[index]}
        for rate, axes in panels.items():
            drawing.draw_errors(axes, curve_rows(results), rate, label=label, **style)
    for rate, axes in panels.items():
        axes.set(yscale="log", xlabel=drawing.EBN0_LABEL, ylabel=rate.upper())
        axes.grid(alpha=0.35)
    canvas.legend(*panels["ber"].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    drawing.save_figure(canvas, Path("docs/figures/constellations.png"))


def floors() -> None:
    for options, _, _ in list(LINKS.values())[1:]:
        limits = {"ebn0": "12,20,40", "max_frames": 10_000, "min_ber": 0}
        show(options, stored_in("constellations/floors-", options, **limits))


def _fine_tuned(name: str, **options: object) -> str:
    out, steps = f"runs/constellations/{name}", {"steps": 300, "decay_steps": 300}
    train("rayleigh-16x4", constellation="rayleigh-16x4", **steps, **options, out=out)
    return out


def through_the_decoder() -> None:
    plan = {"loss": "end-to-end", "iterations": 8, "batch": 8, "learning_rate": 0.003}
    options = {"constellation": _fine_tuned("decoded", **plan)}
    limits = {"ebn0": "7.5,7.75", "min_frame_errors": 200, "max_frames": 3000}
    show(options, stored_in("constellations/", options, **limits))


def with_ldpc() -> None:
    limits = {"min_frame_errors": 200, "max_frames": 3000}
    for points, degrees, ebn0 in [
        ("rayleigh-16x4", DEGREES, "7,7.25,7.5,8.5"),
        (_fine_tuned("pair", loss="pair"), PAIR_DEGREES, "6.75,7,8.5"),
    ]:
        options = {"constellation": points, "code": "ira", "degrees": degrees}
        show(options, stored_in("constellations/", options, ebn0=ebn0, **limits))


def limits() -> None:
    """FSK is held to the rate of the XOR, since its relay cannot tell the terminals apart."""
    for label, (options, _, _) in LINKS.items():
        name = options.get("constellation", "fsk")
        rates = information_rates(constellation=name, esn0="6:14:0.5", seed=2)
        rate = 1229 / (1024 * rates.bits_per_symbol)
        print(label, format_decibels(rates.limit(rate, "symbol" if name == "fsk" else "joint")))


def shapes() -> None:
    for label, (options, _, _) in LINKS.items():
        points = Constellation.named(options.get("constellation", "fsk")).points
        overlap = (points[0] @ points[1].mH).abs().square().mean()
        silent = (points.abs().square().sum(-1) < 0.05).sum(-1).tolist()
        print(f"{label}: overlap {overlap:.3f}; points near zero {silent}")


def speed() -> None:
    jobs = [sweep(2048, **options, ebn0=ebn0) for options, _, ebn0 in LINKS.values()]
    stock, *others = in_turns(*jobs)
    for label, time, target in zip(list(LINKS)[1:], others, ("none", "≤ 10", "≤ 35"), strict=True):
        compare(f"a frame of {label} over a stock one, at FER 0.01", time, stock, target)


if __name__ == "__main__":
    run_parts(__doc__, figure, floors, through_the_decoder, with_ldpc, limits, shapes, speed)
