"""Keeps count while a file is decoded, and puts into words what the user should know."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from twrc_torch._allowed import listed
from twrc_torch.evaluation.link import xor_of
from twrc_torch.signals.activity import active_stretches
from twrc_torch.signals.contents import TrueBits
from twrc_torch.signals.levels import levels_of
from twrc_torch.signals.receiving import Received
from twrc_torch.signals.signature_evidence import SPECTRUM, SignatureEvidence
from twrc_torch.signals.sources import Batch, Source
from twrc_torch.signals.wrong_bits import FAR, cause_of_wrong_bits

_N0_DOUBT = 1.7  # within this factor a given N0 is believed


class Tally:
    def __init__(self, source: Source, truth: TrueBits | None) -> None:
        self.source, self.given, self.truth = source, source.given, truth
        self.frames, self.unconverged, self.lone = 0, list[int](), list[int]()
        self._found: list[dict[str, np.ndarray]] = []
        self._errors = torch.zeros(2, 2, dtype=torch.int64)  # frames and bits; with ±1, either way
        self._n0_ratio, self.signature = 1.0, SignatureEvidence()
        self._far_off = 0  # converged frames whose bits are nothing like the true ones
        self._example: tuple[torch.Tensor, ...] = ()

    def add(self, batch: Batch, received: Received) -> None:
        decoded, levels, lone = received
        if self.given.terminals == 2 and self.given.constellation is None and not lone.all():
            y, n0, _ = levels.observation
            self.signature.add(y[~lone], torch.as_tensor(n0)[~lone])
        if not self.frames and batch.n0 is not None:
            self._compare_n0(batch.y, batch.n0)
        self.unconverged += (self.frames + (~decoded.converged).nonzero().flatten()).tolist()
        self.lone += (self.frames + lone.nonzero().flatten()).tolist()
        self.frames += len(lone)
        self._found.append(batch.found)
        if self.truth:
            bits = self.truth.take(len(lone))
            wrong = (xor_of(bits) != decoded.bits[: len(bits)]).sum(-1)
            may_be_inverted = self.truth.is_signed and bits.shape[1] == 1
            both = torch.stack([wrong, self.truth.k - wrong if may_be_inverted else wrong])
            self._errors += torch.stack([(both > 0).sum(-1), both.sum(-1)], dim=-1)
            converged = decoded.converged[: len(bits)]
            far_off = int((converged & (both.amin(0) > FAR * self.truth.k)).sum())
            if far_off and not self._far_off:
                self._example = decoded.bits[: len(bits)], xor_of(bits), converged
            self._far_off += far_off

    def found(self, name: str) -> np.ndarray:
        """What the front end measured, for all frames; zeros if it has no such thing."""
        if not self._found or name not in self._found[0]:
            return np.zeros(self.frames)
        return np.concatenate([batch[name] for batch in self._found])

    @property
    def has_failed(self) -> bool:
        """Whether most frames were missed, or did not converge."""
        missed = len(self.undecoded) + self.found("from_data").sum()
        failed = 0 if self.given.framing.uncoded else len(self.unconverged)
        return not self.frames or 2 * (missed + failed) > self.frames + len(self.undecoded)

    @property
    def cannot_show_failure(self) -> bool:
        """With no code and no preamble, any samples give frames."""
        basebands = self.given.basebands
        return bool(
            self.given.framing.uncoded and basebands and not basebands[0].waveform.preambles
        )

    def cause_of_wrong_bits(self) -> str | None:
        """If most of the frames that converged have them."""
        is_counted = self.errors()[0] is not None and not self.given.framing.uncoded
        if not is_counted or 2 * self._far_off <= self.frames - len(self.unconverged):
            return None
        return cause_of_wrong_bits(self.given.transmitter, *self._example)

    @property
    def undecoded(self) -> list[tuple[int, int, int]]:
        finders = enumerate(self.source.finders)
        return [(number, *stretch) for number, x in finders for stretch in x.undecoded]

    def errors(self) -> tuple[int, int] | tuple[None, None]:
        if self.truth is None or self.truth.frames != self.frames:
            return None, None
        frames, bits = self._errors[self._errors[:, 1].argmin()].tolist()
        return frames, bits

    def constants(self) -> dict[str, Any]:
        names = [finder.recording.name for finder in self.source.finders]
        constants = {"recordings": "\n".join(names)} if len(names) > 1 else {}
        return constants | ({"undecoded": self.undecoded} if self.undecoded else {})

    def require_frames(self, cause: str | None) -> None:
        if self.frames:
            return
        finders = self.source.finders
        if not cause and (cut := next(filter(None, (x.truncation for x in finders)), None)):
            raise ValueError(cut)
        samples = sum(finder.recording.length for finder in finders)
        advice = "check --preamble, the rates and the carrier; --plot draws the spectrogram"
        raise ValueError(
            f"found no frame in the {samples} samples of {self.given.path}: {cause or advice}"
        )

    def summary(self, cause: str | None) -> Iterator[str]:
        yield f"N0 was {'estimated for each frame' if self.given.n0 is None else 'given'}"
        if self.source.finders:
            yield from self._measurements()
        missed = self.unconverged
        if not self.given.framing.uncoded:
            yield f"{self.frames - len(missed)} of {self.frames} frames converged"
            if len(missed) == self.frames and not (cause or self.lone):
                yield (
                    "no cause was found: the signal may be too weak, or the code, positions, tone "
                    "labels or axes may not be the transmitter's"
                )
            elif 0 < len(missed) < self.frames:
                yield f"not converged, counting from 0: {listed(missed, 20)}"
        frame_errors, bit_errors = self.errors()
        if self.truth and bit_errors is not None:
            if self.truth.is_signed:
                one = "+1" if self._errors[1, 1] < self._errors[0, 1] else "-1"
                yield f"the true bits are ±1; {one} was taken for a 1, which fits best"
            yield (
                f"{frame_errors} frame errors in {self.frames}, "
                f"{bit_errors} bit errors in {self.frames * self.truth.k}"
            )

    def warnings(self, cause: str | None) -> Iterator[str]:
        for number, finder in enumerate(self.source.finders):
            name, stretches = finder.recording.name, finder.undecoded
            start = finder.waveform.start
            before = active_stretches(finder.baseband, 0, min(start, finder.recording.length))
            if "start" not in self.given.flags and next(before, None):
                yield f"{name} has signal before --start {start}, which its file states"
            fault = finder.waveform.outside_band(finder.recording.is_real)
            if fault and not (cause or self.given.is_generated):
                yield fault
            if finder.padded:
                yield f"{name} is truncated: its last frame lacks {finder.padded} samples"
            if finder.truncation:
                yield f"{finder.truncation}, and was left out"
                stretches = stretches[:-1]
            if stretches:
                places = listed(f"{first} to {last}" for first, last in stretches)
                yield f"{name} has signal that was left undecoded, near samples {places}"
            elif not finder.truncation and not (self.found("recording") == number).any():
                yield f"found no frame in {name}"
        if self.lone and not cause:
            yield (
                f"one terminal only is heard, or both send one message, in frames "
                f"{listed(self.lone)}; for one terminal give --terminals 1"
            )
        if not (cause or 1 / _N0_DOUBT < self._n0_ratio < _N0_DOUBT):
            yield (
                f"the given N0 contradicts the signal, whose noise is {self._n0_ratio:.3g} times "
                "as strong; with none it is estimated"
            )
        if not cause and self.signature.seen not in (None, stated := self.given.signature):
            advice = "--no-signature" if stated else "--signature, which csi blind and full need"
            yield f"{SPECTRUM[stated]} give {advice}"
        if self.truth and self.truth.frames != self.frames:
            yield (
                f"found {self.frames} frames but the true bits of {self.truth.frames}, "
                "so errors were not counted"
            )
        if cause:
            yield cause

    def _compare_n0(self, y: torch.Tensor, n0: torch.Tensor) -> None:
        is_ours = self.given.is_generated and self.given.opened.reading.n0 is None
        if is_ours or self.given.constellation is not None:
            return
        levels = levels_of(y, self.given.terminals)
        is_clear = (levels.energy.mean(-1) / levels.n0).median()
        if y.numel() >= 2000 and 2 < is_clear < 1e4:
            self._n0_ratio = float((levels.n0 / n0).median())

    def _measurements(self) -> Iterator[str]:
        waveform = self.source.finders[0].waveform
        carrier, drift = (float(np.median(self.found(x))) for x in ("carrier", "drift_ppm"))
        count = len(self.source.finders)
        yield (
            f"frames found{f' in {count} recordings' if count > 1 else ''}: {self.frames}; tone 0 "
            f"is at {waveform.frequency(round(carrier, 3))}, and the transmitters' clock is "
            f"{round(drift):+} ppm off"
        )
        if len(from_data := self.found("from_data").nonzero()[0]):
            yield f"found from their data, with no preamble seen: frames {listed(from_data)}"
        measured = [self.found(f"terminal_{x}") for x in ("delay", "carrier", "energy")]
        if measured[0].ndim == 2 and len(from_data) < self.frames:
            delays, carriers, energies = (np.nanmedian(x, axis=0) for x in measured)
            for who in (0, 1):
                level = 10 * math.log10(energies[who] / energies.mean() + 1e-30)
                yield (
                    f"terminal {who + 1}: delay {delays[who]:+.1f} samples, tone 0 at "
                    f"{waveform.frequency(round(carriers[who], 3))}, level {level:+.1f} dB"
                )
