"""Opens a user's file, and the files that go with it."""

import contextlib
from pathlib import Path

from twrc_torch._allowed import listed
from twrc_torch._files import in_any_case
from twrc_torch.formats import sigmf_files
from twrc_torch.formats.array_files import ARRAY_SUFFIXES, ArrayFile
from twrc_torch.formats.recordings import Recording, raw_recording
from twrc_torch.formats.samples import RAW_DATATYPES
from twrc_torch.formats.wav import wav_recording
from twrc_torch.signals.contents import Place
from twrc_torch.signals.options import Reading, side_file_of

_SIGMF = (sigmf_files.META, sigmf_files.DATA, sigmf_files.COLLECTION, *sigmf_files.ARCHIVES)


class Opened:
    """Either `recordings`, or a `signal` among the variables of `files`."""

    def __init__(
        self, path: Path, reading: Reading, datatype: str | None, stack: contextlib.ExitStack
    ) -> None:
        self.path, self.reading, name = path, reading, path.name.lower()
        self.recordings: list[Recording] = []
        self.signal: Place | None = None
        self.datatype = None
        describes_itself = name.endswith((*ARRAY_SUFFIXES, *_SIGMF, ".wav"))
        if datatype and describes_itself:
            raise ValueError(f"datatype {datatype} applies to raw files; {path} states its own")
        if name.endswith(ARRAY_SUFFIXES):
            self.signal = _signal_in(ArrayFile(path, stack), reading.variable)
        elif name.endswith(_SIGMF):
            self.recordings = sigmf_files.sigmf_recordings(path, stack)
        elif name.endswith(".wav"):
            self.recordings = [wav_recording(path, stack)]
        else:
            self.datatype = datatype or RAW_DATATYPES.get(path.suffix.lower())
            if self.datatype is None:
                raise ValueError(
                    f"{path} must end in {', '.join(ARRAY_SUFFIXES)}, .wav, a SigMF ending, or a "
                    "raw one such as .cf32, .cs16 or .cu8; for another raw file give --datatype"
                )
            file = stack.enter_context(path.open("rb"))
            self.recordings = [raw_recording(path, file, self.datatype)]

        self.files = [self.signal.file] if self.signal else []
        if reading.side:
            self.files.insert(0, ArrayFile(Path(reading.side).expanduser(), stack))
        elif (side := in_any_case(side_file_of(path))).exists():
            self.files.append(ArrayFile(side, stack))


def _signal_in(file: ArrayFile, variable: str) -> Place:
    names = file.matches(variable)
    if not names:
        raise ValueError(
            f"{file.path} has no variable {variable!r}; it holds "
            f"{listed(file.names) or 'nothing'} (--variable picks another)"
        )
    rivals = [x for x in names if x.count(".") == names[0].count(".") and not set("({") & set(x)]
    if variable not in names and len(rivals) > 1:
        raise ValueError(f"{file.path} has {listed(rivals)}; --variable picks one")
    if not file.is_numeric(names[0]):
        within = [x for x in file.names if x.startswith((f"{names[0]}.", f"{names[0]}{{"))]
        if within:
            raise ValueError(f"{file.path} has {listed(within)}; --variable picks one")
    file.require_numeric(names[0])
    return Place(file, names[0])
