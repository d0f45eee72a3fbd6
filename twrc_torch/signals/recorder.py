"""Makes the samples of a recording, piece by piece."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from twrc_torch._allowed import MAX_SAMPLES_PER_SYMBOL
from twrc_torch.channels.two_source import TwoSourceChannel
from twrc_torch.channels.waveform import received_samples, sampled_tones
from twrc_torch.evaluation.batching import pieces
from twrc_torch.evaluation.link import Frames, Link
from twrc_torch.modulation.signature import signs
from twrc_torch.signals.options import DEFAULT_PREAMBLE, Generating, Layout
from twrc_torch.signals.segment import phasor
from twrc_torch.signals.waveform import waveform_of

_SAMPLES_AT_ONCE, _MAX_GAP = 2**19, 2**24


class Recorder:
    def __init__(self, link: Link, plan: Generating, layout: Layout, is_real: bool) -> None:
        self.link, self.plan, order = link, plan, link.transmitter.order
        if layout.samples_per_symbol is None and layout.symbol_rate is None:
            layout = dataclasses.replace(layout, samples_per_symbol=4 * order)
        if layout.preamble is None and not (layout.preamble_tones or layout.second_preamble_tones):
            layout = dataclasses.replace(layout, preamble=DEFAULT_PREAMBLE)
        self.waveform = waveform = waveform_of(layout, order, link.terminals, plan.sample_rate)
        self.size = waveform.samples_per_symbol
        if fault := waveform.outside_band(is_real):
            raise ValueError(fault)
        if self.size > MAX_SAMPLES_PER_SYMBOL or layout.gap > _MAX_GAP:
            raise ValueError(
                f"generate makes up to {MAX_SAMPLES_PER_SYMBOL} samples a symbol and gaps of "
                f"{_MAX_GAP}; got {self.size:g} and {layout.gap}"
            )
        if (plan.terminal or 1) > link.terminals:
            raise ValueError(f"terminal {plan.terminal} needs 2 terminals, got terminals 1")
        self.length = (waveform.preamble_length + link.transmitter.symbols) * self.size
        self.n0 = 0.0 if plan.terminal else link.noise_density(plan.ebn0)

    def stated(self) -> dict[str, Any]:
        """With a preamble, the start and the gaps are for the receiver to find."""
        waveform, frames = self.waveform, self.plan.frames
        stated = {
            "samples_per_symbol": self.size if self.size % 1 else int(self.size),
            "samples": waveform.start + self._first_sample(frames) + frames * waveform.gap,
        }
        if waveform.spacing != 1:
            stated["tone_spacing"] = waveform.spacing
        if not waveform.preambles or abs(waveform.carrier) > waveform.reach:
            stated["carrier"] = waveform.carrier
        if not waveform.preambles:
            return stated | {"start": waveform.start, "gap": waveform.gap}
        names = ("preamble_tones", "second_preamble_tones")
        return stated | dict(zip(names, waveform.preambles, strict=False))

    def samples(self, note: Callable[[Frames], None]) -> Iterator[np.ndarray]:
        """`note` is told what was sent."""
        power = (1 if self.plan.terminal else self.link.terminals) / self.size + self.n0
        position = 0
        for piece in self._unscaled(note):
            middles = np.arange(position, position + len(piece)) + 0.5
            oscillator = phasor(middles * (self.waveform.carrier / self.size))
            yield piece.cpu().numpy() * oscillator * (self.plan.scale / math.sqrt(power))
            position += len(piece)

    def _first_sample(self, frame: int) -> int:
        """Counting only the frames' own. A frame need not be a whole number of samples."""
        return math.ceil(frame * self.length - 0.5)

    def _unscaled(self, note: Callable[[Frames], None]) -> Iterator[Tensor]:
        link, plan, waveform = self.link, self.plan, self.waveform
        for index, piece in enumerate(pieces(range(waveform.start), _SAMPLES_AT_ONCE)):
            draws = link.draws(plan.ebn0, range(index, index + 1))
            yield draws.normal("lead-in", len(piece))[0] * self.n0**0.5
        known = torch.tensor(waveform.preambles or [()], dtype=torch.int64, device=link.device)
        channel = cast(TwoSourceChannel, link.channel)
        at_once = max(int(_SAMPLES_AT_ONCE / (self.length + waveform.gap)), 1)
        for piece in pieces(range(plan.frames), at_once):
            draws = link.draws(plan.ebn0, piece)
            sent = link.send(1.0, draws)
            tones = torch.cat([known.expand(len(piece), link.terminals, -1), sent.tones], dim=-1)
            frequencies, times = tones.double() * waveform.spacing, self._times(piece)
            samples, gains = received_samples(
                channel, frequencies, times, self.size, self.n0, draws, waveform.preamble_length
            )
            if plan.terminal:
                offset = channel.impairments.frequency_offset[plan.terminal - 1]
                own = frequencies[:, plan.terminal - 1] + offset
                sizes = torch.ones_like(own).float() / self.size**0.5
                if plan.terminal == 2 and channel.signature:
                    sizes = sizes * signs(own.shape[1], sizes, -waveform.preamble_length).T
                samples = sampled_tones(own, sizes, times)
            note(sent._replace(gains=gains[:, waveform.preamble_length :]))
            gaps = draws.normal("gap", max(waveform.gap, 1))[:, : waveform.gap] * self.n0**0.5
            counts = np.diff([self._first_sample(x) for x in range(piece.start, piece.stop + 1)])
            frames = zip(samples, counts, gaps, strict=True)
            yield torch.cat([x for frame, count, gap in frames for x in (frame[:count], gap)])

    def _times(self, frames: range) -> Tensor:
        """[frames, samples], in symbols from each frame's start."""
        leads = [[self._first_sample(x) - x * self.length + 0.5] for x in frames]
        steps = torch.arange(math.ceil(self.length), dtype=torch.float64)
        return ((steps.new_tensor(leads) + steps) / self.size).to(self.link.device)
