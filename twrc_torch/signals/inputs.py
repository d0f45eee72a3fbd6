"""Opens a user's file and settles, from it and from the flags, what it holds."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from twrc_torch._allowed import WITHOUT_GAINS
from twrc_torch.coding.ldpc import LDPCCode
from twrc_torch.formats.array_files import ARRAY_SUFFIXES, ArrayFile
from twrc_torch.formats.recordings import RECORDING_SUFFIXES, open_recording
from twrc_torch.modulation.pair import TransmitterPair, with_second_interleaver
from twrc_torch.modulation.transmitter import Transmitter
from twrc_torch.options.codes import code_of, with_sizes_of, with_sizes_of_code
from twrc_torch.options.fields import distribute, names_in
from twrc_torch.options.parts import build_transmitter
from twrc_torch.options.scenario import Framing
from twrc_torch.signals import sources
from twrc_torch.signals.contents import Contents, PerFrame, frames_in, zero_based
from twrc_torch.signals.options import Layout, Reading, side_file_of
from twrc_torch.signals.stored_link import POSITIONS, code_in

_FRAMING_AND_LAYOUT = names_in(Framing, Layout)


class Input:
    """`flags` holds only the options that the user gave; they override what the files state."""

    def __init__(
        self,
        path: Path,
        flags: dict[str, Any],
        reading: Reading,
        backend: str,
        stack: contextlib.ExitStack,
    ) -> None:
        if path.suffix.lower() not in ARRAY_SUFFIXES + RECORDING_SUFFIXES:
            raise ValueError(
                f"{path} must end in one of {', '.join(ARRAY_SUFFIXES + RECORDING_SUFFIXES)}"
            )
        self.path, self.axes = path, reading.axes
        self.recording = (
            None if path.suffix.lower() in ARRAY_SUFFIXES else open_recording(path, stack)
        )
        files = [] if self.recording else [ArrayFile(path, stack)]
        if reading.side:
            files.insert(0, ArrayFile(Path(reading.side), stack))
        signal = None if self.recording else self._signal_in(files[-1], reading.variable)
        if not reading.side and side_file_of(path).exists():
            files.append(ArrayFile(side_file_of(path), stack))
        self.contents = Contents(files)

        stated = self.contents.settings(self.recording.stated if self.recording else {})
        if self.recording and self.recording.length < stated.get("samples", 0) - stated.get(
            "gap", 0
        ):
            raise ValueError(
                f"{path} is truncated: it has {self.recording.length} of its "
                f"{stated['samples']} samples"
            )
        positions, second = (self.contents.read(name) for name in POSITIONS)
        self.is_pair = second is not None or str(flags.get("decoder")).lower() == "separate"
        if "interleaver_seed" in flags:
            positions = second = None
        code = None if flags.keys() & {"code", "uncoded"} else code_in(self.contents)
        settings = self._settle(stated, flags, positions, code)
        self.framing, self.layout = distribute(settings, Framing, Layout)
        if signal:
            order = self.framing.order if "order" in settings else None
            beside = Contents(files[1:] if reading.side else files)  # those saved together
            self.axes, order = sources.read_axes(
                *signal, beside, order, self.framing.k, self.framing.n, self.axes
            )
            self.framing = dataclasses.replace(self.framing, order=order)

        self.transmitter = self._transmitter(
            code, positions, second, reading.positions_base, backend
        )
        self.y = signal and PerFrame(
            signal, (self.transmitter.symbols, self.framing.order), self.axes
        )
        self.n0 = self._noise_density(reading.n0)

    def _transmitter(
        self,
        code: LDPCCode | None,
        positions: np.ndarray | None,
        second: np.ndarray | None,
        base: int | None,
        backend: str,
    ) -> Any:
        framing = self.framing
        code = code_of(framing) if code is None and framing.code != "turbo" else code
        length = code.length if code else framing.k if framing.uncoded else 3 * framing.k + 12

        def sending(stored: np.ndarray | None) -> Transmitter:
            indices = None if stored is None else zero_based(stored, framing.k, length, base)
            return build_transmitter(framing, backend, indices, code)

        if second is not None:
            return TransmitterPair(sending(positions), sending(second))
        if self.is_pair and positions is not None:
            raise ValueError(
                f"decoder separate needs an interleaver for each terminal, but {self.path} has "
                "positions and no second_positions"
            )
        return with_second_interleaver(sending(None)) if self.is_pair else sending(positions)

    def batches(self, size: int) -> Iterator[sources.Batch]:
        if self.y:
            return sources.array_batches(self.y, size)
        assert self.recording is not None
        return sources.recording_batches(
            self.recording, self.layout, self.framing.order, self.transmitter.symbols, size
        )

    def gains(self, csi: str) -> PerFrame | None:
        if csi in WITHOUT_GAINS:
            return None
        if csi == "full" and self.recording and self.layout.tones(self.framing.order, 0):
            raise ValueError(
                "csi full needs the carrier's phase, which a preamble does not give; use amplitude"
            )
        place = self.contents.locate("gains")
        if place is None:
            raise ValueError(
                f"csi {csi} needs the variable gains, which {self.path} lacks; see --side"
            )
        return self._per_frame(place, (self.transmitter.symbols, 2))

    def truth(self, prefer_messages: bool = False) -> PerFrame | None:
        """The XOR bits, or both messages."""
        k, xor = self.framing.k, self.contents.locate("xor_bits")
        place = self.contents.locate("bits")
        if place and (prefer_messages or not xor):
            shape = place[0].shape(place[1])
            both = len(shape) == 3 and any(frames_in(shape, (2, k), a) for a in ("ours", "matlab"))
            if both or not xor:
                return self._per_frame(place, (2, k) if both else (k,))
        return xor and self._per_frame(xor, (k,))

    def _per_frame(self, place: tuple[ArrayFile, str], frame_shape: tuple[int, ...]) -> PerFrame:
        array = PerFrame(
            place, frame_shape, self.axes if self.y and place[0] is self.y.file else None
        )
        if self.y and array.frames != self.y.frames:
            raise ValueError(
                f"{array.name} has {array.frames} frames, but {self.y.name} has {self.y.frames}"
            )
        return array

    def _signal_in(self, file: ArrayFile, variable: str) -> tuple[ArrayFile, str]:
        name = file.find(variable)
        if name is None:
            raise ValueError(
                f"{file.path} has no variable {variable!r}; "
                f"it holds {', '.join(file.names) or 'nothing'} "
                "(--variable picks another)"
            )
        file.require_numeric(name)
        return file, name

    def _settle(
        self,
        stated: dict[str, Any],
        flags: dict[str, Any],
        positions: np.ndarray | None,
        code: LDPCCode | None,
    ) -> dict[str, Any]:
        if not self.recording and (
            misplaced := [f.name for f in dataclasses.fields(Layout) if f.name in flags]
        ):
            raise ValueError(
                f"{misplaced[0]} applies to SigMF, raw and WAV recordings, not to {self.path}"
            )
        if "preamble" in flags or "preamble_tones" in flags:
            stated = {
                name: value for name, value in stated.items() if not name.startswith("preamble")
            }
        settings = {
            name: value for name, value in (stated | flags).items() if name in _FRAMING_AND_LAYOUT
        }
        if code is not None:
            settings = with_sizes_of(code, "the file's code", settings | {"n": None}) | {
                "code": "ldpc"
            }
        else:
            settings = with_sizes_of_code(settings)
        if positions is not None and "n" not in flags:
            settings["n"] = positions.size
        for name in ("k", "order") if self.recording else ("k",):
            if name not in settings:
                raise ValueError(f"{self.path} has no variable {name!r}; give --{name}")
        return settings

    def _noise_density(self, flag: float | None) -> np.ndarray | None:
        """One value, or one for each frame."""
        n0 = self.contents.read("n0") if flag is None else np.array(flag)
        if n0 is None:
            return None
        if n0.size not in (1, self.y.frames if self.y else 1):
            raise ValueError(
                f"n0 must be one number, or one for each frame of an array; got shape {n0.shape}"
            )
        if n0.dtype.kind == "c" or not ((n0 > 0) & np.isfinite(n0)).all():
            raise ValueError(f"n0 must be positive and finite, got {n0.min()}")
        return n0.ravel().astype(np.float64)
