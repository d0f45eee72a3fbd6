"""Draws a recording, with the tones and the frames that were found in it."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.lines import Line2D

from twrc_torch.algorithms.likelihood import power_of
from twrc_torch.drawing import COLOURS, Axes, ShownFigure, default_style, save_figure
from twrc_torch.recordings.frame_finder import FrameFinder
from twrc_torch.recordings.tally import Tally

_LANES = "; terminal 1 is marked above, and terminal 2 below"
_COLUMNS, _ROWS, _MOST_RECORDINGS, _CLOSE_UP = 800, 400, 4, 48
_CONVERGED, _FAILED, _UNDECODED, _TONES = COLOURS[2], COLOURS[1], COLOURS[3], COLOURS[0]


@default_style()
def draw_spectrogram(tally: Tally, path: Path) -> None:
    """Draws each recording whole, and beside it the symbols at the start of its first frame."""
    finders = tally.source.finders[:_MOST_RECORDINGS]
    figure = ShownFigure(figsize=(11, 0.6 + 3.4 * len(finders)), layout="constrained")
    rows = figure.subplots(len(finders), 2, squeeze=False, width_ratios=[3, 1], sharey="row")
    is_coded = not tally.given.framing.uncoded
    failed = np.isin(np.arange(tally.frames), tally.unconverged) & is_coded
    for number, (finder, (whole, close)) in enumerate(zip(finders, rows, strict=True)):
        here = tally.found("recording") == number
        starts, carriers = tally.found("start")[here], tally.found("carrier")[here]
        view = _View(finder, is_found=bool((~failed[here]).any()))
        first = starts[0] if len(starts) else finder.undecoded[0][0] if finder.undecoded else 0
        first -= _CLOSE_UP / 6 * finder.size
        view.draw(whole, 0, finder.recording.length)
        view.draw(close, first, first + _CLOSE_UP * finder.size)
        lanes = [(starts, carriers, ~failed[here])]
        if tally.given.model.unaligned and tally.frames:
            names = ("terminal_delay", "terminal_carrier", "decoded")
            each = zip(*(tally.found(name)[here].T for name in names), strict=True)
            lanes = [(starts + delays, *others) for delays, *others in each]
        for axes in (whole, close):
            for lane, (begins, tunings, is_good) in enumerate(lanes):
                view.mark_tones(axes, begins, tunings)
                spans = np.stack([begins, begins + finder.length], axis=-1)
                view.mark(axes, spans[is_good], _CONVERGED, lane)
                view.mark(axes, spans[~is_good & np.isfinite(begins)], _FAILED, lane)
            view.mark(axes, np.array(finder.undecoded), _UNDECODED)
        whole.set_title(finder.recording.name[-80:] + _LANES * (len(lanes) - 1), parse_math=False)
        whole.set_ylabel("frequency (Hz)" if view.baud else "frequency (symbol rates)")
        close.set_title("close up")
    keys = {"frame": _CONVERGED, "frame that did not converge": _FAILED, "undecoded": _UNDECODED}
    handles = [Line2D([], [], color=x, linewidth=6, label=label) for label, x in keys.items()]
    handles.append(Line2D([], [], color=_TONES, label="tones found"))
    handles.append(Line2D([], [], color=_TONES, linestyle=":", label="tones given"))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    save_figure(figure, path)


class _View:
    """Shows the whole band unless the tones were found, since they may be anywhere."""

    def __init__(self, finder: FrameFinder, is_found: bool) -> None:
        self.finder, self.waveform = finder, finder.waveform
        self.size, self.baud = self.waveform.samples_per_symbol, self.waveform.symbol_rate
        self.time_unit = 1 / (self.size * self.baud) if self.baud else 1
        self.low, self.high = 0 if finder.recording.is_real else -self.size / 2, self.size / 2
        if is_found:
            margin = min(self.waveform.reach + 2, (self.size - self.waveform.span) / 2)
            self.low = self.waveform.carrier - margin
            self.high = self.waveform.carrier + self.waveform.span + margin

    def draw(self, axes: Axes, begin: float, end: float) -> None:
        """Draws the spectrogram between those samples."""
        window = round(self.size)
        averaged = int(np.clip((end - begin) / _COLUMNS / window, 1, max(2**15 // window, 1)))
        bins = window * int(np.clip(_ROWS / (self.high - self.low), 1, 16))
        shown = torch.arange(*(round(x / self.size * bins) for x in (self.low, self.high))) % bins
        columns = []
        for middle in np.linspace(begin, end, _COLUMNS):
            start = int(middle - averaged * window / 2)
            samples = self.finder.baseband.raw(start, averaged * window)
            spectra = torch.fft.fft(samples.view(averaged, -1).to(torch.complex128), bins)
            power = power_of(spectra).mean(0)[shown]
            columns.append(torch.nn.functional.adaptive_max_pool1d(power[None], _ROWS)[0])
        decibels = 10 * (torch.stack(columns, dim=1) + 1e-60).log10().numpy()
        top, unit = np.percentile(decibels, 99.9), self.baud or 1
        left, right = begin * self.time_unit, end * self.time_unit
        axes.imshow(
            decibels,
            cmap="gray_r",
            vmin=np.clip(np.median(decibels), top - 25, top - 6),
            vmax=top,
            origin="lower",
            aspect="auto",
            extent=(left, right, self.low * unit, self.high * unit),
        )
        axes.set(xlabel="time (s)" if self.baud else "sample", autoscale_on=False)

    def mark_tones(self, axes: Axes, starts: np.ndarray, carriers: np.ndarray) -> None:
        """Draws the given tones as dotted lines, and those of each frame as solid ones."""
        tones, unit = np.arange(self.waveform.order) * self.waveform.spacing, self.baud or 1
        tones = tones if len(tones) <= 16 else tones[[0, -1]]
        for tone in tones:
            axes.axhline((self.waveform.carrier + tone) * unit, color=_TONES, ls=":", lw=0.8)
            spans = starts * self.time_unit, (starts + self.finder.length) * self.time_unit
            axes.hlines((carriers + tone) * unit, *spans, color=_TONES, lw=0.8)

    def mark(self, axes: Axes, stretches: np.ndarray, colour: str, lane: int = 0) -> None:
        """Marks stretches of samples [count, 2] along the top, or in lane 1 along the bottom."""
        spans = [(a * self.time_unit, (b - a) * self.time_unit) for a, b in stretches]
        edge = "white" if len(spans) < 100 else "none"
        band, at_top = (0.95 * (1 - lane), 0.05), axes.get_xaxis_transform()
        axes.broken_barh(spans, band, facecolor=colour, edgecolor=edge, transform=at_top)
