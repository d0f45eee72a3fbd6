"""The results for the signature, in docs/results.md.

The sweeps are stored under runs/fading, and resume.
"""

from pathlib import Path

import numpy as np
import torch
from memory_fading import HOSTILE, RECEIVERS, block, clarke, needed, row, stored
from scipy.signal import welch
from studies import run_parts, show, words

from twrc_torch import FSKModulator, drawing, exchange_sweep
from twrc_torch.experiments.statistics import format_decibels

SIGNED = RECEIVERS["signature"]


def headline() -> None:
    offsets = clarke(offset_spread=0.05)
    for channel in (block(2), block(8), block(32), clarke(), offsets, {"channel": "rayleigh"}):
        row(channel, ["no CSI", "signature"], 400)
    for others in (
        {"signature": True},
        SIGNED | {"decoder": "separate"},
        {"csi": "full", "decoder": "joint"},
    ):
        print(words(others), format_decibels(needed(block(8, **others), 400)), flush=True)


def hostile() -> None:
    noisy = [clarke(phase_noise=radians) for radians in (0.3, 0.6, 1, 2, 3)]
    for channel in [*noisy, *HOSTILE]:
        row(channel, ["no CSI", "signature"])


def floors() -> None:
    limits = {"ebn0": "10,20,40", "max_frames": 4096, "min_ber": 0}
    for channel in (block(2), block(32), clarke(), clarke(offset_spread=0.05)):
        show(channel, stored(channel | SIGNED, "floor ", **limits))
    limits["ebn0"] = "20,40"
    for channel in ({"channel": "rayleigh"}, clarke(phase_noise=1), clarke(0)):
        show(channel, stored(channel | SIGNED, "floor ", **limits))


def long_code() -> None:
    options = block(16, **SIGNED | {"decoder": "separate", "code": "signature-m4-long"})
    show(options, stored(options, ebn0="4.9,5,5.1,5.5", min_frame_errors=60, max_frames=512))
    show(options, stored(options, "floor ", ebn0="6,40", max_frames=512, min_ber=0))


def exchange() -> None:
    """Each link needs what its weakest hop does."""
    for name, ebn0 in (("no CSI", "7.5:15:0.25"), ("signature", "5:7.5:0.25")):
        limits = {"ebn0": ebn0, "min_frame_errors": 200, "max_frames": 1500, "seed": 2}
        out = f"runs/fading/exchange-{name.replace(' ', '-')}"
        results = exchange_sweep(**clarke(**RECEIVERS[name]), **limits, out=out)
        for scheme in results.curves:
            print(f"{name}, {scheme}: {format_decibels(results.ebn0_for(fer=0.1, curve=scheme))}")


def spectrum() -> None:
    size, label = 256, "frequency from the middle of the tones (symbol rates)"
    tones = torch.randint(4, (2**14,), generator=torch.Generator().manual_seed(0))
    axes = drawing.new_axes(label, "power density (dB)")
    for name, colour in (
        ("with the signature", drawing.COLOURS[1]),
        ("plain FSK", drawing.COLOURS[0]),
    ):
        samples = FSKModulator(4, size, signature="with" in name)(tones).numpy()
        spectra = welch(samples, size, nperseg=32 * size, return_onesided=False, detrend=False)
        frequency, density = np.fft.fftshift(spectra, axes=1)
        frequency, density = frequency - 1.5, size * density
        axes.plot(frequency, 10 * np.log10(density), color=colour, lw=1, label=name)
        nearest = np.abs(frequency).argsort()
        held = density[nearest].cumsum() / density.sum()
        widths = [2 * abs(frequency[nearest][held.searchsorted(x)]) for x in (0.9, 0.99)]
        print(f"{name}: 90% of the power is within {widths[0]:.1f}, and 99% {widths[1]:.1f}")
    axes.set(xlim=(-12, 12), ylim=(-55, 5))
    axes.legend()
    drawing.save_figure(drawing.figure_of(axes), Path("docs/figures/spectrum.png"))


if __name__ == "__main__":
    run_parts(__doc__, headline, hostile, floors, long_code, exchange, spectrum)
