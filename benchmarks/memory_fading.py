"""The results for slow fading, in docs/results.md.

The sweeps are stored under runs/fading, and resume.
"""

import math
from collections import Counter
from pathlib import Path

import torch
from enumeration import enumerated_table
from studies import run_parts, stored_in, words
from timing import compare, in_turns, sweep

from twrc_torch import BlindLikelihood, RelayReceiver, Transmitter, TwoSourceChannel, drawing
from twrc_torch.experiments.information import xor_entropy
from twrc_torch.experiments.statistics import Estimate, format_decibels

RECEIVERS = {
    "no CSI": {},
    "the paper's CSI": {"csi": "amplitude-approx"},
    "blind": {"csi": "blind"},
    "signature": {"csi": "blind", "signature": True, "decoder": "joint"},
    "learned": {"demapper": "doppler-m4"},
    "known gains": {"csi": "full"},
}
LABELS = {"signature": "blind with the signature", "known gains": "known gains, XOR decoder"}
LENGTHS, DOPPLERS = (1, 2, 4, 8, 16, 64), (0.2, 0.1, 0.05, 0.02, 0.01, 0.005)
HIGHEST = 32  # dB


def block(length: int, **more: object) -> dict:
    return {"channel": "block", "block_length": length, **more}


def clarke(doppler: float = 0.02, **more: object) -> dict:
    return {"channel": "clarke", "doppler": doppler, **more}


def stored(options: dict, name: str = "", **limits: object):
    return stored_in(f"fading/{name}", options, **limits)


def needed(options: dict, errors: int = 100) -> Estimate | None:
    """For FER 0.1. A rough search finds where to spend the frames."""

    def decodes(ebn0: float) -> bool:
        return stored(options, "rough ", ebn0=ebn0, max_frames=32).points[ebn0][-1].fer.value <= 0.1

    low, high = 4.0, float(HIGHEST)
    while high - low > 0.5:
        middle = round(low + high) / 2
        low, high = (low, middle) if decodes(middle) else (middle, high)
    if high == HIGHEST:  # a mismatched receiver may still decode in a window lower down
        if (first := next(filter(decodes, range(8, HIGHEST)), None)) is None:
            return None
        low = first - 0.5
    point, step = low, 0.25 if errors > 100 else 0.5
    for _ in range(40):
        results = stored(options, ebn0=point, min_frame_errors=errors, max_frames=12 * errors)
        if found := results.ebn0_for(fer=0.1):
            return found
        curve = results.curve()
        point = curve[-1][0] + step if curve[-1][1].fer.value > 0.1 else curve[0][0] - step
    return None


def row(channel: dict, receivers: list[str], errors: int = 100) -> list[Estimate | None]:
    found = [needed(channel | RECEIVERS[name], errors) for name in receivers]
    cells = [format_decibels(x).removesuffix(" dB") if x else "never" for x in found]
    print(f"| {words(channel)} | {' | '.join(cells)} |", flush=True)
    return found


def headline() -> None:
    for channel in (block(2), block(8), block(16)):
        row(channel, ["no CSI", "blind", "known gains"], 400)
    offsets = clarke(offset_spread=0.05)
    for channel in (clarke(), offsets, clarke(0.05, offset_spread=0.05), {"channel": "rayleigh"}):
        row(channel, ["no CSI", "blind", "learned", "known gains"], 400)


def figure() -> None:
    """A block lasts its length, and Clarke fading 0.423 / doppler by the usual rule."""
    axes = drawing.new_axes("coherence time (symbols)", f"{drawing.EBN0_LABEL} for FER 0.1")
    families = [
        ("Clarke", "-", [0.423 / x for x in DOPPLERS], [clarke(x) for x in DOPPLERS]),
        ("block", ":", LENGTHS, [block(x) for x in LENGTHS]),
    ]
    for family, dashes, times, channels in families:
        names = [name for name in RECEIVERS if family == "Clarke" or name != "learned"]
        rows = [row(channel, names) for channel in channels]
        for name, column in zip(names, zip(*rows, strict=True), strict=True):
            index = list(RECEIVERS).index(name)
            style = {"color": drawing.COLOURS[index], "marker": drawing.MARKERS[index], "ms": 4}
            values, margins = [x.value for x in column], [x.margin for x in column]
            label = LABELS.get(name, name) if family == "Clarke" else None
            axes.errorbar(times, values, margins, ls=dashes, label=label, **style)
        axes.plot([], [], "k", ls=dashes, label=f"{family} fading")
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    drawing.figure_of(axes).legend(loc="outside upper center", ncols=3, frameon=False)
    drawing.save_figure(drawing.figure_of(axes), Path("docs/figures/coherence.png"))


def orders() -> None:
    for order in (2, 8):
        for channel in (block(8), clarke()):
            row(channel | {"order": order}, ["no CSI", "the paper's CSI", "blind", "known gains"])


def phase_noise() -> None:
    for radians in (0.1, 0.3, 0.6, 1, 3):
        row(clarke(phase_noise=radians), ["no CSI", "the paper's CSI", "blind", "learned"])


