"""The figures for terminals that are not aligned, in docs/results.md.

The sweeps are stored under runs/unaligned, and resume.
"""

import json
import math
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from studies import needed_near, run_parts, show, stored_in, words
from timing import compare, in_turns, sweep

from twrc_torch import PieceLikelihood, drawing, exchange_sweep, information_rates
from twrc_torch.experiments.statistics import format_decibels
from twrc_torch.link.description import describe
from twrc_torch.training.validation import needed_ebn0

CLARKE = {"channel": "clarke", "doppler": 0.02}
HALF = {"unaligned": True, "timing_offset": 0.5}
SLOW = {"unaligned": True, "csi": "blind", **CLARKE}
APART = SLOW | {"timing_offset": 3.375, "frequency_offset": "0,0.2"}
DRAWN = SLOW | {"timing_spread": 20, "offset_spread": 0.5}
GFSK = APART | {"gaussian_bt": 0.5}
DELAYS, OFFSETS = (0, 0.03, 0.06, 0.125, 0.25, 0.5, 1, 3.375), (0, 0.02, 0.05, 0.1, 0.2, 0.5, 1)


class CloserTones(PieceLikelihood):
    """The tutorial's remedy for GFSK: it expects the tones 15% closer together."""

    def shapes(self, times: torch.Tensor) -> torch.Tensor:
        shift = -0.15 * (torch.arange(4, device=times.device) - 1.5)
        return torch.exp(2j * torch.pi * shift[:, None] * (times[..., None, :] - 0.5))


def headline() -> None:
    for start, options in (
        (9.5, HALF),
        (5.0, HALF | {"csi": "full"}),
        (6.25, APART),
        (6.25, DRAWN),
        (5.75, APART | {"csi": "full"}),
        (10.0, APART | {"csi": "none"}),
        (6.5, APART | {"deviation_error": "0.02,0.02"}),
        (7.75, GFSK),
        (6.75, GFSK | {"demapper": CloserTones(4)}),
        (6.75, GFSK | {"demapper": "gfsk-m4"}),
        (6.25, GFSK | {"demapper": "gfsk-m4", "gaussian_bt": None}),
        (13.25, {"unaligned": True}),
        (13.25, {}),
        (9.5, SLOW),
        (9.5, SLOW | {"unaligned": False}),
        (5.5, SLOW | {"terminals": 1}),
    ):
        print(words(options), format_decibels(needed_near(start, options)), flush=True)


def others() -> None:
    """Other orders and codes, the information rate and the whole exchange."""
    for start, changes in (
        (14.0, {"order": 2}),
        (7.5, {"order": 8}),
        (6.25, {"order": 16}),
        (9.0, {"code": "amplitude-m4-short"}),
    ):
        print(words(changes), format_decibels(needed_near(start, HALF | changes, 200)), flush=True)
    for options in (HALF, APART):
        limit = information_rates(**options, esn0="4:11:1", seed=2).limit(0.6, "joint")
        print(words(options), "rate 0.6 needs", format_decibels(limit), flush=True)
    for options, ebn0 in ((HALF, "7.75:10:0.25"), (APART, "5.5:7.25:0.25")):
        results = exchange_sweep(
            **options, ebn0=ebn0, min_frame_errors=200, max_frames=1500, seed=2
        )
        for scheme in results.curves:
            print(f"  {scheme}: {format_decibels(results.ebn0_for(fer=0.1, curve=scheme))}")


def floors() -> None:
    """With 15 dB between the terminals, the weaker one is 12 dB below the stated Eb/N0."""
    limits = {"max_frames": 8192, "min_ber": 0}
    for ebn0, options in (
        ("12,20,30,40", HALF),
        ("12,20,30,40", APART),
        ("12,20,30,40", DRAWN),
        ("15,20,30,40", GFSK),
        ("15,20,30,40", GFSK | {"demapper": "gfsk-m4"}),
        ("20,25,30,40", HALF | {"gaussian_bt": 0.5}),
        ("25,30,40", HALF | {"energy": "31.6,1"}),
        ("25,30,40", APART | {"energy": "1,31.6"}),
    ):
        show(options, stored_in("unaligned/floor ", options, ebn0=ebn0, **limits))


def _needed_at(options: dict, delay: float, offset: float, guess: float) -> float:
    file = Path(f"runs/unaligned/map {words(options)} {delay} {offset}.json".replace(" ", "_"))
    if not file.exists():
        placed = {"timing_offset": delay, "frequency_offset": (0, offset), "seed": 2}
        with describe(options | placed)[0].link() as link:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(needed_ebn0(link, 512, guess)))
    return json.loads(file.read_text())


def chart() -> None:
    """The Eb/N0 needed over delay and offset. Each cell has 512 frames."""
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    panels = (
        ("The paper's channel, no CSI", {"unaligned": True}, 9.7, (13.4, 6.05)),
        ("Doppler 0.02, blind", SLOW, 6.4, (14.1, 4.1)),
    )
    for axes, (title, options, best, baselines) in zip(figure.subplots(1, 2), panels, strict=True):
        cells = np.array([[_needed_at(options, x, y, best) for x in DELAYS] for y in OFFSETS])
        print(title, cells.round(1), sep="\n", flush=True)
        shades = {"cmap": "YlOrRd", "vmin": best - 0.2, "vmax": best + 7}
        axes.imshow(cells.clip(max=99), origin="lower", aspect="auto", **shades)
        for (row, column), x in np.ndenumerate(cells):
            text, colour = f"{x:.1f}" if math.isfinite(x) else "never", "w" if x > best + 4 else "k"
            axes.text(column, row, text, color=colour, ha="center", va="center")
        axes.set_xticks(range(len(DELAYS)), [f"{x:g}" for x in DELAYS])
        axes.set_yticks(range(len(OFFSETS)), [f"{x:g}" for x in OFFSETS])
        axes.set(xlabel="delay (symbols)", ylabel="carrier offset (tone spacings)")
        beside = "the paper's receiver, aligned: {} dB; QPSK baseline: {} dB".format(*baselines)
        axes.set_title(f"{title}: Eb/N0 in dB for FER 0.1\n{beside}", fontsize=10)
    drawing.save_figure(figure, Path("docs/figures/unaligned.png"))


def speed() -> None:
    """On one thread, each link at an Eb/N0 where it loses about one frame in a hundred."""
    jobs = {
        "stock": sweep(8192, ebn0=14),
        "signature": sweep(
            2048, **CLARKE, csi="blind", signature=True, decoder="separate", ebn0=7.5
        ),
        "half a symbol apart": sweep(2048, **HALF, ebn0=9.95),
        "Doppler 0.02": sweep(2048, **APART, ebn0=7.35),
        "the same, K=300": sweep(2048, **APART, ebn0=15, k=300),
        "the same, K=1200": sweep(1024, **APART, ebn0=15, k=1200),
        "the same, K=4800": sweep(512, **APART, ebn0=15, k=4800),
    }
    times = dict(zip(jobs, in_turns(*jobs.values()), strict=True))
    for name in list(jobs)[2:]:
        if "K=" in name:
            compare(f"{name} / K=300", times[name], times["the same, K=300"], "as the lengths")
        else:
            compare(f"{name} / the stock chain", times[name], times["stock"], "12")
            compare(f"{name} / the signature", times[name], times["signature"], "≤ 1")


if __name__ == "__main__":
    run_parts(__doc__, headline, others, floors, chart, speed)
