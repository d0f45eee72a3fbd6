"""Error curves of the paper's best receiver, the exact likelihood and joint decoding.

Writes docs/figures/receivers.png and prints the table of docs/receivers.md. The sweeps are stored
under runs/receivers, and resume.
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from twrc_torch import ber_sweep, drawing
from twrc_torch.experiments.results import curve_rows
from twrc_torch.experiments.statistics import format_decibels

# (label, csi, decoder, the first Eb/N0 for each order)
RECEIVERS = [
    ("no CSI", "none", "xor", {2: 17, 4: 12.5, 8: 10.25}),
    ("no CSI, joint", "none", "joint", {2: 17, 4: 12.5, 8: 10.25}),
    ("amplitude-approx (the paper's best)", "amplitude-approx", "xor", {2: 16.25, 4: 12.25, 8: 10}),
    ("amplitude", "amplitude", "xor", {2: 13.75, 4: 10.75, 8: 9.25}),
    ("amplitude, joint", "amplitude", "joint", {2: 12.25, 4: 9, 8: 7.25}),
    ("full", "full", "xor", {4: 7.5}),
    ("full, joint", "full", "joint", {4: 4.5}),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int)
    threads = parser.parse_args().threads
    figure = Figure(figsize=(12, 4.8), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True, width_ratios=(2, 3, 2))
    print("| M | Receiver | FER 0.1 | BER 1e-4 | BER 1e-6 |\n|---|---|---|---|---|")
    for order, axes in zip((2, 4, 8), panels, strict=True):
        for index, (label, csi, decoder, starts) in enumerate(RECEIVERS):
            if order not in starts:
                continue
            results = ber_sweep(
                order=order,
                csi=csi,
                decoder=decoder,
                ebn0=f"{starts[order]}:{starts[order] + 4}:0.25",
                min_ber=3e-7 if order == 4 else 9e-5,
                max_frames=400_000,
                threads=threads,
                out=f"runs/receivers/m{order}-{csi}-{decoder}",
            )
            style = {"color": drawing.COLOURS[index], "marker": drawing.MARKERS[index]}
            dashes = "--" if decoder == "joint" else "-"
            drawing.draw_errors(axes, curve_rows(results), label=label, ls=dashes, **style)
            needed = (results.ebn0_for(fer=0.1), *(results.ebn0_for(ber=x) for x in (1e-4, 1e-6)))
            cells = [format_decibels(x).removesuffix(" dB") if x else "" for x in needed]
            print(f"| {order} | {label} | {' | '.join(cells)} |", flush=True)
        axes.set(yscale="log", xlabel=drawing.EBN0_LABEL, title=f"M = {order}", ylim=(5e-8, 0.3))
        axes.grid(alpha=0.35)
    panels[0].set_ylabel("BER")
    figure.legend(*panels[1].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    drawing.save_figure(figure, Path("docs/figures/receivers.png"))


if __name__ == "__main__":
    main()
