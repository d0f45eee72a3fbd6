"""Decodes the packets of two terminals that share no clock, in a window that slides along.

Each packet is found by itself, and is decoded together with the one that it overlaps most. What is
known of the others, their preambles and all that has been decoded, is first taken out of the
samples. That also uncovers a weak preamble under a strong packet. Times are in symbols.
"""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from twrc_torch.algorithms.limits import LONG_K, SURE_LLR
from twrc_torch.algorithms.messages import llr_of_xor
from twrc_torch.coding.crc import passes_crc
from twrc_torch.recordings.baseband import Baseband, noise_beside
from twrc_torch.recordings.frame_finder import Frame, FrameFinder
from twrc_torch.recordings.packets import Packet, PacketSearch
from twrc_torch.transmit.transmitter import of_terminal

if TYPE_CHECKING:
    from twrc_torch.recordings.receiving import FileReceiver

_SURE = 1.45  # a packet whose preamble is less clear counts only if it decodes
_BY_CHANCE = 3.5  # how clear a preamble the tones of a strong packet can mimic
_WINDOW, _MARGIN = 2**15, 32  # symbols
_COVERED = 0.8  # a packet that another overlaps by this share can hide no third
_Pair = tuple["_Tried | None", "_Tried | None"]


@dataclasses.dataclass(eq=False, kw_only=True)
class _Tried(Packet):
    """A packet, with what became of it."""

    llr: Tensor  # of its message
    xor: Tensor | None = None  # the LLRs of the XOR, if only that could be decoded
    tries_left: int = 2
    iterations: int = 0
    is_decoded: bool = False
    is_searched: bool = False  # for a weaker packet under it
    is_reported: bool = False

    def try_again(self) -> None:
        self.tries_left = max(self.tries_left, int(not (self.is_decoded or self.is_reported)))

    def may_mimic(self, other: Packet) -> bool:
        """Whether its tones can have passed for the other's preamble."""
        is_stronger = self.is_decoded or self.clearness > 2 * other.clearness
        is_in_step = abs(math.remainder(other.start - self.start, 1)) < 0.2
        is_in_tune = abs(math.remainder(other.offset - self.offset, 1)) < 0.1
        return is_stronger and is_in_step and is_in_tune and other.clearness < _BY_CHANCE

    @property
    def is_real(self) -> bool:
        return self.is_decoded or self.clearness >= _SURE


