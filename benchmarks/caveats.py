"""What our own gains assume and what they cost: the other new figures of docs/results.md."""

import math

import numpy as np
import torch
from memory_fading import RECEIVERS, block, clarke
from scipy.signal import welch
from studies import needed_near, run_parts, words
from torch import Tensor

import twrc_torch as twrc
from twrc_torch.experiments.statistics import format_decibels

SAMPLES = 16  # in a symbol
MIDDLE = 1.5  # of the four tones, in symbol rates
REFERENCE, FSK_BOOST, QPSK_BOOST = 1.25, 3, 3  # as in the examples


def report(start: float, options: dict, name: str = "") -> None:
    print(f"{name or words(options)}: {format_decibels(needed_near(start, options))}", flush=True)


def on_tones(vectors: Tensor, samples: int = SAMPLES) -> Tensor:
    """The waveform that sends each of a symbol's dimensions on a tone of its own."""
    return torch.fft.ifft(vectors, samples, norm="forward").flatten(-2)


def filtered(waveform: Tensor, width: float, samples: int = SAMPLES) -> Tensor:
    """Through an ideal filter of that total width in symbol rates, and back to the same energy."""
    frequency = torch.fft.fftfreq(waveform.shape[-1], 1 / samples)
    passed = torch.fft.ifft(torch.fft.fft(waveform) * ((frequency - MIDDLE).abs() <= width / 2))
    return passed * waveform.norm() / passed.norm()