HOSTILE = [
    clarke(0.3),
    clarke(0.5),
    clarke(0.2, energy="10,1"),
    clarke(energy="10,1"),
    clarke(offset_spread=0.15),
    clarke(frequency_offset="0.15,-0.15"),
    clarke(timing_offset=0.1),
    clarke(burst_probability=0.03, burst_db=15),
    block(2, phase_noise=1),
    block(2, energy="10,1"),
    block(8, frequency_offset="0.15,-0.15"),
    block(8, timing_offset=0.1),
    block(2, burst_probability=0.03, burst_db=15),
]


def hostile() -> None:
    for channel in HOSTILE:
        row(channel, ["no CSI", "blind"])
    row(clarke(0), ["no CSI", "blind", "learned"])


def floors() -> None:
    limits = {"ebn0": "14,20,40", "max_frames": 4096, "min_ber": 0}
    cases = [(x, "blind") for x in (block(2), block(16), clarke(), clarke(0))]
    for channel, name in [*cases, (clarke(0), "no CSI"), (clarke(offset_spread=0.05), "learned")]:
        curve = stored(channel | RECEIVERS[name], "floor ", **limits).curve()
        counts = ", ".join(f"{x:g} dB: {c.frame_errors} of {c.frames}" for x, c in curve)
        print(f"{words(channel)}, {name}: {counts}", flush=True)


def enumeration() -> None:
    """The XOR's information rate with no feedback, and the Es/N0 that makes up for the loss."""
    for length in (2, 3):
        channel = TwoSourceChannel(4, "block", block_length=length)
        tones = torch.randint(4, (4000, 2, length), generator=torch.Generator().manual_seed(0))

        def rates(
            n0: float, channel: TwoSourceChannel = channel, tones: torch.Tensor = tones
        ) -> list[float]:
            y, _ = channel(tones[:, 0], tones[:, 1], n0, 0)
            tables = enumerated_table(y, n0), BlindLikelihood(channel)(y, n0)
            return [1 - float(xor_entropy(table, tones, "torch").mean()) for table in tables]

        (exact, blind), (higher, _) = rates(0.1), rates(0.1 / 10**0.05)
        loss = 0.5 * (exact - blind) / (higher - exact)
        print(f"block of {length} at 10 dB: rate {blind:.4f}, exact {exact:.4f}; {loss:.3f} dB")


@torch.no_grad()
def genie() -> None:
    """The most that feedback could give: the tracker is told the XOR of every other symbol."""
    transmitter, channel = Transmitter(4, 1229, 2048), TwoSourceChannel(4, "block", block_length=16)
    blind, n0, errors = BlindLikelihood(channel), transmitter.noise_density(9.1), Counter()
    xor = torch.arange(4).unsqueeze(-1) ^ torch.arange(4)
    for seed in range(1000, 1032):
        bits = torch.randint(2, (2, 256, 1229), generator=torch.Generator().manual_seed(seed))
        first, second = transmitter(bits)
        y, gains = channel(first, second, n0, seed)
        told = blind(y, n0, None, -30.0 * (xor != (first ^ second)[..., None, None]))
        for name, likelihood in (
            ("blind", blind),
            ("genie", lambda *_, x=told: x),
            ("known", "full"),
        ):
            decided = RelayReceiver(transmitter, likelihood)(y, n0, gains).bits
            errors[name] += int((decided != bits[0] ^ bits[1]).any(-1).sum())
    print("blocks of 16 at 9.1 dB, FER:", {name: round(n / 8192, 3) for name, n in errors.items()})


def speed() -> None:
    """Each at its own FER 0.01, on one thread. Needs an idle machine."""

    def job(options: dict, frames: int):
        ebn0 = math.ceil(4 * needed(options).value) / 4
        while not (found := stored(options, ebn0=ebn0, max_frames=3000).ebn0_for(fer=0.01)):
            ebn0 += 0.25
        print(f"{words(options)}: FER 0.01 at {format_decibels(found)}")
        return sweep(frames, **options, ebn0=round(found.value, 2))

    cases = {
        "blind, blocks of 8": (block(8, csi="blind"), 512, "≤ 25"),
        "blind, Doppler 0.02": (clarke(csi="blind"), 512, "≤ 25"),
        "signature, blocks of 8": (block(8, **RECEIVERS["signature"]), 1024, "≤ 25"),
        "signature, Doppler 0.02": (clarke(**RECEIVERS["signature"]), 1024, "≤ 25"),
        "learned, Doppler 0.02": (clarke(demapper="doppler-m4"), 256, "≤ 150"),
    }
    jobs = [job(options, frames) for options, frames, _ in cases.values()]
    stock, *times = in_turns(job({"channel": "rayleigh"}, 8192), *jobs)
    for (name, (*_, target)), time in zip(cases.items(), times, strict=True):
        compare(f"{name} / the stock chain", time, stock, target)


if __name__ == "__main__":
    run_parts(
        __doc__, headline, figure, orders, phase_noise, hostile, floors, enumeration, genie, speed
    )