class CollisionFinder(FrameFinder):
    """Its frames come decoded. Each is a packet, with one of the other terminal's that it meets."""

    def __init__(self, baseband: Baseband, symbols: int, receiver: "FileReceiver") -> None:
        super().__init__(baseband, symbols, terminals=2, judge=None, delay=0.0)
        self.receiver, self.known = receiver, self.waveform.preamble_length
        self.whole = self.known + symbols
        self.stride = max(_WINDOW, self.whole) * self.size
        self._search = PacketSearch(self.waveform, self.rate, self.whole)
        self._tried, self._samples = list[_Tried](), np.zeros(0, np.complex64)
        self._first, self._unit, self._searched, self._covered = 0, 0.0, -math.inf, 0.0

    def by_preamble(self, begin: float, end: float) -> Iterator[Frame]:
        """The frames whose packets all start before `end`. Each call must go on from the last."""
        self._covered, now = max(self._covered, begin - self.length), end / self.size
        waiting = [x.start for x in self._tried if x.is_real and not x.is_reported]
        oldest = min([begin / self.size, *waiting]) - self.whole - _MARGIN
        self._tried = [x for x in self._tried if x.start > oldest - self.whole]
        self._slide(oldest, now + 2 * self.whole + _MARGIN)
        self._find(max(self._searched, begin / self.size - 2), now + self.whole)
        self._searched = now + self.whole
        while pending := [x for x in self._tried if x.start < now and x.tries_left > 0]:
            self._decode([*dict.fromkeys(map(self._pair_to_decode, pending))])
            fresh = [x for x in self._tried if x.is_decoded and not x.is_searched]
            for x in (x for x in fresh if x.start < now):
                x.is_searched = True
                if max(self._met_by(x).values(), default=0) < _COVERED * self.whole:
                    self._find(x.start - self.known, x.start + self.whole)
        yield from self._frames_before(now if end < self.recording.length else math.inf, end)

    def _slide(self, begin: float, end: float) -> None:
        """Has the samples between those times at hand, `rate` to a symbol."""
        first = math.floor(begin * self.rate)
        pieces = [self._samples[first - self._first :]]
        for start in range(first + len(pieces[0]), math.ceil(end * self.rate), 2048 * self.rate):
            stop = min(start + 2048 * self.rate, math.ceil(end * self.rate))
            edges = np.arange(start, stop + 1) * (self.size / self.rate)
            segment = self.baseband.segment(edges[0], edges[-1])
            self._unit = self._unit or segment.scale
            pieces.append(segment.resampled(edges) * (segment.scale / (self._unit or 1)))
        self._first, self._samples = first, np.concatenate(pieces)

    def _read(self, places: np.ndarray, own: Collection[Any] = (), since: int = 0) -> np.ndarray:
        """Samples less all that is known of the packets; `own` ones stay from symbol `since` on."""
        first, end = int(places.flat[0]), int(places.flat[-1]) + 1
        samples = np.zeros(end - first, np.complex64)
        known = (
            (x.first_sample, x.signal[: since * self.rate if x in own else None])
            for x in self._tried
        )
        for number, (start, signal) in enumerate([(self._first, self._samples), *known]):
            if (low := max(first, start)) < (high := min(end, start + len(signal))):
                part = signal[low - start : high - start]
                samples[low - first : high - first] += -part if number else part
        return samples[places - first]

    def _met_by(self, one: _Tried, terminal: int | None = None) -> dict[_Tried, float]:
        """How far it overlaps each packet of that terminal; by default of the other one."""
        terminal = 1 - one.terminal if terminal is None else terminal
        gaps = {x: abs(x.start - one.start) for x in self._tried if x.terminal == terminal}
        return {x: self.whole - gap for x, gap in gaps.items() if gap < self.whole - 1}

    def _find(self, begin: float, end: float) -> None:
        """A terminal sends one packet at a time, so of two that overlap the clearer stays."""
        link = self.receiver.scenario
        least = 1 if (link.crc >= 16 or link.k >= LONG_K) and not link.uncoded else _SURE
        for packet in sorted(self._search(self._read, begin, end), key=lambda x: -x.clearness):
            new = _Tried(**vars(packet), llr=torch.zeros(link.k))
            rivals = self._met_by(new, new.terminal)
            is_taken = any(x.is_decoded or x.is_reported for x in rivals)
            is_clearest = all(x.clearness < new.clearness for x in rivals)
            if new.clearness >= least and is_clearest and not is_taken:
                kept = {*self._tried, new} - {*rivals}
                self._tried = sorted(kept, key=lambda x: (x.start, x.terminal))
                self._lock(new, torch.zeros(0, dtype=torch.int64))

    def _lock(self, one: _Tried, values: Tensor, are_sure: bool = True) -> None:
        """Locks on by its preamble and those symbols. If they are sure, its neighbours retry."""
        preamble = torch.tensor(self.waveform.preambles[one.terminal])
        tones = torch.cat([preamble, self.receiver.given.labels[values]])
        one.lock_on(tones.numpy(), functools.partial(self._read, own=[one]), self.rate)
        one.signal = one.signal if are_sure else one.signal[: self.known * self.rate]
        for x in self._met_by(one) if are_sure else ():
            x.try_again()

    def _pair_to_decode(self, one: _Tried) -> _Pair:
        met = self._met_by(one)
        return _in_order(one, max(met, key=lambda x: (not x.is_decoded, met[x]), default=None))

    def _decode(self, pairs: list[_Pair]) -> None:
        """Decodes them all at once. A packet that fails locks on by its likeliest tones."""
        frames = [self._samples_of(pair) for pair in pairs]
        decoded, crc = self.receiver.on_samples(stacked(frames)), self.receiver.scenario.crc
        is_sure = (decoded.message_llr.abs().amin(-1) >= SURE_LLR) | decoded.converged.unsqueeze(-1)
        is_sure |= bool(crc and self.receiver.scenario.uncoded)
        has_messages = decoded.message_llr.flatten(1).any(-1)
        is_right = is_sure & passes_crc(decoded.messages, crc) & has_messages.unsqueeze(-1)
        places = [(x, row) for row, pair in enumerate(pairs) for x in pair if x]
        for x, row in places:
            if not x.is_decoded:
                x.llr = decoded.message_llr[row, x.terminal]
                x.xor = None if has_messages[row] else decoded.llr[row]
                x.iterations = int(decoded.iterations[row])
                x.is_decoded = bool(is_right[row, x.terminal])
                x.tries_left = 0 if x.is_decoded or decoded.converged[row] else x.tries_left - 1
                if x.is_decoded:
                    self._lock(x, of_terminal(self.receiver.transmitter, x.terminal)(x.llr > 0))
        for x in dict.fromkeys(x for x, _ in places if not x.is_decoded):
            self._look_again(x)
        if failed := [(x, row) for x, row in places if x.tries_left > 0]:
            tones = self.receiver.on_samples(stacked([frames[row] for _, row in failed]), "tones")
            for (x, _), levels in zip(failed, tones, strict=True):
                self._lock(x, levels[:, x.terminal].argmax(-1), are_sure=False)

    def _look_again(self, one: _Tried) -> None:
        """Forgets a packet that failed, if its preamble was only noise or another's data."""
        seen = self._search(functools.partial(self._read, own=[one]), one.start - 8, one.start + 8)
        one.clearness = max((x.clearness for x in seen if x.terminal == one.terminal), default=0)
        mimics = [x for x in self._met_by(one) if x.may_mimic(one)]
        if mimics or not one.clearness:
            one.tries_left = 0
            self._tried.remove(one)
            for x in mimics:
                x.try_again()

    def _samples_of(self, pair: _Pair) -> dict[str, Any]:
        """A frame for the unaligned receiver, at a mean energy of 1, as an item of a dataset."""
        heard, order = [x for x in pair if x], self.waveform.order
        silent = dataclasses.replace(heard[0], start=heard[0].start + 0.5, energy=0.0)
        first, second = packets = [x or silent for x in pair]
        middle = self.known + self.symbols / 2
        delay = second.time_of(middle) - first.time_of(middle)
        earliest = self.known + min(math.floor(delay), 0)
        rows = earliest + np.arange(self.symbols + int(abs(delay)) + 2)
        (places, late), times = first.rows(rows, self.rate), first.time_of(rows)
        y = self._read(places, pair, self.known)

        # The packets share out the power that is not noise.
        noise = noise_beside(y[: len(y) // 4 * 4].reshape(-1, 4 * self.rate), self.rate, order)
        energy, signal = np.array([x.energy for x in packets]), np.vdot(y, y).real - noise * y.size
        energy *= np.clip(signal / self.symbols / energy.sum(), 0.25, 4)
        n0, unit = np.full(len(rows), noise), float(energy.sum()) / len(heard)
        others = {x for own in pair if own for x in self._met_by(own) if x not in pair}
        for third in (x for x in others if not x.is_decoded):
            n0 += third.energy / order * (abs(times - third.time_of(middle)) < self.symbols / 2)
        y[-1] = n0[-1] ** 0.5  # a row that says nothing, and can be repeated
        return {
            "y": y / unit**0.5,
            "n0": (n0 / unit).astype(np.float32),
            "lateness": np.stack([late, late + second.time_of(rows - delay) - times], axis=-1),
            "delay": delay,
            "offsets": np.array([x.offset for x in packets]),
            "doppler": np.array([x.doppler for x in packets]),
            "energy": energy / unit,
            "labels": self.receiver.given.labels,
            "scale": unit * self._unit**2,
        }

    def _frames_before(self, now: float, end: float) -> Iterator[Frame]:
        """Hands out each packet once, and notes any other signal before them."""
        real = [x for x in self._tried if x.is_real]
        for one in real:
            other = next((x for x in self._met_by(one) if x in real and not x.is_reported), None)
            if one.is_reported:
                continue
            self.note_undecoded(self._covered, min(one.start * self.size, end))
            self._covered = max(self._covered, min(one.start * self.size, end))
            if (last := (other or one).start) >= now:
                return
            one.is_reported = (other or one).is_reported = True
            self._covered = max(self._covered, (last + self.whole) * self.size)
            if (lacking := self._covered - self.recording.length) > self.size / 2:
                self.padded = round(lacking)
            yield self._reported(_in_order(one, other))
        self.note_undecoded(self._covered, end)
        self._covered = max(self._covered, end)

    def _reported(self, pair: _Pair) -> Frame:
        heard, samples = [x for x in pair if x], self._samples_of(pair)
        llrs = torch.stack([x.llr if x else 0 * heard[0].llr for x in pair])
        xor = heard[0].xor if all(x.xor is not None for x in heard) else None
        is_whole = all(x.is_decoded for x in heard)
        if xor is not None:
            is_checked = passes_crc(xor > 0, self.receiver.scenario.crc)
            is_whole = bool(is_checked and xor.abs().amin() >= SURE_LLR)

        def each(name: str) -> np.ndarray:
            return np.array([getattr(x, name) if x else math.nan for x in pair])

        starts, carriers = each("start") * self.size, each("offset") + self.waveform.carrier
        found = {
            "llr": (llr_of_xor(*llrs) if len(heard) == 2 else heard[0].llr) if xor is None else xor,
            "iterations": max(x.iterations for x in heard),
            "converged": is_whole,
            "message_llr": llrs,
            "heard": [x is not None for x in pair],
            "decoded": [x is not None and x.is_decoded for x in pair],
            "start": round(np.nanmin(starts)),
            "carrier": np.nanmean(carriers),
            "drift_ppm": np.nanmean(each("drift")) * 1e6,
            "terminal_delay": starts - round(np.nanmin(starts)),
            "terminal_carrier": carriers,
            "terminal_drift_ppm": each("drift") * 1e6,
            "terminal_energy": each("energy") * self._unit**2,
            "terminal_doppler": each("doppler"),
        }
        return Frame(samples, 0, found)


def _in_order(one: _Tried, other: _Tried | None) -> _Pair:
    return (other, one) if one.terminal else (one, other)


def stacked(frames: Sequence[Mapping[str, Any]]) -> dict[str, Tensor]:
    """Frames of samples as a batch. The shorter ones repeat their last rows."""
    rows = np.arange(max(len(x["y"]) for x in frames))
    batch = [dict(x) for x in frames]
    for frame in batch:
        kept = rows.clip(max=len(frame["y"]) - 1)
        frame |= {name: frame[name][kept] for name in ("y", "n0", "lateness")}
    return default_collate(batch)
