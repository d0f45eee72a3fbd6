"""Measures a learned receiver beside the analytic one on the same frames, for TensorBoard."""

from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from twrc_torch.demodulation.somap import xor_classes
from twrc_torch.evaluation.information import bit_llrs, information_terms
from twrc_torch.evaluation.link import Link, pieces
from twrc_torch.evaluation.statistics import Counts
from twrc_torch.modulation.fsk import tones_to_bits
from twrc_torch.receivers.relay import checked_table
from twrc_torch.reporting import plots
from twrc_torch.reporting.boards import log_figure

_BINS = 10


class Measurement(NamedTuple):
    errors: Tensor  # [frames, iterations]
    rate: float  # symbolwise, of the XOR
    llrs: Tensor  # the demapper's, before any feedback
    bits: Tensor

    def counts(self, k: int) -> Counts:
        last = self.errors[:, -1]
        return Counts(k, len(last), *(int(x.sum()) for x in (last > 0, last, last**2)))


Measurements = dict[str, dict[float, Measurement]]  # by receiver, then by Eb/N0


@torch.no_grad()
def measure(link: Link, ebn0_db: float, frames: int) -> Measurement:
    n0, backend = link.transmitter.noise_density(ebn0_db), link.transmitter.backend
    errors, rates, llrs, bits = [], [], [], []
    for piece in pieces(range(frames), link.chunk):
        errors.append(link.bit_errors(ebn0_db, piece))
        sent = link.send(n0, link.draws(ebn0_db, piece))
        table = checked_table(link.receiver.likelihood, sent.y, n0, link.known_gains(sent))
        first, second = sent.tones.unbind(1)
        rates.append(information_terms(table, first, second, backend)[..., 1].mean(-1))
        llrs.append(bit_llrs(xor_classes(table, backend), backend).flatten())
        bits.append(tones_to_bits(first ^ second, table.shape[-1]).flatten())
    joined = [torch.cat(parts).cpu() for parts in (errors, rates, llrs, bits)]
    return Measurement(joined[0], joined[1].mean().item(), joined[2], joined[3])


def calibration(measurement: Measurement) -> tuple[Tensor, Tensor, Tensor]:
    """In bins of the stated P(1): its mean, how often the bit was 1, and the share of the bits."""
    stated = measurement.llrs.double().sigmoid()
    bins = (stated * _BINS).long().clamp(max=_BINS - 1)
    size, total, ones = (bins.bincount(w, _BINS) for w in (None, stated, measurement.bits.double()))
    used = size > 0
    return (total / size)[used], (ones / size)[used], (size / size.sum())[used]


def log_validation(writer: SummaryWriter, measured: Measurements, k: int, step: int) -> None:
    for name, points in measured.items():
        for ebn0, measurement in points.items():
            counts, (stated, seen, share) = measurement.counts(k), calibration(measurement)
            scalars = {
                "ber": counts.ber.value,
                "fer": counts.fer.value,
                "information_rate": measurement.rate,
                "calibration_error": ((stated - seen).abs() * share).sum().item(),
            }
            for metric, value in scalars.items():
                writer.add_scalar(f"{metric}/{ebn0:g}dB/{name}", value, step)
            signed = measurement.llrs * (2 * measurement.bits - 1)
            writer.add_histogram(
                f"llr_toward_true_bit/{ebn0:g}dB/{name}",
                signed.clamp(-40, 40),
                step,
                "auto",
                max_bins=80,
            )

    curves = [
        (name, [m.counts(k).row(x) for x, m in points.items()]) for name, points in measured.items()
    ]
    log_figure(writer, "curves/ber", plots.error_figure(curves), step)
    log_figure(writer, "curves/ber_by_iteration", _by_iteration(measured, k), step)
    log_figure(writer, "curves/calibration", _calibration_figure(measured), step)


def side_by_side_layout(ebn0s: tuple[float, ...]) -> dict[str, dict[str, list]]:
    """For TensorBoard's Custom Scalars tab: both receivers in one chart."""
    return {
        metric: {
            f"{x:g} dB": [
                "Multiline",
                [f"{metric}/{x:g}dB/{name}" for name in ("learned", "analytic")],
            ]
            for x in ebn0s
        }
        for metric in ("information_rate", "ber", "fer")
    }


def _by_iteration(measured: Measurements, k: int) -> Figure:
    axes = plots.new_axes("iteration", "BER", log=True)
    for (name, points), dashes in zip(measured.items(), ("-", "--"), strict=True):
        for index, (ebn0, measurement) in enumerate(points.items()):
            ber = measurement.errors.double().mean(0) / k
            colour, label = plots.COLOURS[index % len(plots.COLOURS)], f"{name}, {ebn0:g} dB"
            axes.plot(
                range(1, len(ber) + 1), ber.where(ber > 0, torch.nan), dashes, c=colour, label=label
            )
    axes.set_ylim(0.5 / k / len(measurement.errors), 1)
    axes.legend(fontsize=8, ncols=2)
    return plots.figure_of(axes)


def _calibration_figure(measured: Measurements) -> Figure:
    axes = plots.new_axes("P(1) stated by the demapper", "share of those bits that are 1")
    axes.plot([0, 1], [0, 1], "k:", label="calibrated")
    for (name, points), colour in zip(measured.items(), plots.COLOURS, strict=False):
        ebn0 = list(points)[len(points) // 2]
        axes.plot(*calibration(points[ebn0])[:2], "o-", c=colour, label=f"{name}, {ebn0:g} dB")
    axes.legend()
    return plots.figure_of(axes)
