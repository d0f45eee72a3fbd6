"""The results for codes, in docs/results.md.

The sweeps are stored under runs/codes, and resume.
"""

from pathlib import Path

from matplotlib.figure import Figure
from studies import run_parts, show, stored_in

from twrc_torch import Results, drawing
from twrc_torch.experiments.results import curve_rows

AMPLITUDES = {"csi": "amplitude", "decoder": "separate"}
LOW_RATE = {"k": 1229, "n": 6145}
CURVES = {
    "turbo, joint": ({"csi": "amplitude", "decoder": "joint", "iterations": 30}, "9:10.75:0.25"),
    "turbo, separate": (AMPLITUDES, "9.25:10.75:0.25"),
    "amplitude-m4-short": (
        AMPLITUDES | {"code": "amplitude-m4-short"},
        "8.5,8.75,9,9.25,9.5,9.75,10,10.5,11,11.5,12,13,14",
    ),
}
WATERFALLS = [
    (AMPLITUDES | {"code": "amplitude-m4-short"}, "8.9,9,9.1"),
    (AMPLITUDES | {"code": "amplitude-m4-long"}, "8.5,8.6,8.7"),
    ({"code": "none-m4-long"}, "12.5,12.55,12.6"),
    (AMPLITUDES, "9.7,9.8,9.9"),
    ({"code": "ira"}, "13.1:13.5:0.2"),
    (LOW_RATE | {"decoder": "separate"}, "8.2:8.8:0.2"),
    (LOW_RATE | {"decoder": "xor"}, "10.7:11.1:0.2"),
]


def stored(options: dict, ebn0: str, **limits: float) -> Results:
    iterations = {} if "iterations" in options else {"iterations": 200}
    return stored_in("codes/", options, ebn0=ebn0, **iterations, **limits)


def waterfalls() -> None:
    for options, ebn0 in WATERFALLS:
        show(options, stored(options, ebn0, min_frame_errors=300, max_frames=3000))


def figure() -> None:
    canvas = Figure(figsize=(10, 4.4), layout="constrained")
    panels = dict(zip(("fer", "ber"), canvas.subplots(1, 2), strict=True))
    for index, (label, (options, ebn0)) in enumerate(CURVES.items()):
        results = stored(options, ebn0, min_frame_errors=50, max_frames=200_000, min_ber=1e-6)
        show(options, results)
        style = {"color": drawing.COLOURS[index], "marker": drawing.MARKERS[index]}
        for rate, axes in panels.items():
            drawing.draw_errors(axes, curve_rows(results), rate, label=label, **style)
    for rate, axes in panels.items():
        axes.set(yscale="log", xlabel=drawing.EBN0_LABEL, ylabel=rate.upper())
        axes.grid(alpha=0.35)
    panels["ber"].legend()
    drawing.save_figure(canvas, Path("docs/figures/codes.png"))


def floors() -> None:
    for options, ebn0 in [
        (AMPLITUDES | {"code": "amplitude-m4-long"}, "9,10"),
        ({"code": "none-m4-long"}, "13,14"),
    ]:
        show(options, stored(options, ebn0, min_frame_errors=30, max_frames=3000))


def failures() -> None:
    """With no CSI, nothing but the codes tells the terminals apart."""
    for options in ({"n": 2048}, {"n": 3072}, {"code": "ira"}, {"energy": "4,1"}):
        options |= {"decoder": "separate"}
        show(options, stored(options, "12,14,16,20,30", min_frame_errors=64, max_frames=64))


if __name__ == "__main__":
    run_parts(__doc__, waterfalls, figure, floors, failures)
