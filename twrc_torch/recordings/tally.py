"""Keeps count while a file is decoded, and puts into words what the user should know."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from twrc_torch._allowed import as_ranges, listed
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.link.chain import xor_of
from twrc_torch.recordings.contents import TrueBits
from twrc_torch.recordings.detection import active_stretches
from twrc_torch.recordings.inputs import Batch, Source
from twrc_torch.recordings.receiving import Received, levels_of
from twrc_torch.recordings.stated import SignatureEvidence
from twrc_torch.storage.writers import ArrayWriter
from twrc_torch.transmit.transmitter import transmitters_in

_N0_DOUBT = 1.7  # within this factor a given N0 is believed
_FAR = 0.2  # the share of wrong bits beyond which no error floor is to blame
_LEAST_BITS = 32  # so that nothing matches by chance


class Tally:
    """The frames, the failures and the bit errors of one file so far."""

    def __init__(self, source: Source, truth: TrueBits | None, writer: ArrayWriter) -> None:
        self.source, self.given, self.truth = source, source.given, truth
        self.frames, self.unconverged, self.lone = 0, list[int](), list[int]()
        self.found = writer.read  # what the front end measured, by its name in the output
        self._errors = torch.zeros(2, 2, dtype=torch.int64)  # frames and bits; with ±1, either way
        self._n0_ratio, self.spectrum = 1.0, SignatureEvidence(self.given.model)
        self._far_off = 0  # converged frames whose bits are nothing like the true ones
        self._example: tuple[Tensor, ...] = ()

    def add(self, batch: Batch, received: Received) -> None:
        decoded, (y, n0, _), _, lone = received
        self.spectrum.add(y[~lone], torch.as_tensor(n0)[~lone])
        if not self.frames and batch.n0 is not None and self.given.n0 is not None:
            self._compare_n0(batch.y, batch.n0)
        self.unconverged += (self.frames + (~decoded.converged).nonzero().flatten()).tolist()
        self.lone += (self.frames + lone.nonzero().flatten()).tolist()
        self.frames += len(lone)
        if self.truth:
            bits = self.truth.take(len(lone))
            found = decoded.bits[: len(bits), : self.truth.k]
            wrong = (xor_of(bits) != found).sum(-1)
            may_be_inverted = self.truth.is_signed and bits.shape[1] == 1
            both = torch.stack([wrong, self.truth.k - wrong if may_be_inverted else wrong])
            self._errors += torch.stack([(both > 0).sum(-1), both.sum(-1)], dim=-1)
            converged = decoded.converged[: len(bits)]
            far_off = int((converged & (both.amin(0) > _FAR * self.truth.k)).sum())
            if far_off and not self._far_off:
                self._example = found, xor_of(bits), converged
            self._far_off += far_off

    @property
    def has_failed(self) -> bool:
        """Whether most frames were missed, or did not converge."""
        missed = len(self.undecoded) + self.found("from_data").sum()
        failed = 0 if self.given.framing.uncoded else len(self.unconverged)
        return not self.frames or 2 * (missed + failed) > self.frames + len(self.undecoded)

    @property
    def cannot_show_failure(self) -> bool:
        """With no code and no preamble, any samples give frames."""
        has_no_preamble = self.given.basebands and not self.given.basebands[0].waveform.preambles
        return bool(self.given.framing.uncoded and has_no_preamble)

    def cause_of_wrong_bits(self) -> str | None:
        """Why the bits are wrong, if they are in most of the frames that converged."""
        is_counted = self.errors()[0] is not None and not self.given.framing.uncoded
        if not is_counted or 2 * self._far_off <= self.frames - len(self.unconverged):
            return None
        code = transmitters_in(self.given.transmitter)[0].encoder
        return _cause_of_wrong_bits(code, *self._example)

    @property
    def undecoded(self) -> list[tuple[int, int, int]]:
        """The recording's number, and the first and last sample, of each stretch left undecoded."""
        finders = enumerate(self.source.finders)
        return [(number, *stretch) for number, x in finders for stretch in x.undecoded]

    def errors(self) -> tuple[int | None, int | None]:
        """The frame errors and bit errors; None unless every frame has its true bits."""
        if self.truth is None or self.truth.frames != self.frames:
            return None, None
        frames, bits = self._errors[self._errors[:, 1].argmin()].tolist()
        return frames, bits

    def constants(self) -> dict[str, Any]:
        """What the output file gets besides its arrays of frames."""
        names = [finder.recording.name for finder in self.source.finders]
        constants = {"recordings": "\n".join(names)} if len(names) > 1 else {}
        return constants | ({"undecoded": self.undecoded} if self.undecoded else {})

    def why_no_frames(self, cause: str | None) -> str:
        """The message for a file in which no frame was found."""
        finders = self.source.finders
        if not cause and (cut := next(filter(None, (x.truncation for x in finders)), None)):
            return cut
        samples = sum(finder.recording.length for finder in finders)
        advice = "check --preamble, the rates and the carrier; --plot draws a file's spectrogram"
        name = finders[0].recording.name if self.given.opened.is_pipe else self.given.path
        return f"found no frame in the {samples} samples of {name}: {cause or advice}"

    def summary(self, cause: str | None) -> Iterator[str]:
        """The lines that a verbose command prints."""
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
        """What the user is told in any case. A known `cause` replaces the vaguer warnings."""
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
        yield from () if cause else self.spectrum.warnings()
        if self.truth and self.truth.frames != self.frames:
            yield (
                f"found {self.frames} frames but the true bits of {self.truth.frames}, "
                "so errors were not counted"
            )
        if cause:
            yield cause

    def _compare_n0(self, y: Tensor, n0: Tensor) -> None:
        """Notes how the noise in y compares with the given N0, if y shows it clearly."""
        was_generated = self.given.is_generated and self.given.opened.reading.n0 is None
        if was_generated or not self.given.model.is_fsk:
            return
        levels = levels_of(y, self.given.model)
        is_clear = (levels.energy.mean(-1) / levels.n0).median()
        if y.numel() >= 2000 and 2 < is_clear < 1e4:
            self._n0_ratio = float((levels.n0 / n0).median())

    def _measurements(self) -> Iterator[str]:
        """The summary's lines on the carrier, the clock and each terminal."""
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
            delays, carriers, energies = np.ma.median(np.ma.masked_invalid(measured), axis=1)
            for who in np.flatnonzero(np.isfinite(measured[0]).any(0)):
                level = 10 * math.log10(energies[who] / energies.mean() + 1e-30)
                yield (
                    f"terminal {who + 1}: delay {delays[who]:+.1f} samples, tone 0 at "
                    f"{waveform.frequency(round(carriers[who], 3))}, level {level:+.1f} dB"
                )
        if (heard := self.found("heard")).ndim == 2:
            yield f"{self.found('decoded').sum()} of {heard.sum()} packets were decoded"


