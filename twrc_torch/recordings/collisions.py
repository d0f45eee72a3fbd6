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


@dataclasses.dataclass(eq=False)
class _Tried:
    """A packet, and what became of it."""

    packet: Packet
    llr: Tensor  # of its message
    xor: Tensor | None = None  # the LLRs of the XOR, if only that could be decoded
    tries_left: int = 2
    iterations: int = 0
    is_decoded: bool = False
    is_searched: bool = False  # for a weaker packet under it
    is_reported: bool = False

    def try_again(self) -> None:
        self.tries_left = max(self.tries_left, int(not (self.is_decoded or self.is_reported)))

    @property
    def is_real(self) -> bool:
        return self.is_decoded or self.packet.clearness >= _SURE


class CollisionFinder(FrameFinder):
    """Its frames come decoded. Each is a packet, with one of the other terminal's that it meets."""

    def __init__(self, baseband: Baseband, symbols: int, receiver: "FileReceiver") -> None:
        super().__init__(baseband, symbols, 2)
        self.receiver, self.known = receiver, self.waveform.preamble_length
        self.whole = self.known + symbols
        self.stride = max(_WINDOW, self.whole) * self.size
        self._search = PacketSearch(
            self.waveform.preambles, self.waveform.order, self.rate, self.whole
        )
        self._tried, self._samples = list[_Tried](), np.zeros(0, np.complex64)
        self._first, self._unit, self._searched, self._covered = 0, 0.0, -math.inf, 0.0

    def by_preamble(self, begin: float, end: float) -> Iterator[Frame]:
        """The frames whose packets all start before `end`. Each call must go on from the last."""
        self._covered, now = max(self._covered, begin - self.length), end / self.size
        waiting = [x.packet.start for x in self._tried if x.is_real and not x.is_reported]
        oldest = min([begin / self.size, *waiting]) - self.whole - _MARGIN
        self._tried = [x for x in self._tried if x.packet.start > oldest - self.whole]
        self._slide(oldest, now + 2 * self.whole + _MARGIN)
        self._find(max(self._searched, begin / self.size - 2), now + self.whole)
        self._searched = now + self.whole
        while pending := [x for x in self._tried if x.packet.start < now and x.tries_left > 0]:
            self._decode([*dict.fromkeys(map(self._pair_to_decode, pending))])
            fresh = [x for x in self._tried if x.is_decoded and not x.is_searched]
            for x in (x for x in fresh if x.packet.start < now):
                x.is_searched = True
                if max(self._met_by(x).values(), default=0) < _COVERED * self.whole:
                    self._find(x.packet.start - self.known, x.packet.start + self.whole)
        yield from self._frames_before(now if end < self.recording.length else math.inf, end)

    def _slide(self, begin: float, end: float) -> None:
        """Has the samples between those times at hand, `rate` to a symbol."""
        first = math.floor(begin * self.rate)
        pieces = [self._samples[first - self._first :]]
        for start in range(first + len(pieces[0]), math.ceil(end * self.rate), 2048 * self.rate):
            stop = min(start + 2048 * self.rate, math.ceil(end * self.rate))
            edges = np.arange(start, stop + 1) * (self.size / self.rate)
            segment = self.baseband.segment(edges[0], edges[-1])
            self._unit = self._unit or segment.scale * (segment.scale != 1)
            pieces.append(segment.resampled(edges) * (segment.scale / (self._unit or 1)))
        self._first, self._samples = first, np.concatenate(pieces)

    def _read(self, places: np.ndarray, own: Collection[Any] = (), since: int = 0) -> np.ndarray:
        """Samples less all that is known of the packets; `own` ones stay from symbol `since` on."""
        first, end = int(places.flat[0]), int(places.flat[-1]) + 1
        samples = np.zeros(end - first, np.complex64)
        known = (
            (x.packet.first_sample, x.packet.signal[: since * self.rate if x in own else None])
            for x in self._tried
        )
        for number, (start, signal) in enumerate([(self._first, self._samples), *known]):
            if (low := max(first, start)) < (high := min(end, start + len(signal))):
                part = signal[low - start : high - start]
                samples[low - first : high - first] += -part if number else part
        return samples[places - first]

    def _met_by(self, one: _Tried, terminal: int | None = None) -> dict[_Tried, float]:
        """How far it overlaps each packet of that terminal; by default of the other one."""
        terminal = 1 - one.packet.terminal if terminal is None else terminal
        gaps = {
            x: abs(x.packet.start - one.packet.start)
            for x in self._tried
            if x.packet.terminal == terminal
        }
        return {x: self.whole - gap for x, gap in gaps.items() if gap < self.whole - 1}

    def _find(self, begin: float, end: float) -> None:
        """A terminal sends one packet at a time, so of two that overlap the clearer stays."""
        link = self.receiver.scenario
        least = 1 if (link.crc >= 16 or link.k >= LONG_K) and not link.uncoded else _SURE
        for packet in sorted(self._search(self._read, begin, end), key=lambda x: -x.clearness):
            rivals = self._met_by(new := _Tried(packet, torch.zeros(link.k)), packet.terminal)
            are_weaker = (
                x.packet.clearness < packet.clearness and not (x.is_decoded or x.is_reported)
                for x in rivals
            )
            if packet.clearness >= least and all(are_weaker):
                self._tried = sorted(
                    {*self._tried, new} - {*rivals},
                    key=lambda x: (x.packet.start, x.packet.terminal),
                )
                self._lock(new, torch.zeros(0, dtype=torch.int64))

    def _lock(self, one: _Tried, values: Tensor, are_sure: bool = True) -> None:
        """Locks on by its preamble and those symbols. If they are sure, its neighbours retry."""
        packet = one.packet
        tones = torch.cat(
            [torch.tensor(self.waveform.preambles[packet.terminal]), self.receiver.labels[values]]
        )
        packet.lock_on(tones.numpy(), functools.partial(self._read, own=[one]), self.rate)
        packet.signal = packet.signal if are_sure else packet.signal[: self.known * self.rate]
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
        places = [
            (x, row, who) for row, pair in enumerate(pairs) for who, x in enumerate(pair) if x
        ]
        for x, row, who in places:
            if not x.is_decoded:
                x.llr, x.iterations = decoded.message_llr[row, who], int(decoded.iterations[row])
                x.xor = None if has_messages[row] else decoded.llr[row]
                x.is_decoded = bool(is_right[row, who])
                x.tries_left = 0 if x.is_decoded or decoded.converged[row] else x.tries_left - 1
                if x.is_decoded:
                    self._lock(x, of_terminal(self.receiver.transmitter, who)(x.llr > 0))
        for x in dict.fromkeys(x for x, _, _ in places if not x.is_decoded):
            self._look_again(x)
        if failed := [(x, row, who) for x, row, who in places if x.tries_left > 0]:
            again = stacked([frames[row] for _, row, _ in failed])
            for (x, _, who), levels in zip(
                failed, self.receiver.on_samples(again, "tones"), strict=True
            ):
                self._lock(x, levels[:, who].argmax(-1), are_sure=False)

    def _look_again(self, one: _Tried) -> None:
        """Forgets a packet that failed, if its preamble was only noise or another's data."""
        packet, read = one.packet, functools.partial(self._read, own=[one])
        seen = self._search(read, packet.start - 8, packet.start + 8)
        own = (x.clearness for x in seen if x.terminal == packet.terminal)
        packet.clearness = max(own, default=0)
        mimics = [
            x
            for x in self._met_by(one)
            if (x.is_decoded or x.packet.clearness > 2 * packet.clearness)
            and packet.clearness < _BY_CHANCE
            and abs(math.remainder(packet.start - x.packet.start, 1)) < 0.2
            and abs(math.remainder(packet.offset - x.packet.offset, 1)) < 0.1
        ]
        if mimics or not packet.clearness:
            one.tries_left = 0
            self._tried.remove(one)
            for x in mimics:
                x.try_again()

    def _samples_of(self, pair: _Pair) -> dict[str, Any]:
        """A frame for the unaligned receiver, at a mean energy of 1, as an item of a dataset."""
        heard, order = [x.packet for x in pair if x], self.waveform.order
        silent = dataclasses.replace(heard[0], start=heard[0].start + 0.5, energy=0.0)
        first, second = packets = [x.packet if x else silent for x in pair]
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
        for third in (x.packet for x in others if not x.is_decoded):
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
            "labels": self.receiver.labels,
            "scale": unit * self._unit**2,
        }

    def _frames_before(self, now: float, end: float) -> Iterator[Frame]:
        """Hands out each packet once, and notes any other signal before them."""
        real = [x for x in self._tried if x.is_real]
        for one in real:
            other = next((x for x in self._met_by(one) if x in real and not x.is_reported), None)
            if one.is_reported:
                continue
            self.note_undecoded(self._covered, min(one.packet.start * self.size, end))
            self._covered = max(self._covered, min(one.packet.start * self.size, end))
            if (last := (other or one).packet.start) >= now:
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
            return np.array([getattr(x.packet, name) if x else math.nan for x in pair])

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
    return (other, one) if one.packet.terminal else (one, other)


def stacked(frames: Sequence[Mapping[str, Any]]) -> dict[str, Tensor]:
    """Frames of samples as a batch. The shorter ones repeat their last rows."""
    rows = np.arange(max(len(x["y"]) for x in frames))
    longer = [
        {name: x[name][rows.clip(max=len(x["y"]) - 1)] for name in ("y", "n0", "lateness")}
        for x in frames
    ]
    return default_collate([{**x, **more} for x, more in zip(frames, longer, strict=True)])