def shaped(values: Tensor, rate: int, roll_off: float = 0.25) -> Tensor:
    """`rate` values in each symbol, as root-raised-cosine pulses."""
    pulses = values.new_zeros(len(values) * SAMPLES // rate)
    pulses[:: SAMPLES // rate] = values
    beyond = (torch.fft.fftfreq(len(pulses), rate / SAMPLES).abs() - 0.5) / roll_off + 0.5
    return torch.fft.ifft(torch.fft.fft(pulses) * (math.pi / 2 * beyond.clamp(0, 1)).cos())


def filters() -> None:
    """The receiver is not told of the filter. The fading follows the matched filters."""

    def behind(fading: twrc.TwoSourceChannel, widths: tuple[float | None, float]):
        def channel(first, second, n0, generator):
            def heard(x: Tensor, width: float | None) -> Tensor:
                sent = filtered(on_tones(x), width) if width else on_tones(x)
                return torch.fft.fft(sent.unflatten(-1, (-1, SAMPLES)), norm="forward")[..., :4]

            return fading(*map(heard, (first, second), widths), n0, generator)

        return channel

    transmitter, slow = twrc.Transmitter(4, 1229, 2048), {"fading": "clarke", "doppler": 0.02}
    blind = twrc.BlindLikelihood(twrc.TwoSourceChannel(4, **slow), signature=True)
    receiver = twrc.RelayReceiver(transmitter, blind, decoder="joint")
    channel = behind(twrc.TwoSourceChannel(4, **slow), (None, 4.2))
    link = {"transmitter": transmitter, "channel": channel, "receiver": receiver}
    report(6.5, link, "the signature, filtered to 4.2")
    channel = behind(twrc.TwoSourceChannel(16), (4.5, 4.5))
    report(
        8, {"constellation": "rayleigh-16x4", "channel": channel}, "rayleigh-16x4, filtered to 4.5"
    )


def waveforms() -> None:
    """Of the worse terminal. The peak is the power that one sample in 10,000 exceeds."""
    symbols, fine, generator = 2**14, 256, torch.Generator().manual_seed(0)

    def drawn(points: Tensor, count: int = symbols) -> Tensor:
        return points[torch.randint(len(points), (count,), generator=generator)]

    def with_pilots(x: Tensor, pilot: Tensor, spacing: int) -> Tensor:
        return x.index_put((torch.arange(0, len(x), spacing),), pilot)

    tones, qpsk = torch.eye(4) + 0j, torch.tensor([1, 1j, -1j, -1])
    signed = drawn(tones) * (-1) ** torch.arange(symbols).unsqueeze(-1)
    turn = with_pilots(drawn(qpsk, 4 * symbols), qpsk[0] * REFERENCE**0.5, 4)
    relayed, _ = twrc.TwoSourceChannel(4)(drawn(tones), drawn(tones), 0.012, generator)
    unfiltered = {
        "FSK": [drawn(tones)],
        "the signature": [signed],
        "FSK with boosted pilots": [with_pilots(drawn(tones), tones[0] * FSK_BOOST**0.5, 20)],
        "the relay of analog network coding": [relayed],
    }
    for name in ("chirp", "rayleigh-8x4", "rayleigh-16x4"):
        unfiltered[name] = [drawn(points) for points in twrc.Constellation.named(name).points]
    sent = {name: ([on_tones(x, fine) for x in each], fine) for name, each in unfiltered.items()}
    sent |= {
        "the signature, filtered to 4.2": ([filtered(on_tones(signed), 4.2)], SAMPLES),
        "rayleigh-16x4, filtered to 4.5": (
            [filtered(on_tones(x), 4.5) for x in unfiltered["rayleigh-16x4"]],
            SAMPLES,
        ),
        "time division": ([shaped(torch.cat([turn, 0 * turn]), 4)], SAMPLES),
        "piloted QPSK, each terminal": (
            [shaped(with_pilots(drawn(qpsk, 2 * symbols), qpsk[0] * QPSK_BOOST**0.5, 16), 2)],
            SAMPLES,
        ),
    }
    for name, (each, samples) in sent.items():
        peak, width = np.max([(_peak(x.numpy()), _width(x.numpy(), samples)) for x in each], axis=0)
        print(f"{name}: peak over mean {peak:.1f} dB; 99% of the power within {width:.1f}")


def _peak(waveform: np.ndarray) -> float:
    power = np.abs(waveform) ** 2
    return 10 * math.log10(np.quantile(power, 0.9999) / power.mean())


def _width(waveform: np.ndarray, samples: int) -> float:
    """In symbol rates, with half a per cent of the power on either side."""
    spectra = welch(waveform, samples, nperseg=64 * samples, return_onesided=False, detrend=False)
    frequency, density = np.fft.fftshift(spectra, axes=1)
    low, high = frequency[(density.cumsum() / density.sum()).searchsorted([0.005, 0.995])]
    return high - low


def gain_errors() -> None:
    for error, (paper, ours) in {0.01: (13, 9.75), 0.03: (13.5, 10.5), 0.1: (15, 14.5)}.items():
        report(paper, {"gain_error": error, "csi": "amplitude-approx"})
        report(ours, {"gain_error": error, "csi": "amplitude", "decoder": "joint"})


def lateness() -> None:
    joint = {"csi": "amplitude", "decoder": "joint"}
    report(14, {"timing_offset": 0.05})
    for scale in (2, 3, 4):
        report(17, {"timing_offset": 0.1, "n0_scale": scale})
    for delay in (0.05, 0.1, 0.15):
        report(10, {"timing_offset": delay} | joint)
    for options in (
        {"timing_offset": 0.1},
        {"timing_offset": 0.25},
        clarke(timing_offset=0.25),
        {"timing_offset": 0.25} | joint,
    ):
        curve = twrc.ber_sweep(**options, ebn0="10:40:2", max_frames=64, seed=2).curve()
        print(
            f"{words(options)}: at best {min(c.frame_errors for _, c in curve)} of 64 frames lost"
        )


def short_blocks() -> None:
    report(13.5, block(3))
    report(10.25, block(3, **RECEIVERS["blind"]))


def exchange() -> None:
    """From end to end. With 1366 bits, three slots take as long as two of the paper's."""
    limits = {"min_frame_errors": 400, "max_frames": 4000, "seed": 2}
    for n, ebn0 in ((2048, "7.5:13.75:0.25"), (1366, "12:17:0.25")):
        results = twrc.exchange_sweep(n=n, ebn0=ebn0, **limits)
        for scheme in results.curves:
            print(f"n={n}, {scheme}: {format_decibels(results.ebn0_for(fer=0.1, curve=scheme))}")


def unknown_carriers() -> None:
    """The blind likelihood as `twrc decode` uses it, searching each frame for its carriers."""
    blind = twrc.BlindLikelihood()
    blind.seeks_gap = True
    report(9.75, clarke(offset_spread=0.05, demapper=blind), "blind, searching")


def offsets() -> None:
    for decoder, start in (("xor", 14.5), ("joint", 11.5), ("separate", 11.5)):
        report(start, {"frequency_offset": "0.25,-0.25", "demapper": "oracle", "decoder": decoder})


def longest_turbo_code() -> None:
    """The nearest that the turbo code comes to the long LDPC codes."""
    report(13, {"k": 5114})
    report(9.25, {"k": 5114, "csi": "amplitude", "decoder": "joint"})
    report(5.75, block(16, k=5114, **RECEIVERS["signature"]))


if __name__ == "__main__":
    parts = (
        gain_errors,
        lateness,
        short_blocks,
        exchange,
        unknown_carriers,
        offsets,
        longest_turbo_code,
    )
    run_parts(__doc__, waveforms, filters, *parts)