def _cause_of_wrong_bits(code: Any, decoded: Tensor, truth: Tensor, is_converged: Tensor) -> str:
    """Names a cause, from the decoded and the true bits [frames, k] of some consecutive frames."""
    sure, true = decoded[is_converged], truth[is_converged]

    def agree(these: Tensor, those: Tensor) -> bool:
        return these.numel() >= _LEAST_BITS and float((these != those).float().mean()) < _FAR / 4

    if (start := _place_in_codewords(code, sure, true)) is not None:
        place = {0: "first", code.length - code.k: "last"}.get(start)
        place = place or as_ranges(range(start, start + code.k))
        cause = f"the message lies elsewhere in the codeword; give --message-positions {place}"
    elif agree(sure, 1 - true):
        cause = "the true bits are the inverse of the decoded message"
    elif agree(sure, true.flip(-1)):
        cause = "the true bits are the decoded message in reverse order"
    elif agree(decoded[1:], truth[:-1]) or agree(decoded[:-1], truth[1:]):
        cause = "the true bits are the messages of the neighbouring frames"
    else:
        cause = "the true bits are not these frames' messages, as this code places them"
    return f"frames converge, but their bits are wrong: {cause}"


def _place_in_codewords(code: Any, decoded: Tensor, messages: Tensor) -> int | None:
    """Where the true messages start in the LDPC codewords, if they lie there in one piece."""
    k = messages.shape[1]
    if not isinstance(code, LDPCCode) or code.k != k or messages.numel() < _LEAST_BITS:
        return None
    codewords, length = code(decoded.to(code.graph.device)).cpu(), code.length
    spectra = [torch.fft.rfft(1 - 2 * x.double(), length) for x in (codewords, messages)]
    likeness = torch.fft.irfft((spectra[0] * spectra[1].conj()).sum(0), length)[: length - k + 1]
    is_there = likeness.max() > (1 - _FAR / 2) * messages.numel()
    return int(likeness.argmax()) if is_there else None
