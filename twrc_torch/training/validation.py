"""Measures a learned receiver beside the analytic one on the same frames, for TensorBoard."""

import copy
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from twrc_torch.demodulation.somap import classes_of
from twrc_torch.evaluation.information import bit_llrs, information_terms
from twrc_torch.evaluation.link import Frames, Link, xor_of
from twrc_torch.evaluation.statistics import Counts
from twrc_torch.evaluation.torch_state import modes_restored
from twrc_torch.modulation.fsk import tones_to_bits
from twrc_torch.reporting import plots
from twrc_torch.reporting.boards import log_figure

_BINS = 10


class Demapping(NamedTuple):
    rate: float  # symbolwise, of the XOR
    llrs: Tensor  # from the table, before any feedback
    bits: Tensor


class Measurement(NamedTuple):
    errors: Tensor  # [frames, iterations]
    demapping: Demapping | None  # None for a receiver that runs only as a whole

    def counts(self, k: int) -> Counts:
        last = self.errors[:, -1]
        return Counts(k, len(last), *(int(x.sum()) for x in (last > 0, last, last**2)))


Measurements = dict[str, dict[float, Measurement]]  # by receiver, then by Eb/N0


@torch.no_grad()
def measure(link: Link, ebn0_db: float, frames: int) -> Measurement:
    """On frames that training does not use."""

    def demapped(sent: Frames, n0: float) -> tuple[Tensor, ...]:
        table, order = link.table(sent, n0), link.transmitter.order
        rate = information_terms(table, sent.tones, link.backend)[..., 1].mean(-1)
        llrs = bit_llrs(classes_of(table, link.terminals, 1, link.backend), link.backend)
        return rate.cpu(), llrs.cpu(), tones_to_bits(xor_of(sent.tones), order).cpu()

    link = copy.copy(link)
    link.seed = f"{link.seed} validation"
    with modes_restored(link):
        link.eval()
        errors = link.bit_errors(ebn0_db, range(frames)).cpu()
        if link.loop is None:
            return Measurement(errors, None)
        n0 = link.noise_density(ebn0_db)
        rate, llrs, bits = link.measured(demapped, n0, ebn0_db, range(frames))
    return Measurement(errors, Demapping(rate.mean().item(), llrs.flatten(), bits.flatten()))


def calibration(measurement: Demapping) -> tuple[Tensor, Tensor, Tensor]:
    """In bins of the stated P(1): its mean, how often the bit was 1, and the share of the bits."""
    stated = measurement.llrs.double().sigmoid()
    bins = (stated * _BINS).long().clamp(max=_BINS - 1)
    size, total, ones = (bins.bincount(w, _BINS) for w in (None, stated, measurement.bits.double()))
    used = size > 0
    return (total / size)[used], (ones / size)[used], (size / size.sum())[used]


def log_validation(writer: SummaryWriter, measured: Measurements, k: int, step: int) -> None:
    for name, points in measured.items():
        for ebn0, measurement in points.items():
            counts, suffix = measurement.counts(k), f"{ebn0:g}dB/{name}"
            writer.add_scalar(f"ber/{suffix}", counts.ber.value, step)
            writer.add_scalar(f"fer/{suffix}", counts.fer.value, step)
            if measurement.demapping is not None:
                _log_demapping(writer, measurement.demapping, suffix, step)

    curves = [
        (name, [m.counts(k).row(x) for x, m in points.items()]) for name, points in measured.items()
    ]
    log_figure(writer, "curves/ber", plots.error_figure(curves), step)
    log_figure(writer, "curves/ber_by_iteration", _by_iteration(measured, k), step)
    log_figure(writer, "curves/calibration", _calibration_figure(measured), step)


def _log_demapping(writer: SummaryWriter, demapping: Demapping, suffix: str, step: int) -> None:
    stated, seen, share = calibration(demapping)
    writer.add_scalar(f"information_rate/{suffix}", demapping.rate, step)
    writer.add_scalar(f"calibration_error/{suffix}", ((stated - seen).abs() * share).sum(), step)
    signed = (demapping.llrs * (2 * demapping.bits - 1)).clamp(-40, 40)
    writer.add_histogram(f"llr_toward_true_bit/{suffix}", signed, step, "auto", max_bins=80)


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
    for (name, points), dashes in zip(measured.items(), ("-", "--"), strict=False):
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
        if demapping := points[ebn0].demapping:
            axes.plot(*calibration(demapping)[:2], "o-", c=colour, label=f"{name}, {ebn0:g} dB")
    axes.legend()
    return plots.figure_of(axes)
